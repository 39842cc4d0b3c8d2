"""How gates are related: as signs of one pulse, as near misses, or through Z gates."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import cirq

from cirq_floquet_ring.gates import pairs
from cirq_floquet_ring.gates.native import Native, with_sign_of
from cirq_floquet_ring.gates.phased_sqrt_iswap import (
    SPELLING_TOLERANCE,
    PhasedSqrtISwap,
    angles_of,
    as_phased_gate,
    distance,
)
from cirq_floquet_ring.gates.requested_gate import RequestedGate, fsim_tags, identify, same_pulse
from cirq_floquet_ring.theory import cycle

# The errors in theta and phi that a working coupler can have; Sycamore's reach 0.15 and 0.27.
_PLAUSIBLE_ERRORS = 0.2, 0.5
# A swap below this is a leftover, and no part of what the gate is for.
SMALL_ANGLE = 0.1
# The conserving gates that Engine's serializer knows. SYC and WILLOW are FSimGates.
SERIALIZABLE = cirq.FSimGate, cirq.ISwapPowGate, cirq.CZPowGate
LOWER_FIRST = (
    "Engine takes it only as a native gate between Z gates: apply lower_to_native first, and "
    "calibrate and compensate that circuit"
)


def best_match(known: Iterable[RequestedGate], asked: RequestedGate) -> RequestedGate | None:
    """Returns the known gate that is the same pulse as `asked`, or None.

    That is the nearest with the same tags whose matrix is within `SPELLING_TOLERANCE`, or else
    the other sign of an untagged sqrt-iSWAP.
    """
    options = list(known)
    other_signs = (option for option in options if is_other_sign(option, asked))
    return same_pulse(options, asked) or next(other_signs, None)


def is_other_sign(known: RequestedGate, asked: RequestedGate) -> bool:
    """Returns whether these are the two signs of sqrt-iSWAP, one pulse between Z gates."""
    signs = {same_pulse(Native, known), same_pulse(Native, asked)}
    return signs == {Native.SQRT_ISWAP, Native.SQRT_ISWAP_INV}


def spelled_native(asked: RequestedGate) -> Native | None:
    """Returns the native gate whose matrix this one spells, whatever its tags."""
    return asked if isinstance(asked, Native) else same_pulse(Native, attrs.evolve(asked, tags=()))


def commutes_with_z(gate: RequestedGate) -> bool:
    """Returns whether the gate is diagonal, as CZ and its powers are."""
    return abs(math.sin(gate.ideal.theta)) < SPELLING_TOLERANCE


@functools.lru_cache(maxsize=4096)
def nearest_native(actual: PhasedSqrtISwap) -> Native:
    """Returns the native gate that Z gates bring closest to `actual`, with its sign."""
    family = min(Native, key=lambda option: _entangling_error(actual, option.ideal)).family
    signs = (option for option in Native if option.family == family)
    return next(sign for sign in signs if with_sign_of(actual, sign) is actual)


def _entangling_error(actual: PhasedSqrtISwap, ideal: PhasedSqrtISwap) -> float:
    theta, *_, phi = angle_errors(actual, ideal)
    return math.hypot(theta, phi)


def resembles(entry: PhasedSqrtISwap, asked: RequestedGate) -> bool:
    """Returns whether a true gate without a name is best read as `asked`, whatever its tags."""
    if spelled := spelled_native(asked):
        return spelled.family == nearest_native(entry).family
    ideal = asked.ideal
    theta, *_, phi = angle_errors(entry, ideal)
    if abs(theta) > _PLAUSIBLE_ERRORS[0] or abs(phi) > _PLAUSIBLE_ERRORS[1]:
        return False
    # SYC is no candidate: WILLOW's phi varies by chip, and no chip offers both.
    for candidate in (Native.SQRT_ISWAP_INV, Native.CZ):
        if _entangling_error(entry, candidate.ideal) < math.hypot(theta, phi) - 1e-9:
            return False
    # Gates that Z gates turn into each other are different requests.
    bare = PhasedSqrtISwap(theta=ideal.theta, phi=ideal.phi)
    is_plain = distance(bare, ideal) < SPELLING_TOLERANCE
    has_same_sign = math.sin(entry.theta) * math.sin(ideal.theta) > 0
    if is_plain and (has_same_sign or abs(math.sin(ideal.theta)) < SMALL_ANGLE):
        return True
    candidates = bare, attrs.evolve(bare, theta=-bare.theta)
    return distance(entry, ideal) < min(distance(entry, r) for r in candidates) + SPELLING_TOLERANCE


def sorted_angles(op: cirq.Operation) -> PhasedSqrtISwap | None:
    """Returns a conserving operation as it acts on its sorted pair. Z phases may be symbols."""
    if not isinstance(op.gate, PhasedSqrtISwap | cirq.PhasedFSimGate):
        gate = identify(op)
        return None if gate is None else gate.ideal
    angles = pairs.oriented(as_phased_gate(op.gate), *op.qubits)
    return None if cirq.is_parameterized((angles.theta, angles.phi)) else angles


class ZFit(NamedTuple):
    """A gate, the angles that Z gates must add to it, and by how much the wanted gate differs."""

    gate: RequestedGate
    theta_error: float
    zeta: cirq.TParamVal
    chi: cirq.TParamVal
    gamma: cirq.TParamVal
    phi_error: float

    @property
    def shortfall(self) -> float:
        """The larger of the two errors that Z gates cannot mend."""
        return max(abs(self.theta_error), abs(self.phi_error))


def nearest_by_z(wanted: PhasedSqrtISwap, options: Iterable[RequestedGate]) -> ZFit | None:
    """Returns the option that Z gates bring nearest to `wanted`; of equals, that with its sign."""
    bare = PhasedSqrtISwap(theta=wanted.theta, phi=wanted.phi)

    def fit(gate: RequestedGate) -> ZFit:
        theta, zeta, chi, gamma, phi = angle_errors(bare, gate.ideal)
        return ZFit(gate, theta, wanted.zeta + zeta, wanted.chi + chi, wanted.gamma + gamma, phi)

    def rank(found: ZFit) -> tuple[float, float]:
        size = round(math.hypot(found.theta_error, found.phi_error), 9)
        return size, abs(found.gate.ideal.theta - wanted.theta)

    return min(map(fit, options), key=rank, default=None)


def needs_lowering(gate: RequestedGate) -> bool:
    """Returns whether a gate is a native one between Z gates, in a spelling that Engine refuses."""
    if isinstance(gate, Native) or fsim_tags(gate.tags):
        return False
    if isinstance(gate.gate, SERIALIZABLE) and spelled_native(gate):
        return False
    fit = nearest_by_z(gate.ideal, Native)
    return fit is not None and fit.shortfall < SPELLING_TOLERANCE


@functools.lru_cache(maxsize=4096)
def angle_errors(actual: PhasedSqrtISwap, ideal: PhasedSqrtISwap) -> tuple[float, ...]:
    """Returns the angles of `actual` minus those of `ideal`, on the branch where they are least."""
    wanted = angles_of(ideal)
    return tuple((cycle.nearest_branch(angles_of(actual), wanted) - wanted).tolist())
