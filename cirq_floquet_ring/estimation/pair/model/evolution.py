"""The exact evolution of circuits whose bodies have the same timing, all at once.

States are rows of Pauli expectation values. Their jets have the axes (body, node of the average
over detunings, state, jet, 16), and the jet of a matrix is that of its 16 rows.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair.model import channels, phases
from cirq_floquet_ring.estimation.statistics import propagation
from cirq_floquet_ring.estimation.statistics.propagation import nested, product
from cirq_floquet_ring.theory.matrices import on_both

# Up to so many states times repetitions, stepping is cheaper than squaring a matrix of 16 rows.
_FEW_STATES = 8
_GENERATORS = np.hstack(list(channels.Z_GENERATORS.mT))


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


class CircuitIndex(NamedTuple):
    """Some circuits, shallowest first. All arrays but `counts` have one entry for each.

    Attributes:
        counts: The distinct repetitions of the last cycle, ascending.
        bodies: Positions among the bodies.
        depths: Positions in `counts`.
        states: Positions among the states at the start.
    """

    counts: np.ndarray
    bodies: np.ndarray
    depths: np.ndarray
    states: np.ndarray


class PairEvolution:
    """The evolution of some circuits, at one set of parameters.

    Args:
        timing: Of their bodies.
        point: The parameters.
        rows: The circuits.
        states: The jet of the states before the bodies, with shape (jet, states, 16).
        parts: The jet of the matrix of each part, with shape (jet, parts, bodies, 16, 16).
    """

    def __init__(
        self,
        timing: phases.Timing,
        point: Point,
        rows: CircuitIndex,
        states: np.ndarray,
        parts: np.ndarray,
    ) -> None:
        self._timing, self._rows, self._jet_length = timing, rows, len(states)
        values, varied, theta = point
        points, self._weights = timing.nodes(values, theta, rows.counts[-1])
        scales = timing.step_scales(values)[varied]
        build = functools.partial(timing.phases, points=points, counts=rows.counts)
        jets = phases.Phases(
            *propagation.jets_along(build, values, varied, propagation.STEP * scales)
        )

        # Each jet ends with the last parameter that it depends on, so those of few come first.
        needs = [_is_nonzero(jets.early), _is_nonzero(parts, *jets), _is_nonzero(states)]
        ranks = np.select(needs, range(len(needs)), len(needs))
        ranks[0] = 0
        ranked = np.argsort(ranks, kind="stable")
        varying, body, self._kept = (ranked[: np.sum(ranks <= rank)] for rank in range(len(needs)))

        self._start = _turned(nested(states[self._kept]), jets.start[body], always=True)
        self._parts = []
        for index, matrix in enumerate(nested(parts[body])[:, :, None]):
            if jets.before[:, index].any():
                # A rotation before a matrix is the inverse one after its transpose.
                turned = _turned(matrix.swapaxes(-1, -3), -jets.before[body, index])
                matrix = np.ascontiguousarray(turned.swapaxes(-1, -3))
            self._parts.append(_turned(matrix, jets.after[body, index]))
        self._early, self._late = jets.early[varying], jets.late[varying]
        fading = jets.log_fading[body]
        fading[0] = np.exp(fading[0])
        fading[1:] *= fading[0]
        closing = nested(fading @ channels.COHERENCE_ORDERS.reshape(3, -1))
        closing = closing.reshape(*closing.shape[:2], 16, 16).swapaxes(1, 2)
        self._closing = _turned(np.ascontiguousarray(closing), jets.end[body], always=True)

    def final_states(self) -> np.ndarray:
        """Returns the jet of each circuit's mean state after its body: shape (rows, jet, 16)."""
        counts, bodies, depths, states = self._rows
        if self._early.size or not self._parts:
            moved = self._part_by_part()
        else:
            moved, (*lead, last) = self._start, self._timing.spans
            for span in lead:
                times = int(np.sum(self._timing.lead == span.start))
                moved = _repeated(moved, self._parts[span.start : span.stop], [times])[:, :, 0]
            moved = _repeated(moved, self._parts[last.start :], counts)
        averaged = (self._weights @ moved.reshape(*moved.shape[:2], -1)).reshape(
            -1, *moved.shape[2:]
        )
        result = np.zeros((len(bodies), self._jet_length, 16))
        result[:, self._kept] = product(averaged, self._closing)[bodies, depths, states]
        return result

    def swap_response(self, effects: np.ndarray) -> np.ndarray:
        """Returns how each probability answers a change of gate g alone, by the adjoint method.

        Args:
            effects: For each circuit, the matrix from its last state to its probabilities.

        Returns:
            Shape (rows, 4, gates): the derivative by the first of two varied parameters, plus i
            times that by the second.
        """
        counts, bodies, depths, states = self._rows
        order = self._timing.order(counts[-1])
        parts = [np.zeros((*part.shape[:3], 3, 16)) for part in self._parts]
        for whole, part in zip(parts, self._parts):
            whole[..., self._kept[: part.shape[-2]], :] = part
        steps = [parts[position] for position in order]
        for index in range(self._early.shape[1]):
            early, late = (_rotation(gaps[0, index]) for gaps in (self._early, self._late))
            steps[index] = nested(early @ np.moveaxis(steps[index], -2, 0) @ late)
        state, perturbed = self._start[..., 0, :] * self._weights[:, None, None], []
        for step, is_gate in zip(steps, self._timing.gates[order]):
            moved = (state @ step.reshape(*step.shape[:3], -1)).reshape(*state.shape[:3], 3, 16)
            state = moved[..., 0, :]
            perturbed += [moved[..., 1:, :].swapaxes(0, 1).mT] * int(is_gate)
        lengths = self._timing.lengths(counts[depths])
        adjoint = (self._closing[bodies, depths, :, 0] @ effects).mT
        adjoint = np.repeat(adjoint[None], len(self._weights), axis=0)
        response = np.zeros((len(lengths), 4, len(perturbed), 2))
        for index in range(len(order) - 1, -1, -1):
            deeper = slice(lengths.searchsorted(index, side="right"), None)
            if self._timing.gates[order[index]]:
                change = adjoint[:, deeper] @ perturbed.pop()[:, bodies[deeper], states[deeper]]
                response[deeper, :, len(perturbed)] = change.sum(axis=0)
            backward = steps[index][bodies[deeper], :, :, 0].transpose(1, 0, 3, 2)
            adjoint[:, deeper] = adjoint[:, deeper] @ backward
        return response.view(complex)[..., 0]

    def _part_by_part(self) -> np.ndarray:
        """Evolves through gates that all differ, as in a flux tail."""
        state, found, counts = self._start, [], self._rows.counts
        if self._parts:
            between = self._early.copy()
            between[:, 1:] += self._late[:, :-1]
            identity = np.zeros((16, len(between), 16))
            identity[:, 0] = np.eye(16)
            turns, ends = _turned(identity, between, always=True), set(self._timing.lengths(counts))
            parts = [part if part[..., 1:, :].any() else part[..., :1, :] for part in self._parts]
            for index, position in enumerate(self._timing.order(counts[-1])):
                state = product(product(state, turns[index]), parts[position])
                if index + 1 in ends:
                    found.append(_turned(state, self._late[:, index]))
        return np.stack([self._start] * (len(counts) - len(found)) + found, axis=2)


