import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from helpers import A, B, local_engine

import cirq_floquet_ring as cfr

Z = sympy.Symbol("z")


@pytest.mark.parametrize("order", [(A, B), (B, A)])
@pytest.mark.parametrize(
    ("theta", "phi"),
    [
        (np.pi / 4, 0),
        (-np.pi / 4, 0),
        (3 * np.pi / 4, 0),
        (-np.pi / 2, np.pi / 6),
        (0, np.pi),
        (np.pi, np.pi),
    ],
)
def test_lowered_gates_are_equal_and_reach_engine(theta, phi, order):
    gate = cfr.PhasedSqrtISwap(theta=theta, zeta=Z, chi=-0.7, gamma=2.9, phi=phi)
    circuit = cirq.Circuit(gate(*order).with_tags("tag"), gate.to_phased_fsim()(*order))
    lowered = cfr.lower_to_native(circuit)
    actual, expected = (cirq.resolve_parameters(c, {Z: 0.4}).unitary() for c in (lowered, circuit))
    np.testing.assert_allclose(actual, expected, atol=1e-12)
    assert [(op.qubits, op.tags) for op in lowered[1]] == [((A, B), ("tag",))]
    local_engine().get_processor("weber").get_device().validate_circuit(lowered)
    cirq_google.CIRCUIT_SERIALIZER.serialize(lowered)


def test_the_fsim_spelling_becomes_the_one_that_googles_noise_model_knows():
    lowered = cfr.lower_to_native(cirq.Circuit(cirq.FSimGate(np.pi / 4, 0)(A, B)))
    assert lowered == cirq.Circuit(cirq.SQRT_ISWAP_INV(A, B))


@pytest.mark.parametrize("angles", [{"theta": 0.79}, {"phi": 0.01}, {"phi": Z}])
def test_theta_and_phi_are_never_dropped_silently(angles):
    circuit = cirq.Circuit(
        cirq.CircuitOperation(cirq.FrozenCircuit(cfr.PhasedSqrtISwap(**angles)(A, B)))
    )
    with pytest.raises(ValueError, match="Cannot lower"):
        cfr.lower_to_native(circuit)


def test_dropping_on_request_still_warns():
    with pytest.warns(UserWarning, match="0.01 in phi"):
        lowered = cfr.lower_to_native(cirq.Circuit(cfr.PhasedSqrtISwap(phi=0.01)(A, B)), atol=0.02)
    assert lowered == cirq.Circuit(cirq.SQRT_ISWAP_INV(A, B))


@pytest.mark.parametrize("gate", [cirq.givens(np.pi / 4), cirq.ZZ**0.5, cirq.ISWAP**1.5])
def test_gates_are_lowered_by_their_matrix(gate):
    circuit = cirq.Circuit(gate(B, A))
    lowered = cfr.lower_to_native(circuit)
    cirq.testing.assert_allclose_up_to_global_phase(
        lowered.unitary(), circuit.unitary(), atol=1e-12
    )
    local_engine().get_processor("weber").get_device().validate_circuit(lowered)


@pytest.mark.parametrize("tag", [cirq_google.FSimViaModelTag(), cirq_google.TwoPulseFSimTag()])
@pytest.mark.parametrize("angles", [(np.pi / 4, 0), (0, np.pi), (0.3, 0.2)])
def test_a_tag_that_chooses_a_pulse_keeps_its_gate(tag, angles):
    op = cirq.FSimGate(*angles)(A, B).with_tags(tag)
    assert cfr.lower_to_native(cirq.Circuit(op)) == cirq.Circuit(op)
    model = cfr.PhasedSqrtISwap(theta=angles[0], zeta=0.2, chi=0.1, phi=angles[1])
    circuit = cirq.Circuit(model(B, A).with_tags(tag))
    lowered = cfr.lower_to_native(circuit)
    assert list(lowered[1]) == [op]
    np.testing.assert_allclose(lowered.unitary(), circuit.unitary(), atol=1e-12)


def test_what_cannot_be_lowered_is_named():
    circuit = cirq.Circuit(cirq.CZ(A, B) ** 0.5, cirq.CNOT(A, B))
    with pytest.warns(UserWarning, match=r"Not lowered: CZ\*\*0.5 on .*; CNOT on"):
        assert cfr.lower_to_native(circuit) == circuit


def test_the_native_gates_can_be_named():
    circuit = cirq.Circuit(cirq.PhasedFSimGate(np.pi / 2, 0.1, 0.2, 0.3, np.pi / 9)(B, A))
    lowered = cfr.lower_to_native(circuit, gates=[cirq.CZ, cirq_google.WILLOW])
    assert list(lowered[1]) == [cirq_google.WILLOW(A, B)]
    np.testing.assert_allclose(lowered.unitary(), circuit.unitary(), atol=1e-12)


def test_a_near_spelling_is_lowered_with_a_warning():
    with pytest.warns(UserWarning, match="1.84e-06 in theta"):
        lowered = cfr.lower_to_native(cirq.Circuit(cirq.FSimGate(0.7854, 0)(A, B)))
    assert lowered == cirq.Circuit(cirq.SQRT_ISWAP_INV(A, B))
