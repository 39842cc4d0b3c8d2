"""The exact evolution of circuits that differ only in their ends and in their last repeat.

States are rows of Pauli expectation values. Their jets have the axes (node of the average over
detunings, state, jet, 16), and the jet of a matrix is that of its 16 rows.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair.circuits import PairCircuit, Repeat, Steps
from cirq_floquet_ring.estimation.pair.model import channels, phases
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.phases import OPPOSITE, Averaging
from cirq_floquet_ring.estimation.statistics import propagation
from cirq_floquet_ring.estimation.statistics.propagation import nested, product
from cirq_floquet_ring.theory.matrices import on_both

# Up to so many states times repetitions, stepping is cheaper than squaring a matrix of 16 rows.
_FEW_STATES = 8
_IS_VARIANCE = np.isin(range(len(p.NAMES)), [*p.VARIANCE, p.ECHO_VARIANCE])
_GENERATORS = np.hstack(list(channels.Z_GENERATORS.mT))


class Shape(NamedTuple):
    """What the circuits of a family share.

    Attributes:
        lead: All repeats but the last.
        cycle: That of the last one.
        frame_turn: How far the Z gates of the opening move chi, if they are virtual.
    """

    lead: tuple[Repeat, ...]
    cycle: Steps
    frame_turn: float

    @classmethod
    def of(cls, circuit: PairCircuit) -> "Shape":
        cycle = circuit.body[-1].cycle if circuit.body else ()
        return cls(circuit.body[:-1], cycle, phases.frame_turn(circuit.opening))


class Point(NamedTuple):
    """Where a model is evaluated.

    Attributes:
        values: The parameters.
        varied: Those to differentiate by.
        theta: The gate's swap angle there.
    """

    values: np.ndarray
    varied: list[int]
    theta: float


class _Jets(NamedTuple):
    """The ingredients of one evolution.

    Attributes:
        kept: The entries of the full jet that these have: the body's first, then the opening's.
        weights: Of the nodes.
        states: At the start of the body.
        parts: The matrix of each part, between the phases that it has in every repetition.
        gaps: The further phases before and after each part as it runs, or None if there are none.
        closing: For each count, the matrix that follows the average over the nodes.
    """

    kept: np.ndarray
    weights: np.ndarray
    states: np.ndarray
    parts: list[np.ndarray]
    gaps: tuple[np.ndarray, np.ndarray] | None
    closing: np.ndarray


class Family:
    """The body that some circuits share.

    Attributes:
        parts: Of each cycle in turn; see `phases`.
    """

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        cycles = [phases.parts_of(cycle) for cycle in (*(r.cycle for r in shape.lead), shape.cycle)]
        self.parts = list(itertools.chain(*cycles))
        edges = list(itertools.accumulate(map(len, cycles), initial=0))
        self._spans = [range(*span) for span in itertools.pairwise(edges)]
        self._timing = phases.Timing(self.parts)
        self.averaging = self._timing.averaging(is_one_cycle=not shape.lead)
        lead = [np.tile(span, repeat.times) for span, repeat in zip(self._spans, shape.lead)]
        self._lead = np.concatenate([[], *lead]).astype(int)

    def order(self, count: int) -> np.ndarray:
        """Returns the positions in `parts`, as they run with so many of the last cycle."""
        return np.concatenate([self._lead, np.tile(self._spans[-1], count)]).astype(int)

    def gate_clock(self, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Returns, for each gate, the time before it and the turn of its frames."""
        order = self.order(count)
        times = np.add(*self._timing.durations(values[None]))[0, order]
        turns, is_gate = self._timing.frame_turns[order], self._timing.gates[order] > 0
        frames = self._shape.frame_turn + turns.cumsum() - turns
        return (times.cumsum() - times)[is_gate], frames[is_gate]

    def evolve(
        self, point: Point, states: np.ndarray, parts: np.ndarray, counts: np.ndarray
    ) -> np.ndarray:
        """Returns the jet of the mean states after the body, with shape (counts, states, jet, 16).

        Args:
            point: The parameters.
            states: Their jet before it, with shape (jet, states, 16).
            parts: The jet of the matrix of each of `parts`, with shape (jet, parts, 16, 16).
            counts: Ascending repetitions of the last cycle.
        """
        jets = self._jets(point, states, parts, counts)
        if jets.gaps is None and self.parts:
            moved = jets.states
            for span, repeat in zip(self._spans, self._shape.lead):
                moved = _repeated(moved, jets.parts[span.start : span.stop], [repeat.times])[:, 0]
            moved = _repeated(moved, jets.parts[self._spans[-1].start :], counts)
        else:
            moved = self._part_by_part(jets, counts)
        result = np.zeros((len(counts), states.shape[1], len(states), 16))
        result[:, :, jets.kept] = product(np.tensordot(jets.weights, moved, 1), jets.closing)
        return result

    def swap_response(
        self, point: Point, states: np.ndarray, parts: np.ndarray, rows: "Rows"
    ) -> np.ndarray:
        """Returns how each probability answers a change of gate g alone, by the adjoint method.

        Returns:
            Shape (rows, 4, gates): the derivative by the first varied parameter, plus i times
            that by the second.
        """
        jets = self._jets(point, states, parts, rows.counts)
        order, is_gate = self.order(rows.counts[-1]), self._timing.gates > 0
        plain = [part[:, :, 0] for part in jets.parts]
        kicks = [np.zeros((*part.shape[:2], len(states), 16)) for part in jets.parts]
        for kick, part in zip(kicks, jets.parts):
            kick[:, :, jets.kept[: part.shape[2]]] = part
        kicks = [kick[:, :, 1:].reshape(len(kick), 16, 32) for kick in kicks]
        before, after = np.zeros((2, 1, len(order), 2)) if jets.gaps is None else jets.gaps
        early, late = (_rotation(gaps[0]) for gaps in (before, after))
        matrices = (plain[part] for part in order)
        if jets.gaps is not None:
            matrices = (early[i] @ plain[part] @ late[i] for i, part in enumerate(order))
        steps, kicked = list(matrices), []
        state = jets.states[:, :, 0] * jets.weights[:, None, None]
        for index, part in enumerate(order):
            if is_gate[part]:
                kick = (state @ early[index] @ kicks[part]).reshape(len(state), -1, 16)
                kicked.append((kick @ late[index]).reshape(len(state), -1, 2, 16))
            state = state @ steps[index]
        lengths = len(self._lead) + rows.counts[rows.depth] * len(self._spans[-1])
        effects = (jets.closing[rows.depth, :, 0] @ rows.effects).mT
        effects = np.repeat(effects[None], len(state), axis=0)
        response = np.zeros((len(lengths), 4, len(kicked), 2))
        for index in range(len(order) - 1, -1, -1):
            deeper = slice(np.searchsorted(lengths, index, side="right"), None)
            own = effects[:, deeper]
            if is_gate[order[index]]:
                change = own @ kicked.pop()[:, rows.state[deeper]].mT
                response[deeper, :, len(kicked)] = change.sum(axis=0)
            own[:] = (own.reshape(len(own), -1, 16) @ steps[index].mT).reshape(own.shape)
        return response.view(complex)[..., 0]

    def _part_by_part(self, jets: _Jets, counts: np.ndarray) -> np.ndarray:
        """Evolves through gates that all differ, as in a flux tail."""
        state, found = jets.states, {}
        if jets.gaps is not None:
            before, after = jets.gaps
            ends = set((len(self._lead) + counts * len(self._spans[-1])).tolist())
            between = before + np.pad(after[:, :-1], [(0, 0), (1, 0), (0, 0)])
            identity = np.zeros((between.shape[1], 16, len(between), 16))
            identity[:, :, 0] = np.eye(16)
            turns = _turned(identity, between)
            for index, part in enumerate(self.order(counts[-1])):
                state = product(product(state, turns[index]), jets.parts[part])
                if index + 1 in ends:
                    found[index] = _turned(state, after[:, index])
        return np.stack([jets.states] * (len(counts) - len(found)) + [*found.values()], axis=1)

    def _jets(
        self, point: Point, states: np.ndarray, parts: np.ndarray, counts: np.ndarray
    ) -> _Jets:
        values, varied, _ = point
        uses = np.tile(np.bincount(self._lead, minlength=len(self.parts)), (len(counts), 1))
        uses[:, self._spans[-1]] = counts[:, None]
        time = np.add(*self._timing.durations(values[None]))[0] @ uses[-1]
        points, weights = phases.nodes(self.averaging, values, time, self._sensitivity(point))
        # Phases go as the root of a variance, so its step must be small against the variance.
        is_variance = _IS_VARIANCE[varied]
        steps = propagation.STEP * np.where(is_variance, values[varied] + phases.LEAST_VARIANCE, 1)
        build = functools.partial(self._phases, points=points, uses=uses, count=counts[-1])
        of_phases = propagation.jets_along(build, values, varied, steps)

        in_body = np.any([jet.reshape(len(jet), -1).any(axis=1) for jet in (parts, *of_phases)], 0)
        in_body[0] = True
        body = np.flatnonzero(in_body)
        kept = np.append(body, np.flatnonzero(states.any(axis=(1, 2)) & ~in_body))
        start, before, after, end, fading, *gaps = (jet[body] for jet in of_phases)
        matrices = []
        for index, matrix in enumerate(nested(parts[body])):
            if before[:, index].any():
                # A rotation before a matrix is the inverse one after its transpose.
                matrix = _turned(matrix.swapaxes(-1, -3), -before[:, index]).swapaxes(-1, -3)
            turned = _turned(np.ascontiguousarray(matrix), after[:, index])
            matrices.append(turned.reshape(-1, *turned.shape[-3:]))
        fading[0] = np.exp(fading[0])
        fading[1:] *= fading[0]
        closing = nested(np.tensordot(fading, channels.COHERENCE_ORDERS, 1))
        return _Jets(
            kept,
            weights,
            _turned(np.repeat(nested(states[kept])[None], len(weights), axis=0), start),
            matrices,
            (gaps[0], gaps[1]) if gaps else None,
            _turned(closing, end),
        )

    def _phases(
        self, values: np.ndarray, points: np.ndarray, uses: np.ndarray, count: int
    ) -> tuple[np.ndarray, ...]:
        """Returns the phases at the start, around each part, and at the end; the logarithm of what
        the common detuning leaves of each order of coherence; and `_Jets.gaps`, if any."""
        first, rest = self._timing.durations(values)
        detunings = (phases.node_scales(self.averaging, values)[:, None] * points)[:, None]
        chi_steps, chi = (
            self._timing.chi_steps(values),
            values[:, [p.VIRTUAL_Z]] * self._shape.frame_turn,
        )
        ends_time = values[:, [p.PULSE_DURATION]]
        end, fading = np.zeros((len(values), len(uses), 2)), np.zeros((len(values), len(uses), 3))
        start = detunings[:, 0] * ends_time[..., None]
        if self.averaging is Averaging.CONSERVING:
            # In a frame that turns with chi, every gate is the same again.
            start += chi[..., None] * OPPOSITE / 2
            after = detunings * (first + rest)[..., None, None]
            after += chi_steps[..., None, None] * OPPOSITE / 2
            before = np.zeros_like(after)
            end -= (chi + chi_steps @ uses.T)[..., None] * OPPOSITE / 2
            variance = (
                phases.common_variance(values)[:, None] * (ends_time + (first + rest) @ uses.T) ** 2
            )
            fading -= variance[..., None] * np.arange(3) ** 2 / 2
            chi_steps, chi = 0 * chi_steps, 0 * chi
        elif self.averaging is Averaging.ECHOED:
            # In an echo, a phase after each gate moves chi by half as much, and does nothing else.
            after = detunings * self._timing.gates[:, None, None]
            start, before = 0 * start, 0 * after
        else:
            before = detunings * first[..., None, None] / 2
            after = before + detunings * rest[..., None, None]
        found = start, before, after, end, fading
        if not self._timing.gates.any() or not (
            values[:, p.TAIL].any() or chi_steps.any() or chi.any()
        ):
            return found
        order = self.order(count)
        chis = (
            chi + chi_steps[:, order].cumsum(axis=1) - chi_steps[:, order]
        ) * self._timing.gates[order]
        early, late = self._timing.tail(values, order)
        # The Z gates and waits that follow a gate commute with the turn back.
        return *found, early + chis[..., None] * OPPOSITE / 2, late - chis[..., None] * OPPOSITE / 2

    def _sensitivity(self, point: Point) -> float:
        """Returns the most that a line moves with the phase that the nodes stand for."""
        if self.averaging is Averaging.ECHOED:
            return abs(np.sin(point.theta))
        is_one_gate = not self._shape.lead and self._timing.gates.sum() == 1
        return abs(np.cos(point.theta)) if is_one_gate else 1.0


