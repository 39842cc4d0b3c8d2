"""Maximum likelihood for counts that oscillate with depth."""

import concurrent.futures
import functools
from collections.abc import Callable, Collection, Iterable, Sequence, Sized
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import scipy.special

from cirq_floquet_ring import _checks
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit

T = TypeVar("T")
R = TypeVar("R")

AMBIGUITY = "the depths are too far apart for these shots, so the fit may be on an alias"

# A stage may go as deep as keeps the accumulated phase known to this many radians...
_SAFE_PHASE = 0.08
_LARGEST_STRIDE = 6
# ...and past this many, an alias could fit as well.
_AMBIGUOUS_PHASE, _LARGEST_WIDENING = 0.4, 3.0
# Up to this depth, restarts rather than small steps guard against aliases.
SHALLOW = 8
# A stage ends once one more Newton step would all but finish it. The next starts from there.
_STAGE_TOLERANCE = 4.0
# In chi-square: what the last Newton step may gain, and still be taken without a check.
_LAST_STEP = 0.1
_SHARE_OF_MISFIT = 0.05
_FIRST_DAMPING, _MOST_STEPS = 1e-4, 60
_LEAST_EXPECTED = 0.01
# Shot noise alone leaves no row this much deviance.
_NO_OUTLIER = 30.0


class Parameters(NamedTuple):
    """Arrays over a model's parameters. The weak Gaussian prior only steadies shallow fits."""

    center: np.ndarray
    width: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def precision(self) -> np.ndarray:
        """1 / width^2 for free parameters, and 0 for fixed ones."""
        return np.divide(1, self.width**2, out=np.zeros(len(self.width)), where=self.width > 0)

    @classmethod
    def from_rows(cls, rows: Iterable[Sequence[float]]) -> "Parameters":
        """Returns the table of one (center, width, lower, upper) each. Width 0 fixes one."""
        return cls(*np.array(list(rows), dtype=float).T)


class CountModel(Protocol):
    """Outcome probabilities for rows of counts, in order of depth."""

    parameters: Parameters
    row_depths: np.ndarray
    amplified: list[int]
    # The depth that the signal needs to feel every parameter.
    lag: int
    # Correlations may raise a parameter's error by any factor, but that of a phase by at most this.
    largest_inflation: float
    # A row with more deviance than this for each shot is an outlier, and counts ever less.
    outlier_limit: float

    def predict(self, values: np.ndarray, rows: int, derivatives: bool) -> np.ndarray:
        """Returns the jet of the first rows' probabilities, with shape (jet, rows, outcomes)."""


class Estimate(NamedTuple):
    """The best values for the first rows of the counts. Misfit has not widened `covariance`."""

    values: np.ndarray
    covariance: np.ndarray
    jet: np.ndarray
    goodness: GoodnessOfFit
    cost: float
    # For each parameter, the error of the phase that it adds in one cycle.
    phase_errors: np.ndarray
    # For each row, the share of its shots that counted. It is 1 but for outliers.
    weights: np.ndarray
    # For each parameter, its error before a step in depth that risked an alias; or else 0.
    alias_risk: np.ndarray | float = 0.0
    # The last Newton step, which was too small to take.
    remainder: np.ndarray | float = 0.0

    @property
    def spread(self) -> np.ndarray:
        """The standard errors, widened by misfit."""
        return self.goodness.widening * np.sqrt(self.covariance.diagonal())

    @property
    def is_ambiguous(self) -> bool:
        """Whether the fit may be on an alias.

        A step in depth that was too long is harmless if the signal has died there, for it then
        leaves the errors as they were.
        """
        return bool((self.phase_errors < self.alias_risk / 2).any())

    def following(self, earlier: "Estimate") -> "Estimate":
        """Returns this estimate, with the risks of aliasing of the one that it started from."""
        return self._replace(alias_risk=earlier.alias_risk)


