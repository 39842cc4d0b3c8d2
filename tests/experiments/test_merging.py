"""Merges of different kinds of calibration."""

import functools
import pathlib
import shutil

import attrs
import cirq
import numpy as np
import pytest
from helpers import Spy, angles_of, line_ring, one_excitation_block, simulator

import cirq_floquet_ring as cfr

QUBITS = cirq.LineQubit.range(3)
LINKS = ((QUBITS[0], QUBITS[1]), (QUBITS[1], QUBITS[2]))
QUICK = {"depths": [1, 2, 5, 13, 34], "repetitions": 4000}
FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures"


def chip(zeta=0.1):
    gates = [
        cfr.PhasedSqrtISwap(theta=0.8, zeta=zeta, chi=0.05, gamma=0.2, phi=0.15),
        cfr.PhasedSqrtISwap(theta=0.76, zeta=-0.05, gamma=-0.1, phi=0.1),
    ]
    return cfr.ProcessorNoiseModel(gates=dict(zip(LINKS, gates)))


def undated(experiment, noise):
    """Without times, the order of a merge is that of its arguments."""
    return attrs.evolve(experiment.run(cfr.SubspaceSimulator(noise=noise, seed=0)), provenance=())


@functools.cache
def pairs(links=LINKS):
    return undated(cfr.FloquetCalibration(links, **QUICK), chip())


@functools.cache
def chain(zeta=0.1, qubits=tuple(QUBITS)):
    return undated(cfr.ChainCalibration(qubits, **QUICK), chip(zeta))


def population_error(calibration, noise):
    """After 20 cycles, against the chain with the true swap angles and no phases."""
    circuit = cirq.Circuit([cirq.Moment(cirq.SQRT_ISWAP_INV(*link)) for link in LINKS] * 20)
    wanted = cirq.Circuit([cirq.FSimGate(noise.gate(*link).theta, 0)(*link) for link in LINKS] * 20)
    actual = cfr.compensate(circuit, calibration=calibration).with_noise(noise)
    first, second = (np.abs(one_excitation_block(c, QUBITS)) ** 2 for c in (actual, wanted))
    return np.abs(first - second).max()


@pytest.mark.parametrize("qubits", [tuple(QUBITS), tuple(QUBITS[::-1])])
def test_a_chain_renews_theta_and_keeps_what_it_cannot_measure(qubits):
    merged = cfr.merge_calibrations(pairs(), newer := chain(qubits=qubits))
    for link in LINKS:
        errors = angles_of(merged.gate(*link)) - angles_of(chip().gate(*link))
        assert np.abs(errors / merged.stderr(*link)).max() < 4
        assert merged.stderr(*link).phi == pairs().stderr(*link).phi
        assert merged.stderr(*link).gamma < 4 * np.linalg.norm(newer.potentials.stderr)
    assert merged.diagnostics.notes == ()
    assert merged.stderr(*qubits[:2]).theta == newer.swap_angles.stderr[0]
    assert merged.gate(*qubits[:2]).theta == newer.swap_angles.value[0]
    assert merged.to_noise_model().gate(*LINKS[0]).phi == pytest.approx(0.15, abs=0.005)


@pytest.mark.parametrize("older", [LINKS, LINKS[:1], LINKS[1:]])
def test_a_newer_chains_potentials_count(older):
    moved = chip(zeta=0.25)
    assert population_error(pairs(), moved) > 0.2
    merged = cfr.merge_calibrations(pairs(older), chain(zeta=0.25))
    assert population_error(merged, moved) < 0.02
    if older == LINKS:
        zeta, stderr = merged.gate(*LINKS[0]).zeta, merged.stderr(*LINKS[0]).zeta
        assert abs(zeta - 0.25) < 0.005 < stderr


@pytest.mark.parametrize("link", LINKS)
def test_links_that_only_the_chain_knows_do_not_spoil_a_measured_one(link):
    merged = cfr.merge_calibrations(pairs((link,)), chain())
    assert merged.gate(*link).zeta == pytest.approx(chip().gate(*link).zeta, abs=1e-3)
    assert merged.stderr(*link).zeta < 1e-3


def with_first_gate(**angles):
    gates = dict(chip().gates)
    return cfr.ProcessorNoiseModel(
        gates=gates | {LINKS[0]: attrs.evolve(gates[LINKS[0]], **angles)}
    )


def test_a_gamma_that_moved_before_the_chain_ran_is_covered_and_noted():
    moved = with_first_gate(gamma=0.35)
    merged = cfr.merge_calibrations(pairs(), undated(cfr.ChainCalibration(QUBITS, **QUICK), moved))
    for link in LINKS:
        errors = angles_of(merged.gate(*link)) - angles_of(moved.gate(*link))
        assert np.abs(errors / merged.stderr(*link)).max() < 4
    assert "the phases have moved" in merged.diagnostics.notes[0]


