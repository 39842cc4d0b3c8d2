"""Any one-excitation gate from fixed sqrt-iSWAP gates and Z phases."""

import math

import numpy as np

from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap, z_dressing
from cirq_floquet_ring.theory import cycle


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
