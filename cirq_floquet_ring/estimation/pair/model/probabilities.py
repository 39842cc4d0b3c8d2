"""The outcome probabilities of any circuits on a pair, with noise, faults and readout error."""

import copy
import functools
import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from cirq_floquet_ring.estimation.pair.circuits import Kind, PairCircuit, Run
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.evolution import Family, Point, Rows, Shape
from cirq_floquet_ring.estimation.pair.model.phases import Averaging
from cirq_floquet_ring.estimation.pair.model.steps import StepTable
from cirq_floquet_ring.estimation.statistics import propagation
from cirq_floquet_ring.estimation.statistics.likelihood import Parameters

T = TypeVar("T", bound=Hashable)

# Families share a table of steps until it has this many. That bounds the memory of its jets.
_BATCH_STEPS = 200
# Errors that leave the gate no symmetry.
_GENERIC_ERRORS = np.array([0.031, 0.047, -0.059, 0.071, 0.083])
# Of the squared derivatives by an amplified angle, against the squared depths.
_LEAST_SENSITIVITY = 0.003


class Members(NamedTuple):
    """The circuits of one family, shallowest first. All but `family` and `parts` have one entry
    for each.

    Attributes:
        family: Their body.
        parts: The positions of its parts in the table of steps.
        circuits: Their positions in the run.
        counts: The repetitions of their last cycle.
        openings: Positions in the table of steps.
        closings: Likewise.
    """

    family: Family
    parts: np.ndarray
    circuits: np.ndarray
    counts: np.ndarray
    openings: np.ndarray
    closings: np.ndarray

    def distinct(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Returns the distinct counts and each circuit's among them, then the same of openings."""
        counts, openings = (np.array(sorted(set(x.tolist()))) for x in (self.counts, self.openings))
        return (
            counts,
            counts.searchsorted(self.counts),
            openings,
            openings.searchsorted(self.openings),
        )

    def among_first(self, rows: int) -> "Members":
        """Returns those that are among the first circuits of the run."""
        count = np.searchsorted(self.circuits, rows)
        return Members(self.family, self.parts, *(own[:count] for own in self[2:]))


class PairModel:
    """A `CountModel` with a row for each of a run's circuits, and the outcomes 00, 01, 10 and 11.

    Attributes:
        gate_counts: For each circuit.
        families: The same number for circuits that repeat the same cycle.
        is_echoed: For each circuit, whether its pulses cancel the detunings.
    """

    # Outliers have probabilities that are some 10% off.
    lag, largest_inflation, outlier_limit = 0, 4.0, 0.04

    def __init__(self, ideal: tuple[float, ...], circuits: Sequence[PairCircuit]) -> None:
        self.chart = p.Chart(ideal)
        self._batches = [_batch(self.chart, circuits, own) for own in _batched_families(circuits)]
        self.row_depths = np.array([circuit.depth for circuit in circuits])
        totals = np.array([[circuit.total(kind) for kind in Kind] for circuit in circuits])
        self.gate_counts, pulses, _, waits = totals.T
        self.families, self.is_echoed = np.zeros(len(totals), int), np.zeros(len(totals), bool)
        for number, own in enumerate(self.members()):
            self.families[own.circuits] = number
            self.is_echoed[own.circuits] = own.family.averaging is Averaging.ECHOED
        # What the circuits repeat is always fitted. Other faults need evidence.
        repeated = [p.ECHO_VARIANCE] if self.is_echoed.any() else []
        if waits.any():
            repeated += [p.WAIT_DURATION, *p.IDLE_DETUNING, p.IDLE_ZZ]
        if len({sum(s.kind == Kind.PULSE for s in c.opening + c.closing) for c in circuits}) > 1:
            repeated += [p.PULSE_DURATION]
        if pulses.any():
            repeated += [p.PULSE_DURATION, p.PULSE_DEPOLARIZING, *p.PI_OVER_ROTATION, *p.TILT]
        self.parameters = p.freed(p.priors(self.chart), repeated)
        self.amplified = self._amplified()

    def with_parameters(self, parameters: Parameters) -> "PairModel":
        """The same model with other priors, or other parameters fixed."""
        changed = copy.copy(self)
        changed.parameters = parameters
        return changed

    def members(self) -> Iterator[Members]:
        """Yields the circuits of each family."""
        return itertools.chain.from_iterable(families for _, families in self._batches)

    def predict(self, values: np.ndarray, rows: int, derivatives: bool) -> np.ndarray:
        """The jet of the first rows' probabilities: shape (1 + parameters, rows, 4).

        The derivatives by fixed parameters are left at zero.
        """
        varied = np.flatnonzero(self.parameters.width).tolist() if derivatives else []
        jet = np.zeros((1 + derivatives * len(values), rows, 4))
        jet[[0, *(1 + index for index in varied)]] = self.jet(values, rows, varied)
        return jet

    def jet(self, values: np.ndarray, rows: int, varied: list[int]) -> np.ndarray:
        """Returns the jet of the first rows' probabilities over the `varied` parameters alone."""
        point, jet = self._point(values, varied), np.zeros((rows, 1 + len(varied), 4))
        for own, states, parts, effects in self._ingredients(point, rows):
            counts, count, openings, opening = own.distinct()
            final = own.family.evolve(point, states[:, openings], parts, counts)[count, opening]
            jet[own.circuits] = propagation.product(final[:, None], effects[own.closings])[:, 0]
        return jet.swapaxes(0, 1)

    def swap_responses(
        self, values: np.ndarray, rows: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yields how each probability answers a small swap in gate g alone, if there is no other.

        Yields:
            For each family: its rows; the derivative by theta cos(chi), plus i times that by
            theta sin(chi), with shape (rows, 4, gates); and the turn of each gate's frames.
        """
        point = self._point(values, [p.THETA, p.CHI])
        for own, states, parts, effects in self._ingredients(point, rows):
            counts, count, openings, opening = own.distinct()
            _, frames = own.family.gate_clock(values, counts[-1])
            if len(frames):
                chosen = Rows(counts, count, opening, effects[own.closings, :, 0])
                response = own.family.swap_response(point, states[:, openings], parts, chosen)
                yield own.circuits, response, frames

    def probes(self) -> np.ndarray:
        """Returns the Z probe of each sequence of gates without pulses, as a mean for each gate."""
        values, found = self.parameters.centre, []
        for own in self.members():
            _, frames = own.family.gate_clock(values, 2)
            if own.family.averaging is Averaging.CONSERVING and len(frames) > 1:
                found.append(-np.diff(frames).mean() / 2)
        return np.array(found or [0.0])

    def angle_jacobian(self, values: np.ndarray, jet: np.ndarray) -> np.ndarray:
        """The derivatives by the five angles themselves: shape (5, rows, 4)."""
        return np.tensordot(self.chart.tangents(values), jet[1:][p.GATE], 1)

    def detuning_jacobian(self, values: np.ndarray, jet: np.ndarray) -> np.ndarray:
        """The derivatives by each qubit's detuning, as a phase per gate: shape (2, rows, 4).

        Those phases x_a and x_b add (x_a - x_b) / 2 to zeta, and take (x_a + x_b) / 2 from gamma.
        """
        _, zeta, _, gamma, _ = self.angle_jacobian(values, jet)
        waiting = values[p.WAIT_DURATION] * jet[1:][p.IDLE_DETUNING]
        return np.array([zeta - gamma, -zeta - gamma]) / 2 - waiting

    def _amplified(self) -> list[int]:
        """Returns the angles to which the circuits grow more sensitive with depth."""
        values = p.fixed(self.parameters, [*p.DECAY, *p.HEATING, *p.DEPHASING], 0).centre
        values[p.DEPOLARIZING], values[p.GATE] = 0, values[p.GATE] + _GENERIC_ERRORS
        squares = np.sum(self.jet(values, len(self.row_depths), list(range(5)))[1:] ** 2, (1, 2))
        # A small swap shows only near resonance, where it may or may not be.
        faint = (p.THETA, p.CHI) if self.chart.polar == p.CHI else ()
        strong = np.flatnonzero(squares > _LEAST_SENSITIVITY * np.sum(self.gate_counts**2.0))
        return [angle for angle in strong.tolist() if angle not in faint]

    def _point(self, values: np.ndarray, varied: list[int]) -> Point:
        return Point(values, varied, self.chart.angles(values)[p.THETA])

    def _ingredients(
        self, point: Point, rows: int
    ) -> Iterator[tuple[Members, np.ndarray, np.ndarray, np.ndarray]]:
        """Yields each family of the first rows, with the jets of states, parts and effects."""
        for table, families in self._batches:
            present = [own.among_first(rows) for own in families if own.circuits[0] < rows]
            if present:
                states, parts, effects = propagation.jets_along(table.matrices, *point[:2])
                effects = propagation.nested(effects)
                yield from ((own, states, parts[:, own.parts], effects) for own in present)


def model_of(run: Run) -> PairModel:
    """Returns the model of a run's circuits. The pairs of a chip share it."""
    return _cached_model(run.ideal, run.circuits)


_cached_model = functools.lru_cache(maxsize=8)(PairModel)


def _batched_families(circuits: Sequence[PairCircuit]) -> list[list[tuple[Family, list[int]]]]:
    """Returns each family with the positions of its circuits, in batches of few steps."""
    families: dict[Shape, list[int]] = {}
    for position, circuit in enumerate(circuits):
        families.setdefault(Shape.of(circuit), []).append(position)
    batches: list[list[tuple[Family, list[int]]]] = [[]]
    steps: set[object] = set()
    for shape, positions in families.items():
        if len(steps) > _BATCH_STEPS:
            batches, steps = [*batches, []], set()
        batches[-1].append((family := Family(shape), positions))
        steps.update(family.parts, *(circuits[position][::2] for position in positions))
    return batches


def _batch(
    chart: p.Chart, circuits: Sequence[PairCircuit], families: list[tuple[Family, list[int]]]
) -> tuple[StepTable, list[Members]]:
    held = [circuits[position] for _, positions in families for position in positions]
    openings = numbered(circuit.opening for circuit in held)
    closings = numbered(circuit.closing for circuit in held)
    parts = numbered(part for family, _ in families for part in family.parts)
    members = []
    for family, positions in families:
        rows = [
            (c.repetitions, openings[c.opening], closings[c.closing])
            for c in map(circuits.__getitem__, positions)
        ]
        own_parts = np.array([parts[part] for part in family.parts], dtype=int)
        members.append(Members(family, own_parts, np.array(positions), *np.array(rows).T))
    return StepTable(chart, list(openings), list(parts), list(closings)), members


def numbered(items: Iterable[T]) -> dict[T, int]:
    """Returns a number for each distinct item, in the order of first appearance."""
    return {item: number for number, item in enumerate(dict.fromkeys(items))}
