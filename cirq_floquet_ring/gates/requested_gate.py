"""Recognizing the gate that a coupler is asked for: a matrix, and the tags that choose its pulse.

`identify` turns an operation into a `RequestedGate`, and `same_pulse` is the one test of whether
two of those are the same gate.
"""

import functools
import math
from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeVar

import attrs
import cirq

from cirq_floquet_ring import _records
from cirq_floquet_ring.gates import blocks
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.phased_sqrt_iswap import (
    ANGLE_TOLERANCE,
    SPELLING_TOLERANCE,
    PhasedSqrtISwap,
    as_phased_gate,
    distance,
)

# Matching by name spares the import of cirq_google. Engine reads the last two on FSimGate alone.
_PULSE_TAGS = ("CalibrationTag", "FSimViaModelTag", "TwoPulseFSimTag")
# They have a matrix, but ask nothing of a coupler.
IDLE_GATES = cirq.WaitGate, cirq.IdentityGate


@attrs.frozen(eq=False, repr=False, slots=False)
class OtherGate(_records.Record):
    """A gate that conserves excitations and is no `Native` one, spelled as the user spelled it.

    Attributes:
        gate: What is sent to the processor.
        tags: Those that choose its pulse.
        is_reversed: Whether it is written on (b, a) of the sorted pair. Symmetric gates never are.
    """

    gate: cirq.Gate
    tags: tuple[Hashable, ...] = ()
    is_reversed: bool = False

    @functools.cached_property
    def ideal(self) -> PhasedSqrtISwap:
        """The five angles of the gate without errors, as it acts on the sorted pair."""
        angles = as_phased_gate(self.gate)
        return angles.with_qubits_swapped() if self.is_reversed else angles

    @property
    def label(self) -> str:
        """How tables and messages write it."""
        return label(self.gate, self.tags) + (" reversed" if self.is_reversed else "")

    def __hash__(self) -> int:
        return hash((self.tags, self.is_reversed, round(abs(math.sin(self.ideal.theta)), 6)))

    def on(self, a: cirq.Qid, b: cirq.Qid) -> cirq.Operation:
        """Returns the operation on the sorted pair (a, b)."""
        return (self.gate.on(b, a) if self.is_reversed else self.gate.on(a, b)).with_tags(
            *self.tags
        )


RequestedGate = Native | OtherGate
AnyRequestedGate = TypeVar("AnyRequestedGate", bound=RequestedGate)
# What a user may pass as a gate. An operation brings its tags; its qubits do not matter.
GateLike = cirq.Gate | cirq.Operation | RequestedGate | str


