"""A signal as the search sees it: in units of its own size and step, with a model of its noise."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.theory import cycle

# X and Y of one depth are consecutive circuits, so they see almost the same wander.
_SHARED_WANDER = 0.95
# The arithmetic that each stage of a search may spend on a short signal: about half a second.
_STAGE_BUDGET = 1.2e10


class Budget:
    """Arithmetic that a search may still spend. Unlike a clock, it gives repeatable results."""

    def __init__(self, depth_count: int = 0) -> None:
        self._stage = _STAGE_BUDGET * max(1, depth_count / 3000)
        self.renew()

    def renew(self, count: int = 0) -> None:
        """Starts a stage. A spectrum that is known to hold `count` lines may get more."""
        self.left = self._stage * max(1, (count / 30) ** 3)
        self.was_short = False

    def allows_more(self) -> bool:
        self.was_short |= self.left <= 0
        return self.left > 0


@dataclasses.dataclass(frozen=True)
class Signal:
    """What is to be fitted.

    Attributes:
        depths: Shape (n,): distinct, ascending, not negative, in steps.
        values: Shape (n,): X + iY, with a largest value of about 1.
        scale: The size of 1 in the user's unit.
        variances: Shape (n, 2): those of X and Y, up to the square of a common level.
        least_level: The level is this or more. It is 1 if the shots give the variances.
        has_shots: Whether they do. X and Y are then expectation values.
        is_real: Only X was measured.
        is_on_grid: The depths differ by whole steps, so energies are seen modulo 2 pi.
        rounding: The step to which the values were rounded, or 0.
        is_ring: The offset is only readout error, which is small and alike in X and Y.
        budget: Shared by all fits of this signal.
    """

    depths: np.ndarray
    values: np.ndarray
    scale: float
    variances: np.ndarray
    least_level: float
    has_shots: bool
    is_real: bool
    is_on_grid: bool
    rounding: float
    is_ring: bool = False
    budget: Budget = dataclasses.field(default_factory=Budget)

    @functools.cached_property
    def span(self) -> float:
        return float(self.depths[-1] - self.depths[0])

    @property
    def size(self) -> int:
        """The number of real data points."""
        return len(self.depths) * (1 if self.is_real else 2)

    @property
    def is_even(self) -> bool:
        return self.is_on_grid and round(self.span) == len(self.depths) - 1

    def first(self, count: int) -> "Signal":
        """The shallowest `count` depths."""
        kept = {name: getattr(self, name)[:count] for name in ("depths", "values", "variances")}
        return dataclasses.replace(self, **kept)

    def afresh(self) -> "Signal":
        """The same signal with a budget of its own."""
        return dataclasses.replace(self, budget=Budget(len(self.depths)))

    def folded(self, energy: float) -> float:
        """The smallest energy that looks the same."""
        wrapped = float(cycle.wrap(energy)) if self.is_on_grid else energy
        return abs(wrapped) if self.is_real else wrapped

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """How far apart these depths show two sets of energies, with shape (first, second)."""
        apart = [first[:, None] - sign * second for sign in ((1, -1) if self.is_real else (1,))]
        return np.abs(cycle.wrap(apart) if self.is_on_grid else apart).min(axis=0)


class Noise(NamedTuple):
    """The covariance of X and Y at each depth, kept as the map that makes them white.

        white X = scales[d, 0] X,    white Y = scales[d, 1] Y + shear[d] (white X)

    Attributes:
        level: The factor on the signal's own standard deviations.
        wander: The variance of the energies from one depth's circuits to the next.
        scatter: What that adds to the covariance, as `wander_scatter` gives it, or None.
        scales: Shape (n, 2). Those of Y are 0 for a real signal.
        shear: Shape (n,), or None if X and Y are independent.
        log_determinant: Of the whole covariance.
    """

    level: float
    wander: float
    scatter: np.ndarray | None
    scales: np.ndarray
    shear: np.ndarray | None
    log_determinant: float

    @classmethod
    def of(
        cls, signal: Signal, level: float, scatter: np.ndarray | None = None, wander: float = 0.0
    ) -> "Noise":
        """The signal's variances times level^2, plus a `scatter` from `wander_scatter`."""
        xx, yy = level**2 * signal.variances.T
        shear = None
        if scatter is not None:
            xx, yy, xy = xx + scatter[0], yy + scatter[1], scatter[2]
            yy = yy - xy**2 / xx
            shear = None if signal.is_real else -xy / np.sqrt(xx * yy)
        variances = np.column_stack([xx, np.full(len(xx), np.inf) if signal.is_real else yy])
        log_determinant = np.log(xx if signal.is_real else variances).sum()
        return cls(level, wander, scatter, variances**-0.5, shear, float(log_determinant))

    def whitened(self, curves: np.ndarray) -> np.ndarray:
        """Complex curves of shape (..., n) as real ones of shape (..., 2 n), in units of noise."""
        white = np.ascontiguousarray(curves, dtype=complex).view(float) * self.scales.ravel()
        if self.shear is not None:
            white[..., 1::2] += self.shear * white[..., ::2]
        return white

    def pulls(self, white: np.ndarray) -> np.ndarray:
        """The transpose of `whitened`, for one curve: from shape (2 n,) to complex (n,)."""
        x, y = white[::2], white[1::2]
        if self.shear is not None:
            x = x + self.shear * y
        return x * self.scales[:, 0] + 1j * y * self.scales[:, 1]


def wander_scatter(depths: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """The noise from `parts` of a signal whose energies each wander with unit variance.

    A shift e of its energy moves a part z(d) by e u, with u = -i d z. So the covariance is
    sum_parts [[Re u Re u, rho Re u Im u], [rho Re u Im u, Im u Im u]].

    Args:
        depths: Shape (n,).
        parts: Complex, with shape (count, n).

    Returns:
        Shape (3, n): the variance of X, that of Y, and their covariance.
    """
    x, y = depths * parts.imag, -depths * parts.real
    return np.array([x * x, y * y, _SHARED_WANDER * x * y]).sum(axis=1)
