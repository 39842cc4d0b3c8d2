import cirq
import cirq_google
import numpy as np
import pytest
from helpers import A, B

from cirq_floquet_ring.transformers import two_qubit

CZ = cirq.PhasedFSimGate(0.02, 0.03, 0.4, -0.05, np.pi + 0.04)
SHORT_SWAP = cirq.PhasedFSimGate(np.pi / 4 - 0.04, 0.1, 0.2, 0.1, 0.14)
TARGETS = [cirq.testing.random_unitary(4, random_state=seed) for seed in range(40)]


def solve_and_check(targets, gate, count):
    """The infidelities, each confirmed on the circuit that Cirq multiplies out."""
    solutions = two_qubit.solve_all([(target, cirq.unitary(gate)) for target in targets], count)
    for target, (layers, infidelity) in zip(targets, solutions):
        ops = [[gate(A, B), cirq.MatrixGate(a)(A), cirq.MatrixGate(b)(B)] for a, b in layers]
        product = cirq.Circuit(ops[0][1:], ops[1:]).unitary()
        overlap = abs(np.trace(target.conj().T @ product))
        assert 1 - (4 + overlap**2) / 20 == pytest.approx(infidelity, abs=1e-13)
    return np.array([solution.infidelity for solution in solutions])


@pytest.mark.parametrize("gate", [CZ, SHORT_SWAP, cirq_google.SYC])
def test_three_gates_reach_random_targets(gate):
    assert solve_and_check(TARGETS, gate, 3).max() < 1e-18


def test_two_ideal_gates_reach_what_theory_says():
    x, y, z = cirq.kak_vector(np.array(TARGETS)).T
    assert solve_and_check(TARGETS, cirq.CZ, 2) == pytest.approx(0.8 * np.sin(z) ** 2, rel=2e-3)
    is_exact = solve_and_check(TARGETS, cirq.SQRT_ISWAP, 2) < two_qubit.EXACT
    np.testing.assert_array_equal(is_exact, x >= y + abs(z))


def test_two_faulty_czs_make_a_link_exactly():
    links = [cirq.unitary(gate) for gate in (cirq.SQRT_ISWAP_INV, cirq.givens(0.3), cirq.CZ**0.3)]
    assert solve_and_check(links, CZ, 2).max() < 1e-18


@pytest.mark.parametrize("size", [0, 1e-12, 1e-10, 1e-9, 1e-8, 1e-7, 1e-5])
def test_one_gate_or_none_is_found_next_to_degenerate_targets(size):
    rng = np.random.default_rng(0)

    def disguised(gate):
        nudge = cirq.KakDecomposition(interaction_coefficients=tuple(size * rng.normal(size=3)))
        a, b, c, d = (
            cirq.testing.random_unitary(2, random_state=n)
            for n in rng.integers(99, size=4).tolist()
        )
        return np.kron(a, b) @ cirq.unitary(gate) @ cirq.unitary(nudge) @ np.kron(c, d)

    for gate in (cirq.CZ, cirq.ISWAP, cirq.SWAP, cirq_google.SYC, cirq.IdentityGate(2)):
        count = int(gate != cirq.IdentityGate(2))
        errors = solve_and_check([disguised(gate) for _ in range(4)], gate, count)
        assert errors.max() < 1e-14 + 20 * size**2
