"""Putting a list of operations and barriers into moments that last as little as they can."""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import cirq

from cirq_floquet_ring._warning import warn
from cirq_floquet_ring.gates import blocks, moments

# In ns. What is left of a wait below this is rounding error.
_NO_TIME = 1e-6
# A circuit with waits was timed on purpose, so growth by more than this factor causes a warning.
_MOST_STRETCH = 1.2


class Barrier(NamedTuple):
    """Nothing on these qubits may move across it."""

    qubits: tuple[cirq.Qid, ...]


Item = cirq.Operation | Barrier
# Gives an operation's duration in ns.
Timer = Callable[[cirq.Operation], float]


def in_moments(items: Sequence[Item], nanos_of: Timer) -> list[cirq.Moment]:
    """Returns moments in which the two-qubit gates of each depth run together.

    Z gates take no time and get moments of their own, so they cannot push a gate into another
    layer. Pulses fill the gaps between layers. A wait goes on beside whatever else runs, and is
    cut into pieces if it spans several moments.
    """
    layered = _Layering(_with_waits_joined(items), nanos_of).run()
    if any(isinstance(op.gate, cirq.WaitGate) for moment in layered for op in moment):
        before = _shortest_nanos(items, nanos_of)
        after = sum(max(map(nanos_of, moment), default=0.0) for moment in layered)
        if after > _MOST_STRETCH * before:
            warn(
                f"Up to its last measurements, this circuit took {before:,.0f} ns and now takes "
                f"{after:,.0f} ns, because no gate can begin in the middle of a moment. Its qubits "
                "idle longer than its delays say, which can unbalance an echo."
            )
    return list(map(cirq.Moment, layered))


def _with_waits_joined(items: Sequence[Item]) -> list[Item]:
    """Returns the items with successive waits as one, which can run beside one long operation."""
    joined: list[Item] = []
    last_waits: dict[cirq.Qid, tuple[int, cirq.Duration]] = {}
    for item in items:
        earlier = [last_waits.pop(qubit) for qubit in item.qubits if qubit in last_waits]
        if isinstance(item, Barrier) or not isinstance(item.gate, cirq.WaitGate):
            joined.append(item)
            continue
        place, duration = earlier[0] if earlier else (len(joined), cirq.Duration())
        duration += item.gate.duration
        joined[place : place + 1] = [cirq.wait(*item.qubits, duration=duration)]
        last_waits[item.qubits[0]] = place, duration
    return joined


def _shortest_nanos(items: Sequence[Item], nanos_of: Timer) -> float:
    """Returns the duration if each operation begins as soon as it can."""
    ends: dict[cirq.Qid, float] = {}
    for item in items:
        start = max((ends.get(qubit, 0.0) for qubit in item.qubits), default=0.0)
        end = start if isinstance(item, Barrier) else start + nanos_of(item)
        ends |= dict.fromkeys(item.qubits, end)
    return max(ends.values())


def _is_gate(item: Item) -> bool:
    return not isinstance(item, Barrier) and len(item.qubits) == 2


class _Layering:
    def __init__(self, items: Sequence[Item], nanos_of: Timer) -> None:
        self._items, self._nanos_of = [item for item in items if item.qubits], nanos_of
        self._wires: list[tuple[Hashable, ...]] = [
            item.qubits
            if isinstance(item, Barrier)
            else (*item.qubits, *cirq.measurement_key_names(item))
            for item in self._items
        ]
        self._queues: dict[Hashable, collections.deque[int]] = {}
        # Layer k has the gates that k others lead up to, directly or through a barrier.
        self._layers: collections.deque[list[int]] = collections.deque()
        depths: dict[Hashable, int] = collections.defaultdict(int)
        for index, (item, wires) in enumerate(zip(self._items, self._wires)):
            depth = max(depths[wire] for wire in wires)
            if _is_gate(item):
                if depth == len(self._layers):
                    self._layers.append([])
                self._layers[depth].append(index)
            for wire in wires:
                depths[wire] = depth + _is_gate(item)
                self._queues.setdefault(wire, collections.deque()).append(index)
        self._moments: list[list[cirq.Operation]] = []
        # For each wait under way: the ns that are left, and the place of its latest piece.
        self._left: dict[int, float] = {}
        self._latest: dict[int, tuple[list[cirq.Operation], int]] = {}

    def run(self) -> list[list[cirq.Operation]]:
        while ready := self._ready():
            ops = {i: item for i in ready if not isinstance(item := self._items[i], Barrier)}
            if z_gates := [index for index, op in ops.items() if blocks.is_z_layer([op])]:
                self._add_moment(z_gates)
            elif barriers := [index for index in ready if index not in ops]:
                self._finish(barriers)
            else:
                self._advance(ops)
        return self._moments

    def _advance(self, ready: dict[int, cirq.Operation]) -> None:
        """Lets time pass: for a layer, for pulses, for measurements and resets, or for waits."""
        waits = {i: op.gate for i, op in ready.items() if isinstance(op.gate, cirq.WaitGate)}
        for index, gate in waits.items():
            self._left.setdefault(index, float(gate.duration.total_nanos()))
        singles = [i for i, op in ready.items() if i not in waits and not _is_gate(op)]
        chosen = pulses = [index for index in singles if moments.is_pulse(ready[index])]
        if self._layers and all(index in ready for index in self._layers[0]):
            chosen = self._layers.popleft() + list(filter(self._has_no_gate_ahead, pulses))
        if chosen := chosen or singles:
            nanos = max(self._nanos_of(ready[index]) for index in chosen)
            self._add_moment(chosen)
            self._wait(list(waits) if nanos else [], nanos, is_extension=False)
            return
        is_extension = waits.keys() <= self._latest.keys()
        if not is_extension:
            self._add_moment([])
        self._wait(list(waits), min(self._left.values()), is_extension)

    def _wait(self, waits: list[int], nanos: float, is_extension: bool) -> None:
        """Spends this long of each wait: in the newest moment, or by extending its latest piece."""
        for index in waits:
            length = min(self._left[index], nanos)
            self._left[index] -= length
            if is_extension:
                moment, place = self._latest[index]
                length += self._nanos_of(moment.pop(place))
            else:
                moment, place = self._latest[index] = self._moments[-1], len(self._moments[-1])
            moment.insert(place, cirq.wait(*self._items[index].qubits, nanos=round(length, 9)))
            if self._left[index] < _NO_TIME:
                del self._left[index], self._latest[index]
                self._finish([index])

    def _has_no_gate_ahead(self, index: int) -> bool:
        """Returns whether a barrier or the end comes first, so that no later gap takes a pulse."""
        ahead = (self._items[later] for later in self._queues[self._wires[index][0]])
        stop = next((item for item in ahead if isinstance(item, Barrier) or _is_gate(item)), None)
        return stop is None or isinstance(stop, Barrier)

    def _ready(self) -> list[int]:
        heads = collections.Counter(queue[0] for queue in self._queues.values() if queue)
        return sorted(index for index, count in heads.items() if count == len(self._wires[index]))

    def _add_moment(self, indices: list[int]) -> None:
        chosen = (self._items[index] for index in indices)
        self._moments.append([item for item in chosen if not isinstance(item, Barrier)])
        self._finish(indices)

    def _finish(self, indices: list[int]) -> None:
        for index in indices:
            for wire in self._wires[index]:
                self._queues[wire].popleft()
