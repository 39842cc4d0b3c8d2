import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from helpers import PAIR, A, B, gate_from

import cirq_floquet_ring as cfr
from cirq_floquet_ring.gates import requested_gate
from cirq_floquet_ring.gates.phased_sqrt_iswap import as_phased_gate

RANDOM_ANGLES = np.random.default_rng(0).uniform(-7, 7, (20, 5))


@pytest.mark.parametrize("angles", RANDOM_ANGLES)
def test_matrix_inverse_decomposition_and_both_orders(angles):
    gate, expected = gate_from(angles), cirq.unitary(cirq.PhasedFSimGate(*angles))
    for circuit in (
        cirq.Circuit(gate(A, B)),
        cirq.Circuit(gate.with_qubits_swapped()(B, A)),
        cirq.Circuit(cirq.decompose_once(gate(A, B))),
        cirq.Circuit(gate.to_phased_fsim()(A, B)),
        cirq.Circuit(as_phased_gate(cirq.MatrixGate(1j * expected))(A, B)),
    ):
        np.testing.assert_allclose(circuit.unitary(), expected, atol=1e-12)
    np.testing.assert_allclose(cirq.unitary(gate**-1), expected.conj().T, atol=1e-12)
    assert cirq.approx_eq(cfr.PhasedSqrtISwap.from_phased_fsim(gate.to_phased_fsim()), gate)


def test_equality():
    tester = cirq.testing.EqualsTester()
    tester.add_equality_group(
        cfr.PhasedSqrtISwap(), cfr.PhasedSqrtISwap(theta=sympy.pi / 4, chi=2 * np.pi)
    )
    tester.make_equality_group(lambda: cfr.PhasedSqrtISwap(zeta=sympy.Symbol("z")))
    tester.add_equality_group(cfr.PhasedSqrtISwap(zeta=0.1)(A, B))
    tester.add_equality_group(cfr.PhasedSqrtISwap(zeta=0.1)(B, A))
    tester.add_equality_group(cirq.PhasedFSimGate(np.pi / 4))
    near_pi, past_pi = (cfr.PhasedSqrtISwap(phi=np.pi + x) for x in (-1e-9, 1e-9))
    assert cirq.approx_eq(near_pi, past_pi, atol=1e-8)
    assert not cirq.approx_eq(near_pi, past_pi, atol=1e-10)


def test_symbols_show_through_a_circuit_operation():
    gate = cfr.PhasedSqrtISwap(zeta=2 * sympy.Symbol("z"))
    circuit = cirq.Circuit(cirq.CircuitOperation(cirq.FrozenCircuit(gate(*PAIR))))
    assert cirq.parameter_names(circuit) == {"z"}
    resolved = cirq.resolve_parameters(circuit, {"z": 0.1}).unitary()
    np.testing.assert_allclose(resolved, cirq.unitary(cfr.PhasedSqrtISwap(zeta=0.2)), atol=1e-12)


def test_diagram_shows_which_qubit_is_first():
    circuit = cirq.Circuit(cfr.PhasedSqrtISwap(zeta=np.pi / 2)(*cirq.LineQubit.range(2)[::-1]))
    lines = str(circuit).splitlines()
    assert "#2" in lines[0]
    assert "PhSqrtISwap(0.25π, 0.5π, 0, 0, 0)" in lines[2]


def test_the_serializer_refuses_it_rather_than_dropping_phases():
    with pytest.raises(ValueError, match="serialize"):
        cirq_google.CIRCUIT_SERIALIZER.serialize(cirq.Circuit(cfr.PhasedSqrtISwap(zeta=0.1)(A, B)))


@pytest.mark.parametrize("angle", [np.nan, np.inf, "0.1", 1j, None])
def test_bad_angles(angle):
    with pytest.raises((TypeError, ValueError), match="zeta"):
        cfr.PhasedSqrtISwap(zeta=angle)


@pytest.mark.parametrize(
    ("gate", "name"),
    [
        (cirq.ISWAP**-0.5, "sqrt_iswap_inv"),
        (cirq.FSimGate(np.float32(np.pi / 4).item(), 0), "sqrt_iswap_inv"),
        (cirq.PhasedISwapPowGate(phase_exponent=0, exponent=-0.5), "sqrt_iswap_inv"),
        (cirq.PhasedFSimGate(np.pi / 4, chi=np.pi), "sqrt_iswap"),
        (cirq.MatrixGate(1j * cirq.unitary(cirq.SQRT_ISWAP)), "sqrt_iswap"),
        (cirq.FSimGate(np.pi / 2, np.pi / 6), "syc"),
        (cirq.Z.controlled(), "cz"),
        (cirq.FSimGate(np.pi / 4 + 1e-5, 0), None),
        (cirq.CNOT, None),
        (cirq.ISWAP ** sympy.Symbol("t"), None),
        (cirq.depolarize(0.1, n_qubits=2), None),
        (cirq.KrausChannel([np.eye(4) / 2**0.5] * 2), None),
    ],
)
def test_every_spelling_is_recognised(gate, name):
    assert requested_gate.native_of(gate) == name
