"""What the data choose beside the lines: the widths of the priors, and the noise."""

import dataclasses

import numpy as np

from cirq_floquet_ring.estimation.lines import model
from cirq_floquet_ring.estimation.lines.model import CHIRP, DAMPING, VARIANCE, Lines, Widths
from cirq_floquet_ring.estimation.lines.signal import Noise, Signal, wander_scatter
from cirq_floquet_ring.estimation.statistics.wander import independent_fits

# A wider prior is preferred until the evidence is this much worse than the best, in -2 log.
_WIDTH_ALLOWANCE = 0.7
# Variance x span^2. Levels spread wider than this, beyond what all lines share, deserve their own.
_WIDEST_BLUR = 2.0
_PENALTY_FOR_ENVELOPE = 3.0
# Twice the logarithm of the most that a Gaussian envelope may rise before it falls.
_MOST_RISE = 0.4
_ROUNDINGS_THAT_AVERAGE = 60
# The prior width of a ring's offset: the difference of its two readout errors.
_READOUT_BIAS = 0.15
_LADDER = np.append(0, 0.6 ** np.arange(40)[::-1])
_GROUPS = Widths(*range(1, 7))
# What wander, and white noise beyond that of the shots, must earn in -2 log(likelihood).
_PENALTY_FOR_WANDER = 4.0
_PENALTY_FOR_EXCESS = 30.0
# Readout correction and small drifts often add this much to the variance of shot noise.
_USUAL_EXCESS = 1.5
# Wander's trial variances, as the mean ratio of its noise to the rest.
_WANDER_LADDER = np.append(0, np.geomspace(0.03, 3000, 18))


def loose_widths(signal: Signal, weight: float, damping: float) -> Widths:
    """Priors that bind no line with up to this weight and damping."""
    # Without shots, the signal's phase and offset mean nothing.
    phase, skew = (0.0, 3.0) if signal.has_shots else (np.inf, np.inf)
    return Widths(
        imaginary=2 * weight,
        extra_damping=max(3 / signal.span, 2 * damping),
        phase=phase,
        skew=0.0 if signal.is_real or signal.is_ring else skew,
        offset=_READOUT_BIAS / signal.scale if signal.is_ring else np.inf,
    )


def loosened(fit: Lines) -> Lines:
    """The same lines, free to have any weights and dampings."""
    loose = loose_widths(fit.signal, *_extremes(fit))
    return fit.changed(widths=Widths(*np.maximum(fit.widths, loose)))


def _extremes(fit: Lines) -> tuple[float, float]:
    return np.abs(fit.weights).max(initial=0.01), np.abs(fit.dampings).max(initial=0)


def with_best_priors(fit: Lines) -> Lines:
    """Gives each group the prior width that the evidence supports, and refines the fit."""
    signal, loose = fit.signal, loose_widths(fit.signal, *_extremes(fit))
    groups = _GROUPS.of_each(fit.lines[CHIRP])
    used = groups > 0
    slopes, groups, values = fit.slopes_by(used), groups[used], fit.vector[used]
    gram, pulls = slopes @ slopes.T, slopes @ fit.residuals
    blur = fit.variances.max(initial=max(_WIDEST_BLUR / signal.span**2, fit.shared[VARIANCE]))
    choices = {
        "phase": [0.0, 3.0] if signal.has_shots else [],
        "skew": [0.0, 0.1, 3.0] if signal.has_shots and loose.skew else [],
        "variance": [0.0, 2 * blur + fit.shared[DAMPING] ** 2],
        "imaginary": loose.imaginary * _LADDER,
        "extra_damping": loose.extra_damping * _LADDER,
        "extra_variance": blur * _LADDER,
    }
    widths = fit.widths
    for name, options in choices.items():
        group = groups == getattr(_GROUPS, name)
        if not len(options) or not group.any():
            continue
        others = widths.of_each(fit.lines[CHIRP])[used]
        information, estimates = _alone(gram, pulls, values, others, group)
        if name == "variance" and estimates.sum() <= 0:
            options = [0.0]
        spreads = 1 + np.outer(np.square(options), information)
        scores = np.sum(np.log(spreads) + information * estimates**2 / spreads, axis=1)
        # An envelope that is merely possible would let a slow real line pass for a bump at zero.
        if "variance" in name and signal.is_real:
            scores[0] -= _PENALTY_FOR_ENVELOPE
        supported = np.flatnonzero(scores <= scores.min() + _WIDTH_ALLOWANCE)
        widths = widths._replace(**{name: options[supported[-1]]})
    tuned = fit.changed(widths=widths).refined()
    # With a negative damping, a Gaussian is a bump that can mimic a slow line.
    if widths.variance and min(tuned.shared[DAMPING], 0) ** 2 > _MOST_RISE * tuned.shared[VARIANCE]:
        return fit.changed(widths=widths._replace(variance=0, extra_variance=0)).refined()
    return tuned


