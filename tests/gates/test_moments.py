import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from helpers import A, B

import cirq_floquet_ring as cfr
from cirq_floquet_ring.gates import moments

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
    flat = cirq.Circuit(moments.unrolled(cirq.Circuit(outer)))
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
        moments.unrolled([cirq.Moment(block)])
