"""The two-qubit gates that Google's processors offer, under all their spellings."""

import enum
import functools
import math
from collections.abc import Hashable

import attrs
import cirq
import numpy as np

from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap
from cirq_floquet_ring.theory import cycle

# Wide enough for angles that crossed Engine's float32 wire, and no wider.
ANGLE_TOLERANCE = 3e-7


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
        """The operation on the sorted pair (a, b)."""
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


def recognise(gate: cirq.Gate | None) -> Native | None:
    """The native gate with this unitary, up to a global phase, or None."""
    if gate is None or cirq.qid_shape(gate) != (2, 2):
        return None
    try:
        return _recognise_cached(gate)
    except TypeError:  # The gate is unhashable.
        return _recognise(gate)


def _recognise(gate: cirq.Gate) -> Native | None:
    matrix = None if cirq.is_parameterized(gate) else cirq.unitary(gate, None)
    if matrix is None or abs(matrix[0, 0]) < 0.5:
        return None
    for native in Native:
        if np.abs(matrix / matrix[0, 0] - cirq.unitary(native.ideal)).max() < ANGLE_TOLERANCE:
            return native
    return None


_recognise_cached = functools.lru_cache(maxsize=1024)(_recognise)


def require_native(gate: cirq.Gate | str) -> Native:
    """Like `recognise`, but raises for other gates. It also takes the stored names."""
    if isinstance(gate, str):
        return Native(gate)
    native = recognise(gate) if isinstance(gate, cirq.Gate) else None
    if native is None:
        raise ValueError(
            f"{gate!r} is not a native gate. Use cirq.SQRT_ISWAP_INV, cirq.SQRT_ISWAP, "
            "cirq_google.SYC or cirq.CZ."
        )
    return native


def entangling_errors(actual: PhasedSqrtISwap, native: Native) -> tuple[float, float]:
    """The errors in theta and phi, which no Z gate can cancel."""
    aligned = nearest_branch(actual, native)
    theta, phi = cycle.wrap([aligned.theta - native.ideal.theta, aligned.phi - native.ideal.phi])
    return float(theta), float(phi)


def nearest_family(actual: PhasedSqrtISwap) -> str:
    """The family of the native gate that Z gates bring closest to `actual`."""
    return min(Native, key=lambda native: math.hypot(*entangling_errors(actual, native))).family


def nearest_branch(actual: PhasedSqrtISwap, native: Native) -> PhasedSqrtISwap:
    """The same matrix, written with the angles that are nearest to those of `native`."""
    angles = (actual.theta, actual.zeta, actual.chi, actual.gamma)
    theta, zeta, chi, gamma = cycle.nearest_angles(angles, native.ideal.theta)
    return PhasedSqrtISwap(theta=theta, zeta=zeta, chi=chi, gamma=gamma, phi=actual.phi)


def with_sign_of(actual: PhasedSqrtISwap, native: Native) -> PhasedSqrtISwap:
    """Carries a sqrt-iSWAP's errors over to the other sign, if `native` has the other sign.

    The two signs are one pulse between Z gates, so they share their errors. A gate counts as
    the other sign only if both its theta and its matrix say so.
    """
    written = math.sin(actual.theta) * native.ideal.theta
    if native.family == "sqrt_iswap" and written < 0 and math.cos(actual.chi) > 0:
        return attrs.evolve(actual, theta=-actual.theta)
    return actual
