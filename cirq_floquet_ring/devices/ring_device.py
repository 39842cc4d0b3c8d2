"""A closed loop of coupled qubits."""

import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

import attrs
import cirq
import networkx as nx

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring._warning import warn
from cirq_floquet_ring.devices import drawing, loading, placement, processors
from cirq_floquet_ring.gates import blocks, moments, requested_gate
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.pairs import (
    Pair,
    checked_qubit,
    distinct_qubits,
    pair_label,
    sorted_pair,
    sorted_pairs,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MICROWAVE_GATES = (
    cirq.PhasedXZGate,
    cirq.PhasedXPowGate,
    cirq.XPowGate,
    cirq.YPowGate,
    cirq.HPowGate,
)
_INSTANT_GATES = (cirq.IdentityGate, cirq.MeasurementGate, cirq.WaitGate)


def _ring_qubits(qubits: Iterable[cirq.Qid]) -> tuple[cirq.Qid, ...]:
    ring = distinct_qubits(qubits)
    _checks.ring_size(len(ring))
    check_path(ring)
    if not _are_neighbors(ring[-1], ring[0]):
        raise ValueError(f"The ring is not closed: {ring[-1]} is not next to {ring[0]}.")
    return ring


def check_path(qubits: tuple[cirq.Qid, ...]) -> None:
    """Checks that, on a grid, each qubit is next to the one before."""
    for pair in nx.utils.pairwise(qubits):
        if not _are_neighbors(*sorted_pair(pair)):
            raise ValueError(f"{pair[0]} and {pair[1]} follow each other but are not neighbors.")


def _are_neighbors(a: cirq.Qid, b: cirq.Qid) -> bool:
    """Returns whether two qubits can be linked. Only grid qubits have to be adjacent."""
    return not (isinstance(a, cirq.GridQubit) and isinstance(b, cirq.GridQubit)) or a.is_adjacent(b)


def _natives(gates: Iterable[cirq.Gate | str]) -> tuple[Native, ...]:
    given = {
        requested_gate.require_native(gate)
        for gate in _checks.bounded_tuple(gates, "two_qubit_gates")
    }
    return tuple(native for native in Native if native in given)


@attrs.frozen(eq=False, repr=False, slots=False)
class RingDevice(_records.Record, cirq.Device):
    """An even number of qubits, each coupled to the next and the last to the first.

    Attributes:
        qubits: In ring order. Grid qubits must be neighbors; other qubits may be anything.
        two_qubit_gates: The native gates of the couplers; any spelling of them is accepted.
            By default both signs of sqrt-iSWAP, SYC and CZ.
        durations: What `metadata` lists, and what times the circuits of experiments on this
            ring. By default Google's published ones.
    """

    qubits: tuple[cirq.Qid, ...] = attrs.field(converter=_ring_qubits)
    _natives: tuple[Native, ...] = attrs.field(
        default=tuple(Native), converter=_natives, kw_only=True, alias="two_qubit_gates"
    )
    durations: moments.GateDurations = processors.published_durations_field()

    @classmethod
    def on_sycamore(cls, size: int) -> "RingDevice":
        """Returns a ring on the 54-qubit Sycamore grid, the same one every time.

        Raises:
            ValueError: `size` is odd, or the grid has no loop of that length.
        """
        import cirq_google

        size = _checks.ring_size(size)
        graph = nx.Graph(sorted(map(sorted_pair, cirq_google.Sycamore.metadata.qubit_pairs)))
        ring = next(placement.grown_rings(graph, size), None)
        ring = ring or placement.cheapest_ring(graph, size, "Sycamore")
        gates = (Native.SQRT_ISWAP_INV, Native.SQRT_ISWAP, Native.SYC)
        return cls(placement.canonical_order(ring), two_qubit_gates=gates)

    @classmethod
    def on_processor(
        cls,
        processor: loading.ProcessorLike,
        size: int,
        *,
        avoid_qubits: Iterable[cirq.Qid] = (),
        avoid_couplers: Iterable[Pair] = (),
    ) -> "RingDevice":
        """Returns the ring with the least decoherence, readout error and gate error.

        Its first qubit, the one that spectroscopy reads, is its best at readout.

        Args:
            processor: "weber", "rainbow", "willow_pink", the config that an Engine processor's
                `get_config` gives, a `cirq_google.Calibration`, a Qiskit backend, or a
                `QiskitSampler`. On a backend, `LineQubit(i)` is physical qubit i, and broken
                couplers are avoided. Metrics that are missing cause a warning.
            size: The number of qubits.
            avoid_qubits: Qubits to keep off.
            avoid_couplers: Pairs, in either order, that must not be links.

        Raises:
            ValueError: No such ring exists, or something to avoid is not on the processor.
        """
        size = _checks.ring_size(size)
        chip = loading.load_processor(processor)
        graph = placement.cost_graph(chip)
        qubits = [
            checked_qubit(q, "Each of avoid_qubits")
            for q in _checks.bounded_tuple(avoid_qubits, "avoid_qubits")
        ]
        couplers = sorted_pairs(avoid_couplers, "avoid_couplers")
        unknown = [str(qubit) for qubit in qubits if qubit not in chip.qubits]
        unknown += [pair_label(pair) for pair in couplers if not chip.has_coupler(pair)]
        if unknown:
            raise ValueError(f"Cannot avoid {', '.join(unknown)}: not on {chip.name}.")
        graph.remove_edges_from(couplers)
        graph.remove_nodes_from(qubits)
        ring = placement.cheapest_ring(graph, size, chip.name)
        start = min(sorted(ring), key=lambda qubit: graph.nodes[qubit]["readout"])
        if note := placement.missing_data(chip):
            warn(note)
        ordered = placement.canonical_order(ring, start)
        return cls(ordered, two_qubit_gates=chip.natives, durations=chip.durations)

    @functools.cached_property
    def links(self) -> tuple[Pair, ...]:
        """Link j is (qubits[j], qubits[j + 1]), and the last link closes the ring."""
        return tuple(nx.utils.pairwise(self.qubits, cyclic=True))

    @property
    def two_qubit_gates(self) -> tuple[cirq.Gate, ...]:
        """The native gates of the couplers."""
        return tuple(native.gate for native in self._natives)

    @functools.cached_property
    def metadata(self) -> cirq.GridDeviceMetadata:
        """The graph, the gateset and the gate durations."""
        durations = {cirq.GateFamily(gate): self.durations.microwave for gate in _MICROWAVE_GATES}
        durations |= {cirq.GateFamily(gate): cirq.Duration() for gate in _INSTANT_GATES}
        durations[cirq.GateFamily(cirq.ZPowGate)] = self.durations.virtual_z
        durations |= {cirq.GateFamily(g): self.durations.of_gate(g) for g in self.two_qubit_gates}
        gateset = cirq.Gateset(*durations)
        return cirq.GridDeviceMetadata(self.links, gateset, durations)  # type: ignore[arg-type]

    def validate_operation(self, operation: cirq.Operation) -> None:
        """Checks the qubits, the coupler and the gate, also inside a `cirq.CircuitOperation`.

        Raises:
            ValueError: The device cannot run the operation, or its blocks nest too deeply.
        """
        _checks.instance(operation, "operation", cirq.Operation, "a cirq.Operation")
        with blocks.refusing_deep_nesting():
            self._validate(operation)

    def _validate(self, operation: cirq.Operation) -> None:
        for qubit in operation.qubits:
            if qubit not in self._graph:
                raise ValueError(f"{qubit} is not on the ring, in {operation}.")
        gate = operation.gate
        if isinstance(operation.untagged, cirq.CircuitOperation):
            for moment in blocks.distinct_moments(blocks.block_body(operation.untagged)):
                for inner in moment:
                    self._validate(inner)
        elif not isinstance(gate, (*_MICROWAVE_GATES, *_INSTANT_GATES, cirq.ZPowGate)):
            if len(operation.qubits) == 2 and not self._graph.has_edge(*operation.qubits):
                raise ValueError(f"No link of the ring joins the qubits of {operation}.")
            if requested_gate.native_of(gate) not in self._natives:
                raise ValueError(
                    f"{operation} is not a native gate of this device. lower_to_native rewrites "
                    "gates that differ from a native one by Z phases."
                )

    def validate_circuit(self, circuit: cirq.AbstractCircuit) -> None:
        """Checks every operation. See `validate_operation`."""
        for moment in blocks.distinct_moments(blocks.checked_circuit(circuit)):
            self.validate_moment(moment)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws the ring with its site numbers and its two layers of links."""
        return drawing.plot_ring(self.links, ax)

    @functools.cached_property
    def _graph(self) -> nx.Graph:
        return nx.Graph(self.links)

    def __str__(self) -> str:
        return drawing.text_diagram(self.links)
