"""Rings on devices that have CZ alone."""

import functools

import attrs
import cirq
import cirq_google
import numpy as np
import pytest
from helpers import Wire, micros, simulator

import cirq_floquet_ring as cfr
from cirq_floquet_ring import theory

POTENTIALS = np.array([0.3, -0.1, 0.0, 0.2])
SHORT = {"depths": range(25), "repetitions": 5000}


@functools.cache
def willow_ring(size=4):
    return cfr.RingDevice.on_processor("willow_pink", size)


def faulty_gates(ring):
    errors = np.random.default_rng(0).uniform(-0.05, 0.05, (len(ring.links), 5))
    return {
        link: cirq.PhasedFSimGate(*row[:4], np.pi + row[4]) for link, row in zip(ring.links, errors)
    }


@pytest.mark.parametrize("swap_angles", [None, [0.3, 1.1, -0.5, 0.9]])
def test_links_are_exact_for_the_given_gates(swap_angles):
    ring = willow_ring()
    gates = faulty_gates(ring)
    options = {"potentials": POTENTIALS, "swap_angles": swap_angles, "calibration": gates}
    job = cfr.FluxSweep(ring, fluxes=[0.7, -2], depths=range(6), **options).jobs()[0]
    depth = sum(op.gate == cirq.CZ for op in job.circuit.all_operations()) // 8
    actual = {frozenset(link): gate.on(*link) for link, gate in gates.items()}
    for flux, point in zip([0.7, -2], list(job.sweep)[::4], strict=True):
        evolution = cirq.resolve_parameters(job.circuit[1:-2], point)
        evolution = evolution.map_operations(lambda op: actual.get(frozenset(op.qubits), op))
        unitary = evolution.unitary(qubit_order=ring.qubits)
        block = unitary[np.ix_([8, 4, 2, 1], [8, 4, 2, 1])] / unitary[0, 0]
        cycle = theory.cycle_unitary(
            swap_angles or [np.pi / 4] * 4, chi=flux / 4, potentials=POTENTIALS + 2.9
        )
        assert depth > 0
        np.testing.assert_allclose(block, np.linalg.matrix_power(cycle, depth), atol=1e-4)


def test_every_experiment_validates_on_willow_and_serializes():
    ring = willow_ring(18)
    device = cirq_google.engine.create_device_from_processor_id("willow_pink")
    options = {"depths": range(6), "calibration": faulty_gates(ring)}
    for experiment in (
        cfr.RingSpectroscopy(ring, depths=range(6)),
        cfr.FluxSweep(ring, fluxes=[0.0, 1.0], **options),
        cfr.DisorderSweep(ring, pattern=range(18), strengths=[0.1], fluxes=[0, 1], **options),
        cfr.BandStructure(ring, flux=1.0, **options),
    ):
        job = min(
            (j for j in experiment.jobs() if len(j.circuit) > 10), key=lambda j: len(j.circuit)
        )
        device.validate_circuit(job.circuit)
        assert cirq_google.CIRCUIT_SERIALIZER.serialize(job.circuit).ByteSize() > 0
    with pytest.raises(ValueError, match="among 18 coupled qubits"):
        cfr.RingSpectroscopy(ring, depths=range(6)).run(simulator())


def test_the_spectrum_on_cirqs_simulator_and_across_the_wire():
    experiment = cfr.RingSpectroscopy(
        willow_ring(), flux=1.0, source=1, depths=range(12), repetitions=3000
    )
    result = experiment.run(Wire(cirq.Simulator(seed=0)))
    assert np.abs((result.energies - np.sort(theory.band(4, flux=1.0))) / result.stderr).max() < 4
    assert result.stderr.max() < 0.02


def test_googles_noise_model_from_measured_data_alone():
    properties = cirq_google.engine.load_device_noise_properties("willow_pink")
    noise = cirq_google.NoiseModelFromGoogleNoiseProperties(properties)
    ring, sampler = willow_ring(), cfr.SubspaceSimulator(noise=noise, seed=0)
    calibration = cfr.calibrate_ring(
        sampler, ring, link_depths=[1, 2, 6, 20, 60], flux_depths=range(41)
    )
    assert calibration.gate(*ring.links[0]) == calibration.links.gate(*ring.links[0])
    assert cfr.RingSpectroscopy(ring, **SHORT).run(sampler).rms_error > 0.01
    spectrum = cfr.RingSpectroscopy(ring, calibration=calibration, **SHORT).run(sampler)
    band = cfr.BandStructure(ring, flux=1.0, calibration=calibration, repetitions=10_000).run(
        sampler
    )
    for result, exact in ((spectrum, theory.uniform_lines(4)[0]), (band, theory.band(4, flux=1.0))):
        assert result.rms_error < 2e-3
        assert np.abs((result.energies - exact) / result.stderr).max() < 3


def test_created_excitations_and_readout_bias_add_no_lines():
    ring = willow_ring()
    sampler = simulator(depolarizing=0.006, readout_errors=(0.01, 0.08), t1=micros(50))
    result = cfr.RingSpectroscopy(ring, flux=1.0, depths=range(50), repetitions=30_000).run(sampler)
    assert not result.fit.notes
    assert np.abs((result.energies - np.sort(theory.band(4, flux=1.0))) / result.stderr).max() < 3.5


def test_over_rotated_pulses_are_measured_by_the_ring_and_corrected():
    ring = willow_ring()
    noise = cfr.ProcessorNoiseModel(
        gates=faulty_gates(ring), native_gate=cirq.CZ, over_rotation=0.01
    )
    sampler = cfr.SubspaceSimulator(noise=noise, seed=0)
    calibration = cfr.calibrate_ring(
        sampler, ring, link_depths=[1, 2, 6, 20, 60], flux_depths=range(41)
    )
    before, after = (
        cfr.RingSpectroscopy(ring, calibration=known, **SHORT).run(sampler)
        for known in (calibration.links, calibration)
    )
    assert "Pulse errors are in them only with calibrate_ring" in str(before)
    assert after.rms_error < before.rms_error / 3
    assert np.abs((after.energies - theory.uniform_lines(4)[0]) / after.stderr).max() < 3


@pytest.mark.parametrize("slip", [0.7, 2.0])  # The first is resonant with the ring.
def test_a_swap_that_slips_is_not_relied_on(slip):
    ring = willow_ring()
    gates = dict.fromkeys(ring.links, cirq.PhasedFSimGate(0.02, 0.03, 0.4, -0.05, np.pi - 0.04))
    noise = cfr.ProcessorNoiseModel(
        gates=gates, native_gate=cirq.CZ, virtual_z=True, swap_slip=slip
    )
    experiment = cfr.RingSpectroscopy(ring, calibration=noise, **SHORT)
    without = dict.fromkeys(ring.links, cirq.PhasedFSimGate(0, 0.03, 0.4, -0.05, np.pi - 0.04))
    assert cirq.approx_eq(
        experiment.jobs()[0].circuit,
        attrs.evolve(experiment, calibration=without).jobs()[0].circuit,
    )
    result = experiment.run(cfr.SubspaceSimulator(noise=noise, seed=0))
    assert "4 links ignore the leftover swap" in str(result)
    levels = result.levels()
    assert (np.abs(levels.energy - levels.ideal) < 2 * levels.stderr).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"swap_angles": [0, 0, 2, 0]}, "link 2.*reach at most"),
        ({"calibration": cfr.ProcessorNoiseModel(native_gate=cirq.SQRT_ISWAP)}, "missing"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        cfr.RingSpectroscopy(willow_ring(), **options)
