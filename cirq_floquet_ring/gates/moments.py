"""Moments: flattening blocks into them, building the native ones, and timing them."""

import collections
import datetime
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
import cirq

from cirq_floquet_ring import _records

_MAX_UNROLLED_MOMENTS = 10_000_000


def checked_duration(value: Any, name: str) -> cirq.Duration:
    """Returns a numeric, non-negative `cirq.Duration`."""
    if not isinstance(value, cirq.Duration | datetime.timedelta):
        raise TypeError(f"{name} must be a cirq.Duration, as in cirq.Duration(micros=20).")
    duration = cirq.Duration(value)
    if cirq.is_parameterized(duration) or not 0 <= duration.total_picos() < math.inf:
        raise ValueError(f"{name} must be a finite, non-negative duration, got {value}.")
    return duration


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class GateDurations(_records.Record):
    """How long operations take. A moment lasts as long as its slowest operation.

    A `cirq.WaitGate` takes its own duration. Noise channels, operations tagged
    `cirq.VirtualTag` and measurements take none: decay during readout is part of readout error.

    Attributes:
        two_qubit: Any gate on two or more qubits.
        microwave: Any single-qubit gate but Z.
        virtual_z: An untagged Z, which hardware only keeps in its books.
        physical_z: A Z tagged `cirq_google.PhysicalZTag`.
    """

    two_qubit: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=32))
    microwave: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=25))
    virtual_z: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=0))
    physical_z: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=20))

    def of(self, moments: Iterable[cirq.Moment]) -> cirq.Duration:
        """The total duration of a circuit, or of any sequence of moments."""
        repeats = distinct_moments(unrolled(moments))
        return cirq.Duration(nanos=sum(self._moment_nanos(m) * count for m, count in repeats))

    def _moment_nanos(self, moment: cirq.Moment) -> float:
        return max((self._operation_nanos(op) for op in moment), default=0.0)

    def _operation_nanos(self, op: cirq.Operation) -> float:
        gate = op.without_classical_controls().gate
        if not op.qubits or is_virtual(op) or isinstance(gate, cirq.MeasurementGate):
            return 0.0
        if isinstance(gate, cirq.WaitGate):
            if cirq.is_parameterized(gate):
                raise ValueError(f"The duration of {op} is a symbol. Resolve it first.")
            duration = gate.duration
        elif isinstance(gate, cirq.ZPowGate):
            # Matching by name spares every simulation the import of cirq_google.
            physical = any(type(tag).__name__ == "PhysicalZTag" for tag in op.tags)
            duration = self.physical_z if physical else self.virtual_z
        elif not (cirq.has_unitary(gate) or cirq.is_parameterized(gate)):
            return 0.0
        else:
            duration = self.microwave if len(op.qubits) == 1 else self.two_qubit
        return float(duration.total_nanos())


def durations_field() -> Any:
    """An attrs field for `GateDurations`."""
    checked = attrs.validators.instance_of(GateDurations)
    return attrs.field(factory=GateDurations, kw_only=True, validator=checked)


def is_virtual(op: cirq.Operation) -> bool:
    """Whether the operation is noise that a model added."""
    return any(isinstance(tag, cirq.VirtualTag) for tag in op.tags)


def distinct_moments(moments: Iterable[cirq.Moment]) -> list[tuple[cirq.Moment, int]]:
    """Each moment object, and how often it occurs. Deep circuits repeat a few objects."""
    listed = list(moments)
    objects = dict(zip(map(id, listed), listed))
    return [(objects[key], count) for key, count in collections.Counter(map(id, listed)).items()]


def unrolled(moments: Iterable[cirq.Moment]) -> list[cirq.Moment]:
    """Replaces each `cirq.CircuitOperation`, at any depth, by its moments.

    Blocks that share a moment run side by side, and the moment's other operations start with
    them. Repeats stay the same objects.
    """
    listed = list(moments)
    expansions = {
        key: _expand(moment)
        for key, moment in dict(zip(map(id, listed), listed)).items()
        if any(isinstance(op.untagged, cirq.CircuitOperation) for op in moment)
    }
    if not expansions:
        return listed
    return [inner for moment in listed for inner in expansions.get(id(moment), (moment,))]


