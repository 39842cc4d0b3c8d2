"""A signal as the fit sees it: in units of its own size and time step."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy.fft

from cirq_floquet_ring.estimation.lines import significance
from cirq_floquet_ring.estimation.lines.priors import IMBALANCE, Priors

MIN_DEPTH_COUNT = 6
# A periodogram has this many energies in each Fourier bin, or a third as many if it is long.
_OVERSAMPLING, _LONG_PERIODOGRAM = 12, 2**16
_PEAKS = 6
# Two lines can together raise a lower side peak above their own, so one this high is an alias.
ALIAS_HEIGHT = 0.55


class Frame(NamedTuple):
    """The user's depth is origin + step d, and the user's signal is center + factor z."""

    origin: float = 0.0
    step: float = 1.0
    center: complex = 0j
    factor: complex = 1 + 0j


@dataclasses.dataclass(frozen=True)
class Signal:
    """What is to be fitted. Every kind of signal is one of these, with other values.

    Attributes:
        depths: Shape (n,): distinct, ascending and not negative.
        values: Shape (n,): X + iY, with a largest value of about 1.
        variances: Shape (n, 2): those of X and Y, up to the square of a common noise level.
            They are infinite for a quadrature that was not measured.
        least_level: The lowest noise level to believe. It is 1 if shots give the variances.
        rounding: The step to which the values were rounded, or 0.
        period: Energies that differ by this look the same: 2 pi on a grid, and else infinite.
        priors: What is known of the lines and the offset.
        frame: The way back to the user's units.
    """

    depths: np.ndarray
    values: np.ndarray
    variances: np.ndarray
    least_level: float
    rounding: float
    period: float
    priors: Priors
    frame: Frame = Frame()

    @functools.cached_property
    def span(self) -> float:
        """The distance from the first depth to the last."""
        return float(self.depths[-1] - self.depths[0])

    @functools.cached_property
    def is_measured(self) -> np.ndarray:
        """Which of X and Y were measured, with shape (n, 2)."""
        return np.isfinite(self.variances)

    @functools.cached_property
    def size(self) -> int:
        """The number of real data points."""
        return int(self.is_measured.sum())

    @functools.cached_property
    def signs(self) -> np.ndarray:
        """The signs with which an energy looks the same: both, if only X was measured."""
        return np.array([1] if self.is_measured.all() else [1, -1])

    @functools.cached_property
    def line_penalty(self) -> float:
        """The fall in chi-square that a line must bring."""
        return significance.line_penalty(self.span)

    @functools.cached_property
    def terms(self) -> np.ndarray:
        """What each row of `priors.EXPONENT` multiplies in the exponent, with shape (6, n).

        Envelopes are 1 at the first depth, so that an amplitude is one that the data show.
        """
        d, first = self.depths, self.depths[0]
        envelope = [first - d, (first**2 - d**2) / 2]
        return np.array([np.full(len(d), 1j), -1j * d, *envelope, -0.5j * d**2, 1j * d**3 / 6])

    @functools.cached_property
    def alias_spacing(self) -> float:
        """How far from a line these depths show a peak much like its own, or 0 if they do not."""
        energies, heights = self.peaks(np.exp(-0.5j * np.pi * self.depths))
        is_alias = heights[1:] > ALIAS_HEIGHT * heights[0]
        return float(self.distances(energies[:1], energies[1:2])[0, 0]) if is_alias.any() else 0.0

    def first(self, count: int) -> "Signal":
        """Returns the signal at its first `count` depths."""
        kept = {name: getattr(self, name)[:count] for name in ("depths", "values", "variances")}
        return dataclasses.replace(self, **kept)

    def x_alone(self, direction: complex = 1) -> "Signal":
        """Returns the signal's one quadrature along a direction, which has a modulus of 1."""
        return dataclasses.replace(
            self,
            values=(self.values / direction).real + 0j,
            variances=self.variances * [1, np.inf],
            priors=self.priors.without(IMBALANCE),
            frame=self.frame._replace(factor=self.frame.factor * direction),
        )

    def wrapped(self, energies: np.ndarray) -> np.ndarray:
        """Returns the energies, moved by whole periods to lie nearest to zero."""
        periods = np.rint(energies / self.period)
        return energies - 2 * np.pi * periods

    def distances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Returns how far apart two sets of energies look, with shape (first, second)."""
        apart = first[:, None, None] - np.multiply.outer(second, self.signs)
        return np.abs(self.wrapped(apart)).min(axis=2)

    def peaks(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the energies and heights of the top peaks of |sum_d values e^{i energy d}|."""
        # Depths off a grid are rounded to quarter steps, which turns no phase by over pi / 8.
        division = 1 if np.isfinite(self.period) else 4
        slots = np.rint((self.depths - self.depths[0]) * division).astype(int)
        wanted = _OVERSAMPLING * max(slots[-1], 1)
        length = scipy.fft.next_fast_len(max(min(wanted, _LONG_PERIODOGRAM), wanted // 3))
        padded = np.zeros(length, dtype=complex)
        np.add.at(padded, slots, values)
        heights = np.abs(scipy.fft.ifft(padded))
        around = np.concatenate([heights[-1:], heights, heights[:1]])
        tops = np.flatnonzero((heights >= around[:-2]) & (heights >= around[2:]))
        energies = 2 * np.pi * division * ((tops / length + 0.5) % 1 - 0.5)
        # Of two energies that look the same, only the greater is kept.
        greatest = np.multiply.outer(energies, self.signs).max(axis=1)
        is_sought = ((energies == greatest) | (energies == -np.pi)) & (np.abs(energies) <= np.pi)
        if not is_sought.any():
            return np.zeros(1), heights[:1]
        energies, heights = energies[is_sought], heights[tops[is_sought]]
        highest = np.argsort(-heights)[:_PEAKS]
        return energies[highest], heights[highest]
