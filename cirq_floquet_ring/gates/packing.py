"""Packing gates into few layers, in each of which no qubit is used twice."""

from collections.abc import Sequence

import cirq


def layer_numbers(gates: Sequence[tuple[cirq.Qid, ...]]) -> list[int]:
    """Returns the layer of each gate, given its sorted qubits. A ring's links give two layers."""
    numbers: list[int] = []
    busy: list[set[cirq.Qid]] = []
    for qubits in gates:
        number = next((i for i, used in enumerate(busy) if used.isdisjoint(qubits)), len(busy))
        if number == len(busy):
            busy.append(set())
        busy[number].update(qubits)
        numbers.append(number)
    stripes = _grid_stripes(gates)
    return stripes if stripes and max(stripes) < max(numbers) else numbers


def _grid_stripes(gates: Sequence[tuple[cirq.Qid, ...]]) -> list[int]:
    """Returns which of the four layers that cover a square grid each is in, or none for others."""
    stripes: dict[tuple[bool, int], int] = {}
    numbers = []
    for a, b, *more in gates:
        if not (isinstance(a, cirq.GridQubit) and isinstance(b, cirq.GridQubit)):
            return []
        if more or not a.is_adjacent(b):
            return []
        numbers.append(stripes.setdefault((a.row == b.row, (a.row + a.col) % 2), len(stripes)))
    return numbers if len(set(gates)) == len(gates) else []
