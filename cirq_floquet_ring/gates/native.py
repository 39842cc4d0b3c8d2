"""The two-qubit gates that Google's processors offer."""

import enum
import math
from collections.abc import Hashable

import attrs
import cirq

from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap


class Native(enum.StrEnum):
    """A native gate. The values are what stored files hold."""

    SQRT_ISWAP_INV = "sqrt_iswap_inv"
    SQRT_ISWAP = "sqrt_iswap"
    SYC = "syc"
    CZ = "cz"

    @property
    def gate(self) -> cirq.Gate:
        """The spelling that Engine accepts and that Google's noise model matches."""
        if self is Native.SYC:
            import cirq_google

            return cirq_google.SYC
        return getattr(cirq, self.name)

    @property
    def ideal(self) -> PhasedSqrtISwap:
        """The five angles of the gate without errors."""
        return _IDEAL[self]

    @property
    def tags(self) -> tuple[Hashable, ...]:
        """A gate with a tag that chooses its pulse is another gate."""
        return ()

    @property
    def label(self) -> str:
        """How tables and messages write it."""
        return str(self.gate)

    def on(self, a: cirq.Qid, b: cirq.Qid) -> cirq.Operation:
        """Returns the operation on the sorted pair (a, b)."""
        return self.gate.on(a, b)

    @property
    def family(self) -> str:
        """Both signs of sqrt-iSWAP are one pulse, and so one family."""
        return self.value.removesuffix("_inv")

    @property
    def hidden_angle(self) -> str | None:
        """The angle that has no effect on the ideal gate."""
        return {Native.SYC: "zeta", Native.CZ: "chi"}.get(self)

    def __repr__(self) -> str:
        return repr(self.value)


_IDEAL = {
    Native.SQRT_ISWAP_INV: PhasedSqrtISwap(),
    Native.SQRT_ISWAP: PhasedSqrtISwap(theta=-math.pi / 4),
    Native.SYC: PhasedSqrtISwap(theta=math.pi / 2, phi=math.pi / 6),
    Native.CZ: PhasedSqrtISwap(theta=0, phi=math.pi),
}


def with_sign_of(actual: PhasedSqrtISwap, native: Native) -> PhasedSqrtISwap:
    """Carries a sqrt-iSWAP's errors over to the other sign, if `native` has the other sign.

    The two signs are one pulse between Z gates, so they share their errors. A gate counts as
    the other sign only if both its theta and its matrix say so.
    """
    written = math.sin(actual.theta) * native.ideal.theta
    if native.family == "sqrt_iswap" and written < 0 and math.cos(actual.chi) > 0:
        return attrs.evolve(actual, theta=-actual.theta)
    return actual
