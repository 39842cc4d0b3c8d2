"""Moments: timing them, and building the native ones."""

import datetime
import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs
import cirq

from cirq_floquet_ring import _records
from cirq_floquet_ring.gates import asked, matching
from cirq_floquet_ring.gates.blocks import distinct_moments, is_z_layer, uncontrolled, unrolled  # noqa: F401
from cirq_floquet_ring.gates.native import Native

DurationLike = cirq.Duration | datetime.timedelta

_TWO_QUBIT = cirq.Duration(nanos=32)
_PUBLISHED: Mapping[Native | None, cirq.Duration] = {
    Native.CZ: cirq.Duration(nanos=42),
    Native.SYC: cirq.Duration(nanos=12),
}


def checked_duration(value: DurationLike, name: str) -> cirq.Duration:
    """Returns a numeric, non-negative `cirq.Duration`."""
    if not isinstance(value, DurationLike):
        raise TypeError(f"{name} must be a cirq.Duration, as in cirq.Duration(micros=20).")
    duration = cirq.Duration(value)
    if cirq.is_parameterized(duration) or not 0 <= duration.total_picos() < math.inf:
        raise ValueError(f"{name} must be a finite, non-negative duration, got {value}.")
    return duration


def _two_qubit_duration(value: DurationLike | None) -> cirq.Duration | None:
    return None if value is None else checked_duration(value, "two_qubit")


def _gate_durations(
    value: Mapping[asked.GateLike, DurationLike], instance: "GateDurations", name: str
) -> Mapping[asked.Asked, cirq.Duration]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must map two-qubit gates to durations, got {value!r}.")
    given = {asked.require_gate(g): checked_duration(time, name) for g, time in value.items()}
    # Entries that change nothing are dropped, so that equal timings make equal values.
    is_needless = all(time == instance._unlisted(gate) for gate, time in given.items())
    return _records.FrozenMap(() if is_needless else given)


def _from_version_1(stored: _records.Stored) -> _records.Stored:
    is_default = stored["two_qubit"] == _TWO_QUBIT
    return stored | {"by_gate": {}} | ({"two_qubit": None} if is_default else {})


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class GateDurations(_records.Record):
    """How long operations take. A moment lasts as long as its slowest operation.

    A `cirq.WaitGate` takes its own duration. Noise channels, operations tagged
    `cirq.VirtualTag` and measurements take none: decay during readout is part of readout error.

    Attributes:
        two_qubit: Any gate on two or more qubits that `by_gate` does not list. If it is not
            given, CZ and SYC take Google's published 42 and 12 ns, and other gates 32 ns.
        microwave: Any single-qubit gate but Z.
        virtual_z: An untagged Z, which hardware only keeps in its books.
        physical_z: A Z tagged `cirq_google.PhysicalZTag`.
        by_gate: {two-qubit gate: its duration}. An entry holds for every spelling of its gate,
            and for any pulse tag without an entry of its own.
    """

    _two_qubit: cirq.Duration | None = attrs.field(default=None, converter=_two_qubit_duration)
    microwave: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=25))
    virtual_z: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=0))
    physical_z: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=20))
    by_gate: Mapping[asked.GateLike, cirq.Duration] = _records.dependent_field(
        _gate_durations, _records.FrozenMap()
    )

    _upgrades = {2: _from_version_1}

    @property
    def two_qubit(self) -> cirq.Duration:
        """The duration of a two-qubit gate that has none of its own. See `of_gate`."""
        return _TWO_QUBIT if self._two_qubit is None else self._two_qubit

    def of_gate(self, gate: asked.GateLike) -> cirq.Duration:
        """The duration of one two-qubit gate. An operation brings its pulse tags."""
        if isinstance(gate, cirq.Gate):
            gate = gate.on(*cirq.LineQid.for_gate(gate))
        found = asked.identify(gate) if isinstance(gate, cirq.Operation) else gate
        if found is None:
            return self.two_qubit
        found = asked.require_gate(found)
        listed = [asked.require_gate(key) for key in self.by_gate]
        forms = [found]
        if isinstance(found, asked.OtherGate):
            forms += [attrs.evolve(found, is_reversed=False), asked.require_gate(found.gate)]
        for form in forms if listed else ():
            if match := matching.best_match(listed, form):
                return self.by_gate[match]
        return self._unlisted(found)

    def _unlisted(self, gate: asked.Asked) -> cirq.Duration:
        if self._two_qubit is not None:
            return self._two_qubit
        return _PUBLISHED.get(matching.spelled_native(gate), _TWO_QUBIT)

    @classmethod
    def _from_json_dict_(cls, **stored: object) -> Self:
        durations = super()._from_json_dict_(**stored)
        vars(durations)["_is_version_1"] = stored["format_version"] == 1
        return durations

    def __eq__(self, other: object) -> bool:
        # Version 1 did not record whether its 32 ns were asked for, and either call must resume.
        if isinstance(other, GateDurations) and any(
            vars(side).get("_is_version_1") for side in (self, other)
        ):
            mine, theirs = (d._fields() | {"two_qubit": d.two_qubit} for d in (self, other))
            return mine == theirs
        return super().__eq__(other)

    __hash__ = _records.Record.__hash__

    def of(self, moments: Iterable[cirq.Moment]) -> cirq.Duration:
        """The total duration of a circuit, or of any sequence of moments."""
        repeats = distinct_moments(unrolled(moments))
        return cirq.Duration(nanos=sum(self._moment_nanos(m) * count for m, count in repeats))

    def _moment_nanos(self, moment: cirq.Moment) -> float:
        return max((self._operation_nanos(op) for op in moment), default=0.0)

    def _operation_nanos(self, op: cirq.Operation) -> float:
        op = uncontrolled(op)
        gate = op.gate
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
            duration = self.microwave if len(op.qubits) == 1 else self.of_gate(op)
        return float(duration.total_nanos())


def durations_field() -> Any:
    """An attrs field for `GateDurations`."""
    checked = attrs.validators.instance_of(GateDurations)
    return attrs.field(factory=GateDurations, kw_only=True, validator=checked)


def is_virtual(op: cirq.Operation) -> bool:
    """Whether the operation is noise that a model added."""
    return any(isinstance(tag, cirq.VirtualTag) for tag in op.tags)


def wrapped_exponent(exponent: cirq.TParamVal) -> cirq.TParamVal:
    """An equivalent exponent of Z in [-1, 1], where Engine's float32 keeps its digits."""
    return exponent if cirq.is_parameterized(exponent) else math.remainder(exponent, 2)


def z_moment(exponents: Mapping[cirq.Qid, cirq.TParamVal]) -> cirq.Moment:
    """Untagged Z gates, which take no time in a moment of their own. Zeros are left out."""
    wrapped = {qubit: wrapped_exponent(exponents[qubit]) for qubit in sorted(exponents)}
    return cirq.Moment.from_ops(
        *(
            cirq.ZPowGate(exponent=exponent).on(qubit)
            for qubit, exponent in wrapped.items()
            if not isinstance(exponent, float) or abs(exponent) > 1e-15
        )
    )


def pulse(exponent: cirq.TParamVal, axis: cirq.TParamVal = 0.5) -> cirq.PhasedXZGate:
    """A rotation by `exponent` half turns about an equatorial axis, by default Y."""
    return cirq.PhasedXZGate(x_exponent=exponent, z_exponent=0, axis_phase_exponent=axis)
