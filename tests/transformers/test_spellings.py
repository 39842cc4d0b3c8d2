"""Gates that Engine takes only after lowering, and those that lowering must leave."""

import cirq
import cirq_google
import numpy as np
import pytest
from helpers import PAIR, A, B, local_engine

import cirq_floquet_ring as cfr

TAG = cirq_google.CalibrationTag("x")
QUICK = {"depths": [1, 2, 3, 5, 8], "repetitions": 2000}


@pytest.mark.parametrize(
    "op",
    [
        cirq.givens(np.pi / 4)(B, A),
        cirq.PhasedFSimGate(np.pi / 4, chi=np.pi / 2)(A, B),
        cirq.ZZ(A, B) ** 0.5,
        cirq.PhasedFSimGate(np.pi / 4)(A, B).with_tags(TAG),
    ],
)
def test_for_circuit_names_a_gate_that_needs_lowering_first(op):
    circuit = cirq.Circuit(op, op)
    with pytest.warns(UserWarning, match="as spelled: .* apply lower_to_native first") as caught:
        spelled = cfr.FloquetCalibration.for_circuit(circuit, **QUICK)
    assert len(caught) == 1 and spelled.gate == op.gate
    lowered = cfr.FloquetCalibration.for_circuit(cfr.lower_to_native(circuit), **QUICK)
    cirq_google.CIRCUIT_SERIALIZER.serialize(lowered.jobs()[0].circuit)


def test_compensate_names_it_too():
    gate = cirq.givens(np.pi / 4)
    calibration = cfr.FloquetCalibration([PAIR], gate=gate, **QUICK).run(
        cfr.SubspaceSimulator(seed=0)
    )
    with pytest.warns(UserWarning, match="CNOT.* as spelled: .*lower_to_native first") as caught:
        built = cfr.compensate(cirq.Circuit(gate(A, B), cirq.CNOT(A, B)), calibration=calibration)
    assert len(caught) == 1 and gate(A, B) in built.all_operations()


@pytest.mark.parametrize(
    ("gate", "processor"),
    [
        (cirq.FSimGate(0, np.pi), "willow_pink"),
        (cirq.FSimGate(np.pi / 4, 0), "weber"),
        (cirq.FSimGate(np.pi / 2, np.pi / 6), "weber"),
    ],
)
def test_a_calibration_tag_keeps_a_spelling_that_engine_takes(gate, processor):
    lowered = cfr.lower_to_native(cirq.Circuit(gate(B, A).with_tags(TAG)))
    (op,) = lowered.all_operations()
    assert (type(op.gate), op.qubits, op.tags) == (cirq.FSimGate, (B, A), (TAG,))
    local_engine().get_processor(processor).get_device().validate_circuit(lowered)
    cirq_google.CIRCUIT_SERIALIZER.serialize(lowered)


def test_a_calibration_tag_does_not_keep_a_spelling_that_engine_refuses():
    lowered = cfr.lower_to_native(cirq.Circuit(cirq.FSimGate(np.pi, np.pi)(A, B).with_tags(TAG)))
    assert cirq.CZ(A, B).with_tags(TAG) in lowered.all_operations()
