"""Lists and pairs of qubits, and tables of the gate that acts on each."""

from collections.abc import Iterable, Mapping

import cirq
import numpy as np

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap, as_phased_gate

Pair = tuple[cirq.Qid, cirq.Qid]
Qubits = tuple[cirq.Qid, ...]


def distinct_qubits(qubits: Iterable[cirq.Qid]) -> tuple[cirq.Qid, ...]:
    """Checks an ordered list of qubits."""
    if isinstance(qubits, set | frozenset):
        raise TypeError("The qubits must come in order, and a set has none.")
    listed = _checks.bounded_tuple(qubits, "qubits", _checks.MAX_RING_SIZE)
    if not listed or not all(isinstance(qubit, cirq.Qid) for qubit in listed):
        raise TypeError(f"Expected one or more qubits, got {listed!r}.")
    if len(set(listed)) < len(listed):
        raise ValueError(f"{max(listed, key=listed.count)} is listed more than once.")
    return listed


def sorted_pair(pair: Iterable[cirq.Qid]) -> Pair:
    """Checks that `pair` is two different qubits, and puts them in Cirq's order."""
    is_listed = isinstance(pair, tuple | list | set | frozenset | np.ndarray)
    qubits = tuple(pair) if is_listed and _checks.is_collection(pair) else ()
    if len(qubits) != 2 or not all(isinstance(q, cirq.Qid) and q.dimension == 2 for q in qubits):
        raise TypeError(f"Expected a pair of qubits, got {pair!r}.")
    a, b = qubits
    if a == b:
        raise ValueError(f"A pair needs two different qubits, got {a} twice.")
    return (a, b) if a < b else (b, a)


def sorted_pairs(pairs: Iterable[Pair], name: str) -> list[Pair]:
    """Checks a list of pairs, and sorts the qubits of each."""
    return list(map(sorted_pair, _checks.bounded_tuple(pairs, name)))


def checked_qubit(qubit: cirq.Qid, name: str) -> cirq.Qid:
    """Checks an argument that is one qubit."""
    return _checks.instance(qubit, name, cirq.Qid, "a Cirq qubit")


def pair_label(pair: Pair) -> str:
    """Returns how tables and messages write a pair."""
    return f"{pair[0]}-{pair[1]}"


def neighbors(couplers: Iterable[Pair]) -> dict[cirq.Qid, set[cirq.Qid]]:
    """Returns the qubits that each qubit has a coupler to."""
    found: dict[cirq.Qid, set[cirq.Qid]] = {}
    for a, b in couplers:
        found.setdefault(a, set()).add(b)
        found.setdefault(b, set()).add(a)
    return found


def oriented(gate: PhasedSqrtISwap, a: cirq.Qid, b: cirq.Qid) -> PhasedSqrtISwap:
    """Converts between a gate on the sorted pair and the same gate on (a, b), either way."""
    return gate if a < b else gate.with_qubits_swapped()


def checked_gates(gates: Mapping[Pair, cirq.Gate]) -> _records.FrozenMap[Pair, PhasedSqrtISwap]:
    """Rewrites {(a, b): the gate as it acts on (a, b)} with sorted pairs and numeric angles."""
    if not isinstance(gates, Mapping):
        raise TypeError(f"Expected a map from qubit pairs to gates, got {gates!r}.")
    table: dict[Pair, PhasedSqrtISwap] = {}
    for written, gate in gates.items():
        pair = sorted_pair(written)
        phased = oriented(as_phased_gate(gate), *written)
        if cirq.is_parameterized(phased):
            raise ValueError(f"The gate of {pair_label(pair)} has symbols; it needs numbers.")
        if pair in table and not np.allclose(cirq.unitary(table[pair]), cirq.unitary(phased)):
            raise ValueError(
                f"{pair_label(pair)} is given in both orders with gates that disagree. "
                "Swapping the qubits negates zeta and chi."
            )
        table[pair] = phased
    return _records.FrozenMap(sorted(table.items()))