def _is_nonzero(*jets: np.ndarray) -> np.ndarray:
    """Returns, for each entry of these jets, whether it is nonzero in any."""
    return np.asarray(np.hstack([jet.reshape(len(jet), -1) for jet in jets]).any(axis=1))


def _repeated(
    states: np.ndarray, cycle: list[np.ndarray], counts: Sequence[int] | np.ndarray
) -> np.ndarray:
    """Returns the jets of the states after each count of the cycle, along a new axis 2."""
    if len(counts) == 1 and counts[0] * states.shape[2] <= _FEW_STATES:
        return functools.reduce(product, cycle * counts[0], states)[:, :, None]
    return propagation.evolve(states, functools.reduce(product, cycle), np.asarray(counts))


def _turned(rows: np.ndarray, angles: np.ndarray, always: bool = False) -> np.ndarray:
    """Returns the jet (..., rows, jet, 16) after Z rotations, whose jet is (jet, ..., 2).

    Unless it is told to turn `always`, it skips zero angles, and then gains none of their axes.
    """
    moving = np.flatnonzero(_is_nonzero(angles))
    if not (always or len(moving)):
        return rows
    turned = product(rows, _rotation(angles[0])[..., None, :])
    if len(moving := moving[moving > 0]):
        generated = (turned[..., 0, :] @ _GENERATORS).reshape(*turned.shape[:-2], 2, 16)
        turned[..., moving, :] += nested(angles[moving])[..., None, :, :] @ generated
    return turned


def _rotation(angles: np.ndarray) -> np.ndarray:
    """Returns the matrix that turns a state, as a row, by these Z phases."""
    return on_both(channels.z_rotations(-angles))
