"""The links of a ring: from sqrt-iSWAP and Z phases, or from two CZs and pulses."""

import functools
import math

import cirq
import numpy as np

from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap, z_dressing
from cirq_floquet_ring.theory import cycle
from cirq_floquet_ring.theory.matrices import phase_gates
from cirq_floquet_ring.transformers import two_qubit

_SOLUTIONS = 8


def link_phases(
    actual: PhasedSqrtISwap, *, chi: np.ndarray, theta: float | None = None
) -> np.ndarray:
    """Returns Z phases that turn uses of `actual` into a link with each chi and no zeta or gamma.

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
        return np.array([[before], [after]]) + flux_phases(chi)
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


def flux_phases(chi: np.ndarray) -> np.ndarray:
    """Returns the phases on (a, b) before and after a link for each chi: shape (2, chis, 2)."""
    return np.swapaxes(z_dressing(0.0, chi, 0.0), 1, 2)


@functools.lru_cache(maxsize=4096)
def around_two_cz(actual: PhasedSqrtISwap, theta: float) -> np.ndarray:
    """Returns the one-qubit matrices that make a link of two CZs, with shape (3, 2, 2, 2).

    Of many exact solutions it takes the one whose middle pulses are weakest. Their errors become
    errors of the link's angles; those of the outer pulses do not.

    Raises:
        ValueError: Two of these gates cannot reach `theta`.
    """
    if abs(theta) > math.pi / 2:
        raise ValueError(f"two CZs reach at most {math.pi / 2:.4f}, not {theta:.4f}")
    target, gate = cirq.unitary(PhasedSqrtISwap(theta=theta)), cirq.unitary(actual)
    # Z gates after the CZ change nothing but which solution the search finds.
    turns = phase_gates(np.outer(np.arange(_SOLUTIONS), [1, 2**0.5]))
    solutions = two_qubit.solve_all([(target, np.kron(*turn) @ gate) for turn in turns], 2)
    exact = [
        np.array([layers[0], *layers[1:] @ turn])
        for (layers, infidelity), turn in zip(solutions, turns)
        if infidelity < two_qubit.EXACT
    ]
    if not exact:
        raise ValueError(
            f"two CZs with these errors miss a swap angle of {theta:.4f} by an infidelity of "
            f"{min(solution.infidelity for solution in solutions):.1e}"
        )
    return min(exact, key=lambda layers: np.abs(layers[1, :, 1, 0]).sum())