def test_the_calibration_that_a_chain_ran_with_does_not_outlive_a_newer_one():
    def at(day, experiment, noise):
        result = experiment.run(cfr.SubspaceSimulator(noise=noise, seed=0))
        return attrs.evolve(result, provenance=[attrs.evolve(result.provenance[0], finished=day)])

    later, experiment = with_first_gate(phi=0.3), cfr.FloquetCalibration(LINKS, **QUICK)
    old, new = at("2026-01", experiment, chip()), at("2026-02", experiment, later)
    dead = at("2026-02", experiment, attrs.evolve(later, readout_errors=(0, 1)))
    with_old, with_new = (
        at("2026-03", cfr.ChainCalibration(QUBITS, calibration=given, **QUICK), later)
        for given in (old, new)
    )
    for parts in ((old, new, with_old), (old, with_new)):
        assert cfr.merge_calibrations(*parts).gate(*LINKS[0]).phi == new.gate(*LINKS[0]).phi
    assert "phi" in cfr.merge_calibrations(old, dead, with_old).undetermined(*LINKS[0])


def test_what_a_chain_alone_did_not_measure_is_never_a_number():
    merged, link = cfr.merge_calibrations(chain()), LINKS[0]
    assert merged.undetermined(*link) == ("zeta", "chi", "gamma", "phi")
    assert merged.to_dataframe()[["zeta", "chi", "gamma", "phi", "phi_error"]].isna().all(axis=None)
    assert population_error(merged, chip()) < 0.02
    circuit = cirq.Circuit(cirq.SQRT_ISWAP_INV(*link))
    assert np.isnan(cfr.residual_errors(circuit, calibration=chain()).phi_error).all()
    with pytest.warns(UserWarning, match="phi, which was not measured"):
        cfr.compensate(circuit, calibration=merged, split_phi=True)
    for export in (merged.to_phased_fsim_gates, merged.to_noise_model, merged.to_zphase_data):
        with pytest.warns(UserWarning, match="no measurement of zeta, chi, gamma, phi on q"):
            export()


def test_a_part_of_a_chain_is_not_trusted_without_the_rest():
    merged = cfr.merge_calibrations(chain(), pairs(LINKS[:1]))
    assert merged.is_reliable(*LINKS[0])
    assert "rest of its chain" in merged.problem(*LINKS[1])
    assert merged.problem(*LINKS[1]) in merged.diagnostics.problems[0]
    assert cfr.merge_calibrations(chain(), pairs()).diagnostics.problems == ()


def test_a_ring_refuses_links_that_only_a_chain_has_measured():
    ring, spy = line_ring(4), Spy(simulator())
    parts = (
        cfr.FloquetCalibration(ring.links[3:], **QUICK),
        cfr.ChainCalibration(ring.qubits, **QUICK),
    )
    merged = cfr.merge_calibrations(*(part.run(simulator()) for part in parts))
    with pytest.raises(ValueError, match="has not measured zeta, chi, gamma, phi"):
        cfr.RingSpectroscopy(ring, calibration=merged).run(spy)
    assert not spy.calls


def test_a_ring_of_czs_keeps_its_correction_in_any_merge():
    ring = cfr.RingDevice(cirq.LineQubit.range(4), two_qubit_gates=[cirq.CZ])
    sampler = simulator(native_gate=cirq.CZ, over_rotation=0.01)
    calibration = cfr.calibrate_ring(
        sampler, ring, link_depths=[1, 2, 6, 20], flux_depths=range(31)
    )
    again = cfr.FloquetCalibration(ring.links[:1], gate=cirq.CZ, **QUICK).run(sampler)

    def spectrum(known):
        return cfr.RingSpectroscopy(ring, calibration=known, depths=range(25), repetitions=20_000)

    alone, renewed = cfr.merge_calibrations(calibration), cfr.merge_calibrations(calibration, again)
    assert spectrum(alone).jobs() == spectrum(calibration).jobs()
    assert "calibrated after its flux" in renewed.diagnostics.notes[-1]
    result = spectrum(renewed).run(sampler)
    assert result.rms_error < spectrum(calibration.links).run(sampler).rms_error / 3
    assert np.abs((result.energies - cfr.theory.uniform_lines(4)[0]) / result.stderr).max() < 4


def begun_in_version_2(name, tmp_path):
    """The stored experiment, and the one that the same call makes now, which must resume it."""
    path = shutil.copy(FIXTURES / "v2-merges" / f"{name}.checkpoint", tmp_path)
    begun = cfr.load(path).experiment
    today = attrs.evolve(begun, calibration=cfr.merge_calibrations(*begun.calibration.parts))
    result = today.run(simulator(), path)
    assert cirq.read_json(json_text=cirq.to_json(result)).experiment == begun
    return begun, today


def test_a_ring_begun_with_version_2s_merge_stays_without_the_correction(tmp_path):
    begun, today = begun_in_version_2("cz-ring", tmp_path)
    uncorrected = attrs.evolve(begun, calibration=begun.calibration.parts[0].links)
    assert begun.jobs() == uncorrected.jobs() != today.jobs()


def test_a_chain_begun_with_version_2s_merge_keeps_its_circuits(tmp_path):
    as_released = cirq.read_json(FIXTURES / "v2-merges" / "chain.circuit")
    kept, rebuilt = (
        sorted((job.circuit for job in experiment.jobs()), key=len)[1]
        for experiment in begun_in_version_2("chain", tmp_path)
    )
    assert cirq.approx_eq(kept, as_released, atol=1e-9)
    assert not cirq.approx_eq(rebuilt, as_released, atol=1e-6)
