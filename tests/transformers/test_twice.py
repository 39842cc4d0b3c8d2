"""Nothing is corrected twice, and no gate is spent where none is better."""

import copy
import itertools
import pickle

import attrs
import cirq
import pytest

import cirq_floquet_ring as cfr

Q = cirq.LineQubit.range(4)
COUPLERS = list(itertools.pairwise(Q))
PLAIN = cfr.ProcessorNoiseModel().with_random_gates(COUPLERS, seed=0)
CHIPS = [PLAIN, attrs.evolve(PLAIN, z_gain=0.02).with_crowding(COUPLERS, seed=0)]
STEP = cirq.FrozenCircuit(
    cirq.Z(Q[0]) ** 0.3,
    cirq.SQRT_ISWAP_INV(*Q[:2]).with_tags("mine"),
    cirq.SQRT_ISWAP_INV(*Q[2:]),
    cirq.SQRT_ISWAP_INV(*Q[1:3]),
)
CORRECTIONS = [cfr.compensate, cfr.resynthesize]


@pytest.mark.parametrize("chip", CHIPS)
@pytest.mark.parametrize("second", CORRECTIONS)
@pytest.mark.parametrize("first", CORRECTIONS)
@pytest.mark.parametrize("circuit", [STEP, cirq.Circuit(cirq.CircuitOperation(STEP, 3))])
def test_a_second_correction_does_nothing_and_says_so(circuit, first, second, chip):
    once = first(circuit, calibration=chip)
    with pytest.warns(UserWarning, match="corrected already"):
        assert second(once, calibration=chip) == once
    assert first(circuit, calibration=chip) == once


@pytest.mark.parametrize(
    "handle",
    [
        cirq.Circuit.freeze,
        cirq.align_left,
        cfr.lower_to_native,
        cfr.regroup_layers,
        copy.deepcopy,
        lambda circuit: pickle.loads(pickle.dumps(circuit)),
        lambda circuit: circuit * 2 + cirq.measure(*Q),
        lambda circuit: cirq.Circuit(cirq.CircuitOperation(circuit.freeze(), 2)),
        lambda circuit: cirq.resolve_parameters(circuit, {"t": 1}),
    ],
)
def test_a_corrected_circuit_is_known_after_everyday_handling(handle):
    handled = handle(cfr.compensate(STEP, calibration=PLAIN))
    with pytest.warns(UserWarning, match="corrected already"):
        assert cfr.compensate(handled, calibration=PLAIN) == handled


def test_only_the_new_part_of_a_circuit_is_corrected():
    joined = cfr.compensate(STEP, calibration=PLAIN) + STEP
    with pytest.warns(UserWarning, match="Left uncompensated.*corrected already"):
        result = cfr.compensate(joined, calibration=PLAIN)
    expected = cfr.compensate(STEP + STEP, calibration=PLAIN)
    cirq.testing.assert_allclose_up_to_global_phase(result.unitary(), expected.unitary(), atol=1e-9)
    with pytest.warns(UserWarning, match="corrected") as caught:
        cfr.compensate(joined, calibration=CHIPS[1])
    assert "corrected twice" in str(caught[-1].message)


def test_a_circuit_without_gates_is_not_corrected_twice_either():
    waiting = cirq.Circuit(cirq.H(Q[0]), cirq.wait(Q[0], micros=1), cirq.H(Q[0]))
    once = cfr.compensate(waiting, calibration=CHIPS[1])
    with pytest.warns(UserWarning, match="corrected already"):
        assert cfr.compensate(once, calibration=CHIPS[1]) == once != waiting


def test_no_gate_wins_where_it_is_best():
    weak, options = cirq.Circuit(cirq.CZ(*Q[:2]) ** (1 / 1024)), {"calibration": PLAIN}
    with pytest.warns(UserWarning, match="its interaction is left out"):
        built = cfr.resynthesize(weak, gate_error=8e-4, **options)
    with pytest.warns(UserWarning, match="its interaction is left out"):
        table = cfr.resynthesis_errors(weak, gate_error=8e-4, **options)
    (chosen,) = table[table.chosen].itertuples()
    overlap = abs((weak.unitary().conj() * built.unitary(Q[:2], Q[:2])).sum()) ** 2
    assert all(isinstance(op.gate, cirq.ZPowGate) for op in built.all_operations())
    assert (chosen.count, chosen.total_error) == (0, pytest.approx((16 - overlap) / 20, rel=1e-3))
    assert chosen.total_error < 1.4e-6
    exact = cfr.resynthesize(weak, gate_error=0, calibration={COUPLERS[0]: cirq.CZ})
    assert any(len(op.qubits) == 2 for op in exact.all_operations())


def test_a_weak_interaction_that_adds_up_is_kept():
    weak = cirq.CZ(*Q[:2]) ** (1 / 128)
    options = {"calibration": {COUPLERS[0]: cirq.CZ}, "gate_error": 1e-3}
    with pytest.warns(UserWarning, match="left out"):
        cfr.resynthesize(cirq.Circuit([weak] * 10), **options)
    ramp = [weak ** (1 + step / 1000) for step in range(100)]
    for steps in [weak] * 100, cirq.CircuitOperation(cirq.FrozenCircuit(weak), 100), ramp:
        built = cfr.resynthesize(circuit := cirq.Circuit(steps), **options)
        cirq.testing.assert_allclose_up_to_global_phase(
            built.unitary(), circuit.unitary(), atol=1e-4
        )


@pytest.mark.filterwarnings("ignore:.*three gates cannot reach")
@pytest.mark.parametrize(("phi", "parts", "repeats"), [(0.14, 64, 100), (0.02, 1024, 1000)])
def test_gates_that_are_inexact_are_still_better_than_losing_a_large_phase(phi, parts, repeats):
    circuit = cirq.Circuit(cirq.CZ(*Q[:2]) ** (1 / parts)) * repeats
    gates = {COUPLERS[0]: cfr.PhasedSqrtISwap(theta=0.795, phi=phi)}
    built = cfr.resynthesize(circuit, calibration=gates)
    assert sum(len(op.qubits) == 2 for op in built.all_operations()) >= repeats
