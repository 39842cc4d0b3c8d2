"""One energy for each momentum, from the signals of all sites."""

import concurrent.futures
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, pooled
from cirq_floquet_ring.estimation.statistics.wander import independent_fits
from cirq_floquet_ring.theory import cycle

_ENERGY, _DAMPING, _VARIANCE, _PHASE, _WEIGHT = range(5)
_OFFSET = slice(5, 7)

_NEEDED_P_VALUE = 0.01
_WANDERS = np.append(0, np.geomspace(1e-5, 0.02, 50))
# The fall in -2 log(likelihood) that wander must earn.
_WANDER_GAIN = 5.0
_VARIANCE_SIGMAS = 1.5
_LEAST_SIGMAS = 6
# Few channels measure the coupling, so take the largest within this of the best, in -2 log.
_COUPLING_ALLOWANCE = 1.0


class Channel(NamedTuple):
    """A signal that should hold one line of real, positive weight.

    Attributes:
        depths: Ascending, with no common step above 1.
        signal: Complex.
        noise: Of each quadrature.
        offset_width: How well a constant offset is already known to be zero.
    """

    depths: np.ndarray
    signal: np.ndarray
    noise: float
    offset_width: float


class _Line(NamedTuple):
    values: np.ndarray
    stderr: float
    damping_stderr: float
    variance_stderr: float
    goodness: GoodnessOfFit
    has_converged: bool


class Band(NamedTuple):
    """The line of each channel.

    Attributes:
        energies: Means over the run and over the shots.
        stderr: Infinite where a channel shows no line.
        dampings: Per cycle.
        variances: Of the Gaussian envelopes; zeros unless the data call for them.
        wander: The rms change of an energy from circuit to circuit; likewise.
        goodness: Of all channels together, with wander counted as noise.
        has_converged: Whether the fits of all channels did.
    """

    energies: np.ndarray
    stderr: np.ndarray
    dampings: np.ndarray
    variances: np.ndarray
    wander: float
    goodness: GoodnessOfFit
    has_converged: bool


def fit_channels(
    channels: list[Channel], weights: np.ndarray, executor: concurrent.futures.Executor | None
) -> Band:
    """Fits weight e^{i phase - (damping + i energy) d - variance d^2 / 2} to each channel.

    Phases and variances are left at zero for all channels unless, taken together, the channels
    call for them. Real weights halve the errors. `weights` are the expected ones, which say how
    strongly channels can disturb each other.
    """

    def fitted(starts: Sequence[_Line], wander: float, fixed: Sequence[int]) -> list[_Line]:
        fit = functools.partial(_fit, wander=wander, fixed=fixed)
        return likelihood.map_over(executor, fit, zip(channels, (s.values for s in starts)))

    lines = likelihood.map_over(executor, _first_fit, channels)
    if wander := _wander(channels, lines):
        lines = fitted(lines, wander, [])
    fixed: list[int] = []
    common = _common_variance(lines)
    for group in (_PHASE, _VARIANCE):
        fewer = fitted(lines, wander, [*fixed, group])
        gain = sum(f.goodness.chi_square - m.goodness.chi_square for f, m in zip(fewer, lines))
        if GoodnessOfFit(max(gain, 0), len(lines)).p_value > _NEEDED_P_VALUE:
            lines, fixed = fewer, [*fixed, group]
    values = np.array([line.values for line in lines]).T
    stderr = [line.stderr * line.goodness.widening for line in lines]
    mixing = _mixing_error(lines, weights, float(np.ptp(channels[0].depths)))
    return Band(
        cycle.wrap(values[_ENERGY]),
        np.hypot(stderr, mixing),
        values[_DAMPING],
        np.full(len(lines), common) if _VARIANCE in fixed else np.maximum(values[_VARIANCE], 0),
        wander,
        pooled(line.goodness for line in lines),
        all(line.has_converged for line in lines),
    )


def _common_variance(lines: Sequence[_Line]) -> float:
    """The mean, or 0 if it is not told from that. It shows long before each channel's does."""
    variances, errors = np.array([(s.values[_VARIANCE], s.variance_stderr) for s in lines]).T
    weights = np.maximum(errors, 1e-100) ** -2.0
    mean = np.average(variances, weights=weights)
    return float(mean) if mean * np.sqrt(weights.sum()) > _VARIANCE_SIGMAS else 0.0


def _wander(channels: Sequence[Channel], lines: Sequence[_Line]) -> float:
    """A wander w turns a line by w d, which adds (w d |line|)^2 to the variance across it."""
    across, levers = [], []
    for channel, line in zip(channels, lines):
        curve = _curve(line.values, channel.depths) / channel.noise
        misses = (channel.signal - complex(*line.values[_OFFSET])) / channel.noise - curve
        turned = misses * np.exp(-1j * np.angle(curve))
        # Misfit along the line cannot be wander, so it sets the noise that wander must exceed.
        scale = max(np.sqrt(np.mean(turned.real**2)), 1)
        across.append(turned.imag / scale)
        levers.append(channel.depths * np.abs(curve) / scale)
    scatter = np.reshape(levers, (-1, 1, 1)) ** 2
    residuals, noise = np.reshape(across, (-1, 1)), np.ones_like(scatter)
    costs = np.add(*independent_fits(residuals, noise, scatter, _WANDERS**2))
    return float(_WANDERS[costs.argmin()]) if costs[0] - costs.min() > _WANDER_GAIN else 0.0


