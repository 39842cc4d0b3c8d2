"""Surrounding two-qubit gates with Z gates, at no cost in time."""

import math
from collections.abc import Callable, Collection, Hashable, Iterable
from typing import Any, NamedTuple

import cirq

from cirq_floquet_ring.gates import blocks, moments
from cirq_floquet_ring.gates.layers import layers_of
from cirq_floquet_ring.gates.pairs import Pair


class Dressing(NamedTuple):
    """What replaces an operation: phases on its qubits, `operation`, and phases again."""

    before: tuple[Any, Any]
    operation: cirq.Operation
    after: tuple[Any, Any]


Layers = list[frozenset[Pair]]
# It receives a two-qubit operation and the layers that it may run in: one, unless it is in a
# block with company. It returns None to leave the operation alone.
Tailor = Callable[[cirq.Operation, Layers], Dressing | None]


def dress(
    circuit: cirq.AbstractCircuit,
    tailor: Tailor,
    tags_to_ignore: Collection[Hashable],
    outer: Layers | None = None,
) -> cirq.Circuit:
    """Rewrites two-qubit gates, inside `cirq.CircuitOperation` too.

    Every moment stays. New Z gates get moments of their own, which take no time, or join a
    neighbouring moment of untagged Z gates. The result holds up to a global phase.
    `outer` holds the layers of the moment around a block.
    """
    dressed = {
        id(moment): _dress_moment(moment, tailor, tags_to_ignore, outer)
        for moment, _ in moments.distinct_moments(circuit)
    }
    result: list[cirq.Moment] = []
    joined: dict[tuple[int, int], tuple[cirq.Moment, ...]] = {}
    last_is_new = False
    for moment in circuit:
        for part, is_new in zip(dressed[id(moment)], (True, False, True)):
            if is_new and not part:
                continue
            if result and (is_new or last_is_new) and _can_join(result[-1]) and _can_join(part):
                # Holding on to both halves keeps their ids from being reused.
                halves = result.pop(), part
                key = id(halves[0]), id(halves[1])
                if key not in joined:
                    joined[key] = (_join(halves), *halves)
                part, is_new = joined[key][0], is_new and last_is_new
                if is_new and not part:
                    last_is_new = False
                    continue
            result.append(part)
            last_is_new = is_new
    return cirq.Circuit.from_moments(*result, tags=circuit.tags)


def _dress_moment(
    moment: cirq.Moment, tailor: Tailor, tags_to_ignore: Collection[Hashable], outer: Layers | None
) -> tuple[cirq.Moment, cirq.Moment, cirq.Moment]:
    before: dict[cirq.Qid, Any] = {}
    after: dict[cirq.Qid, Any] = {}
    operations = []
    layers = outer or [frozenset(c[:2] for c in own) for own in layers_of([moment], tags_to_ignore)]
    # A block that has its moment to itself tells its layers apart better from within.
    inherited = layers if outer or len(moment) > 1 else None
    for op in moment:
        if any(tag in tags_to_ignore for tag in op.tags):
            pass
        elif isinstance(op.untagged, cirq.CircuitOperation):
            op = _dress_block(op.untagged, tailor, tags_to_ignore, inherited).with_tags(*op.tags)
        elif len(op.qubits) == 2 and (dressing := tailor(op, layers)):
            before.update(zip(op.qubits, (phase / math.pi for phase in dressing.before)))
            after.update(zip(op.qubits, (phase / math.pi for phase in dressing.after)))
            op = dressing.operation
        operations.append(op)
    rewritten = cirq.Moment.from_ops(*operations, tags=moment.tags)
    return moments.z_moment(before), rewritten, moments.z_moment(after)


def _dress_block(
    block: cirq.CircuitOperation,
    tailor: Tailor,
    tags_to_ignore: Collection[Hashable],
    outer: Layers | None,
) -> cirq.CircuitOperation:
    # The corrections belong to the outer qubits and to the gates that really run.
    body = blocks.block_body(block)
    dressed = dress(body, tailor, tags_to_ignore, outer)
    if dressed == body:
        return block
    repetitions: Any = block.repetitions
    return block.replace(
        circuit=dressed.freeze(),
        qubit_map={},
        param_resolver={},
        repetitions=repetitions if cirq.is_parameterized(repetitions) else abs(repetitions),
    )


def _can_join(moment: cirq.Moment) -> bool:
    return moments.is_z_layer(moment) and not moment.tags


def _join(layers: Iterable[Any]) -> cirq.Moment:
    exponents: dict[cirq.Qid, Any] = {}
    for op in (op for layer in layers for op in layer):
        exponents[op.qubits[0]] = exponents.get(op.qubits[0], 0) + op.gate.exponent
    return moments.z_moment(exponents)
