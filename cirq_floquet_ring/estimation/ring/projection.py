"""One energy for each momentum, from the signals of all sites."""

import concurrent.futures
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize

from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, pooled
from cirq_floquet_ring.theory import cycle

_PHASE_P_VALUE = 0.01
_LEAST_SIGMAS = 6
# Few channels measure the coupling, so take the largest within this of the best, in -2 log.
_COUPLING_ALLOWANCE = 1.0


class Channel(NamedTuple):
    """A signal that should hold one line of real, positive weight.

    Attributes:
        depths: Ascending.
        signal: Complex.
        noise: Of each quadrature.
        offset_width: How well a constant offset is already known to be zero.
    """

    depths: np.ndarray
    signal: np.ndarray
    noise: float
    offset_width: float


class _Line(NamedTuple):
    energy: float
    stderr: float
    damping: float
    damping_stderr: float
    goodness: GoodnessOfFit


def fit_channels(
    channels: list[Channel], weights: np.ndarray, executor: concurrent.futures.Executor | None
) -> tuple[np.ndarray, np.ndarray, GoodnessOfFit]:
    """The energy of each channel, its standard error, and the goodness of all fits together.

    Real weights halve the errors. They are given up for all channels if, taken together, the
    channels reject them. A channel that shows no line gets an infinite error.
    `weights` are the expected ones, which say how strongly channels can disturb each other.
    """
    real, free = zip(*likelihood.map_over(executor, _fit_both_ways, channels))
    gain = sum(r.goodness.chi_square - f.goodness.chi_square for r, f in zip(real, free))
    lines = real if GoodnessOfFit(max(gain, 0), len(real)).p_value > _PHASE_P_VALUE else free
    goodness = pooled(line.goodness for line in lines)
    energies = np.array([line.energy for line in lines])
    stderr = [line.stderr * line.goodness.widening for line in lines]
    mixing = _mixing_error(lines, weights, float(np.ptp(channels[0].depths)))
    return energies, np.hypot(stderr, mixing), goodness


def _mixing_error(lines: Sequence[_Line], weights: np.ndarray, span: float) -> np.ndarray:
    """How far each energy may be pulled by levels that are too close to show as misfit.

    Disorder and unequal damping couple the channels. A coupling moves energy and damping by
    the two parts of one complex number of unknown phase. All true dampings are alike, so their
    excess scatter measures the pull on the energies.
    """
    seen = [line for line in lines if np.isfinite(line.stderr)]
    if len(seen) < 2:
        return np.zeros(len(lines))
    energies = np.array([line.energy for line in lines])
    reach = weights / (1 + ((energies[:, None] - energies) * span / 4) ** 2)
    levers = (reach.sum(axis=1) - weights) / weights
    own = levers[np.isfinite([line.stderr for line in lines])]
    dampings, errors = np.array([(line.damping, line.damping_stderr) for line in seen]).T
    couplings = np.append(0, np.geomspace(0.1, 1e4, 100) * errors.min() / np.sqrt(own.max()))
    inverse = 1 / (errors**2 + np.outer(couplings**2, own))
    means = inverse @ dampings / inverse.sum(axis=1)
    costs = np.sum(inverse * (dampings - means[:, None]) ** 2 - np.log(inverse), axis=1)
    costs += np.log(inverse.sum(axis=1))
    return couplings[costs <= costs.min() + _COUPLING_ALLOWANCE].max() * np.sqrt(levers)


def _fit_both_ways(channel: Channel) -> tuple[_Line, _Line]:
    depths, signal = channel.depths, channel.signal
    stride = int(np.gcd.reduce(np.diff(depths)))
    padded = np.zeros(16 * (depths[-1] - depths[0]) // stride, dtype=complex)
    padded[(depths - depths[0]) // stride] = signal
    peak = 2 * np.pi * np.fft.fftfreq(len(padded), stride)[np.abs(np.fft.ifft(padded)).argmax()]
    weight = np.mean(signal * np.exp(1j * peak * depths))
    start = np.array([peak, 0, abs(weight), 0, 0, np.angle(weight)])
    free, values = _fit(channel, start, stride)
    return _fit(channel, values[:-1], stride)[0], free


def _fit(channel: Channel, start: np.ndarray, stride: int) -> tuple[_Line, np.ndarray]:
    """The parameters are energy, damping, weight, a complex offset and, if given, a phase."""
    depths = channel.depths

    def residuals(values: np.ndarray) -> np.ndarray:
        energy, damping, weight, x, y, *phase = values
        exponent = 1j * sum(phase) - (max(damping, -20 / depths[-1]) + 1j * energy) * depths
        misses = (weight * np.exp(exponent) + x + 1j * y - channel.signal) / channel.noise
        return np.concatenate([misses.real, misses.imag, np.divide([x, y], channel.offset_width)])

    solution = scipy.optimize.least_squares(residuals, start, method="lm", x_scale="jac")
    errors = np.linalg.norm(np.linalg.pinv(solution.jac), axis=1)
    stderr = errors[0] if abs(solution.x[2]) > _LEAST_SIGMAS * errors[2] else np.inf
    goodness = GoodnessOfFit(2 * solution.cost, len(solution.fun) - len(start))
    return _Line(
        float(cycle.wrap(solution.x[0] * stride)) / stride,
        stderr,
        solution.x[1],
        errors[1],
        goodness,
    ), solution.x
