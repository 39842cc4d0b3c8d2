"""Wander: the drift of the qubits' frequencies between circuits, as a random effect.

Fits of counts know when each circuit ran, and average over the sizes of wander by the evidence that
`effects` works out. Fits of lines take the depths as independent, in `lines.noise`.
"""

import functools

import numpy as np

from cirq_floquet_ring.estimation.statistics import effects

# In circuits: the time over which its correlation is taken to fall to 1 / e.
MEMORY = 30.0
# The mean of the wander over one run has this share of its variance, and the rest shows within
# the run. That holds for a memory of a fifth of the run, and about so for 1/f noise at any length.
RUN_SHARE = 0.3
# Wander is typically this share of the spread from shot to shot, give or take a factor e^0.9.
TYPICAL_SHARE, _SPREAD = 0.07, 0.9
# The sizes that are tried for a ring or chain, in rad per cycle. Beyond them, a run is refused.
CYCLE_SIZES = np.append(0, np.geomspace(3e-5, 0.03, 28))
_MOST_WAVES, _MOST_MODES = 400, 64
_NEGLIGIBLE_POWER = 0.015


def prior(sizes: np.ndarray, detuning: float) -> np.ndarray:
    """Returns the probability of each size, of which the first is 0, before the data are seen.

    Any size is possible, but the likeliest suit the detuning's spread from shot to shot, for both
    come from low-frequency noise. Few circuits are deep enough to feel wander, so without that
    link it would often go unseen and leave the error bars too small.
    """
    count = len(sizes) - 1
    vague = np.append(0.5, np.full(count, 0.5 / count))
    if not detuning:
        return vague
    bump = np.exp(-((np.log(sizes[1:] / (TYPICAL_SHARE * detuning)) / _SPREAD) ** 2) / 2) + 1e-9
    return 0.3 * vague + 0.7 * np.append(0, bump / bump.sum())


def posterior(
    problem: effects.Linearized, patterns: np.ndarray, detuning: float
) -> effects.Posterior:
    """Returns the fit of a ring or chain, averaged over `CYCLE_SIZES`."""
    effect = effects.Effect(patterns, CYCLE_SIZES, prior(CYCLE_SIZES, detuning))
    return effects.Posterior(problem, [effect])


def correlations(times: np.ndarray) -> np.ndarray:
    """Returns the covariance between these circuits of a wander of size 1."""
    return np.exp(-np.abs(times[:, None] - times) / MEMORY)


def modes(times: np.ndarray, length: int, memory: float = MEMORY) -> np.ndarray:
    """Returns patterns, with shape (modes, times), of a wander of size 1 about its mean.

    Its correlation falls as e^{-t / memory}. Over `length` circuits it is a sum of the waves
    cos(w (t + 1/2)) with w = pi k / length, of variance 4 memory / length (1 + w^2 memory^2).
    """
    return _modes(tuple(times.tolist()), length, memory)


@functools.lru_cache(maxsize=32)
def _modes(times: tuple[int, ...], length: int, memory: float) -> np.ndarray:
    w = np.pi * np.arange(1, min(length, _MOST_WAVES))[:, None] / length
    waves = np.sqrt(4 * memory / length / (1 + (w * memory) ** 2)) * np.cos(w * np.add(times, 0.5))
    powers, mixtures = np.linalg.eigh(waves @ waves.T)
    kept = min(int(np.sum(powers.cumsum() > _NEGLIGIBLE_POWER * powers.sum())), _MOST_MODES)
    return mixtures[:, : -kept - 1 : -1].T @ waves
