"""What the fits of rings and chains assume of the wander of the qubits' frequencies."""

import numpy as np

from cirq_floquet_ring.estimation.statistics import effects

# The mean of the wander over one run has this share of its variance, and the rest shows within
# the run. That holds for a memory of a fifth of the run, and about so for 1/f noise at any length.
RUN_SHARE = 0.3
_MEMORY = 30.0
# Wander is typically this share of the spread from shot to shot, give or take a factor e^0.9.
TYPICAL_SHARE, _SPREAD = 0.07, 0.9
# In rad per cycle. Beyond these, a run is refused.
SIZES = np.append(0, np.geomspace(3e-5, 0.03, 28))


def modes(times: np.ndarray) -> np.ndarray:
    """Patterns of a wander of size 1 about its mean, with shape (modes, circuits)."""
    return effects.wander_modes(times, int(times.max()) + 1, _MEMORY)


def effect(patterns: np.ndarray, detuning: float) -> effects.Effect:
    """Wander of any size, or none; but likeliest of a size that suits the detuning's spread.

    Both come from low-frequency noise. Few circuits are deep enough to feel wander, so without
    that link it would often go unseen and leave the error bars too small.
    """
    prior = np.append(len(SIZES) - 1, np.ones(len(SIZES) - 1)) / (2 * len(SIZES) - 2)
    if detuning:
        bump = np.exp(-((np.log(SIZES[1:] / (TYPICAL_SHARE * detuning)) / _SPREAD) ** 2) / 2) + 1e-9
        prior = 0.3 * prior + 0.7 * np.append(0, bump / bump.sum())
    return effects.Effect(patterns, SIZES, prior)


def correlations(times: np.ndarray) -> np.ndarray:
    """The covariance between these circuits of a wander of size 1."""
    return np.exp(-np.abs(times[:, None] - times) / _MEMORY)
