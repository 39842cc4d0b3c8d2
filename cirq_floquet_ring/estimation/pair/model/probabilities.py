"""The outcome probabilities of any circuits on a pair, with noise, faults and readout error."""

import copy
import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair.circuits import PairCircuit, PairRun, StepKind, numbered
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.evolution import CircuitIndex, PairEvolution, Point
from cirq_floquet_ring.estimation.pair.model.phases import Averaging, Body, Timing
from cirq_floquet_ring.estimation.pair.model.steps import StepTable
from cirq_floquet_ring.estimation.statistics import propagation
from cirq_floquet_ring.estimation.statistics.likelihood import Parameters

# Families share a table of steps until it has this many. That bounds the memory of its jets.
_BATCH_STEPS = 200
# The bodies that evolve together have at most this many parts, for the same reason.
_FAMILY_PARTS = 12
# Errors that leave the gate no symmetry.
_GENERIC_ERRORS = np.array([0.031, 0.047, -0.059, 0.071, 0.083])
# Of the squared derivatives by an amplified angle, against the squared depths.
_LEAST_SENSITIVITY = 0.003


class Family(NamedTuple):
    """Circuits whose bodies have one rhythm, shallowest first.

    Attributes:
        timing: Of their bodies.
        parts: The positions of their parts in the table of steps, with shape (parts, bodies).
        circuits: Their positions in the run. This and the rest have one entry for each circuit.
        bodies: Positions among the family's.
        counts: The repetitions of their last cycle.
        openings: Positions in the table of steps.
        closings: Positions in the table of steps.
    """

    timing: Timing
    parts: np.ndarray
    circuits: np.ndarray
    bodies: np.ndarray
    counts: np.ndarray
    openings: np.ndarray
    closings: np.ndarray

    def among_first(self, rows: int) -> "Family":
        """Returns the family's circuits that are among the first `rows` of the run."""
        kept = self.circuits < rows
        return Family(self.timing, self.parts, *(own[kept] for own in self[2:]))

    def evolution(self, point: Point, states: np.ndarray, parts: np.ndarray) -> PairEvolution:
        """Returns the family's evolution, given the jets of a table's openings and parts."""
        counts, openings = (np.array(sorted(set(x.tolist()))) for x in (self.counts, self.openings))
        positions = counts.searchsorted(self.counts), openings.searchsorted(self.openings)
        rows = CircuitIndex(counts, self.bodies, *positions)
        return PairEvolution(self.timing, point, rows, states[:, openings], parts[:, self.parts])