class Rows(NamedTuple):
    """Some circuits of a family, shallowest first.

    Attributes:
        counts: The distinct repetitions of the last cycle, ascending.
        depth: For each circuit, its position among those.
        state: For each, the position of its opening.
        effects: For each, the matrix from a state to its probabilities.
    """

    counts: np.ndarray
    depth: np.ndarray
    state: np.ndarray
    effects: np.ndarray


def _repeated(
    states: np.ndarray, cycle: list[np.ndarray], counts: Sequence[int] | np.ndarray
) -> np.ndarray:
    """Returns the jets of the states after each count of the cycle, along a new axis 1."""
    if len(counts) == 1 and counts[0] * states.shape[1] <= _FEW_STATES:
        return functools.reduce(product, cycle * counts[0], states)[:, None]
    return propagation.evolve(states, functools.reduce(product, cycle), np.asarray(counts))


def _turned(rows: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Returns the jet (..., rows, jet, 16) after Z rotations, whose jet is (jet, ..., 2)."""
    moving = 1 + np.flatnonzero(angles[1:].reshape(len(angles) - 1, angles[0].size).any(axis=1))
    if not len(moving) and not angles[0].any():
        return rows
    turned = product(rows, _rotation(angles[0])[..., None, :])
    if len(moving):
        generated = (turned[..., 0, :] @ _GENERATORS).reshape(*turned.shape[:-2], 2, 16)
        turned[..., moving, :] += nested(angles[moving])[..., None, :, :] @ generated
    return turned


def _rotation(angles: np.ndarray) -> np.ndarray:
    """Returns the matrix that turns a state, as a row, by these Z phases."""
    return on_both(channels.z_rotations(-angles))
