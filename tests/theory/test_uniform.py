import numpy as np
import pytest
from helpers import brute_cycle

from cirq_floquet_ring import theory


@pytest.mark.parametrize(
    ("size", "theta", "flux"), [(8, 0.6, 0.8), (6, np.pi / 4, 0), (4, 1.2, -2)]
)
def test_band_and_bloch_vectors_diagonalise_the_cycle(size, theta, flux):
    unitary = brute_cycle([theta] * size, chi=flux / size)
    vectors = theory.bloch_vectors(size, flux=flux, theta=theta)
    expected = np.diag(np.exp(-1j * theory.band(size, flux=flux, theta=theta)))
    np.testing.assert_allclose(vectors.conj().T @ unitary @ vectors, expected, atol=1e-12)


def test_published_values():
    levels = [1.5707963268, 1.4535501086, 1.1448574960, 0.7227342478, 0.2461969168]
    np.testing.assert_allclose(theory.band(18)[:5], levels, atol=1e-9)
    assert theory.group_velocity(np.pi / 4 - 0.1, theta=0.6) / 2 == pytest.approx(-0.3973852923)


@pytest.mark.parametrize("size", [6, 8])
@pytest.mark.parametrize("flux", [0, np.pi, -np.pi, 2 * np.pi])
def test_crossings_are_the_degenerate_pairs(size, flux):
    levels = theory.quasi_energies(brute_cycle([np.pi / 4] * size, chi=flux / size))
    crossings = theory.crossings(size, flux=flux)
    assert [c.levels[0] for c in crossings] == list(np.flatnonzero(np.diff(levels) < 1e-9))
    np.testing.assert_allclose(
        [c.energy for c in crossings], [levels[c.levels[1]] for c in crossings], atol=1e-12
    )


def test_no_crossings_between_multiples_of_pi():
    with pytest.raises(ValueError, match="multiples of pi"):
        theory.crossings(8, flux=1.0)


@pytest.mark.parametrize("flux", [0, np.pi])
def test_weak_disorder_is_right_to_first_order(flux):
    t, nu = 1e-5 * np.random.default_rng(0).normal(size=(2, 18))
    levels = theory.quasi_energies(
        theory.cycle_unitary(np.pi / 4 + t, chi=flux / 18, potentials=nu)
    )
    for crossing in theory.crossings(18, flux=flux):
        shift, gap = theory.weak_disorder(crossing.kappa, theta_errors=t, potentials=nu)
        expected = crossing.energy + shift + np.array([-gap, gap]) / 2
        np.testing.assert_allclose(levels[list(crossing.levels)], expected, atol=2e-9, rtol=0)


def test_a_harmonic_opens_only_its_own_crossings():
    pattern = 0.01 * np.cos(2 * np.pi * 4 * np.arange(18) / 18)
    for crossing in theory.crossings(18):
        _, gap = theory.weak_disorder(crossing.kappa, theta_errors=0, potentials=pattern)
        assert gap == pytest.approx(0.0084120508 * (crossing.harmonic == 4), abs=1e-9)