def _mixing_error(lines: Sequence[_Line], weights: np.ndarray, span: float) -> np.ndarray:
    """How far each energy may be pulled by levels that are too close to show as misfit.

    Disorder and unequal damping couple the channels. A coupling moves energy and damping by
    the two parts of one complex number of unknown phase. All true dampings are alike, so their
    excess scatter measures the pull on the energies.
    """
    seen = [line for line in lines if np.isfinite(line.stderr)]
    if len(seen) < 2:
        return np.zeros(len(lines))
    energies = np.array([line.values[_ENERGY] for line in lines])
    reach = weights / (1 + (cycle.wrap(energies[:, None] - energies) * span / 4) ** 2)
    levers = (reach.sum(axis=1) - weights) / weights
    own = levers[np.isfinite([line.stderr for line in lines])]
    dampings, errors = np.array([(line.values[_DAMPING], line.damping_stderr) for line in seen]).T
    couplings = np.append(0, np.geomspace(0.1, 1e4, 100) * errors.min() / np.sqrt(own.max()))
    inverse = 1 / (errors**2 + np.outer(couplings**2, own))
    means = inverse @ dampings / inverse.sum(axis=1)
    costs = np.sum(inverse * (dampings - means[:, None]) ** 2 - np.log(inverse), axis=1)
    costs += np.log(inverse.sum(axis=1))
    return couplings[costs <= costs.min() + _COUPLING_ALLOWANCE].max() * np.sqrt(levers)


def _first_fit(channel: Channel) -> _Line:
    depths, signal = channel.depths, channel.signal
    padded = np.zeros(16 * (depths[-1] - depths[0]), dtype=complex)
    padded[depths - depths[0]] = signal
    peak = 2 * np.pi * np.fft.fftfreq(len(padded))[np.abs(np.fft.ifft(padded)).argmax()]
    weight = np.mean(signal * np.exp(1j * peak * depths))
    start = np.array([peak, 0, 0, np.angle(weight), abs(weight), 0, 0])
    plain = _fit((channel, start), wander=0.0, fixed=[_VARIANCE])
    return _fit((channel, plain.values), wander=0.0, fixed=[])


def _curve(values: np.ndarray, depths: np.ndarray) -> np.ndarray:
    energy, damping, variance, phase, weight = values[:5]
    # The cap keeps a wild trial step from overflowing.
    decay = np.maximum(damping * depths + variance * depths**2 / 2, -20)
    return weight * np.exp(1j * (phase - energy * depths) - decay)


def _fit(problem: tuple[Channel, np.ndarray], *, wander: float, fixed: Sequence[int]) -> _Line:
    """Refines a channel's values, with the `fixed` ones at zero."""
    channel, start = problem
    depths, guess = channel.depths, _curve(start, channel.depths)
    turn = np.exp(-1j * np.angle(guess))
    across = np.hypot(channel.noise, wander * depths * np.abs(guess))
    chosen = np.delete(np.eye(len(start)), fixed, axis=0)
    priors = np.eye(len(start))[:, _OFFSET] / channel.offset_width

    def whitened(curves: np.ndarray) -> np.ndarray:
        return np.hstack([(curves * turn).real / channel.noise, (curves * turn).imag / across])

    def residuals(free: np.ndarray) -> np.ndarray:
        values = free @ chosen
        misses = _curve(values, depths) + complex(*values[_OFFSET]) - channel.signal
        return np.append(whitened(misses), values @ priors)

    def slopes(free: np.ndarray) -> np.ndarray:
        values, ones = free @ chosen, np.ones(len(depths))
        shape = _curve(np.append(values[:_WEIGHT], 1), depths)
        by_exponent = values[_WEIGHT] * shape * [-1j * depths, -depths, -(depths**2) / 2, 1j * ones]
        curves = np.vstack([by_exponent, shape, ones, 1j * ones])
        return (chosen @ np.hstack([whitened(curves), priors])).T

    solution = scipy.optimize.least_squares(
        residuals, chosen @ start, slopes, method="lm", x_scale="jac", ftol=1e-5
    )
    values = solution.x @ chosen
    errors = np.linalg.norm(np.linalg.pinv(solution.jac), axis=1) @ chosen
    is_seen = abs(values[_WEIGHT]) > _LEAST_SIGMAS * errors[_WEIGHT]
    goodness = GoodnessOfFit(2 * solution.cost, len(solution.fun) - len(chosen))
    return _Line(
        values,
        errors[_ENERGY] if is_seen else np.inf,
        errors[_DAMPING],
        errors[_VARIANCE],
        goodness,
        bool(solution.success),
    )
