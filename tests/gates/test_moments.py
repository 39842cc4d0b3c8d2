import json
import pathlib

import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from helpers import A, B

import cirq_floquet_ring as cfr
from cirq_floquet_ring.gates import blocks, moments

C = cirq.GridQubit(5, 5)


@pytest.mark.parametrize(
    ("operations", "nanos"),
    [
        ([cirq.SQRT_ISWAP_INV(A, B), cirq.X(C)], 32),
        ([cirq.X(A) ** sympy.Symbol("t")], 25),
        ([cirq.Z(A), cirq.rz(1)(B)], 0),
        ([cirq.Z(A).with_tags(cirq_google.PhysicalZTag())], 20),
        ([cirq.wait(A, nanos=70), cirq.X(B)], 70),
        ([cirq.measure(A), cirq.depolarize(0.1)(B)], 0),
        ([cirq.CircuitOperation(cirq.FrozenCircuit(cirq.CZ(A, B)), repetitions=3), cirq.X(C)], 96),
    ],
)
def test_a_moment_lasts_as_long_as_its_slowest_operation(operations, nanos):
    assert cfr.GateDurations().of([cirq.Moment(operations)]) == cirq.Duration(nanos=nanos)


def test_unrolling_agrees_with_cirq():
    t = sympy.Symbol("t")
    inner = cirq.CircuitOperation(
        cirq.FrozenCircuit(cirq.X(A) ** t, cirq.CNOT(A, B)), repetitions=-2
    )
    mapped = inner.with_params({t: 0.3}).with_qubit_mapping({A: C}).with_tags("tag")
    outer = cirq.CircuitOperation(cirq.FrozenCircuit(mapped, cirq.H(A)), repetitions=3)
    flat = cirq.Circuit(blocks.unrolled(cirq.Circuit(outer)))
    assert all(op.gate is not None for op in flat.all_operations())
    np.testing.assert_allclose(flat.unitary(), cirq.Circuit(outer).unitary(), atol=1e-12)


@pytest.mark.parametrize(
    ("repetitions", "message"), [(sympy.Symbol("n"), "not a number"), (10**9, "unrolls to over")]
)
def test_blocks_that_cannot_be_unrolled(repetitions, message):
    block = cirq.CircuitOperation(
        cirq.FrozenCircuit(cirq.X(A)), repetitions=repetitions, use_repetition_ids=False
    )
    with pytest.raises(ValueError, match=message):
        blocks.unrolled([cirq.Moment(block)])


def nanos(count):
    return cirq.Duration(nanos=count)


@pytest.mark.parametrize(
    ("gate", "count", "micros"),
    [(cirq.CZ, 1200, 50.4), (cirq_google.SYC, 1500, 18), (cirq.FSimGate(0, 3.1416), 1000, 42)],
)
def test_published_durations_hold_for_every_spelling(gate, count, micros):
    circuit = [cirq.Moment(gate(A, B))] * count
    assert moments.PUBLISHED_DURATIONS.of(circuit).total_micros() == pytest.approx(micros)
    assert cfr.GateDurations().of(circuit) == nanos(32 * count)


def test_a_gate_and_a_pulse_can_have_their_own_time():
    slow = cirq.FSimGate(0.3, 0)(A, B).with_tags(cirq_google.TwoPulseFSimTag())
    by_gate = {cirq.SQRT_ISWAP: nanos(20), cirq.FSimGate(0.3, 0): nanos(10), slow: nanos(70)}
    durations = cfr.GateDurations(by_gate=by_gate)
    other_pulse = slow.untagged.with_tags(cirq_google.FSimViaModelTag())
    gates = cirq.SQRT_ISWAP_INV, slow, other_pulse, cirq.CZ, cirq.CNOT
    assert [durations.of_gate(gate).total_nanos() for gate in gates] == [20, 70, 10, 32, 32]
    assert cirq.read_json(json_text=cirq.to_json(durations)) == durations


def test_version_1_durations_equal_the_call_that_made_them():
    path = pathlib.Path(__file__).parents[1] / "fixtures" / "v1" / "JobLimits.json"
    stored = json.loads(path.read_text())["durations"]
    default = cirq.read_json(json_text=json.dumps(stored))
    assert cfr.GateDurations() == default == cfr.GateDurations(two_qubit=nanos(32))
    stored["two_qubit"]["picos"] = 50_000
    chosen = cirq.read_json(json_text=json.dumps(stored))
    assert default != chosen == cfr.GateDurations(two_qubit=nanos(50))
    assert chosen.of_gate(cirq.CZ) == nanos(50)


def test_unrolling_maps_control_keys_and_keeps_the_tags_of_moments():
    body = cirq.Moment(cirq.X(A).with_classical_controls("first"), tags=("inner",))
    block = cirq.CircuitOperation(cirq.FrozenCircuit(body), measurement_key_map={"first": "second"})
    (moment,) = blocks.unrolled([cirq.Moment(block, tags=("outer",))])
    assert list(moment) == [cirq.X(A).with_classical_controls("second")]
    assert moment.tags == ("inner", "outer")