def maximize(
    model: CountModel,
    counts: np.ndarray,
    start: np.ndarray,
    tolerance: float = 1e-3,
    jet: np.ndarray | None = None,
) -> Estimate:
    """Maximizes the likelihood by damped Fisher scoring, within the parameters' bounds.

    It stops once -2 log(likelihood) is within `tolerance` of its least. `jet` is that of `start`,
    if it is at hand. The cost of an outlier grows only with the logarithm of its deviance.
    """
    center, width, lower, upper = model.parameters
    free, shots = width > 0, counts.sum(axis=1, keepdims=True)
    precision = model.parameters.precision
    limits = _NO_OUTLIER + model.outlier_limit * np.maximum(shots[:, 0], 1)

    def cost_and_weights(values: np.ndarray, chances: np.ndarray) -> tuple[float, np.ndarray]:
        own = deviances(chances, counts)
        excess = np.maximum(own / limits, 1)
        misfit = np.sum(own / excess * (1 + np.log(excess)))
        return precision @ (values - center) ** 2 + misfit, 1 / excess

    remainder: np.ndarray | float = 0.0
    values, damping = np.clip(start, lower, upper), _FIRST_DAMPING
    jet = model.predict(values, len(counts), True) if jet is None else jet
    cost, weights = cost_and_weights(values, jet[0])
    for _ in range(_MOST_STEPS):
        weighted = counts * weights[:, None]
        gradient, hessian, step = _newton(model.parameters, values, jet, weighted)
        # Misfit widens the errors, and there is no point in going much finer than those.
        enough = max(tolerance, _SHARE_OF_MISFIT * (pearson(jet[0], weighted, 0).reduced - 1))
        if gradient @ step < enough:
            remainder = step
            break
        while damping < 1e6:
            damped = hessian + damping * np.diag(hessian.diagonal())
            trial = values + _bounded_step(damped, gradient, lower - values, upper - values, free)
            trial = np.clip(trial, lower, upper)
            # A barely damped step is nearly always taken, and its derivatives then needed.
            predicted = model.predict(trial, len(counts), damping <= _FIRST_DAMPING)
            trial_cost, trial_weights = cost_and_weights(trial, predicted[0])
            if (gain := cost - trial_cost) > 0:
                break
            damping = max(damping * 10, 1e-3)
        else:
            break
        values, cost, weights, damping = trial, trial_cost, trial_weights, damping / 10
        jet = predicted if len(predicted) > 1 else model.predict(values, len(counts), True)
        if gain < enough:
            break
    # A parameter that rests on a bound, or that only its prior fixes, absorbs no shot noise.
    inside = np.where((lower < values) & (values < upper), width, 0)
    known = information(jet[0], jet[1:], shots * weights[:, None])
    left_open, spread = (_inverse(known, own) for own in (inside, width))
    fitted = np.count_nonzero(inside) - precision @ left_open.diagonal()
    goodness = pearson(jet[0], counts * weights[:, None], fitted)
    alone = (known.diagonal() + precision + ~free) ** -0.5
    errors = np.minimum(np.sqrt(spread.diagonal()), model.largest_inflation * alone)
    return Estimate(values, spread, jet, goodness, cost, errors, weights, remainder=remainder)


def has_converged(
    model: CountModel, counts: np.ndarray, estimate: Estimate, ignored: Collection[int] = ()
) -> bool:
    """Returns whether one more Newton step would move no amplified parameter beyond its error."""
    fitted = counts[: estimate.jet.shape[1]]
    _, _, step = _newton(model.parameters, estimate.values, estimate.jet, fitted)
    return all(abs(step[i]) <= estimate.spread[i] for i in model.amplified if i not in ignored)


