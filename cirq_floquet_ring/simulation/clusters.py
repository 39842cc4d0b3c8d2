"""Splitting a compiled circuit into independent clusters, and evolving each of them."""

import collections
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import cirq
import networkx as nx
import numpy as np

from cirq_floquet_ring.simulation.cache import Cache
from cirq_floquet_ring.simulation.dense import DenseSpace, Evolve
from cirq_floquet_ring.simulation.steps import Instruction, Run, Step
from cirq_floquet_ring.simulation.subspace import ExcitationSpace, LeavesSubspaceError

MAX_DENSE_QUBITS = 10
MAX_SUBSPACE_QUBITS = 2_000
_SNAPSHOT_BYTES = 128_000_000
# Large states are remembered only every few periods: shuffled depths then cost a few each.
_SNAPSHOT_BYTES_PER_PERIOD = 65_536

Space = DenseSpace | ExcitationSpace
S = TypeVar("S", DenseSpace, ExcitationSpace)
IDENTITY = np.eye(2, dtype=complex)[None]


class Ending(NamedTuple):
    """The last steps of a circuit, taken apart qubit by qubit.

    What happens to a qubit after its last multi-qubit gate need not act on the state. It acts
    on the observable instead, and so may rotate any number of qubits out of the subspace.

    Attributes:
        step: The instructions that must act on the state.
        tails: For each qubit, the superoperator of the rest.
        measurements: In circuit order.
    """

    step: Step
    tails: dict[cirq.Qid, np.ndarray]
    measurements: tuple[cirq.Operation, ...]


class Cluster(NamedTuple):
    """The final state of qubits that are independent of all others."""

    space: Space
    state: np.ndarray
    tails: Mapping[cirq.Qid, np.ndarray]

    def pulled_back(self, qubit: cirq.Qid, operators: np.ndarray) -> np.ndarray:
        """The operators that give on `state` what `operators` give after the qubit's tail."""
        if qubit not in self.tails:
            return operators
        return (operators.reshape(-1, 4) @ self.tails[qubit].conj()).reshape(-1, 2, 2)

    def expectations(self, operators: Mapping[cirq.Qid, np.ndarray]) -> np.ndarray:
        """Every product of one Hermitian operator from each stack, first qubit slowest."""
        stacks = [
            self.pulled_back(qubit, operators[qubit]) if qubit in operators else IDENTITY
            for qubit in self.space.qubits
        ]
        return self.space.contract(self.state, stacks).real


class Evolver:
    """Evolves clusters, and remembers enough for circuits of growing depth to share work."""

    def __init__(self, method: str) -> None:
        self._method = method
        self._layouts = Cache(2_000)
        self._maps = Cache(40_000)
        self._snapshots = Cache(_SNAPSHOT_BYTES, lambda state: state.nbytes + 1_000)

    def final_states(self, runs: list[Run]) -> tuple[list[Cluster], tuple[cirq.Operation, ...]]:
        """The clusters at the end of a circuit, and its measurements."""
        steps = frozenset(step for period, _ in runs for step in period)
        groups = self._layouts.recall(steps, lambda: _independent_groups(steps))
        body, last_steps = _cut(runs, steps)
        ending = self._layouts.recall(last_steps, lambda: _take_apart(last_steps))
        body.append(((ending.step,), 1))
        return [Cluster(*self._evolve(g, body), ending.tails) for g in groups], ending.measurements

    def _evolve(self, qubits: tuple[cirq.Qid, ...], runs: list[Run]) -> tuple[Space, np.ndarray]:
        count = len(qubits)
        if count <= 2 and self._method != "subspace":
            pair = self._space(DenseSpace, qubits)
            return pair, self._by_powers(pair, runs)
        most = MAX_DENSE_QUBITS if self._method == "dense" else MAX_SUBSPACE_QUBITS
        if count > most:
            raise ValueError(f"The circuit joins {count} qubits; this method's limit is {most}.")
        if self._method != "dense":
            try:
                space = self._space(ExcitationSpace, qubits)
                return space, self._by_snapshots(space, runs)
            except LeavesSubspaceError as error:
                if self._method == "subspace" or count > MAX_DENSE_QUBITS:
                    raise ValueError(
                        f"SubspaceSimulator cannot run {error}: it could put a second excitation "
                        f"among {count} coupled qubits. That needs a dense density matrix, which "
                        f"method='auto' uses for up to {MAX_DENSE_QUBITS} qubits."
                    ) from None
        dense = self._space(DenseSpace, qubits)
        return dense, self._by_snapshots(dense, runs)

    def _space(self, kind: type[S], qubits: tuple[cirq.Qid, ...]) -> S:
        return self._maps.recall((kind, qubits), lambda: kind(qubits))

    def _by_powers(self, space: DenseSpace, runs: list[Run]) -> np.ndarray:
        """Each run is one 16 x 16 matrix to some power, built from remembered squares."""
        state = space.vacuum()
        vector = state.ravel()
        for period, count in runs:
            squares = self._maps.get((space, period, "squares"))
            if squares is None:
                squares = [space.superoperator(_share(space, period))]
                self._maps.put((space, period, "squares"), squares)
            for bit in range(count.bit_length()):
                if bit == len(squares):
                    squares.append(squares[-1] @ squares[-1])
                if count >> bit & 1:
                    vector = squares[bit] @ vector
        return vector.reshape(state.shape)

    def _by_snapshots(self, space: Space, runs: list[Run]) -> np.ndarray:
        """Each run starts from the deepest state remembered after the same earlier runs."""
        state = space.vacuum()
        stride = 1 + state.nbytes // _SNAPSHOT_BYTES_PER_PERIOD
        history: object = space
        for period, count in runs:
            evolve = self._compiled(space, period)
            # A token stands for all that came before, so that keys stay short.
            path = self._maps.recall((history, period, "path"), object)
            done = count - count % stride
            while done and (snapshot := self._snapshots.get((path, done))) is None:
                done -= stride
            state = snapshot if done else state
            for reached in range(done + 1, count + 1):
                state = evolve(state)
                if reached % stride == 0:
                    self._snapshots.put((path, reached), state)
            history = path, count
        return state

    def _compiled(self, space: Space, period: tuple[Step, ...]) -> Evolve:
        return self._maps.recall((space, period), lambda: space.compile(_share(space, period)))


