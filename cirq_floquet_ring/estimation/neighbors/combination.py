"""One value for each phase, from the fits of sites that measure each ZZ from both of its ends."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.neighbors.ramsey import LARGEST_STDERR, RamseyFit
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit

# The width of a prior that only keeps the equations solvable, in rad.
_VAGUE = 10.0
# Few phases are measured twice, so their misfit is noisy. It widens the errors below this p-value.
_SIGNIFICANT = 0.01


class Combined(NamedTuple):
    """The phases. One that no fit determines has an infinite error."""

    phases: np.ndarray
    stderr: np.ndarray
    agreement: GoodnessOfFit


def combine(fits: Sequence[tuple[RamseyFit, Sequence[Sequence[int]]]], count: int) -> Combined:
    """Returns the generalized least squares of all fits.

    Args:
        fits: Each with, for each of its phases, the positions of the unknowns whose sum that is.
        count: Of the unknowns.
    """
    information, gradient, chi_square = np.eye(count) / _VAGUE**2, np.zeros(count), 0.0
    for fit, sums in fits:
        used = sorted({position for positions in sums for position in positions})
        design = np.array([np.isin(used, positions) for positions in sums], dtype=float)
        weight = np.linalg.inv(fit.covariance)
        information[np.ix_(used, used)] += design.T @ weight @ design
        gradient[used] += design.T @ weight @ fit.phases
        chi_square += fit.phases @ weight @ fit.phases
    covariance = np.linalg.inv(information)
    phases = covariance @ gradient
    determined = count - covariance.trace() / _VAGUE**2
    degrees_of_freedom = round(sum(len(fit.phases) for fit, _ in fits) - determined)
    misfit = max(float(chi_square - gradient @ phases), 0.0) if degrees_of_freedom > 0 else 0.0
    agreement = GoodnessOfFit(misfit, degrees_of_freedom)
    widening = agreement.widening if agreement.p_value < _SIGNIFICANT else 1.0
    stderr = np.sqrt(covariance.diagonal())
    return Combined(phases, np.where(stderr < LARGEST_STDERR, widening * stderr, np.inf), agreement)