def _newton(
    parameters: Parameters, values: np.ndarray, jet: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the gradient of the log posterior, the information matrix, and the Newton step."""
    center, width, lower, upper = parameters
    shots, precision = counts.sum(axis=1, keepdims=True), parameters.precision
    gradient = _gradient(jet[0], jet[1:], counts) - precision * (values - center)
    hessian = information(jet[0], jet[1:], shots) + np.diag(precision)
    step = _bounded_step(hessian, gradient, lower - values, upper - values, width > 0)
    return gradient, hessian, step


def fit_outward(
    model: CountModel,
    counts: np.ndarray,
    starts: Iterable[np.ndarray],
    excess: float = 0.0,
    ambiguous_phase: float = _AMBIGUOUS_PHASE,
) -> Estimate:
    """Fits the shallow depths, then ever deeper ones, so that the fit does not land on an alias.

    Further `starts` are tried only while the shallow depths do not fit, and have more than
    `excess` chi-square for each shot. A step in depth risks an alias if the phase there is known
    less well than `ambiguous_phase`.
    """
    shallow = max(SHALLOW, 4 * model.lag)
    attempts = []
    for start in starts:
        first_rows = rows_up_to(model, max(3, model.row_depths[model.row_depths > 0][0]))
        attempt = maximize(model, counts[:first_rows], start, _STAGE_TOLERANCE)
        attempts.append(extend(model, counts, attempt, shallow, ambiguous_phase))
        goodness, shots = attempts[-1].goodness, counts[: attempts[-1].jet.shape[1]].sum()
        is_near = goodness.chi_square < excess * shots and attempts[-1].weights.mean() > 0.9
        if is_near := is_near or goodness.p_value > 1e-4:
            break
    best = min(attempts, key=lambda attempt: attempt.cost)
    # Among poor fits, one far from what was expected must be clearly the best.
    best = best if best.cost < attempts[0].cost / 2 or is_near else attempts[0]
    deepest = extend(model, counts, best, np.inf, ambiguous_phase)
    return polished(model, counts, deepest)


def polished(model: CountModel, counts: np.ndarray, estimate: Estimate) -> Estimate:
    """Returns a rough fit of all the counts, carried on to the maximum."""
    near = maximize(model, counts, estimate.values, _LAST_STEP, estimate.jet)
    step, jet = np.zeros(len(near.values)) + near.remainder, near.jet.copy()
    if np.abs(step[model.amplified]).max(initial=0) * model.row_depths[-1] > _SAFE_PHASE:
        return maximize(model, counts, near.values, jet=near.jet).following(estimate)
    # So small a step changes nothing but the values, and the probabilities to first order.
    jet[0] += np.tensordot(step, jet[1:], 1)
    values = np.clip(near.values + step, *model.parameters[2:])
    return near._replace(values=values, jet=jet, remainder=0.0).following(estimate)


def extend(
    model: CountModel,
    counts: np.ndarray,
    estimate: Estimate,
    goal: float,
    ambiguous_phase: float = _AMBIGUOUS_PHASE,
) -> Estimate:
    """Carries a fit of the first rows on to the depth `goal`, or to the end of the counts."""
    while (rows := estimate.jet.shape[1]) < min(rows_up_to(model, goal), len(counts)):
        reached, following = model.row_depths[rows - 1], model.row_depths[rows]
        before = np.zeros(len(estimate.values))
        before[model.amplified] = (
            estimate.goodness.widening * estimate.phase_errors[model.amplified]
        )
        safe = _SAFE_PHASE / (before.max() + 1e-300)
        depth = max(following, min(safe, _LARGEST_STRIDE * reached, goal))
        start = estimate.values + estimate.remainder
        deeper = maximize(model, counts[: rows_up_to(model, depth)], start, _STAGE_TOLERANCE)
        # Gross misfit is a fault to be named as such, and must not make every step a risk.
        before *= min(_LARGEST_WIDENING / estimate.goodness.widening, 1)
        risks_alias = ((following - model.lag) * before > ambiguous_phase) & (following > SHALLOW)
        estimate = deeper._replace(alias_risk=np.maximum(estimate.alias_risk, risks_alias * before))
    return estimate


def rows_up_to(model: CountModel, depth: float) -> int:
    """Returns how many rows are no deeper than this."""
    return int(np.searchsorted(model.row_depths, depth, side="right"))


def _bounded_step(
    hessian: np.ndarray, gradient: np.ndarray, least: np.ndarray, most: np.ndarray, free: np.ndarray
) -> np.ndarray:
    """Returns the Newton step, with each parameter that would cross a bound stopped on it."""
    step = np.zeros(len(gradient))
    moving = free & ~((least >= 0) & (gradient < 0)) & ~((most <= 0) & (gradient > 0))
    while True:
        step[moving] = 0
        remaining = (gradient - hessian @ step)[moving]
        step[moving] = np.linalg.solve(hessian[moving][:, moving], remaining)
        crossing = moving & ((step < least) | (step > most))
        if not crossing.any():
            return step
        # Stopping only the first to arrive keeps the step going downhill.
        stops = np.clip(step, least, most)
        first = np.flatnonzero(crossing)[np.argmin(stops[crossing] / step[crossing])]
        step[first], moving[first] = stops[first], False


def _floored(probabilities: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Returns the probabilities with a floor, so that one impossible count cannot stall a fit."""
    return np.maximum(probabilities, 0) + _LEAST_EXPECTED / np.maximum(shots, 1)


def deviances(probabilities: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Returns -2 log(likelihood) of each row, less what it would be for a perfect fit."""
    shots = counts.sum(axis=1, keepdims=True)
    ratios = counts / np.maximum(shots * _floored(probabilities, shots), 1e-300)
    return 2 * scipy.special.xlogy(counts, ratios).sum(axis=1)


def _gradient(probabilities: np.ndarray, jacobian: np.ndarray, counts: np.ndarray) -> np.ndarray:
    shots = counts.sum(axis=1, keepdims=True)
    surprise = counts / _floored(probabilities, shots) - shots
    return jacobian.reshape(len(jacobian), -1) @ surprise.ravel()


def information(probabilities: np.ndarray, jacobian: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Returns the Fisher information sum(M dp dp / p).

    Outcomes expected far less than once are not credited with the infinite information that
    the formula gives them.
    """
    weights = shots / (np.maximum(probabilities, 0) + 0.1 / np.maximum(shots, 1))
    scaled = (jacobian * np.sqrt(weights)).reshape(len(jacobian), -1)
    return scaled @ scaled.T


def covariance(parameters: Parameters, jet: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """Returns the inverse of the Fisher information. Fixed parameters get zeros."""
    return _inverse(information(jet[0], jet[1:], shots), parameters.width)


def _inverse(known: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Returns the covariance for this information, and priors of these widths."""
    free, result = np.ix_(widths > 0, widths > 0), np.zeros_like(known)
    scale = np.outer(widths, widths)[free]
    result[free] = np.linalg.inv(known[free] * scale + np.eye(len(scale))) * scale
    return result


def pearson(probabilities: np.ndarray, counts: np.ndarray, fitted: float) -> GoodnessOfFit:
    """Returns Pearson's chi-square, softened so that one count of a rare outcome is harmless."""
    chances = np.clip(probabilities, 0, 1)
    expected = counts.sum(axis=1, keepdims=True) * chances
    chi_square = np.sum((counts - expected) ** 2 / (expected + 1))
    mean = np.sum(expected * (1 - chances) / (expected + 1))
    return GoodnessOfFit(chi_square, max(mean - fitted, mean / 2))


def sample_seeds(samples: int, seed: int | None) -> list[np.random.SeedSequence]:
    """Checks the arguments of a bootstrap, and returns a seed for each of its samples."""
    samples = _checks.whole_number(samples, "samples", 2, 1_000_000)
    _checks.generator(seed)
    return np.random.SeedSequence(seed).spawn(samples)


def bootstrap(
    model: CountModel,
    counts: np.ndarray,
    values: np.ndarray,
    *,
    samples: int,
    seed: int | None,
    executor: concurrent.futures.Executor | None,
) -> np.ndarray:
    """Returns the best values for each of `samples` resamplings of the shots."""
    refit = functools.partial(_refit, model, counts, values)
    return np.array(map_over(executor, refit, sample_seeds(samples, seed)))


def _refit(
    model: CountModel, counts: np.ndarray, values: np.ndarray, seed: np.random.SeedSequence
) -> np.ndarray:
    shots = counts.sum(axis=1)
    resampled = np.random.default_rng(seed).multinomial(
        shots, counts / np.maximum(shots, 1)[:, None]
    )
    return maximize(model, resampled, values, tolerance=1e-2).values


def checked_executor(executor: object) -> None:
    """Refuses an `executor` argument that can run nothing."""
    if executor is not None and (
        isinstance(executor, type | Sized) or not hasattr(executor, "map")
    ):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or None, got "
            f"{_checks.shown(executor)}."
        )


def map_over(
    executor: concurrent.futures.Executor | None, function: Callable[[T], R], items: Iterable[T]
) -> list[R]:
    """Returns `function` of each item, in order. The executor's workers run it, if there is one."""
    checked_executor(executor)
    return list(map(function, items) if executor is None else executor.map(function, items))
