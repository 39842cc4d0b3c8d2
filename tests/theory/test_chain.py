import numpy as np
import pytest
from helpers import brute_cycle

from cirq_floquet_ring import theory


@pytest.mark.parametrize(("theta", "zeta"), [(np.pi / 4, 0), (0.6, 0.3)])
def test_levels_solve_the_quantisation_condition(theta, zeta):
    levels = theory.quasi_energies(brute_cycle([theta] * 5, zeta=zeta, closed=False))
    np.testing.assert_allclose(theory.chain_spectrum(6, theta=theta, zeta=zeta), levels, atol=1e-12)
    k = np.arccos(np.sin(levels / 2) / np.sin(theta))
    assert np.abs(theory.quantisation_condition(k, 6, theta=theta, zeta=zeta)).max() < 1e-12
    grid = theory.quantisation_condition(
        np.linspace(1e-3, np.pi - 1e-3, 1000), 6, theta=theta, zeta=zeta
    )
    assert np.count_nonzero(np.diff(np.sign(grid))) == 6


@pytest.mark.parametrize(("size", "published"), [(4, 1.0799136485), (10, 0.8911225079)])
def test_levels_leave_the_band_at_the_critical_zeta(size, published):
    zeta = theory.critical_zeta(size)
    assert zeta == pytest.approx(published)
    assert theory.chain_spectrum(size, zeta=zeta)[-1] == pytest.approx(np.pi / 2)


def test_edge_states():
    zeta = 0.6 * np.pi
    assert theory.edge_state(10, zeta=zeta)[0] == pytest.approx(2.1329810752, abs=1e-9)
    energy, decay = theory.edge_state(zeta=zeta)
    assert energy == pytest.approx(2.1329861491, abs=1e-9)
    _, vectors = theory.eigenmodes(theory.cycle_unitary([np.pi / 4] * 39, zeta=zeta, closed=False))
    edge = np.abs(vectors[:, -1])
    edge = edge if edge[0] > edge[-1] else edge[::-1]
    assert np.log(edge[2] / edge[4]) / 2 == pytest.approx(decay)
    with pytest.raises(ValueError, match="no edge states"):
        theory.edge_state(10, zeta=0.5)