class PairModel:
    """A `CountModel` with a row for each of a run's circuits, and the outcomes 00, 01, 10 and 11.

    Attributes:
        gate_counts: For each circuit.
        sequences: The same number for circuits that repeat the same cycle.
        is_echoed: For each circuit, whether its pulses cancel the detunings.
    """

    # Outliers have probabilities that are some 10% off.
    lag, largest_inflation, outlier_limit = 0, 4.0, 0.04

    def __init__(self, ideal: tuple[float, ...], circuits: Sequence[PairCircuit]) -> None:
        self.chart = p.Chart(ideal)
        bodies = list(map(Body.of, circuits))
        self._batches = [_batch(self.chart, circuits, own) for own in _batched(circuits, bodies)]
        self.row_depths = np.array([circuit.depth for circuit in circuits])
        totals = np.array([[circuit.total(kind) for kind in StepKind] for circuit in circuits])
        self.gate_counts, pulses, _, waits = totals.T
        self.sequences = np.array(list(map(numbered(bodies).get, bodies)))
        self.is_echoed = np.zeros(len(circuits), dtype=bool)
        for family in self.families():
            self.is_echoed[family.circuits] = family.timing.averaging is Averaging.ECHOED
        # What the circuits repeat is always fitted. Other faults need evidence.
        repeated = [p.ECHO_VARIANCE] if self.is_echoed.any() else []
        if waits.any():
            repeated += [p.WAIT_DURATION, *p.IDLE_DETUNING, p.IDLE_ZZ]
        if (
            len({sum(s.kind == StepKind.PULSE for s in c.opening + c.closing) for c in circuits})
            > 1
        ):
            repeated += [p.PULSE_DURATION]
        if pulses.any():
            repeated += [p.PULSE_DURATION, p.PULSE_DEPOLARIZING, *p.PI_OVER_ROTATION, *p.TILT]
        self.parameters = p.freed(p.priors(self.chart), repeated)
        self.amplified = self._amplified()
        self._reused: dict[int, np.ndarray] = {}

    def with_parameters(self, parameters: Parameters) -> "PairModel":
        """Returns the same model with other priors, or other parameters fixed."""
        changed = copy.copy(self)
        changed.parameters = parameters
        return changed

    def reusing(self, jet: np.ndarray, parameters: Iterable[int]) -> "PairModel":
        """Returns the model that takes its derivatives by these parameters from a nearby jet.

        Its probabilities stay exact. Newton's method with such derivatives is the chord method.
        """
        changed = copy.copy(self)
        changed._reused = {index: jet[1 + index] for index in parameters}
        return changed

    def families(self) -> Iterator[Family]:
        """Yields the circuits that evolve together."""
        return itertools.chain.from_iterable(families for _, families in self._batches)

    def predict(self, values: np.ndarray, rows: int, derivatives: bool) -> np.ndarray:
        """Returns the jet of the first rows' probabilities: shape (1 + parameters, rows, 4).

        The derivatives by fixed parameters are left at zero.
        """
        if not derivatives:
            return self.jet(values, rows, [])
        varied = [
            i for i in np.flatnonzero(self.parameters.width).tolist() if i not in self._reused
        ]
        jet = np.zeros((1 + len(values), rows, 4))
        jet[[0, *(1 + index for index in varied)]] = self.jet(values, rows, varied)
        for index, derivative in self._reused.items():
            jet[1 + index] = derivative[:rows]
        return jet

    def jet(self, values: np.ndarray, rows: int, varied: list[int]) -> np.ndarray:
        """Returns the jet of the first rows' probabilities over the `varied` parameters alone."""
        point, jet = self._point(values, varied), np.zeros((rows, 1 + len(varied), 4))
        for family, evolution, effects in self._evolutions(point, rows):
            final = evolution.final_states()[:, None]
            jet[family.circuits] = propagation.product(final, effects)[:, 0]
        return jet.swapaxes(0, 1)

    def swap_responses(
        self, values: np.ndarray, rows: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yields how each probability answers a small swap in gate g alone, if there is no other.

        Yields:
            For each family: its rows; the derivative by theta cos(chi), plus i times that by
            theta sin(chi), with shape (rows, 4, gates); and the turn of each gate's frames,
            with shape (rows, gates).
        """
        point = self._point(values, [p.THETA, p.CHI])
        for family, evolution, effects in self._evolutions(point, rows):
            _, frames = family.timing.gate_clock(values, family.counts.max())
            if len(frames):
                response = evolution.swap_response(effects[:, :, 0])
                yield family.circuits, response, frames.T[family.bodies]

    def probes(self) -> np.ndarray:
        """Returns the Z probe of each sequence of gates without pulses, as a mean for each gate."""
        found: list[float] = []
        for family in self.families():
            _, frames = family.timing.gate_clock(self.parameters.center, 2)
            if family.timing.averaging is Averaging.CONSERVING and len(frames) > 1:
                found += list(-np.diff(frames, axis=0).mean(axis=0) / 2)
        return np.array(found or [0.0])

    def angle_jacobian(self, values: np.ndarray, jet: np.ndarray) -> np.ndarray:
        """Returns the derivatives by the five angles themselves: shape (5, rows, 4)."""
        return np.tensordot(self.chart.tangents(values), jet[1:][p.GATE], 1)

    def detuning_jacobian(self, values: np.ndarray, jet: np.ndarray) -> np.ndarray:
        """Returns the derivatives by each qubit's phase per gate, with shape (2, rows, 4).

        Those phases x_a and x_b add (x_a - x_b) / 2 to zeta, and take (x_a + x_b) / 2 from gamma.
        """
        _, zeta, _, gamma, _ = self.angle_jacobian(values, jet)
        waiting = values[p.WAIT_DURATION] * jet[1:][p.IDLE_DETUNING]
        return np.array([zeta - gamma, -zeta - gamma]) / 2 - waiting

    def _amplified(self) -> list[int]:
        """Returns the angles to which the circuits grow more sensitive with depth."""
        values = p.fixed(self.parameters, [*p.DECAY, *p.HEATING, *p.DEPHASING], 0).center
        values[p.DEPOLARIZING], values[p.GATE] = 0, values[p.GATE] + _GENERIC_ERRORS
        squares = np.sum(self.jet(values, len(self.row_depths), list(range(5)))[1:] ** 2, (1, 2))
        # A small swap shows only near resonance, where it may or may not be.
        faint = (p.THETA, p.CHI) if self.chart.polar == p.CHI else ()
        strong = np.flatnonzero(squares > _LEAST_SENSITIVITY * np.sum(self.gate_counts**2.0))
        return [angle for angle in strong.tolist() if angle not in faint]

    def _point(self, values: np.ndarray, varied: list[int]) -> Point:
        return Point(values, varied, self.chart.angles(values)[p.THETA])

    def _evolutions(
        self, point: Point, rows: int
    ) -> Iterator[tuple[Family, PairEvolution, np.ndarray]]:
        """Yields each family of the first rows, its evolution, and the jet of its closings."""
        for table, families in self._batches:
            present = [own.among_first(rows) for own in families if own.circuits.min() < rows]
            if present:
                states, parts, effects = propagation.jets_along(table.matrices, *point[:2])
                effects = propagation.nested(effects)
                for family in present:
                    yield family, family.evolution(point, states, parts), effects[family.closings]


def model_of(run: PairRun) -> PairModel:
    """Returns the model of a run's circuits. The pairs of a chip share it."""
    return _cached_model(run.ideal, run.circuits)


_cached_model = functools.lru_cache(maxsize=8)(PairModel)


def _batched(
    circuits: Sequence[PairCircuit], bodies: list[Body]
) -> list[list[dict[Body, list[int]]]]:
    """Returns batches of families. A family has the positions of each of its bodies' circuits."""
    rhythms: dict[Body, dict[Body, list[int]]] = {}
    for position, body in enumerate(bodies):
        rhythms.setdefault(body.rhythm, {}).setdefault(body, []).append(position)
    batches: list[list[dict[Body, list[int]]]] = [[]]
    steps: set[object] = set()
    for rhythm, alike in rhythms.items():
        listed, size = list(alike.items()), max(_FAMILY_PARTS // max(len(rhythm.parts), 1), 1)
        for start in range(0, len(listed), size):
            if len(steps) > _BATCH_STEPS:
                batches, steps = [*batches, []], set()
            batches[-1].append(family := dict(listed[start : start + size]))
            for body, positions in family.items():
                steps.update(body.parts, *(circuits[position][::2] for position in positions))
    return batches


def _batch(
    chart: p.Chart, circuits: Sequence[PairCircuit], families: list[dict[Body, list[int]]]
) -> tuple[StepTable, list[Family]]:
    held = [circuits[i] for family in families for own in family.values() for i in own]
    openings = numbered(circuit.opening for circuit in held)
    closings = numbered(circuit.closing for circuit in held)
    parts = numbered(part for family in families for body in family for part in body.parts)
    built = []
    for family in families:
        rows = [
            (position, body, c.repetitions, openings[c.opening], closings[c.closing])
            for body, positions in enumerate(family.values())
            for position, c in zip(positions, map(circuits.__getitem__, positions))
        ]
        rows.sort(key=lambda row: row[2])
        own_parts = np.array([[parts[part] for part in body.parts] for body in family], dtype=int)
        timing = Timing(list(family), counts=[row[2] for row in rows])
        built.append(Family(timing, own_parts.T, *np.array(rows).T))
    return StepTable(chart, list(openings), list(parts), list(closings)), built
