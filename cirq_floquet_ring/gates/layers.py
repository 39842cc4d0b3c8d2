"""Which native two-qubit gates a circuit runs at the same time."""

from collections.abc import Collection, Hashable, Iterable
from typing import Any

import cirq

from cirq_floquet_ring.gates import moments, native
from cirq_floquet_ring.gates.pairs import sorted_pair

# A sorted pair and its gate.
Coupling = tuple[cirq.Qid, cirq.Qid, native.Native]
Layer = tuple[Coupling, ...]


def layers_of(
    circuit: Iterable[cirq.Moment], tags_to_ignore: Collection[Hashable]
) -> tuple[Layer, ...]:
    """The distinct layers of native two-qubit gates, in order of first use."""
    found: dict[Layer, None] = {}
    for moment, _ in moments.distinct_moments(
        moments.unrolled(_simplified(circuit, tags_to_ignore))
    ):
        gates = [(op, native.recognise(op.gate)) for op in moment]
        found[tuple(sorted((*sorted_pair(op.qubits), gate) for op, gate in gates if gate))] = None
    return tuple(layer for layer in found if layer)


def _simplified(circuit: Iterable[cirq.Moment], ignored: Collection[Hashable]) -> list[cirq.Moment]:
    """Without ignored operations, and with one pass through blocks of unknown length."""

    def simplify(op: cirq.Operation) -> cirq.Operation:
        block = op.untagged
        if not isinstance(block, cirq.CircuitOperation):
            return op
        body = cirq.FrozenCircuit.from_moments(*_simplified(moments.block_body(block), ignored))
        count: Any = 1 if cirq.is_parameterized(block.repetitions) else block.repetitions
        return cirq.CircuitOperation(body, repetitions=abs(count))

    kept = {
        id(moment): cirq.Moment(
            simplify(op) for op in moment if not any(t in ignored for t in op.tags)
        )
        for moment, _ in moments.distinct_moments(circuit)
    }
    return [kept[id(moment)] for moment in circuit]
