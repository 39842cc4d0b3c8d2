import cirq
import numpy as np
import pytest
from helpers import brute_cycle

from cirq_floquet_ring import theory
from cirq_floquet_ring.theory import cycle

J = np.arange(6)
R6 = {
    "theta": np.pi / 4 + 0.02 * (J - 2),
    "zeta": 0.1 * np.cos(J),
    "chi": 0.05 * (J + 1),
    "gamma": 0.03 * np.sin(J),
}


def random_angles(seed, links):
    rng = np.random.default_rng(seed)
    return {name: rng.uniform(-1, 1, links) for name in R6}


@pytest.mark.parametrize(("links", "closed"), [(4, True), (6, True), (3, False), (4, False)])
def test_cycle_unitary_matches_cirq(links, closed):
    for seed in range(3):
        angles = random_angles(seed, links)
        np.testing.assert_allclose(
            theory.cycle_unitary(**angles, closed=closed),
            brute_cycle(**angles, closed=closed),
            atol=1e-12,
        )


def test_published_values_of_a_disordered_ring():
    levels = [-1.5827786777, -0.9411354454, -0.4854684131, 0.4956635861, 0.9565205566, 1.5677680926]
    np.testing.assert_allclose(theory.quasi_energies(theory.cycle_unitary(**R6)), levels, atol=1e-9)
    invariants = theory.gauge_invariants(**R6)
    assert invariants.flux == pytest.approx(1.05)
    np.testing.assert_allclose(invariants.potentials[:2], [-0.1004015097, 0.0712138990], atol=1e-9)


@pytest.mark.parametrize(("links", "closed"), [(6, True), (8, True), (5, False)])
def test_invariants_keep_populations_and_return_amplitudes(links, closed):
    angles = random_angles(links, links)
    theta, potentials, flux = theory.gauge_invariants(**angles, closed=closed)
    reduced = theory.cycle_unitary(theta, chi=flux / links, potentials=potentials, closed=closed)
    ours, full = (
        np.linalg.matrix_power(u, 7) for u in (reduced, brute_cycle(**angles, closed=closed))
    )
    np.testing.assert_allclose(np.abs(ours), np.abs(full), atol=1e-12)
    np.testing.assert_allclose(ours.diagonal(), full.diagonal(), atol=1e-12)


def test_eigenmodes_are_orthonormal_when_degenerate():
    unitary = theory.cycle_unitary(np.full(8, np.pi / 4))
    energies, vectors = theory.eigenmodes(unitary)
    np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(8), atol=1e-12)
    np.testing.assert_allclose(unitary @ vectors, vectors * np.exp(-1j * energies), atol=1e-12)


def test_the_nearest_branch_keeps_the_matrix():
    rng = np.random.default_rng(0)
    for angles, phases in zip(*rng.uniform(-np.pi, np.pi, (2, 50, 5))):
        ideal = np.append(np.pi / 4, phases[1:])
        nearest = cycle.nearest_branch(angles, ideal)
        assert 0 <= nearest[0] <= np.pi / 2
        assert np.abs(nearest - ideal).max() <= np.pi
        before, after = (cirq.unitary(cirq.PhasedFSimGate(*five)) for five in (angles, nearest))
        np.testing.assert_allclose(after, before, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"theta": 0.7}, "per link"),
        ({"theta": [0.7] * 5}, "even"),
        ({"theta": [0.7] * 4, "zeta": [0, 1]}, "zeta needs"),
    ],
)
def test_bad_shapes(options, message):
    with pytest.raises(ValueError, match=message):
        theory.cycle_unitary(**options)
