"""Every experiment, on every kind of gate, with every kind of calibration.

A cell either works in every way that a result can be used, or is refused before any shot.
"""

import functools
import itertools
import warnings

import attrs
import cirq
import cirq_google
import numpy as np
import pandas as pd
import pytest
from helpers import Spy, broken, micros
from matplotlib.figure import Figure

import cirq_floquet_ring as cfr

QUBITS = cirq.LineQubit.range(4)
LINKS = cfr.RingDevice(QUBITS).links
GATES = {
    "sqrt_iswap": cirq.SQRT_ISWAP_INV,
    "cz": cirq.CZ,
    "syc": cirq_google.SYC,
    "tagged": cirq.FSimGate(0.5, 0.3)(*LINKS[0]).with_tags(cirq_google.FSimViaModelTag()),
}
CALIBRATIONS = ["none", "table", "noise", "pairs", "chain", "ring", "merged", "loaded"]
LINK_RUN = {"depths": [1, 2, 6, 16], "repetitions": 1500}
RING_RUN = {"depths": range(14), "repetitions": 2000}
SWEEP = {"fluxes": [1.2], **RING_RUN}


def ring_of(gate):
    return cfr.RingDevice(QUBITS, two_qubit_gates=[GATES[gate]])


@functools.cache
def chip(gate):
    noise = cfr.ProcessorNoiseModel(
        native_gate=GATES[gate], t1=micros(40), t_phi=micros(40), readout_errors=(0.01, 0.03)
    )
    return noise.with_random_gates(LINKS, theta=0.004, zeta=0.05, gamma=0.05, seed=1)


def sampler_for(gate):
    return cfr.SubspaceSimulator(noise=chip(gate), seed=0)


def calibrated_ring(sampler, gate, calibration=None):
    return cfr.calibrate_ring(
        sampler,
        ring_of(gate),
        link_depths=LINK_RUN["depths"],
        link_repetitions=LINK_RUN["repetitions"],
        flux_depths=RING_RUN["depths"],
        flux_repetitions=RING_RUN["repetitions"],
    )


def on_ring(kind, **options):
    return lambda sampler, gate, calibration: kind(
        ring_of(gate), calibration=calibration, **options
    ).run(sampler)


# Each is called with a sampler, the name of a gate, and a calibration.
TAKE_A_CALIBRATION = {
    "spectrum": on_ring(cfr.RingSpectroscopy, flux=1.0, **RING_RUN),
    "two_gate_links": on_ring(cfr.RingSpectroscopy, swap_angles=[0.7] * 4, **RING_RUN),
    "flux_sweep": on_ring(cfr.FluxSweep, **SWEEP | {"fluxes": [-1.2, 1.2]}),
    "disorder": on_ring(cfr.DisorderSweep, pattern=[1, -1, 1, -1], strengths=[0.2, 0.3], **SWEEP),
    "band": on_ring(cfr.BandStructure, flux=1.0, **RING_RUN),
    "chain": lambda sampler, gate, calibration: cfr.ChainCalibration(
        QUBITS, calibration=calibration, **LINK_RUN
    ).run(sampler),
}
TAKE_NONE = {
    "pairs": lambda sampler, gate, _: cfr.FloquetCalibration(
        LINKS[:1], gate=GATES[gate], **LINK_RUN
    ).run(sampler),
    "ring": calibrated_ring,
    "readout": lambda sampler, *_: cfr.ReadoutCalibration(QUBITS, repetitions=500).run(sampler),
}
EXPERIMENTS = TAKE_A_CALIBRATION | TAKE_NONE
CELLS = [
    *itertools.product(TAKE_A_CALIBRATION, GATES, CALIBRATIONS),
    *itertools.product(TAKE_NONE, GATES, ["none"]),
]


@functools.cache
def calibration_of(kind, gate):
    """Chains need sqrt-iSWAP and rings that or CZ, so other gates get those of sqrt-iSWAP."""
    if kind in ("none", "table", "noise"):
        return {"none": None, "table": dict(chip(gate).gates), "noise": chip(gate)}[kind]
    if kind == "merged":
        return cfr.merge_calibrations(*(calibration_of(k, gate) for k in ("pairs", "ring")))
    if kind == "loaded":
        return cirq.read_json(json_text=cirq.to_json(calibration_of("merged", gate)))
    if gate != "sqrt_iswap" and (kind == "chain" or (kind == "ring" and gate != "cz")):
        return calibration_of(kind, "sqrt_iswap")
    if kind == "pairs":
        return cfr.FloquetCalibration(LINKS, gate=GATES[gate], **LINK_RUN).run(sampler_for(gate))
    return EXPERIMENTS[kind](sampler_for(gate), gate, None)


def expected_refusal(experiment, gate, calibration):
    """What the error must say, or None if the cell must work."""
    if experiment in ("pairs", "readout"):
        return None
    if experiment == "chain":
        of_other_gates = ["table", "noise", "pairs", *["ring", "merged", "loaded"] * (gate == "cz")]
        lacks_gate = gate != "sqrt_iswap" and calibration in of_other_gates
        # A table names no gate, and this one is near enough to sqrt-iSWAP to stand for it.
        is_near = (gate, calibration) == ("tagged", "table")
        return "missing from the calibration" if lacks_gate and not is_near else None
    if gate in ("syc", "tagged"):
        return "need sqrt-iSWAP or CZ|not a native gate"
    return "missing from the calibration" if calibration == "chain" else None


