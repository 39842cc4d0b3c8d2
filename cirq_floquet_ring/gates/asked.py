"""Any gate that a coupler can be asked for: a matrix, and the tags that choose its pulse."""

import functools
import math
from collections.abc import Hashable, Iterable

import attrs
import cirq
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.gates import blocks, native
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap, as_phased_gate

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
        """The operation on the sorted pair (a, b)."""
        return (self.gate.on(b, a) if self.is_reversed else self.gate.on(a, b)).with_tags(
            *self.tags
        )


Asked = native.Native | OtherGate
# What a user may pass as a gate. An operation brings its tags; its qubits do not matter.
GateLike = cirq.Gate | cirq.Operation | Asked | str


def pulse_tags(gate: cirq.Gate | None, tags: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Those of the tags that choose a pulse for this gate."""
    names = _PULSE_TAGS if isinstance(gate, cirq.FSimGate) else _PULSE_TAGS[:1]
    return tuple(sorted({tag for tag in tags if type(tag).__name__ in names}, key=repr))


def label(gate: cirq.Gate, tags: Iterable[Hashable]) -> str:
    """How tables and messages write a gate, with those of the tags that choose its pulse."""
    chosen = pulse_tags(gate, tags)
    name = type(gate).__name__ if "\n" in str(gate) else str(gate)
    return f"{name}[{', '.join(map(str, chosen))}]" if chosen else name


def operation_label(op: cirq.Operation) -> str:
    """Like `label`. A gate whose qubits are out of order says so, if that matters."""
    if op.gate is None:
        return type(op.without_classical_controls().untagged).__name__
    is_reversed = len(op.qubits) == 2 and op.qubits[1] < op.qubits[0]
    is_reversed = is_reversed and op.untagged != op.untagged.with_qubits(*op.qubits[::-1])
    return label(op.gate, op.tags) + " reversed" * is_reversed


def fsim_tags(tags: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """Those of the tags that choose a pulse for `cirq.FSimGate` alone."""
    return tuple(tag for tag in tags if type(tag).__name__ in _PULSE_TAGS[1:])


def standing_in(gate: Asked, op: cirq.Operation) -> cirq.Operation:
    """`gate` on the qubits of `op`, with those of its tags that choose no pulse."""
    others = (tag for tag in op.tags if type(tag).__name__ not in _PULSE_TAGS)
    return gate.on(*sorted(op.qubits)).with_tags(*others)


def identify(op: cirq.Operation) -> Asked | None:
    """What the operation asks of its coupler; None unless it is a numeric, conserving gate."""
    if len(op.qubits) != 2:
        return None
    bare = blocks.uncontrolled(op)
    gate = bare.gate
    if gate is None or isinstance(gate, IDLE_GATES) or cirq.qid_shape(gate) != (2, 2):
        return None
    question = gate, pulse_tags(gate, bare.tags), op.qubits[1] < op.qubits[0]
    try:
        return _identify_cached(*question)
    except TypeError:  # The gate is unhashable.
        return _identify(*question)


def _identify(gate: cirq.Gate, tags: tuple[Hashable, ...], is_reversed: bool) -> Asked | None:
    if not tags and (known := native.recognise(gate)):
        return known
    try:
        angles = as_phased_gate(gate)
    except ValueError:
        return None
    if cirq.is_parameterized(angles):
        return None
    is_symmetric = _same_matrix(angles, angles.with_qubits_swapped())
    return OtherGate(gate, tags, is_reversed and not is_symmetric)


_identify_cached = functools.lru_cache(maxsize=1024, typed=True)(_identify)


def require_gate(gate: GateLike) -> Asked:
    """Like `identify`, but it raises. It also takes bare gates, and the stored names."""
    if isinstance(gate, OtherGate):
        return gate
    if isinstance(gate, str):
        return native.Native(gate)
    bare, tags = (gate.gate, gate.tags) if isinstance(gate, cirq.Operation) else (gate, ())
    is_pairwise = isinstance(bare, cirq.Gate) and cirq.qid_shape(bare) == (2, 2)
    if (
        bare
        and is_pairwise
        and (found := identify(bare(*cirq.LineQubit.range(2)).with_tags(*tags)))
    ):
        return found
    raise ValueError(
        f"{gate!r} is not a native gate: that is a two-qubit gate without symbols that conserves "
        "excitations, such as cirq.SQRT_ISWAP_INV, cirq.CZ or cirq.FSimGate."
    )


def same_gate(first: Asked, second: Asked) -> bool:
    """Whether the two have the same matrix and the same pulse, however they are spelled."""
    return first.tags == second.tags and _same_matrix(first.ideal, second.ideal)


class FirstSpellings:
    """Remembers how each gate was first spelled."""

    def __init__(self) -> None:
        self._first: dict[Hashable, Asked] = {}

    def of(self, gate: Asked) -> Asked:
        """The first gate seen with this matrix and pulse."""
        elements = np.round(cirq.unitary(gate.ideal), 7) + 0.0  # No negative zeros.
        key = gate if isinstance(gate, native.Native) else (gate.tags, elements.tobytes())
        return self._first.setdefault(key, gate)


def _same_matrix(first: PhasedSqrtISwap, second: PhasedSqrtISwap) -> bool:
    return bool(np.abs(cirq.unitary(first) - cirq.unitary(second)).max() < native.ANGLE_TOLERANCE)
