"""Measured stray phases as the fields of a noise model."""

import collections
import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import cirq
import numpy as np

from cirq_floquet_ring.gates import pairs
from cirq_floquet_ring.gates.known import KnownGate
from cirq_floquet_ring.gates.pairs import Pair
from cirq_floquet_ring.gates.surroundings import RAD_PER_KHZ_NANO, MeasuredSurroundings
from cirq_floquet_ring.gates.table import GateTable

K = TypeVar("K")

# A gate is taken to shift a distant qubit this much less than one next to it.
_DISTANT = 0.01


def crowding_fields(
    known: MeasuredSurroundings, table: GateTable, exported: Sequence[KnownGate]
) -> dict[str, Any]:
    """Returns `idle_detuning_khz`, `zz_khz` and `neighbor_phases`, to go with these gates.

    Frequencies are means over the moments that show them. What a layer adds to a qubit beyond
    that, or beyond the exported gate, is shared among the gates next to it.
    """
    pauses = [(known.wait, 1.0), (known.pulses, float(known.durations.microwave.total_nanos()))]
    timed = [(own, known.nanos(g.on(a, b) for a, b, g in layer)) for layer, own in known.layers]
    detunings = _rates([(own.value.qubits, own.stderr.qubits, time) for own, time in pauses])
    zz = _rates([(own.value.couplers, own.stderr.couplers, time) for own, time in pauses + timed])
    neighbors, shifts = pairs.neighbors(zz), collections.defaultdict[Pair, dict](dict)
    for qubit, equations in _excess_phases(known, table, exported, detunings).items():
        gates = sorted({pair for own, _ in equations for pair in own if qubit not in pair})
        near = neighbors.get(qubit, set())
        scales = np.array([_DISTANT if near.isdisjoint(pair) else 1.0 for pair in gates])
        design = np.array([[pair in own for pair in gates] for own, _ in equations]) * scales
        solution = scales * np.linalg.lstsq(design, [excess for _, excess in equations])[0]
        for pair, shift in zip(gates, solution.tolist()):
            if abs(shift) > _DISTANT * np.abs(solution).max():
                shifts[pair][qubit] = shift
    return {
        "idle_detuning_khz": {qubit: rate / RAD_PER_KHZ_NANO for qubit, rate in detunings.items()},
        "zz_khz": {pair: rate / RAD_PER_KHZ_NANO for pair, rate in zz.items()},
        "neighbor_phases": dict(shifts),
    }


def _rates(moments: list[tuple[Mapping[K, float], Mapping[K, float], float]]) -> dict[K, float]:
    """Returns each place's weighted mean in rad per ns, from (phases, errors, duration)."""
    found = collections.defaultdict(list)
    for phases, errors, nanos in moments:
        for place in phases if nanos else ():
            found[place].append((phases[place] / nanos, (nanos / errors[place]) ** 2))
    tables = {place: np.transpose(rows) for place, rows in found.items()}
    return {place: float(np.average(rates, weights=w)) for place, (rates, w) in tables.items()}


def _excess_phases(
    known: MeasuredSurroundings,
    table: GateTable,
    exported: Sequence[KnownGate],
    detunings: Mapping[cirq.Qid, float],
) -> dict[cirq.Qid, list[tuple[frozenset[Pair], float]]]:
    """Returns, for each qubit and layer, the layer's pairs and the phase that they must explain."""
    by_pair, found = {entry.pair: entry for entry in exported}, collections.defaultdict(list)
    for layer, measured in known.layers:
        own = frozenset((a, b) for a, b, _ in layer)
        nanos = known.nanos(gate.on(a, b) for a, b, gate in layer)
        idle = ((q, x - detunings.get(q, 0) * nanos) for q, x in measured.value.qubits.items())
        entries = (e for e in table if e.neighbors == own and e.pair in by_pair and not e.problem)
        busy = (item for entry in entries for item in _beyond(entry, by_pair[entry.pair]))
        for qubit, excess in itertools.chain(idle, busy):
            found[qubit].append((own, excess))
    return found


def _beyond(entry: KnownGate, exported: KnownGate) -> Iterator[tuple[cirq.Qid, float]]:
    """Yields the phases by which a gate in one layer differs from the exported one."""
    if entry.asked == exported.asked:
        _, zeta, _, gamma, _ = entry.errors - exported.errors
        yield from zip(entry.pair, (gamma - zeta, gamma + zeta))