def assert_usable(result, tmp_path):
    printed = str(result)
    for sentence in result.diagnostics.problems:
        assert f"\nProblem: {sentence}" in printed
    for sentence in result.diagnostics.notes:
        assert f"\nNote: {sentence}" in printed
    ax = Figure().add_subplot()
    assert result.plot(ax) is ax
    cfr.save(result, tmp_path / "result.json", overwrite=True)
    loaded = cfr.load(tmp_path / "result.json")
    assert (loaded, loaded.diagnostics, str(loaded)) == (result, result.diagnostics, printed)
    pd.testing.assert_frame_equal(loaded.to_dataframe(), result.to_dataframe())


@pytest.mark.parametrize(("experiment", "gate", "calibration"), CELLS)
def test_a_cell_works_or_is_refused_before_any_shot(experiment, gate, calibration, tmp_path):
    given = calibration_of(calibration, gate)
    # A chain is sent as sqrt-iSWAP, whichever gate its calibration is of.
    spy = Spy(sampler_for("sqrt_iswap" if experiment == "chain" else gate))
    if refusal := expected_refusal(experiment, gate, calibration):
        with pytest.raises(ValueError, match=refusal):
            EXPERIMENTS[experiment](spy, gate, given)
        assert not spy.calls
        return
    is_at_hand = experiment == "ring"
    result = (
        calibration_of("ring", gate) if is_at_hand else EXPERIMENTS[experiment](spy, gate, given)
    )
    assert_usable(result, tmp_path)
    if calibration != "none" or experiment in TAKE_NONE:
        assert result.diagnostics.problems == ()


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("kind", ["pairs", "chain", "ring", "merged"])
def test_each_calibration_is_usable_alone_and_merged(kind, gate, tmp_path):
    calibration = calibration_of(kind, gate)
    merged = cfr.merge_calibrations(calibration)
    assert merged.diagnostics == calibration.diagnostics
    assert_usable(merged, tmp_path)
    assert (merged.to_dataframe().filter(like="stderr") > 0).all(axis=None)


@pytest.mark.parametrize("gate", GATES)
@pytest.mark.parametrize("kind", CALIBRATIONS[1:])
@pytest.mark.parametrize("transformer", [cfr.compensate, cfr.resynthesize])
def test_a_transformer_corrects_or_says_why_not(transformer, kind, gate):
    sent = GATES[gate]
    op = sent if isinstance(sent, cirq.Operation) else sent(*LINKS[0])
    circuit, calibration = cirq.Circuit([op] * 8), calibration_of(kind, gate)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        corrected = transformer(circuit, calibration=calibration)

    def infidelity(version):
        coherent = cfr.ProcessorNoiseModel(gates=chip(gate).gates, native_gate=sent)
        actual = version.with_noise(coherent).unitary()
        return 1 - abs(np.trace(circuit.unitary().conj().T @ actual) / 4) ** 2

    is_of_this_gate = kind not in ("chain", "ring") or (
        kind == "ring" and gate in ("cz", "sqrt_iswap")
    )
    if is_of_this_gate and (gate, kind, transformer) != ("tagged", "table", cfr.resynthesize):
        assert infidelity(corrected) < infidelity(circuit) / 3
    elif transformer is cfr.compensate and gate != "sqrt_iswap":
        assert corrected == circuit
        assert "the calibration there is of" in str(caught[0].message)
    elif kind == "chain" and transformer is cfr.resynthesize:
        assert "did not measure zeta, chi, gamma, phi" in str(caught[0].message)
    else:
        assert {op.gate for op in corrected.all_operations() if len(op.qubits) == 2} == {
            cirq.SQRT_ISWAP_INV
        }


@pytest.mark.parametrize("fault", ["zeros", "noise", "stuck"])
@pytest.mark.parametrize(
    ("experiment", "gate"),
    [
        (e, g)
        for e, g in itertools.product(EXPERIMENTS, GATES)
        if not expected_refusal(e, g, "noise")
    ],
)
def test_a_broken_sampler_shows_as_a_problem(experiment, gate, fault, tmp_path):
    sampler = broken(sampler_for(gate), fault)
    if experiment == "ring":
        # Bad links would stop the run, so the fault begins with the flux.
        good = calibration_of("ring", gate)
        flux_run = good.spectroscopy.experiment.run(sampler)
        result = attrs.evolve(good, spectroscopy=flux_run).reanalyze()
    else:
        result = EXPERIMENTS[experiment](sampler, gate, chip(gate))
    assert result.diagnostics.problems
    assert_usable(result, tmp_path)
    if experiment in ("pairs", "ring", "chain"):
        merged = cfr.merge_calibrations(result)
        assert merged.diagnostics == result.diagnostics
        assert not merged.to_dataframe().reliable.all() or (experiment, fault) == ("ring", "stuck")
