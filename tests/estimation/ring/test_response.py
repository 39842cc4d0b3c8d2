"""The closed forms for small errors of rings and chains, against exact matrices."""

import itertools

import numpy as np
import pytest
from helpers import brute_cycle

from cirq_floquet_ring import theory
from cirq_floquet_ring.estimation.chain import detuning_average
from cirq_floquet_ring.estimation.ring import flux, response


@pytest.mark.parametrize(("disorder", "applied"), [(0.1, 1.0), (0.0, 0.0), (0.0, 2.0)])
def test_shift_and_width_are_those_of_the_averaged_line(disorder, applied):
    size, rng = 6, np.random.default_rng(1)
    theta, potentials = np.pi / 4 + rng.normal(0, disorder, size), rng.normal(0, disorder, size)
    spreads = rng.uniform(5e-4, 1.5e-3, size)
    modes = response.ring_modes(theta, applied, potentials)
    groups = np.unique(modes.energies.round(9)[:, None] == modes.energies.round(9), axis=0)[::-1]
    centers = groups @ modes.energies / groups.sum(axis=1)
    amplitudes = modes.vectors[0].conj()
    lines = [response.Line(g, amplitudes, c - modes.energies) for g, c in zip(groups, centers)]
    generators = np.zeros((size, 2, 2, 2))
    generators[:, 0, 0, 0], generators[:, 1, 1, 1] = spreads, np.roll(spreads, -1)

    even, odd = theory.layer_unitaries(theta, chi=applied / size, potentials=potentials)
    moments = np.zeros((2, len(lines)))
    for site, sign in itertools.product(range(size), (1, -1)):
        kick = np.diag(np.exp(-1j * sign * spreads * (np.arange(size) == site)))
        energies, vectors = theory.eigenmodes(kick @ odd @ kick @ even)
        moved = (energies - modes.energies) ** np.array([[1], [2]])
        moments += np.abs(vectors[0]) ** 2 * moved @ groups.T / 2
    moments /= groups @ np.abs(amplitudes) ** 2
    predicted = response.second_order(modes, lines, generators)
    np.testing.assert_allclose(
        [predicted.shifts, predicted.variances], moments, rtol=1e-3, atol=1e-11
    )


def test_return_signals_are_cirqs():
    theta, depths = np.array([0.7, 0.9, 0.5, 1.0]), np.array([0, 3, 4])
    unitary = brute_cycle(theta, chi=0.25, gamma=0.1)
    signals = flux.return_signals(theta[None], np.ones(1), np.full((1, 4), 0.2), 1, depths)
    np.testing.assert_allclose(
        signals[0], [np.linalg.matrix_power(unitary, d)[1, 1] for d in depths]
    )


def test_a_chains_average_is_that_of_a_quadrature():
    layers = theory.layer_unitaries([0.8, 0.7], potentials=[0.2, -0.3, 0.1], closed=False)
    spreads, depths = np.array([0.02, 0.01, 0.015]), np.array([0, 5, 30, 80, 150])

    def states(detunings):
        kicked = layers * np.exp(-0.5j * detunings)
        vectors = np.array([np.linalg.matrix_power(kicked[1] @ kicked[0], d)[:, 0] for d in depths])
        return vectors[:, :, None] * vectors[:, None].conj()

    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    exact = sum(
        np.prod(weights[list(i)] / weights.sum()) * states(nodes[list(i)] * spreads)
        for i in itertools.product(range(7), repeat=3)
    ).diagonal(axis1=1, axis2=2)
    plain = states(np.zeros(3))
    averaged = detuning_average.averaged_populations(
        layers, plain, spreads**2, np.zeros(()), depths, 0
    )
    assert np.abs(plain.diagonal(axis1=1, axis2=2) - exact).max() > 0.1
    np.testing.assert_allclose(averaged, exact.real, atol=1.5e-3)
