"""One-qubit gates as hardware plays them: a microwave pulse, then a turn of the frame."""

import functools
from collections.abc import Iterable

import cirq

_PLAIN_PULSES = cirq.XPowGate, cirq.YPowGate, cirq.PhasedXPowGate


def as_played(gate: cirq.Gate | None) -> cirq.PhasedXZGate | None:
    """Returns a gate as a pulse and a Z; or None if it is no one-qubit unitary, or does nothing.

    Exponents stay as they are written: X and X**-1 are equal, but over-rotate opposite ways.

    Raises:
        ValueError: It has symbols, and is not written in terms of a pulse.
    """
    if gate is None or cirq.qid_shape(gate) != (2,):
        return None
    if isinstance(gate, cirq.WaitGate | cirq.IdentityGate):
        return None
    if isinstance(gate, cirq.PhasedXZGate):
        return gate
    if isinstance(gate, cirq.ZPowGate):
        return cirq.PhasedXZGate(x_exponent=0, z_exponent=gate.exponent, axis_phase_exponent=0)
    if isinstance(gate, _PLAIN_PULSES):
        axis = getattr(gate, "phase_exponent", 0.5 if isinstance(gate, cirq.YPowGate) else 0.0)
        return cirq.PhasedXZGate(x_exponent=gate.exponent, z_exponent=0, axis_phase_exponent=axis)
    if cirq.is_parameterized(gate):
        raise ValueError(f"The pulse of {gate} depends on its symbols. Resolve them first.")
    return cirq.PhasedXZGate.from_matrix(cirq.unitary(gate)) if cirq.has_unitary(gate) else None


def over_rotated(gate: cirq.Gate, excess: float) -> cirq.Gate:
    """Returns the gate whose pulse turns 1 + `excess` times as far."""
    played = as_played(gate)
    if played is None or played.x_exponent == 0:
        return gate
    return cirq.PhasedXZGate(
        x_exponent=played.x_exponent * (1 + excess),
        z_exponent=played.z_exponent,
        axis_phase_exponent=played.axis_phase_exponent,
    )


def with_z_gain(gate: cirq.Gate, gain: float) -> cirq.Gate:
    """Returns a Z gate or `cirq.PhasedXZGate` whose Z turns 1 + `gain` times as far as written."""
    if isinstance(gate, cirq.ZPowGate) and gate.dimension == 2:
        return cirq.ZPowGate(exponent=gate.exponent * (1 + gain), global_shift=gate.global_shift)
    if not isinstance(gate, cirq.PhasedXZGate):
        return gate
    return cirq.PhasedXZGate(
        x_exponent=gate.x_exponent,
        z_exponent=gate.z_exponent * (1 + gain),
        axis_phase_exponent=gate.axis_phase_exponent,
    )


def spelling(gates: Iterable[cirq.Gate | None]) -> tuple[cirq.TParamVal, ...]:
    """Returns what tells apart gates that Cirq takes as equal, but that are different pulses."""
    kinds: Iterable[tuple[object, type]] = ((gate, type(gate)) for gate in gates)
    return tuple(getattr(gate, name) for gate, kind in kinds for name in _exponent_names(kind))


@functools.cache
def _exponent_names(kind: type) -> tuple[str, ...]:
    if issubclass(kind, cirq.PhasedXZGate):
        return "x_exponent", "z_exponent", "axis_phase_exponent"
    return ("exponent",) if issubclass(kind, (*_PLAIN_PULSES, cirq.ZPowGate)) else ()
