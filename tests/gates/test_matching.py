import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from helpers import A, B

import cirq_floquet_ring as cfr
from cirq_floquet_ring.gates import layers, matching, requested_gate
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.table import GateTable

C, D = cirq.GridQubit(5, 5), cirq.GridQubit(5, 6)
VIA_MODEL = cirq_google.FSimViaModelTag()
TAGGED = cirq.FSimGate(np.pi / 4, 0)(A, B).with_tags(VIA_MODEL)
ASYMMETRIC = cirq.PhasedISwapPowGate(phase_exponent=0.1, exponent=0.3)


@pytest.mark.parametrize(
    ("op", "answers"),
    [
        (cirq.FSimGate(0.7854, 0)(B, A), True),
        (cirq.SQRT_ISWAP(A, B).with_tags("mine"), True),
        (cirq.FSimGate(-0.785, 0)(A, B).with_classical_controls("k"), True),
        (cirq.FSimGate(0.79, 0)(A, B), False),
        (cirq.FSimGate(np.pi / 4, np.pi / 24)(A, B), False),
        (cirq.givens(np.pi / 4)(A, B), False),
        (TAGGED, False),
        (cirq.SQRT_ISWAP_INV(A, B).with_tags(VIA_MODEL), True),  # Engine reads it on FSimGate only.
        (cirq.SQRT_ISWAP_INV(A, B).with_tags(cirq_google.CalibrationTag("x")), False),
    ],
)
def test_what_a_calibration_of_sqrt_iswap_answers_for(op, answers):
    match = matching.best_match([Native.CZ, Native.SQRT_ISWAP_INV], requested_gate.identify(op))
    assert match is (Native.SQRT_ISWAP_INV if answers else None)


@pytest.mark.parametrize(
    ("entry", "gate", "answers"),
    [
        ({"theta": 1.55, "zeta": 0.2, "phi": 0.4}, cirq_google.WILLOW, True),
        ({"theta": -0.45, "gamma": 2.0}, cirq.ISWAP**0.3, True),
        ({"theta": -0.45}, cirq.ISWAP**-0.3, False),
        ({"theta": 0.02, "chi": 3, "phi": -1.5}, cirq.CZ**0.5, True),
        ({"phi": 0.1}, cirq.FSimGate(np.pi / 4, np.pi / 24), True),
        ({"phi": 0.03}, cirq.FSimGate(np.pi / 4, np.pi / 24), False),
        ({"theta": 1.5, "phi": 0.5}, cirq_google.WILLOW, True),
        ({"phi": 0.1}, cirq.givens(np.pi / 4), False),
        ({"phi": 0.1}, cirq.CZ, False),
    ],
)
def test_a_table_that_names_no_gate_answers_for_those_it_resembles(entry, gate, answers):
    entry = cfr.PhasedSqrtISwap(**entry)
    found = GateTable.of_given({(A, B): entry}).answers((A, B), requested_gate.require_gate(gate))
    assert len(found) == answers
    for known in found:
        np.testing.assert_allclose(cirq.unitary(known.actual), cirq.unitary(entry), atol=1e-12)


@pytest.mark.parametrize("op", [TAGGED, ASYMMETRIC(A, B), ASYMMETRIC(B, A), cirq.CZ(B, A) ** 0.5])
def test_an_identified_gate_is_emitted_as_it_was_written(op):
    gate = requested_gate.identify(op)
    assert gate.on(A, B) == op
    assert cirq.read_json(json_text=cirq.to_json(gate)) == gate
    cirq.testing.assert_allclose_up_to_global_phase(
        cirq.unitary(gate.ideal), cirq.Circuit(op).unitary(), atol=1e-12
    )


def test_layers_hold_every_conserving_gate_and_name_the_rest():
    block = cirq.CircuitOperation(cirq.FrozenCircuit(TAGGED))
    circuit = cirq.Circuit.from_moments(
        [cirq.CZ(A, B), cirq.CZ(C, D) ** 0.5],
        [cirq.CZ(B, A), cirq.FSimGate(0, -np.pi / 2)(D, C)],
        [cirq.CNOT(A, B), cirq.ISWAP(C, D) ** sympy.Symbol("t")],
        [cirq.CNOT(A, B), cirq.wait(C, D, nanos=5)],
        [cirq.measure(A, B, key="k"), cirq.CNOT(C, D).with_tags("skip")],
        block.with_classical_controls("k"),
    )
    left = layers.LeftOut()
    found = layers.layers_of(circuit, ["skip"], left)
    assert [[gate.on(a, b) for a, b, gate in layer] for layer in found] == [
        [cirq.CZ(A, B), cirq.CZ(C, D) ** 0.5],
        [TAGGED],
    ]
    assert str(left) == (
        "CNOT on q(4, 4)-q(4, 5) (it does not conserve excitations); "
        "ISWAP**t on q(5, 5)-q(5, 6) (it holds symbols: resolve them first)"
    )