def _share(space: Space, period: tuple[Step, ...]) -> list[Instruction]:
    """The instructions that fall on one cluster."""
    return [instruction for step in period for instruction in step.on(space.qubits)]


def _independent_groups(steps: frozenset[Step]) -> list[tuple[cirq.Qid, ...]]:
    groups = nx.utils.UnionFind(frozenset().union(*(step.qubits for step in steps)))
    for link in frozenset().union(*(step.links for step in steps)):
        groups.union(*link)
    return sorted(tuple(sorted(group)) for group in groups.to_sets())


def _cut(runs: list[Run], steps: frozenset[Step]) -> tuple[list[Run], tuple[Step, ...]]:
    """Splits off the steps that `Ending` must take apart, and leaves whole runs where it can.

    They start with the first step that measures, or that rotates a qubit which no later step
    couples to another.
    """
    measuring = sum(count for period, count in runs for step in period if step.measurements)
    coupled = _linked_qubits(frozenset().union(*(step.links for step in steps)))
    length = 0
    backwards = (s for period, count in reversed(runs) for _ in range(count) for s in period[::-1])
    for seen, step in enumerate(backwards, start=1):
        if not coupled and not measuring:
            break
        measuring -= bool(step.measurements)
        if step.measurements or not coupled.isdisjoint(step.rotated):
            length = seen
        coupled -= _linked_qubits(step.links)
    body, last = list(runs), collections.deque[Step]()
    while len(last) < length:
        period, count = body.pop()
        needed = min(count, -((len(last) - length) // len(period)))
        last.extendleft(reversed(period * needed))
        body += [(period, count - needed)] if needed < count else []
    return body, tuple(last)


@functools.lru_cache(maxsize=256)
def _linked_qubits(links: frozenset[tuple[cirq.Qid, ...]]) -> frozenset[cirq.Qid]:
    return frozenset(qubit for link in links for qubit in link)


def _take_apart(steps: Sequence[Step]) -> Ending:
    measured: set[cirq.Qid] = set()
    live = []
    for instruction in (i for step in steps for i in step.instructions):
        if measured.isdisjoint(instruction.qubits):
            if instruction.channel is None:
                measured.update(instruction.qubits)
            else:
                live.append(instruction)
        elif instruction.channel is None or not measured.issuperset(instruction.qubits):
            # Whatever touches measured qubits alone changes no outcome, and is dropped.
            raise ValueError(
                f"SubspaceSimulator cannot run {instruction.operation}: it follows a measurement "
                "of one of its qubits, and only final measurements are supported."
            )
    coupled: set[cirq.Qid] = set()
    on_state: list[Instruction] = []
    tails: dict[cirq.Qid, np.ndarray] = {}
    for instruction in reversed(live):
        assert instruction.channel is not None
        qubit, *others = instruction.qubits
        if others or qubit in coupled:
            coupled.update(instruction.qubits)
            on_state.append(instruction)
        else:
            tails[qubit] = tails.get(qubit, np.eye(4)) @ instruction.channel.superoperator
    measurements = tuple(op for step in steps for op in step.measurements)
    return Ending(Step(reversed(on_state)), tails, measurements)
