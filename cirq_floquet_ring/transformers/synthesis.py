"""The links of a ring: from sqrt-iSWAP and Z phases, or from two CZs and pulses."""

import functools
import math

import cirq
import numpy as np

from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap, z_dressing
from cirq_floquet_ring.theory import cycle
from cirq_floquet_ring.transformers import two_qubit
from cirq_floquet_ring.transformers.known_gates import KnownGate


def link_phases(
    actual: PhasedSqrtISwap, *, chi: np.ndarray, theta: float | None = None
) -> np.ndarray:
    """Z phases that turn uses of `actual` into a link with each given chi and no zeta or gamma.

    Without `theta`, the link is one gate and keeps the swap angle it has. With `theta`, it is
    two: B R B, where B is the compensated gate and R = rz(a) x rz(-a), has
    sin(theta) = sin(2 theta_B) cos(a). That is exact for one excitation only; two excitations
    pick up phi twice. An error in the gate's chi passes through unchanged.

    Returns:
        The phases on (a, b) before, between and after the gates: shape (gates + 1, chis, 2).

    Raises:
        ValueError: Two of these gates cannot reach `theta`.
    """
    before, after = np.array(z_dressing(-actual.zeta, -actual.chi, -actual.gamma))
    if theta is None:
        first, last = np.swapaxes(z_dressing(0.0, chi, 0.0), 1, 2)
        return np.array([before + first, after + last])
    reach = abs(math.sin(2 * actual.theta))
    if abs(theta) > math.pi / 2 or abs(math.sin(theta)) > reach + 1e-12:
        raise ValueError(
            f"two gates with a swap angle of {actual.theta:.4f} reach at most "
            f"{math.asin(reach):.4f}, not {theta:.4f}"
        )
    angle = math.acos(np.clip(math.sin(theta) / math.sin(2 * actual.theta), -1, 1))
    between = np.array([angle, -angle])
    block = cycle.gate_block(actual.theta)
    zeta = np.angle(((block * np.exp(1j * between)) @ block)[0, 0])
    first, last = np.swapaxes(z_dressing(-zeta, chi, 0.0), 1, 2)
    return np.array(np.broadcast_arrays(before + first, after + between + before, after + last))


def link_matrices(link: KnownGate, theta: float | None) -> np.ndarray:
    """The one-qubit matrices that turn uses of a coupler's gate into a link without flux.

    Without `theta`, sqrt-iSWAP keeps its swap angle, and CZ makes a link of pi / 4.

    Returns:
        Those on (a, b) before, between and after the gates: shape (gates + 1, 2, 2, 2).

    Raises:
        ValueError: Two of these gates cannot reach `theta`.
    """
    if link.asked is Native.CZ:
        return _around_two_cz(relied_on(link), math.pi / 4 if theta is None else theta)
    return phase_matrices(link_phases(link.actual, chi=np.zeros(1), theta=theta)[:, 0])


def relied_on(link: KnownGate) -> PhasedSqrtISwap:
    """The gate that a link is built for: without CZ's leftover swap if its phase is not known."""
    return link.dependable_gate()[0] if link.asked is Native.CZ else link.actual


def phase_matrices(phases: np.ndarray) -> np.ndarray:
    """diag(1, e^{ix}) for each phase x, with shape (..., 2, 2)."""
    return np.exp(1j * np.multiply.outer(phases, [0, 1]))[..., None] * np.eye(2)


@functools.lru_cache(maxsize=4096)
def _around_two_cz(actual: PhasedSqrtISwap, theta: float) -> np.ndarray:
    if abs(theta) > math.pi / 2:
        raise ValueError(f"two CZs reach at most {math.pi / 2:.4f}, not {theta:.4f}")
    target = cirq.unitary(PhasedSqrtISwap(theta=theta))
    solution = two_qubit.solve(target, cirq.unitary(actual), 2)
    if solution.infidelity > two_qubit.EXACT:
        raise ValueError(
            f"two CZs with these errors miss a swap angle of {theta:.4f} by an infidelity of "
            f"{solution.infidelity:.1e}"
        )
    return solution.layers