def _alone(
    gram: np.ndarray, pulls: np.ndarray, values: np.ndarray, widths: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What the data say of one group, with the model linearized and the others fitted away.

    Along each eigenvector of the group's Schur complement, the data give an estimate m with
    information h. A prior width w then has -2 log(evidence) = sum log(s) + h m^2 / s, with
    s = 1 + h w^2.

    Args:
        gram: J J^T for the slopes J of P parameters, with shape (P, P).
        pulls: J times the residuals. This and the rest have shape (P,).
        values: The parameters.
        widths: Their priors.
        group: Which of them are in the group.

    Returns:
        h and m, for the directions that the data see.
    """
    removed = ~group & (widths == 0)
    rest = ~group & ~removed
    pulls = pulls + gram[:, removed] @ values[removed]
    precisions, cross, own = widths[rest] ** -2.0, gram[rest][:, group], gram[group][:, group]
    mimicked = cross.T @ np.linalg.solve(
        model.with_priors(gram[rest][:, rest], precisions),
        np.column_stack([cross, pulls[rest] - precisions * values[rest]]),
    )
    information, directions = np.linalg.eigh(own - mimicked[:, :-1])
    seen = information > 100 * model.RIDGE * own.trace() + 1e-30
    information, directions = information[seen], directions[:, seen]
    directions *= np.where(directions.sum(axis=0) < 0, -1, 1)
    steps = (pulls[group] - mimicked[:, -1]) @ directions / information
    return information, values[group] @ directions + steps


def with_best_level(fit: Lines) -> Lines:
    """Scales white noise to match the residuals, so that misfit is not taken for more lines."""
    signal = fit.signal
    white = Noise.of(signal, 1.0).whitened(signal.values - fit.curve)
    level = max(np.sqrt(white @ white / fit.freedom), signal.least_level)
    return fit.changed(noise=Noise.of(signal, level))


def with_rounding_floor(fit: Lines) -> Lines:
    """Errors of rounding that no noise dithers repeat, so more depths do not average them."""
    signal = fit.signal
    if signal.has_shots or fit.noise.level > 0.36 * signal.rounding:
        return fit
    floor = signal.least_level * np.sqrt(max(len(signal.depths) / _ROUNDINGS_THAT_AVERAGE, 1))
    return with_best_level(fit.changed(signal=dataclasses.replace(signal, least_level=floor)))


def with_best_noise(fit: Lines) -> Lines:
    """Chooses the level of white noise, and how far lines wander together and each by itself.

    The covariance of (X, Y) at each depth is level^2 (white + p together + q alone). For each
    (p, q) on a grid the best level is known, and a coordinate search maximizes the likelihood.
    """
    signal, parts = fit.signal, fit.parts
    kinds = np.array(
        [wander_scatter(signal.depths, z) for z in (parts.sum(axis=0, keepdims=True), parts)]
    )
    white = np.vstack([signal.variances.T, np.zeros(len(signal.depths))])
    sizes = np.mean(np.sum(kinds[:, :2] / white[:2], axis=1), axis=1) / 2
    if sizes.min() < 1e-100:
        return with_best_level(fit)
    # The fit has absorbed some of the noise.
    misses = (signal.values - fit.curve) * np.sqrt(signal.size / fit.freedom)
    quadratures = slice(1 if signal.is_real else 2)
    residuals = np.column_stack([misses.real, misses.imag])[:, quadratures]

    def matrices(entries: np.ndarray) -> np.ndarray:
        return entries.T[:, [[0, 2], [2, 1]]][:, quadratures, quadratures]

    amounts = np.zeros(2)
    for attempt, kind in enumerate((0, 1, 0, 1)):
        trials, noise = _WANDER_LADDER / sizes[kind], white + amounts[1 - kind] * kinds[1 - kind]
        chi_squares, found = independent_fits(
            residuals, matrices(noise), matrices(kinds[kind]), trials
        )
        squared_levels = np.maximum(chi_squares / signal.size, signal.least_level**2)
        found += signal.size * np.log(squared_levels) + chi_squares / squared_levels
        if not attempt:
            without = found[0]
        amounts[kind], level = trials[found.argmin()], np.sqrt(squared_levels[found.argmin()])
        if kind and found.min() > without - _PENALTY_FOR_WANDER:
            return with_best_level(fit)
    amounts = amounts * level**2
    return fit.changed(
        noise=Noise.of(signal, level, np.tensordot(amounts, kinds, 1), amounts.sum())
    )


def merit(fit: Lines) -> float:
    """-2 log(evidence) of a fit whose noise suits it. It compares any fits; lower is better."""
    wander = _PENALTY_FOR_WANDER * bool(fit.noise.wander)
    excess_price = _price_of_excess(fit.signal, fit.freedom, fit.noise.level**2)
    return fit.cost + fit.price + fit.noise.log_determinant + wander + excess_price


def advantage(fit: Lines, other: Lines) -> float:
    """How much better supported `fit` is than `other`, which assumes the same noise.

    The level of that noise is fitted to each, which makes this an F test.
    """
    points = min(f.freedom + (f.cost - f.chi_square) for f in (fit, other))
    floor = (fit.signal.least_level / fit.noise.level) ** 2

    def score(option: Lines) -> float:
        variance = max(option.cost / points, floor)
        price = option.price + _price_of_excess(fit.signal, points, variance / floor)
        return points * np.log(variance) + option.cost / variance + price

    return score(other) - score(fit)


def _price_of_excess(signal: Signal, points: float, ratio: float) -> float:
    """The shots are roughly believed, until a variance `ratio` times theirs gains too much."""
    ratio = max(ratio / _USUAL_EXCESS, 1)
    gain = points * (ratio - 1 - np.log(ratio))
    return float(min(gain, _PENALTY_FOR_EXCESS)) if signal.has_shots else 0.0


def excess(fit: Lines) -> float:
    """The factor by which the residuals' variance exceeds the noise that the fit assumes."""
    return max(fit.chi_square / fit.freedom, (fit.signal.least_level / fit.noise.level) ** 2)


def is_exact(fit: Lines) -> bool:
    """Whether the residuals are below the least noise, as those of rounding and of exact data."""
    signal = fit.signal
    if signal.has_shots:
        return fit.chi_square < 0.3 * fit.freedom
    return fit.noise.level < 1.5 * signal.least_level
