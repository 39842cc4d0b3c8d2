"""Moments: timing them, and building the native ones."""

import cmath
import datetime
import math
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import cirq
import numpy as np

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.gates import matching, requested_gate
from cirq_floquet_ring.gates.blocks import (
    distinct_moments,
    listed_moments,
    uncontrolled,
    unrolled,
    walk,
)
from cirq_floquet_ring.gates.native import Native

DurationLike = cirq.Duration | datetime.timedelta

# An amplitude or exponent below this is rounding error.
NEGLIGIBLE = 1e-10


def checked_duration(value: DurationLike, name: str) -> cirq.Duration:
    """Returns a numeric, non-negative `cirq.Duration`."""
    if not isinstance(value, DurationLike):
        raise TypeError(f"{name} must be a cirq.Duration, as in cirq.Duration(micros=20).")
    duration = cirq.Duration(value)
    if cirq.is_parameterized(duration) or not 0 <= duration.total_picos() < math.inf:
        raise ValueError(f"{name} must be a finite, non-negative duration, got {value}.")
    return duration


def _gate_durations(
    value: Mapping[requested_gate.GateLike, DurationLike], name: str
) -> Mapping[requested_gate.RequestedGate, cirq.Duration]:
    if not isinstance(value, Mapping):
        raise TypeError(f"{name} must map two-qubit gates to durations, got {value!r}.")
    given = {
        requested_gate.require_gate(g): checked_duration(time, name) for g, time in value.items()
    }
    return _records.FrozenMap(given)


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class GateDurations(_records.Record):
    """How long operations take. A moment lasts as long as its slowest operation.

    A `cirq.WaitGate` takes its own duration. Noise channels, operations tagged
    `cirq.VirtualTag` and measurements take none: decay during readout is part of readout error.

    Attributes:
        two_qubit: Any gate on two or more qubits that `by_gate` does not list.
        microwave: Any single-qubit gate but Z.
        virtual_z: An untagged Z, which hardware only keeps in its books.
        physical_z: A Z tagged `cirq_google.PhysicalZTag`.
        by_gate: {two-qubit gate: its duration}. An entry holds for every spelling of its gate,
            and for any pulse tag without an entry of its own.
        general_pulse: A single-qubit gate that is neither a quarter nor a half turn, if it does not
            take `microwave`. IBM builds it from two pulses.
    """

    two_qubit: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=32))
    microwave: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=25))
    virtual_z: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=0))
    physical_z: cirq.Duration = _records.checked_field(checked_duration, cirq.Duration(nanos=20))
    by_gate: Mapping[requested_gate.GateLike, cirq.Duration] = _records.checked_field(
        _gate_durations, _records.FrozenMap()
    )

    general_pulse: cirq.Duration | None = _records.checked_field(
        lambda value, name: None if value is None else checked_duration(value, name), None
    )

    def of_gate(self, gate: requested_gate.GateLike) -> cirq.Duration:
        """Returns the duration of one two-qubit gate. An operation brings its pulse tags."""
        _checks.instance(
            gate, "gate", requested_gate.GateLike | None, "a two-qubit gate or operation"
        )
        if isinstance(gate, cirq.Gate):
            gate = gate.on(*cirq.LineQid.for_gate(gate))
        found = requested_gate.identify(gate) if isinstance(gate, cirq.Operation) else gate
        if found is None or not self.by_gate:
            return self.two_qubit
        forms = [requested_gate.require_gate(found)]
        if isinstance(found, requested_gate.OtherGate):
            forms += [
                attrs.evolve(found, is_reversed=False),
                requested_gate.require_gate(found.gate),
            ]
        listed = [requested_gate.require_gate(key) for key in self.by_gate]
        matches = (matching.best_match(listed, form) for form in forms)
        return next((self.by_gate[match] for match in matches if match), self.two_qubit)

    def of(self, moments: Iterable[cirq.Moment]) -> cirq.Duration:
        """Returns the total duration of a circuit, or of any sequence of moments."""
        listed = listed_moments(moments)
        if not all(isinstance(moment, cirq.Moment) for moment in distinct_moments(listed)):
            raise TypeError("moments must be a cirq.Circuit, or a list of cirq.Moment.")
        return cirq.Duration(nanos=math.fsum(walk(unrolled(listed), self._moment_nanos)))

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
        elif len(op.qubits) > 1:
            duration = self.of_gate(op)
        elif self.general_pulse is not None and _is_general_pulse(gate):
            duration = self.general_pulse
        else:
            duration = self.microwave
        return float(duration.total_nanos())


