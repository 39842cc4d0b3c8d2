import numpy as np
import pytest

from cirq_floquet_ring import theory

SETTING = {"damping": 0.007, "repetitions": 100_000}


def test_a_lone_line():
    bound = theory.isolated_line_bound(range(81), weight=0.1, **SETTING)
    assert bound == pytest.approx((1e5 * 0.01 * 76588.39148) ** -0.5)
    assert theory.spectrum_bound(
        range(81), energies=[0.4], weights=[0.1], **SETTING
    ) == pytest.approx([bound])


@pytest.mark.parametrize(
    ("flux", "count", "median", "worst"),
    [(0, 10, 1.0e-4, 2.1e-4), (np.pi / 2, 18, 2.6e-4, 7.1e-4), (0.1, 18, 1e-2, 2.2e-2)],
)
def test_bounds_of_the_18_ring(flux, count, median, worst):
    energies, weights = theory.uniform_lines(18, flux=flux)
    bounds = theory.spectrum_bound(range(1, 81), energies=energies, weights=weights, **SETTING)
    assert len(bounds) == count
    assert (np.median(bounds), bounds.max()) == pytest.approx((median, worst), rel=0.06)
