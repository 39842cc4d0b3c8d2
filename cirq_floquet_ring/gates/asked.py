"""Any gate that a coupler can be asked for: a matrix, and the tags that choose its pulse."""

import functools
from collections.abc import Hashable, Iterable

import attrs
import cirq
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.gates import native
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap, as_phased_gate

# Matching by name spares the import of cirq_google. Engine reads the last two on FSimGate alone.
_PULSE_TAGS = ("CalibrationTag", "FSimViaModelTag", "TwoPulseFSimTag")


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
        return f"{self.gate}{list(map(str, self.tags)) or ''}".replace("'", "")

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
    return tuple(sorted((tag for tag in tags if type(tag).__name__ in names), key=repr))


def identify(op: cirq.Operation) -> Asked | None:
    """What the operation asks of its coupler; None unless it is a numeric, conserving gate."""
    gate = op.gate
    if gate is None or cirq.qid_shape(gate) != (2, 2):
        return None
    tags = pulse_tags(gate, op.tags)
    if not tags and (known := native.recognise(gate)):
        return known
    try:
        angles = as_phased_gate(gate)
    except ValueError:
        return None
    if cirq.is_parameterized(angles):
        return None
    is_symmetric = _same_matrix(angles, angles.with_qubits_swapped())
    return OtherGate(gate, tags, op.qubits[1] < op.qubits[0] and not is_symmetric)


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


def _same_matrix(first: PhasedSqrtISwap, second: PhasedSqrtISwap) -> bool:
    return bool(np.abs(cirq.unitary(first) - cirq.unitary(second)).max() < native.ANGLE_TOLERANCE)