def _is_general_pulse(gate: cirq.Gate | None) -> bool:
    """Returns whether a pulse is neither a quarter nor a half turn. A symbol counts as neither."""
    if isinstance(gate, cirq.PhasedXZGate):
        gate = cirq.X**gate.x_exponent
    if (matrix := cirq.unitary(gate, None)) is None:
        return True
    quarter_turns = 4 / math.pi * math.atan2(abs(matrix[1, 0]), abs(matrix[0, 0]))
    return abs(quarter_turns - round(quarter_turns)) > 1e-8


# Willow's CZ and Sycamore's SYC. Sycamore's sqrt-iSWAP takes the default 32 ns.
PUBLISHED_DURATIONS = GateDurations(
    by_gate={Native.SYC: cirq.Duration(nanos=12), Native.CZ: cirq.Duration(nanos=42)}
)


def durations_field() -> Any:
    """Returns an attrs field for `GateDurations`."""
    return _records.checked_field(checked_durations, attrs.Factory(GateDurations))


def checked_durations(durations: GateDurations, name: str = "durations") -> GateDurations:
    """Checks a `durations` argument."""
    return _checks.instance(durations, name, GateDurations, "a GateDurations")


def is_virtual(op: cirq.Operation) -> bool:
    """Returns whether the operation is noise that a model added."""
    return any(isinstance(tag, cirq.VirtualTag) for tag in op.tags)


def is_pulse(op: cirq.Operation) -> bool:
    """Returns whether an operation is a microwave pulse: a one-qubit gate but for Z or a wait."""
    gate = uncontrolled(op).gate
    if len(op.qubits) != 1 or is_virtual(op) or isinstance(gate, cirq.ZPowGate | cirq.WaitGate):
        return False
    return cirq.has_unitary(gate) or cirq.is_parameterized(gate)


def wrapped_exponent(exponent: cirq.TParamVal) -> cirq.TParamVal:
    """Returns an equivalent exponent of Z in [-1, 1], where Engine's float32 keeps its digits."""
    return exponent if cirq.is_parameterized(exponent) else math.remainder(exponent, 2)


def z_moment(exponents: Mapping[cirq.Qid, cirq.TParamVal]) -> cirq.Moment:
    """Returns untagged Z gates, which take no time in a moment of their own, without zeros."""
    wrapped = {qubit: wrapped_exponent(exponents[qubit]) for qubit in sorted(exponents)}
    return cirq.Moment.from_ops(
        *(
            cirq.ZPowGate(exponent=exponent).on(qubit)
            for qubit, exponent in wrapped.items()
            if not isinstance(exponent, float) or abs(exponent) > 1e-15
        )
    )


def pulse(exponent: cirq.TParamVal, axis: cirq.TParamVal = 0.5) -> cirq.PhasedXZGate:
    """Returns a rotation by `exponent` half turns about an equatorial axis, by default Y."""
    return cirq.PhasedXZGate(x_exponent=exponent, z_exponent=0, axis_phase_exponent=axis)


def one_qubit_gate(matrix: np.ndarray) -> cirq.Gate | None:
    """Returns a native gate with this unitary up to a phase: Z if that will do, None for none."""
    (stay, _), (flip, last) = matrix.tolist()
    # With determinant 1, Z^z Z^a X^x Z^-a has the column (cos e^{-iz/2}, -i sin e^{i(a + z/2)}).
    root = cmath.sqrt(stay * last - flip * matrix[0, 1])
    z = -2 * cmath.phase(stay / root) / math.pi
    if abs(flip) < NEGLIGIBLE:
        z = wrapped_exponent(z)
        return cirq.ZPowGate(exponent=z) if abs(z) > NEGLIGIBLE else None
    return cirq.PhasedXZGate(
        x_exponent=2 * math.atan2(abs(flip), abs(stay)) / math.pi,
        z_exponent=wrapped_exponent(z),
        axis_phase_exponent=wrapped_exponent(cmath.phase(1j * flip / root) / math.pi - z / 2),
    )
