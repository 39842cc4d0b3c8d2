"""Finding rings in a graph of couplers."""

import math
import statistics
import time
import warnings
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import cirq
import networkx as nx
import numpy as np
import scipy.optimize
import scipy.sparse

from cirq_floquet_ring.devices.processors import Processor
from cirq_floquet_ring.gates.pairs import Pair

_SEARCH_SECONDS = 8.0
_CYCLE_NANOS = 64.0
# Readout error costs contrast once, and only on some qubits; decoherence acts in every cycle.
_READOUT_WEIGHT = 0.02
# Benchmarked gate error includes the coherent part, which calibration removes.
_GATE_WEIGHT = 0.1


def cost_graph(processor: Processor) -> nx.Graph:
    """The couplers, with a `cost` on each qubit and coupler: roughly, signal lost per cycle.

    A qubit costs 64 ns x (1 / 2 T1 + 1 / T_phi) plus 0.02 x its two readout errors. A coupler
    costs 0.1 x its Pauli error. Missing T1, readout or gate data count as twice the median.
    """
    graph = nx.Graph(processor.couplers)
    decay = {q: _CYCLE_NANOS / (2 * max(t1, 1.0)) for q, t1 in processor.t1_nanos().items()}
    t_phi = processor.t_phi_nanos()
    readout = {q: sum(errors) for q, errors in processor.readout_errors().items()}
    gate = processor.gate_errors(processor.natives[0])
    for qubit, data in graph.nodes(data=True):
        data["readout"] = _or_typical(readout, qubit)
        dephasing = _CYCLE_NANOS / t_phi.get(qubit, math.inf)
        data["cost"] = _or_typical(decay, qubit) + dephasing + _READOUT_WEIGHT * data["readout"]
    for pair in processor.couplers:
        graph.edges[pair]["cost"] = _GATE_WEIGHT * _or_typical(gate, pair)
    return graph


def ring_cost(graph: nx.Graph, ring: list[cirq.Qid]) -> float:
    """The summed cost of a ring's qubits and couplers."""
    links = nx.utils.pairwise(ring, cyclic=True)
    return sum(graph.nodes[a].get("cost", 0) + graph.edges[a, b].get("cost", 0) for a, b in links)


def cheapest_ring(graph: nx.Graph, size: int, where: str) -> list[cirq.Qid]:
    """The cycle of `size` qubits with the least total cost, by integer programming.

    Every chosen qubit has two chosen couplers. Solutions that fall apart into several loops
    are ruled out as they turn up.

    Raises:
        ValueError: There is no such ring, or the time ran out before one was found.
    """
    core = nx.k_core(graph, 2)
    if len(core) < size:
        raise ValueError(
            f"There is no ring of {size} qubits on {where}: only {len(core)} of its available "
            "qubits could lie on a loop."
        )
    program = _RingProgram(core, size)
    deadline = time.monotonic() + _SEARCH_SECONDS
    while (remaining := deadline - time.monotonic()) > 0:
        solution = program.solve(remaining)
        if solution.status == 2:
            raise ValueError(
                f"There is no ring of {size} qubits on {where}: its available couplers close "
                "no loop of that length."
            )
        if solution.status != 0:
            break
        chosen = nx.Graph(pair for pair, x in zip(program.couplers, solution.x) if x > 0.5)
        loops = list(nx.connected_components(chosen))
        if len(loops) == 1:
            return [a for a, _ in nx.find_cycle(chosen)]
        for loop in loops:
            program.forbid(loop)
    rings = list(grown_rings(core, size))
    if not rings:
        raise ValueError(
            f"Found no ring of {size} qubits on {where} in {_SEARCH_SECONDS:.0f} s. Ask for a "
            "shorter one, or pass its qubits to RingDevice."
        )
    warnings.warn(
        f"The search on {where} ran out of time: this ring is good, but may not be the best.",
        stacklevel=3,
    )
    return min(rings, key=lambda ring: ring_cost(core, ring))


def grown_rings(graph: nx.Graph, size: int) -> Iterator[list[cirq.Qid]]:
    """Rings grown from each square in turn, by pushing the cheapest link outward."""
    squares = sorted(canonical_order(square) for square in nx.simple_cycles(graph, 4))
    for ring in squares:
        while len(ring) < size:
            detours = [
                [*ring[:index], c, d, *ring[index:]]
                for index in range(len(ring))
                for c in sorted(set(graph[ring[index - 1]]).difference(ring))
                for d in sorted(set(graph[ring[index]]).difference(ring))
                if graph.has_edge(c, d)
            ]
            if not detours:
                break
            ring = min(detours, key=lambda longer: ring_cost(graph, longer))
        if len(ring) == size:
            yield ring


def canonical_order(ring: list[cirq.Qid], start: cirq.Qid | None = None) -> list[cirq.Qid]:
    """The ring from `start` (by default its least qubit), toward the lesser neighbour."""
    index = ring.index(min(ring) if start is None else start)
    turned = ring[index:] + ring[:index]
    return turned if turned[1] < turned[-1] else [turned[0], *turned[:0:-1]]


class _RingProgram:
    """One binary variable for each coupler, then one for each qubit."""

    def __init__(self, graph: nx.Graph, size: int) -> None:
        self._graph = graph
        self.couplers: list[Pair] = list(graph.edges)
        items = [*map(frozenset, self.couplers), *graph]
        self._column = {item: index for index, item in enumerate(items)}
        costs = [graph.edges[pair].get("cost", 0.0) for pair in self.couplers]
        costs += [graph.nodes[qubit].get("cost", 0.0) for qubit in graph]
        self._costs = np.array(costs) / (np.mean(costs) or 1.0)
        self._rows: list[tuple[dict[Any, int], float, float]] = []
        self._rows.append((dict.fromkeys(graph, 1), size, size))
        for qubit in graph:
            touching = [frozenset(pair) for pair in graph.edges(qubit)]
            self._rows.append((dict.fromkeys(touching, 1) | {qubit: -2}, 0, 0))
            self._rows += [({coupler: 1, qubit: -1}, -1, 0) for coupler in touching]
        for loop in nx.simple_cycles(graph, min(6, size - 2)):
            self.forbid(loop)

    def forbid(self, loop: Collection[cirq.Qid]) -> None:
        """A ring through any qubit of a shorter loop must leave that loop and come back."""
        exits = dict.fromkeys(map(frozenset, nx.edge_boundary(self._graph, loop)), 1)
        self._rows += [(exits | {qubit: -2}, 0, np.inf) for qubit in sorted(loop)]

    def solve(self, seconds: float) -> Any:
        entries = [
            (value, row, self._column[item])
            for row, (terms, _, _) in enumerate(self._rows)
            for item, value in terms.items()
        ]
        values, rows, columns = np.array(entries).T
        _, lower, upper = zip(*self._rows)
        matrix = scipy.sparse.csr_array((values, (rows, columns)))
        return scipy.optimize.milp(
            self._costs,
            constraints=scipy.optimize.LinearConstraint(matrix, lower, upper),
            integrality=1,
            bounds=scipy.optimize.Bounds(0, 1),
            options={"time_limit": seconds, "mip_rel_gap": 1e-9},
        )


def _or_typical(values: Mapping[Any, float], key: Any) -> float:
    return values[key] if key in values else 2 * statistics.median(values.values() or [0.0])
