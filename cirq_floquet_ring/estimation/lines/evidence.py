"""How well the data support one fit against another, in -2 log(odds)."""

import functools
from collections.abc import Iterable

import numpy as np

from cirq_floquet_ring.estimation.lines import priors, significance
from cirq_floquet_ring.estimation.lines.model import Fit

# In steps of rounding: the rms error that it leaves, 1 / sqrt(12), with room for chance.
_ROUNDING_ERROR = 0.4


def best(fits: Iterable[Fit]) -> Fit:
    """Returns the fit that the data support best. Of equals, it is the first."""
    return functools.reduce(lambda found, fit: fit if gain(fit, found) > 0 else found, fits)


def gain(fit: Fit, other: Fit) -> float:
    """Returns how much better the data support `fit` than `other`.

    Each gets the noise level that suits it, so this is an F test for each line by which they
    differ. But if just one of them agrees with the shots, its noise level holds for both.
    """
    fewest, most = sorted([fit.degrees_of_freedom, other.degrees_of_freedom])
    tests = max(abs(fit.count - other.count), 1)
    # Each test has the degrees of freedom of its larger model. This is their mean.
    points = fewest + (most - fewest) * (tests - 1) / (2 * tests)
    agreeing = [each.white_variance for each in (fit, other) if agrees_with_shots(each)]
    variance = agreeing[0] if len(agreeing) == 1 else None
    by_priors = prior_penalty(other) - prior_penalty(fit)
    # The Occam factor of two lines that coincide is too small, so it may not pay for a line.
    if (fit.widths == other.widths).all() and by_priors * (fit.count - other.count) > 0:
        by_priors = 0
    by_misfit = _misfit(other, points, variance) - _misfit(fit, points, variance)
    return by_misfit + by_priors + _penalty(other) - _penalty(fit)


def agrees_with_shots(fit: Fit) -> bool:
    """Returns whether shot noise alone explains the residuals."""
    if not fit.signal.priors.has_shots or fit.noise.wander or fit.noise.outliers:
        return False
    return not (fit.is_crowded or exceeds_shot_noise(fit))


def exceeds_shot_noise(fit: Fit) -> bool:
    """Returns whether shots are given, and the white noise of the residuals is surely larger."""
    limit = significance.chi_square_limit(significance.FALSE_PROBLEM, fit.degrees_of_freedom)
    return fit.signal.priors.has_shots and fit.white_variance * fit.degrees_of_freedom > limit


def line_cost(fit: Fit) -> float:
    """Returns the penalty of a line in the units of `fit.cost`, whose noise may be too low."""
    variance = max(fit.white_variance, fit.signal.least_level**2)
    return fit.signal.line_penalty * variance / fit.noise.level**2


def least_fall(fit: Fit) -> float:
    """Returns the fall in `fit.cost` that pays for a line, if the noise level may fall with it."""
    ratio = fit.signal.line_penalty / fit.degrees_of_freedom
    return line_cost(fit) * -np.expm1(-ratio) / ratio


def prior_penalty(fit: Fit) -> float:
    """Returns the priors' share of -2 log(evidence): their cost, and the Occam factor."""
    # The penalty of a line stands for the prior of its amplitude.
    has_prior = (fit.precisions > 0) & (np.nonzero(fit.free)[0] != priors.AMPLITUDE)
    roots = np.sqrt(fit.precisions[has_prior])
    narrowing = fit.covariance[has_prior][:, has_prior] * np.outer(roots, roots)
    choices = fit.signal.priors.choices
    chosen = sum(choice.penalty for choice in choices if fit.widths[choice.row, choice.column])
    return float(fit.cost - fit.chi_square - np.linalg.slogdet(narrowing)[1] + chosen)


def _misfit(fit: Fit, points: float, variance: float | None) -> float:
    """Returns -2 log(likelihood) of so many residuals, at this variance or at the best one."""
    signal, known = fit.signal, fit.signal.priors.known_noise
    # Errors of rounding can repeat like lines, so it gains nothing to fit within them.
    of_rounding = points * (_ROUNDING_ERROR * signal.rounding) ** 2
    squares = max(fit.chi_square * fit.noise.level**2, of_rounding) + known * signal.least_level**2
    variance = max(variance or squares / (points + known), signal.least_level**2)
    of_extra_noise = fit.noise.log_determinant * points / signal.size
    return float((points + known) * np.log(variance) + squares / variance + of_extra_noise)


def _penalty(fit: Fit) -> float:
    """Returns the sum of the penalties for the lines, their chirps and growth, and the noise."""
    signal = fit.signal
    total = signal.line_penalty * fit.count
    if fit.is_slow.any():
        total += significance.SLOW_LINE_PENALTY - signal.line_penalty
    if fit.widths[priors.CHIRP, priors.OWN]:
        # Two unequal levels in one line look like a chirp, so each chirp must be sure by itself.
        chirps = (fit.lines[priors.CHIRP] / fit.stderr(priors.CHIRP)) ** 2
        total += signal.line_penalty * max(np.sum(chirps > significance.TIE), 1)
    # No line of a passive system grows. One that surely does is reported, and pays no more.
    growth = np.minimum(fit.lines[priors.DAMPING], 0) / fit.stderr(priors.DAMPING)
    return total + fit.noise.penalty + min(np.max(growth**2, initial=0), significance.TIE)
