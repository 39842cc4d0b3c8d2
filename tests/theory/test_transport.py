import numpy as np
import pytest
from helpers import brute_cycle

from cirq_floquet_ring import theory

J = np.arange(6)
THETA, ZETA, GAMMA = np.pi / 4 + 0.02 * (J - 2), 0.1 * np.cos(J), 0.03 * np.sin(J)
POTENTIALS = theory.gauge_invariants(THETA, zeta=ZETA, gamma=GAMMA).potentials


def derivatives(flux, step=1e-4):
    before, at, after = (
        theory.quasi_energies(brute_cycle(THETA, zeta=ZETA, gamma=GAMMA, chi=(flux + x) / 6))
        for x in (-step, 0, step)
    )
    return (after - before) / (2 * step), (after - 2 * at + before) / step**2


@pytest.mark.parametrize("flux", [0.0, 1.05, 2.5])
def test_currents_and_curvatures_are_derivatives_of_the_levels(flux):
    slope, bend = derivatives(flux)
    np.testing.assert_allclose(
        theory.currents(THETA, flux=flux, potentials=POTENTIALS), slope, atol=1e-7
    )
    np.testing.assert_allclose(
        theory.curvatures(THETA, flux=flux, potentials=POTENTIALS), bend, atol=1e-5
    )


def test_every_link_carries_the_same_current():
    _, vectors = theory.eigenmodes(theory.cycle_unitary(THETA, chi=1.05 / 6, potentials=POTENTIALS))
    for link in range(6):
        operator = theory.current_operator(THETA, flux=1.05, potentials=POTENTIALS, link=link)
        np.testing.assert_allclose(operator, operator.conj().T, atol=1e-12)
        currents = np.diag(vectors.conj().T @ operator @ vectors)
        np.testing.assert_allclose(currents[:2], [0.0527533568, -0.1972440759], atol=1e-9)


def test_normalisations():
    bend = derivatives(0)[1]
    conductance = theory.thouless_conductance(THETA, potentials=POTENTIALS)
    np.testing.assert_allclose(conductance, np.abs(bend) * 6 / (4 * THETA.mean()), rtol=1e-4)
    weight = theory.drude_weight(THETA, occupations=[1, 0.5, 0, 0, 0, 0], potentials=POTENTIALS)
    assert weight == pytest.approx(6 * (bend[0] + bend[1] / 2), rel=1e-4)
    assert theory.drude_weight(THETA, occupations=1.0, potentials=POTENTIALS) == pytest.approx(
        0, abs=1e-9
    )


def test_degenerate_levels_have_no_derivative():
    for derivative in (theory.currents, theory.curvatures):
        assert list(np.isnan(derivative([np.pi / 4] * 6))) == [False, True, True, True, True, False]
