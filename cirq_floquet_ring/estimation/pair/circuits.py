"""Any circuits on a pair, in the plain form that the likelihood takes."""

import enum
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

T = TypeVar("T", bound=Hashable)

# The unit of waits. Rates are in rad per this time, which makes them comparable with angles.
WAIT_NANOS = 32.0

_LONGEST_CYCLE = 64
# Fewer steps than this, none of them a gate or a wait, prepare or read the pair.
_FEW_STEPS = 9


class StepKind(enum.IntEnum):
    """What a step does."""

    GATE = 0
    PULSE = 1
    Z = 2
    WAIT = 3


class Step(NamedTuple):
    """One moment on the qubits (a, b).

    Attributes:
        kind: What it does.
        sizes: Of a pulse or a Z gate, in half turns; of a wait, in units of `WAIT_NANOS`.
        axes: Of a pulse, in half turns from X.
    """

    kind: StepKind
    sizes: tuple[float, float] = (0.0, 0.0)
    axes: tuple[float, float] = (0.0, 0.0)

    @property
    def is_local(self) -> bool:
        """Whether it is a layer of pulses or of Z gates."""
        return self.kind in (StepKind.PULSE, StepKind.Z)


Steps = tuple[Step, ...]


class Repeat(NamedTuple):
    """A cycle of steps, and how often it runs."""

    cycle: Steps
    times: int


class PairCircuit(NamedTuple):
    """A circuit that starts from |00>, and ends by reading both qubits.

    Attributes:
        opening: The few pulses and Z gates that prepare the pair.
        body: Everything between.
        closing: The few that choose the bases.
    """

    opening: Steps
    body: tuple[Repeat, ...]
    closing: Steps

    @classmethod
    def of(cls, steps: Sequence[Step]) -> "PairCircuit":
        """Returns the circuit of these steps, with its repeated blocks found."""
        body = list(_repeats(tuple(steps)))
        opening: Steps = ()
        closing: Steps = ()
        if body and body[0].times == 1:
            end = _local_steps(body[0].cycle)
            opening, body[0] = body[0].cycle[:end], Repeat(body[0].cycle[end:], 1)
        if body and body[-1].times == 1:
            start = len(body[-1].cycle) - _local_steps(body[-1].cycle[::-1])
            closing, body[-1] = body[-1].cycle[start:], Repeat(body[-1].cycle[:start], 1)
        return cls(opening, tuple(part for part in body if part.cycle), closing)

    @property
    def repetitions(self) -> int:
        """How often the last cycle runs."""
        return self.body[-1].times if self.body else 0

    def total(self, kind: StepKind) -> int:
        """Returns how many steps of this kind the body has."""
        return sum(times * sum(step.kind == kind for step in cycle) for cycle, times in self.body)

    @property
    def depth(self) -> int:
        """How often an error adds up: once for each gate or pulse, or else for each unit waited."""
        waited = sum(
            t * s.sizes[0] for cycle, t in self.body for s in cycle if s.kind == StepKind.WAIT
        )
        return max(self.total(StepKind.GATE) or math.ceil(waited), self.total(StepKind.PULSE))


def numbered(items: Iterable[T]) -> dict[T, int]:
    """Returns a number for each distinct item, in the order of first appearance."""
    return {item: number for number, item in enumerate(dict.fromkeys(items))}


def _local_steps(steps: Steps) -> int:
    """Returns how many of the first steps may count as an opening."""
    count = next((i for i, step in enumerate(steps) if not step.is_local), len(steps))
    return min(count, _FEW_STEPS - 1)


def _repeats(steps: Steps) -> Iterator[Repeat]:
    """Yields the steps as repeats. The one that saves the most steps is found first."""
    numbers = numbered(steps)
    codes = np.array([numbers[step] for step in steps], dtype=int)
    is_timed = np.array([not step.is_local for step in numbers], dtype=bool)[codes]
    found, waiting = [], [(0, len(steps))]
    while waiting:
        first, last = waiting.pop()
        start, period, times = _best_repeat(codes[first:last], is_timed[first:last])
        start += first
        found.append((start, period, times))
        if times > 1:
            waiting += [(first, start), (start + period * times, last)]
    for start, period, times in sorted(found):
        if period:
            yield Repeat(steps[start : start + period], times)


def _best_repeat(codes: np.ndarray, is_timed: np.ndarray) -> tuple[int, int, int]:
    """Returns the start, period and count of the best repeat; or all the steps, once."""
    best, most_saved = (0, len(codes), 1), 0
    timed_before = np.append(0, is_timed.cumsum())
    for period in range(1, min(len(codes) // 2, _LONGEST_CYCLE) + 1):
        is_same = np.concatenate([[False], codes[period:] == codes[:-period], [False]])
        starts, stops = np.flatnonzero(np.diff(is_same)).reshape(-1, 2).T
        saved = (stops - starts) // period * period
        has_time = timed_before[starts + period] > timed_before[starts]
        saved *= has_time | (saved + period >= _FEW_STEPS)
        if saved.max(initial=0) > most_saved:
            most_saved = int(saved.max())
            best = int(starts[saved.argmax()]), period, most_saved // period + 1
    return best


class PairRun(NamedTuple):
    """What ran on one pair, and when. The arrays have one entry for each row of the counts.

    Attributes:
        ideal: The five angles of the gate that was asked for.
        circuits: The distinct ones, shallowest first.
        rows: Positions in `circuits`. Rows share them if a circuit ran at several times.
        jobs: The same number for rows that were sent together.
        times: How many circuits ran before, in any layer.
        length: How many ran in all.
        is_designed: Whether the circuits are our own, which are known to have one best fit.
        undetermined: The angles that such circuits hide. For others, the fit finds that out.
        measures_tools: Whether they were chosen to measure the Z gates, pulses and pauses.
    """

    ideal: tuple[float, ...]
    circuits: tuple[PairCircuit, ...]
    rows: np.ndarray
    jobs: np.ndarray
    times: np.ndarray
    length: int
    is_designed: bool = False
    undetermined: tuple[str, ...] = ()
    measures_tools: bool = False

    @classmethod
    def of(cls, ideal: Sequence[float], circuits: Sequence[PairCircuit]) -> "PairRun":
        """Returns the run of one circuit after another, each in a job of its own."""
        distinct = sorted(dict.fromkeys(circuits), key=lambda c: (c.depth, c.repetitions))
        positions = numbered(distinct)
        rows, times = np.array([positions[c] for c in circuits]), np.arange(len(circuits))
        return cls(tuple(ideal), tuple(distinct), rows, times, times, len(rows))

    def pooled(self, counts: np.ndarray) -> np.ndarray:
        """Returns the counts of each distinct circuit, from counts with shape (rows, 4)."""
        total = np.zeros((len(self.circuits), 4), dtype=counts.dtype)
        np.add.at(total, self.rows, counts)
        return total


class PairData(NamedTuple):
    """What was run on one pair, and what came out.

    Attributes:
        run: The circuits and their times.
        counts: Shape (rows, chunks in time, 4).
        names: Of the two qubits, for messages.
        leaked: For each row, the further shots in which a qubit was read as leaked.
    """

    run: PairRun
    counts: np.ndarray
    names: tuple[str, str]
    leaked: np.ndarray | int = 0