def block_body(block: cirq.CircuitOperation) -> cirq.Circuit:
    """One repetition of a block, on its outer qubits, with its own parameters resolved."""
    body = block.circuit.unfreeze()
    if block.qubit_map:
        mapped = body.transform_qubits(lambda qubit: block.qubit_map.get(qubit, qubit))
        tagged = (new.with_tags(*old.tags) for new, old in zip(mapped, body))
        body = cirq.Circuit.from_moments(*tagged, tags=body.tags)
    if block.param_resolver:
        body = cirq.resolve_parameters(body, block.param_resolver, recursive=False)
    backwards = not cirq.is_parameterized(block.repetitions) and block.repetitions < 0
    return cirq.inverse(body) if backwards else body


def _expand(moment: cirq.Moment) -> list[cirq.Moment]:
    blocks = [op.untagged for op in moment if isinstance(op.untagged, cirq.CircuitOperation)]
    others = [op for op in moment if not isinstance(op.untagged, cirq.CircuitOperation)]
    tracks = [_block_moments(block) for block in blocks]
    if others:
        tracks.append([cirq.Moment(others)])
    return tracks[0] if len(tracks) == 1 else list(_side_by_side(tracks))


def _block_moments(block: cirq.CircuitOperation) -> list[cirq.Moment]:
    if cirq.is_parameterized(block.repetitions) or block.repeat_until is not None:
        raise ValueError(
            f"Cannot unroll a CircuitOperation whose repetitions are not a number:\n{block}"
        )
    repetitions = abs(int(block.repetitions))
    body = unrolled(block_body(block))
    if len(body) * repetitions > _MAX_UNROLLED_MOMENTS:
        raise ValueError(f"A CircuitOperation unrolls to over {_MAX_UNROLLED_MOMENTS:,} moments.")
    if cirq.is_measurement(block):  # Only Cirq knows how each repetition's keys are named.
        return unrolled(block.mapped_circuit())
    return body * repetitions


def _side_by_side(tracks: list[list[cirq.Moment]]) -> Iterator[cirq.Moment]:
    queues = [collections.deque(track) for track in tracks]
    merged: dict[tuple[int, ...], cirq.Moment] = {}
    while queues := [queue for queue in queues if queue]:
        # Z layers take no time, so they must not push one track behind the others.
        instant = [queue for queue in queues if is_z_layer(queue[0])]
        parts = [queue.popleft() for queue in instant or queues]
        key = tuple(map(id, parts))
        if key not in merged:
            merged[key] = cirq.Moment(op for part in parts for op in part)
        yield merged[key]


def is_z_layer(moment: cirq.Moment) -> bool:
    """Whether the moment holds untagged Z gates on qubits, and nothing else."""
    return bool(moment) and all(
        isinstance(op.gate, cirq.ZPowGate) and not op.tags and op.gate.dimension == 2
        for op in moment
    )


def wrapped_exponent(exponent: Any) -> Any:
    """An equivalent exponent of Z in [-1, 1], where Engine's float32 keeps its digits."""
    return exponent if cirq.is_parameterized(exponent) else math.remainder(exponent, 2)


def z_moment(exponents: Mapping[cirq.Qid, Any]) -> cirq.Moment:
    """Untagged Z gates, which take no time in a moment of their own. Zeros are left out."""
    wrapped = {qubit: wrapped_exponent(exponents[qubit]) for qubit in sorted(exponents)}
    return cirq.Moment.from_ops(
        *(
            cirq.ZPowGate(exponent=exponent).on(qubit)
            for qubit, exponent in wrapped.items()
            if not isinstance(exponent, float) or abs(exponent) > 1e-15
        )
    )


def pulse(exponent: Any, axis: Any = 0.5) -> cirq.PhasedXZGate:
    """A rotation by `exponent` half turns about an equatorial axis, by default Y."""
    return cirq.PhasedXZGate(x_exponent=exponent, z_exponent=0, axis_phase_exponent=axis)
