"""Telling which of a ring's levels each measured line holds."""

from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.spectrum import SpectrumFit

_FAINT = 0.1


class Levels(NamedTuple):
    """The N levels of a ring in ascending order, as far as one spectrum shows them.

    Attributes:
        lines: The line that holds each level, or -1 if there are no lines.
        energies: That line's energy.
        stderr: For a level that shares its line, this includes how far inside it could hide.
        resolved: Whether the level has a line to itself.
    """

    lines: np.ndarray
    energies: np.ndarray
    stderr: np.ndarray
    resolved: np.ndarray


def assign_levels(fit: SpectrumFit, expected: np.ndarray, weights: np.ndarray) -> Levels:
    """Matches lines to ascending `expected` levels, whose `weights` sum to 1, by their order.

    Of all order-preserving matches it takes the closest, after removing a common shift. The
    expected levels only decide which neighbours share a line; they change no energy.
    """
    size = len(expected)
    if not len(fit.energies):
        return Levels(
            np.full(size, -1), np.full(size, np.nan), np.full(size, np.inf), np.zeros(size, bool)
        )
    strengths = np.abs(fit.weights) / np.abs(fit.weights).sum()
    shift = strengths @ fit.energies - weights @ expected
    # Passing over a line costs by its strength, so that only a faint stray one is left out.
    lines = min(
        (
            _ordered_match((expected[:, None] + s - fit.energies) ** 2, (size * strengths) ** 2)
            for s in (0, shift)
        ),
        key=lambda match: match[0],
    )[1]
    totals = np.maximum(np.bincount(lines, weights)[lines], 1e-12)
    shares = np.maximum(weights / totals, 1e-12)
    offsets = np.abs(expected - np.bincount(lines, weights * expected)[lines] / totals)
    # A faint level that should lie far outside its line is unseen, and leaves that line alone.
    unseen = (shares < _FAINT) & (offsets * np.ptp(fit.depths) > np.pi)
    resolved = ~unseen & (np.bincount(lines, ~unseen)[lines] == 1)
    inside = fit.splitting_limits[lines] / 2 * np.sqrt(np.maximum(1 / shares - 1, 1))
    stderr = np.hypot(fit.stderr[lines], np.where(resolved, 0, np.clip(inside, offsets, np.pi)))
    return Levels(lines, fit.energies[lines], stderr, resolved)


def _ordered_match(distances: np.ndarray, skip_costs: np.ndarray) -> tuple[float, np.ndarray]:
    """The cheapest non-decreasing choice of one line (column) for each level (row)."""
    passed = np.append(0, skip_costs.cumsum())
    index = np.arange(len(skip_costs))
    moves = np.where(index[:, None] > index, passed[:-1, None] - passed[1:], np.inf)
    np.fill_diagonal(moves, 0)
    costs, choices = passed[:-1] + distances[0], []
    for row in distances[1:]:
        choices.append((moves + costs).argmin(axis=1))
        costs = (moves + costs).min(axis=1) + row
    costs += passed[-1] - passed[1:]
    path = [int(costs.argmin())]
    for choice in reversed(choices):
        path.append(choice[path[-1]])
    return float(costs.min()), np.array(path[::-1])
