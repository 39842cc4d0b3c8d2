"""Telling which of a ring's levels each measured line holds."""

from typing import NamedTuple

import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.estimation.lines.spectrum import SpectrumFit
from cirq_floquet_ring.estimation.ring import line_edits, response
from cirq_floquet_ring.estimation.ring.budget import ErrorBudget
from cirq_floquet_ring.theory import cycle

_FAINT = 0.1
_LARGEST_SHIFT = 0.3
# A true line is this far off less than once in 10,000 times.
_STRAY_SIGMAS = 4


class Levels(NamedTuple):
    """The N levels of a ring in ascending order, as far as one spectrum shows them.

    Attributes:
        lines: The line that holds each level, or -1 if there are no lines.
        energies: That line's energy, within pi of the level's expected one.
        stderr: For a level that shares its line, this includes how far inside it could hide.
        resolved: Whether the level has a line to itself, and surely this one.
        line_energies: Of each line.
        line_stderr: Of each line, with the shift by levels that hide in a line beside it.
    """

    lines: np.ndarray
    energies: np.ndarray
    stderr: np.ndarray
    resolved: np.ndarray
    line_energies: np.ndarray
    line_stderr: np.ndarray

    def frozen(self) -> "Levels":
        """Returns the levels with read-only arrays, which a result may hand out."""
        return Levels(*map(_records.frozen_array, self))

    def with_budget(self, budget: ErrorBudget) -> "Levels":
        """Returns the levels with the budget's shift removed, and its errors added."""
        if not len(self.line_energies):
            return self
        return self._replace(
            energies=self.energies - budget.shift[self.lines],
            stderr=np.hypot(self.stderr, budget.stderr[self.lines]),
            line_energies=self.line_energies - budget.shift,
            line_stderr=np.hypot(self.line_stderr, budget.stderr),
        )


def assign_levels(fit: SpectrumFit, expected: np.ndarray, weights: np.ndarray) -> Levels:
    """Matches lines to `expected` levels, whose `weights` sum to 1, by their order on the circle.

    Of all order-preserving matches it takes the closest, after removing a common shift. The
    expected levels only decide which neighbors share a line; they change no energy.
    """
    size = len(expected)
    if not len(fit.energies):
        return Levels(
            np.full(size, -1),
            np.full(size, np.nan),
            np.full(size, np.inf),
            np.zeros(size, bool),
            fit.energies,
            fit.stderr,
        )
    center = cycle.opposite_widest_gap(expected)
    unrolled = cycle.unwrap(expected, center)
    # Sorting by energy would let rounding errors swap levels that coincide.
    level_order = np.argsort(np.rint((unrolled - expected) / (2 * np.pi)), kind="stable")
    turned, line_order = line_edits.centered_on(fit, center)
    found = _assign_ascending(turned, unrolled[level_order], weights[level_order])
    places = np.argsort(level_order)
    return Levels(
        line_order[found.lines[places]],
        found.energies[places] + (expected - unrolled),
        found.stderr[places],
        found.resolved[places],
        fit.energies,
        found.line_stderr[np.argsort(line_order)],
    )


def _assign_ascending(fit: SpectrumFit, expected: np.ndarray, weights: np.ndarray) -> Levels:
    size = len(expected)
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
    shared = unseen | (np.bincount(lines, ~unseen)[lines] > 1)
    inside = fit.splitting_limits[lines] / 2 * np.sqrt(np.maximum(1 / shares - 1, 1))
    crowding = _crowding(fit, lines[~unseen], expected[~unseen])
    line_stderr = np.hypot(fit.stderr, crowding)
    hidden = np.where(shared, np.clip(inside, offsets, np.pi), 0)
    misassigned = _misses_of_strays(fit, lines, expected)
    if len(fit.energies) != size or fit.problem:
        misassigned = np.maximum(misassigned, _assignment_errors(fit, lines, expected, unseen))
    stderr = np.linalg.norm([line_stderr[lines], hidden, misassigned], axis=0)
    resolved = ~shared & (crowding < fit.stderr)[lines] & (misassigned == 0)
    return Levels(lines, fit.energies[lines], stderr, resolved, fit.energies, line_stderr)


def as_lines(
    fit: SpectrumFit, lines: np.ndarray, modes: response.Modes, source: int
) -> list[response.Line]:
    """Returns each measured line as a set of modes, given the line of each level.

    Distances are the measured ones. A line that holds no level responds like the nearest.
    """
    if not len(fit.energies):
        return []
    amplitudes = modes.vectors[source].conj()
    weights = np.abs(amplitudes) ** 2 + 1e-12
    offsets = cycle.wrap(modes.energies - fit.energies[lines])
    centers = np.bincount(lines, weights * offsets)[lines] / np.bincount(lines, weights)[lines]
    energies = fit.energies[lines] + offsets - centers
    found = []
    for index, energy in enumerate(fit.energies):
        distances = cycle.wrap(energy - energies)
        inside = (lines == index) & (np.abs(distances) * np.ptp(fit.depths) < np.pi)
        if not inside.any():
            inside[np.abs(distances).argmin()] = True
        found.append(response.Line(inside, amplitudes, distances))
    return found


def _crowding(fit: SpectrumFit, lines: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Returns how far each line may be moved by distinct levels that share a line beside it."""
    count = len(fit.energies)
    spreads = np.array([np.ptp(expected[lines == i]) if i in lines else 0 for i in range(count)])
    beside = np.abs(fit.energies[:, None] - fit.energies) * np.ptp(fit.depths) < 2 * np.pi
    return ((beside & ~np.eye(count, dtype=bool)) * spreads / 2).max(axis=1)


def _assignment_errors(
    fit: SpectrumFit, lines: np.ndarray, expected: np.ndarray, unseen: np.ndarray
) -> np.ndarray:
    """Returns the error of each level that may have been assigned to the wrong line.

    With lines missing or to spare, order alone does not settle which level is which. A level far
    from its line may really be on another, and then its neighbors are out of step.
    """
    misses = fit.energies[lines] - expected
    aligned = np.abs(misses - np.clip(np.median(misses), -_LARGEST_SHIFT, _LARGEST_SHIFT))
    steps = np.diff(fit.energies, prepend=-np.inf, append=np.inf)
    room = np.minimum(np.minimum(steps[:-1], steps[1:])[lines], 2 * np.pi / len(lines))
    astray = np.flatnonzero((aligned > room / 2) & ~unseen)
    nearby = (np.abs(np.arange(len(lines))[:, None] - astray) <= 3).any(axis=1)
    return nearby * np.maximum(aligned, np.abs(misses))


def _misses_of_strays(fit: SpectrumFit, lines: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Returns how far each level is from its line, if that may be a stray one; and else 0.

    Noise can both hide a faint level and leave a faint line elsewhere. The strong lines show how
    far from their expected places levels really are.
    """
    is_faint = line_edits.are_faint(fit, len(lines))[lines]
    if is_faint.all():
        return np.zeros(len(lines))
    misses = fit.energies[lines] - expected
    misses = np.abs(misses - np.median(misses[~is_faint]))
    allowed = _STRAY_SIGMAS * np.hypot(misses[~is_faint].max(), fit.stderr[lines])
    return misses * (is_faint & (misses > allowed))


def _ordered_match(distances: np.ndarray, skip_costs: np.ndarray) -> tuple[float, np.ndarray]:
    """Returns the cheapest non-decreasing choice of one line (column) for each level (row)."""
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
