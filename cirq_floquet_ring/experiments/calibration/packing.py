"""Packing pairs into layers that are calibrated at the same time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cirq

from cirq_floquet_ring import _checks
from cirq_floquet_ring.gates import asked
from cirq_floquet_ring.gates.layers import Layer
from cirq_floquet_ring.gates.pairs import Pair, sorted_pair

_MAX_PAIRS = 5_000


class Layout(NamedTuple):
    """Layers, and the pairs and the gate of the experiment that they were made for."""

    pairs: tuple[Pair, ...]
    gate: asked.Asked
    layers: tuple[Layer, ...]

    def following(self, pairs: tuple[Pair, ...], gate: asked.Asked) -> "Layout":
        """Returns the layout for a copy of that experiment, whose pairs or gate may be others."""
        layers = self.layers
        if layers == pack(self.pairs, self.gate):
            layers = pack(pairs, gate)
        elif gate != self.gate:
            layers = tuple(tuple((a, b, gate) for a, b, _ in layer) for layer in layers)
        return Layout(pairs, gate, layers)


def pack(pairs: Sequence[Pair], gate: asked.Asked) -> tuple[Layer, ...]:
    """Few layers of disjoint pairs. A ring's links give its own two layers."""
    ordered = [sorted_pair(pair) for pair in pairs]
    layers: list[list[Pair]] = []
    busy: list[set[cirq.Qid]] = []
    for pair in ordered:
        index = next((i for i, used in enumerate(busy) if used.isdisjoint(pair)), len(busy))
        if index == len(busy):
            layers.append([])
            busy.append(set())
        layers[index].append(pair)
        busy[index].update(pair)
    stripes = _grid_stripes(ordered)
    best = stripes if stripes and len(stripes) < len(layers) else layers
    return tuple(tuple((*pair, gate) for pair in layer) for layer in best)


def _grid_stripes(pairs: Sequence[Pair]) -> list[list[Pair]]:
    """The four layers that cover any square grid, or none if this is not one."""
    stripes: dict[tuple[bool, int], list[Pair]] = {}
    for a, b in pairs:
        if not (
            isinstance(a, cirq.GridQubit) and isinstance(b, cirq.GridQubit) and a.is_adjacent(b)
        ):
            return []
        stripes.setdefault((a.row == b.row, (a.row + a.col) % 2), []).append((a, b))
    return list(stripes.values())


def checked_layers(
    layers: Iterable[Iterable[tuple[cirq.Qid, cirq.Qid, asked.GateLike]]],
) -> tuple[Layer, ...]:
    """Layers of (a, b, gate), with sorted pairs that share no qubit within a layer."""
    checked = tuple(
        tuple((*sorted_pair((a, b)), asked.require_gate(gate)) for a, b, gate in layer)
        for layer in layers
    )
    for layer in checked:
        qubits = [qubit for a, b, _ in layer for qubit in (a, b)]
        if not qubits or len(set(qubits)) < len(qubits):
            raise ValueError("Each layer needs at least one pair, and no qubit twice.")
    return checked


def distinct_pairs(pairs: Iterable[Pair]) -> tuple[Pair, ...]:
    """Returns each pair once, as it was first written."""
    listed = _checks.bounded_tuple(pairs, "pairs", _MAX_PAIRS)
    if not listed:
        raise ValueError("There are no pairs to calibrate.")
    # Sets have no order of their own, and a checkpoint needs the same one in every process.
    if isinstance(pairs, set | frozenset):
        listed = tuple(sorted(map(sorted_pair, listed)))
    first: dict[Pair, Pair] = {}
    for pair in listed:
        key = sorted_pair(pair)
        first.setdefault(key, key if isinstance(pair, set | frozenset) else (pair[0], pair[1]))
    return tuple(first.values())
