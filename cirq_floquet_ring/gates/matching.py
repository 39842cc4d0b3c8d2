"""Which known gate answers for an operation: one rule for transformers and noise models."""

import functools
import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import cirq
import numpy as np

from cirq_floquet_ring.gates import native, pairs
from cirq_floquet_ring.gates.asked import Asked, fsim_tags, identify
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap, as_phased_gate
from cirq_floquet_ring.theory import cycle

# Angles typed with three decimals, as in FSimGate(0.785, 0), still name the gate.
SPELLING_TOLERANCE = 1e-3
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


def best_match(known: Iterable[Asked], asked: Asked) -> Asked | None:
    """The known gate that is the same pulse as `asked`, or None.

    That is the nearest with the same tags whose matrix is within `SPELLING_TOLERANCE`, or else
    the other sign of an untagged sqrt-iSWAP.
    """
    options = [option for option in known if option.tags == asked.tags]
    nearest = min(options, key=lambda option: distance(option.ideal, asked.ideal), default=None)
    if nearest is None or distance(nearest.ideal, asked.ideal) < SPELLING_TOLERANCE:
        return nearest
    return next((option for option in options if is_other_sign(option, asked)), None)


def is_other_sign(known: Asked, asked: Asked) -> bool:
    """Whether these are the two signs of sqrt-iSWAP, which are one pulse between Z gates."""
    signs = {spelled_native(known), spelled_native(asked)}
    both = {native.Native.SQRT_ISWAP, native.Native.SQRT_ISWAP_INV}
    return signs == both and not known.tags and not asked.tags


def spelled_native(asked: Asked) -> native.Native | None:
    """The native gate whose matrix this one spells, whatever its tags."""
    if isinstance(asked, native.Native):
        return asked
    near = (n for n in native.Native if distance(n.ideal, asked.ideal) < SPELLING_TOLERANCE)
    return next(near, None)


@functools.lru_cache(maxsize=4096)
def table_gate(entry: PhasedSqrtISwap, named: Asked | None, asked: Asked) -> PhasedSqrtISwap | None:
    """What a coupler applies for `asked`, given its entry in a table of true gates.

    Args:
        entry: As it acts on the sorted pair. One sign of sqrt-iSWAP stands for both.
        named: The gate that the table describes. With None, the entry describes the nearest
            native gate and any other gate that it resembles more, whatever their tags.
        asked: What the operation asks for.

    Returns:
        The gate on the sorted pair, or None if the entry says nothing about `asked`.
    """
    spelled = spelled_native(asked)
    if named is not None:
        if best_match([named], asked) is None:
            return None
        return native.with_sign_of(entry, spelled) if spelled else entry
    if spelled:
        is_nearest = spelled.family == native.nearest_family(entry)
        return native.with_sign_of(entry, spelled) if is_nearest else None
    return entry if _resembles(entry, asked.ideal) else None


def _resembles(entry: PhasedSqrtISwap, ideal: PhasedSqrtISwap) -> bool:
    """Whether an entry that names no gate is best read as this one, which is not native."""
    theta, *_, phi = angle_errors(entry, ideal)
    if abs(theta) > _PLAUSIBLE_ERRORS[0] or abs(phi) > _PLAUSIBLE_ERRORS[1]:
        return False
    # SYC is no rival: WILLOW's phi varies by chip, and no chip offers both.
    for rival in (native.Native.SQRT_ISWAP_INV, native.Native.CZ):
        if math.hypot(*native.entangling_errors(entry, rival)) < math.hypot(theta, phi) - 1e-9:
            return False
    # Gates that Z gates turn into each other are different requests.
    bare = PhasedSqrtISwap(theta=ideal.theta, phi=ideal.phi)
    is_plain = distance(bare, ideal) < SPELLING_TOLERANCE
    has_same_sign = math.sin(entry.theta) * math.sin(ideal.theta) > 0
    if is_plain and (has_same_sign or abs(math.sin(ideal.theta)) < SMALL_ANGLE):
        return True
    rivals = bare, attrs.evolve(bare, theta=-bare.theta)
    return distance(entry, ideal) < min(distance(entry, r) for r in rivals) + SPELLING_TOLERANCE


def sorted_angles(op: cirq.Operation) -> PhasedSqrtISwap | None:
    """A conserving operation as it acts on its sorted pair. Only its Z phases may be symbols."""
    if not isinstance(op.gate, PhasedSqrtISwap | cirq.PhasedFSimGate):
        gate = identify(op)
        return None if gate is None else gate.ideal
    angles = pairs.oriented(as_phased_gate(op.gate), *op.qubits)
    return None if cirq.is_parameterized((angles.theta, angles.phi)) else angles


class ZFit(NamedTuple):
    """A gate, the angles that Z gates must add to it, and by how much the wanted gate differs."""

    gate: Asked
    theta_error: float
    zeta: cirq.TParamVal
    chi: cirq.TParamVal
    gamma: cirq.TParamVal
    phi_error: float

    @property
    def shortfall(self) -> float:
        """The larger of the two errors that Z gates cannot mend."""
        return max(abs(self.theta_error), abs(self.phi_error))


def nearest_by_z(wanted: PhasedSqrtISwap, options: Iterable[Asked]) -> ZFit | None:
    """The option that Z gates bring nearest to `wanted`. Of equals, the one with its sign."""
    bare = PhasedSqrtISwap(theta=wanted.theta, phi=wanted.phi)

    def fit(gate: Asked) -> ZFit:
        theta, zeta, chi, gamma, phi = angle_errors(bare, gate.ideal)
        return ZFit(gate, theta, wanted.zeta + zeta, wanted.chi + chi, wanted.gamma + gamma, phi)

    def rank(found: ZFit) -> tuple[float, float]:
        size = round(math.hypot(found.theta_error, found.phi_error), 9)
        return size, abs(found.gate.ideal.theta - wanted.theta)

    return min(map(fit, options), key=rank, default=None)


def needs_lowering(gate: Asked) -> bool:
    """Whether it is a native gate between Z gates, in a spelling that Engine refuses."""
    if isinstance(gate, native.Native) or fsim_tags(gate.tags):
        return False
    if isinstance(gate.gate, SERIALIZABLE) and spelled_native(gate):
        return False
    fit = nearest_by_z(gate.ideal, native.Native)
    return fit is not None and fit.shortfall < SPELLING_TOLERANCE


@functools.lru_cache(maxsize=4096)
def angle_errors(actual: PhasedSqrtISwap, ideal: PhasedSqrtISwap) -> tuple[float, ...]:
    """The five angles of `actual` minus those of `ideal`, on the branch where they are least."""
    phases = actual.zeta - ideal.zeta, actual.chi - ideal.chi, actual.gamma - ideal.gamma
    theta, zeta, chi, gamma = cycle.nearest_angles((actual.theta, *phases), ideal.theta)
    errors = theta - ideal.theta, zeta, chi, gamma, actual.phi - ideal.phi
    return tuple(cycle.wrap(errors).tolist())


@functools.lru_cache(maxsize=4096)
def distance(first: PhasedSqrtISwap, second: PhasedSqrtISwap) -> float:
    """The largest difference between elements of the two matrices."""
    return float(np.abs(cirq.unitary(first) - cirq.unitary(second)).max())
