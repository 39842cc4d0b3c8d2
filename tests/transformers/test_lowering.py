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