def pulse_tags(gate: cirq.Gate | None, tags: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Returns those of the tags that choose a pulse for this gate."""
    names = _PULSE_TAGS if isinstance(gate, cirq.FSimGate) else _PULSE_TAGS[:1]
    return tuple(sorted({tag for tag in tags if type(tag).__name__ in names}, key=repr))


def label(gate: cirq.Gate, tags: Iterable[Hashable]) -> str:
    """Returns how tables and messages write a gate, with the tags that choose its pulse."""
    chosen = pulse_tags(gate, tags)
    name = type(gate).__name__ if "\n" in str(gate) else str(gate)
    return f"{name}[{', '.join(map(str, chosen))}]" if chosen else name


def operation_label(op: cirq.Operation) -> str:
    """Returns the `label` of an operation, which says if its qubits are in reverse order."""
    if op.gate is None:
        return type(op.without_classical_controls().untagged).__name__
    is_reversed = len(op.qubits) == 2 and op.qubits[1] < op.qubits[0]
    is_reversed = is_reversed and op.untagged != op.untagged.with_qubits(*op.qubits[::-1])
    return label(op.gate, op.tags) + " reversed" * is_reversed


def fsim_tags(tags: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Returns those of the tags that choose a pulse for `cirq.FSimGate` alone."""
    return tuple(tag for tag in tags if type(tag).__name__ in _PULSE_TAGS[1:])


def standing_in(gate: RequestedGate, op: cirq.Operation) -> cirq.Operation:
    """Returns `gate` on the qubits of `op`, with those of its tags that choose no pulse."""
    others = (tag for tag in op.tags if type(tag).__name__ not in _PULSE_TAGS)
    return gate.on(*sorted(op.qubits)).with_tags(*others)


def identify(op: cirq.Operation) -> RequestedGate | None:
    """Returns what the operation asks of its coupler, if it is a numeric, conserving gate."""
    if len(op.qubits) != 2:
        return None
    bare = blocks.uncontrolled(op)
    gate = bare.gate
    if gate is None:
        return None
    return _identified(gate, pulse_tags(gate, bare.tags), op.qubits[1] < op.qubits[0])


def _identified(
    gate: cirq.Gate, tags: tuple[Hashable, ...], is_reversed: bool
) -> RequestedGate | None:
    try:
        facts = _cached_facts(gate)
    except TypeError:  # The gate is unhashable.
        facts = _facts(gate)
    if facts is None:
        return None
    if facts.native and not tags:
        return facts.native
    return OtherGate(gate, tags, is_reversed and not facts.is_symmetric)


class _MatrixFacts(NamedTuple):
    """What follows from a gate's matrix. It holds no spelling, for equal gates share it."""

    native: Native | None
    is_symmetric: bool


def _facts(gate: cirq.Gate) -> _MatrixFacts | None:
    if isinstance(gate, IDLE_GATES) or cirq.qid_shape(gate) != (2, 2):
        return None
    try:
        angles = as_phased_gate(gate)
    except ValueError:
        return None
    if cirq.is_parameterized(angles):
        return None
    is_symmetric = distance(angles, angles.with_qubits_swapped()) < ANGLE_TOLERANCE
    return _MatrixFacts(same_pulse(Native, OtherGate(gate), ANGLE_TOLERANCE), is_symmetric)


_cached_facts = functools.lru_cache(maxsize=1024, typed=True)(_facts)


def same_pulse(
    options: Iterable[AnyRequestedGate], asked: RequestedGate, tolerance: float = SPELLING_TOLERANCE
) -> AnyRequestedGate | None:
    """Returns the nearest option with the same tags and, within `tolerance`, the same matrix."""
    tagged_alike = (option for option in options if option.tags == asked.tags)
    nearest = min(
        tagged_alike, key=lambda option: distance(option.ideal, asked.ideal), default=None
    )
    return nearest if nearest and distance(nearest.ideal, asked.ideal) < tolerance else None


def native_of(gate: cirq.Gate | None) -> Native | None:
    """Returns the native gate with this unitary, up to a global phase, or None."""
    found = None if gate is None else _identified(gate, (), False)
    return found if isinstance(found, Native) else None


def _named(name: str) -> Native:
    """Returns the native gate that is stored under this name, or that Cirq calls so."""
    word = name.strip().lower().replace("-", "_").removeprefix("cirq_google.").removeprefix("cirq.")
    if word not in list(Native):
        raise ValueError(
            f"No gate has the name {name!r}. Pass the gate itself, such as cirq.CZ, or one of "
            f"{', '.join(map(repr, Native))}."
        )
    return Native(word)


def require_native(gate: cirq.Gate | str) -> Native:
    """Returns the native gate with this unitary or this stored name, or raises ValueError."""
    if isinstance(gate, str):
        return _named(gate)
    if not (isinstance(gate, cirq.Gate) and (found := native_of(gate))):
        raise ValueError(
            f"{gate!r} is not a native gate. Use cirq.SQRT_ISWAP_INV, cirq.SQRT_ISWAP, "
            "cirq_google.SYC or cirq.CZ."
        )
    return found


def require_gate(gate: GateLike) -> RequestedGate:
    """Returns what a gate, an operation or a stored name asks for, or raises ValueError."""
    if isinstance(gate, OtherGate):
        return gate
    if isinstance(gate, str):
        return _named(gate)
    bare, tags = (gate.gate, gate.tags) if isinstance(gate, cirq.Operation) else (gate, ())
    if isinstance(bare, cirq.Gate) and (found := _identified(bare, pulse_tags(bare, tags), False)):
        return found
    raise ValueError(
        f"{gate!r} is not a native gate: that is a two-qubit gate without symbols that conserves "
        "excitations, such as cirq.SQRT_ISWAP_INV, cirq.CZ or cirq.FSimGate."
    )
