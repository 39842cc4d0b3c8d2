"""What a calibration leaves uncertain about a ring, as generators of errors of its links."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import cirq
import numpy as np

from cirq_floquet_ring.estimation.ring.budget import LinkErrors
from cirq_floquet_ring.gates.phased_sqrt_iswap import ANGLE_NAMES, PhasedSqrtISwap
from cirq_floquet_ring.theory import cycle
from cirq_floquet_ring.transformers import synthesis
from cirq_floquet_ring.transformers.known_gates import KnownGate

_STEP = 1e-6
_EXCITATIONS = np.array([np.diag([0, 0, 1, 1]), np.diag([0, 1, 0, 1])])
_SWAPS = np.pad([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]], ((0, 0), (1, 1), (1, 1)))


@runtime_checkable
class KnowsFlux(Protocol):
    """A calibration that has measured the flux of its ring."""

    @property
    def residual_flux(self) -> float: ...

    @property
    def residual_flux_stderr(self) -> float: ...


def link_errors(
    links: Sequence[KnownGate],
    swap_angles: Sequence[float] | None,
    flux_stderr: float | None = None,
) -> LinkErrors:
    """Carries each gate's errors through the circuit of its link.

    Args:
        links: From `hopping.known_links`.
        swap_angles: As the links are built.
        flux_stderr: That of the ring's own measurement of its flux, if there was one.
    """
    generators = _all_generators(links, swap_angles)
    angles, excitations = generators[:, :-2], generators[:, -2:]
    native = angles if swap_angles is None else _all_generators(links, None)[:, :-2]
    # With B -> (1 - iH) B, chi changes by Im(dB_10 / B_10 - dB_01 / B_01) / 2.
    block = cycle.gate_block(np.pi / 4)
    relative = -1j * native @ block / block
    return LinkErrors(
        angles=angles,
        flux=(relative[..., 1, 0] - relative[..., 0, 1]).imag / 2,
        flux_stderr=flux_stderr,
        detuning=excitations * np.array([link.detuning for link in links])[..., None, None],
        wander=excitations * np.array([link.wander for link in links])[..., None, None],
    )


def _all_generators(links: Sequence[KnownGate], swap_angles: Sequence[float] | None) -> np.ndarray:
    """Shape (links, 9, 2, 2). Links of a ring without calibration are all worked out once."""
    found: dict[object, np.ndarray] = {}
    keys = []
    for index, link in enumerate(links):
        theta = swap_angles[index] if swap_angles else None
        keys.append(key := (link.pair if any(link.stderr) else link.actual, theta))
        if key not in found:
            found[key] = _generators(link, theta)
    return np.array([found[key] for key in keys])


def _generators(link: KnownGate, theta: float | None) -> np.ndarray:
    """An error e^{-iO} after each gate acts as H = sum of R O R^dagger, R being the link's rest.

    The nine O are one standard error along five independent directions of the angles, two
    halves of a swap that the link was not built for, and each qubit's excitation.
    """
    gate = synthesis.relied_on(link)
    ignored = abs(link.actual.theta - gate.theta) / 2**0.5 * _SWAPS
    operators = np.concatenate([_angle_operators(link, gate), ignored, _EXCITATIONS])
    rest, total = np.eye(4), np.zeros((9, 4, 4), dtype=complex)
    for a, b in synthesis.link_matrices(link, theta)[:0:-1]:
        rest = rest @ np.kron(a, b)
        total += rest @ operators @ rest.conj().T
        rest = rest @ cirq.unitary(gate)
    return total[:, 2:0:-1, 2:0:-1] - total[:, :1, :1] * np.eye(2)


def _angle_operators(link: KnownGate, gate: PhasedSqrtISwap) -> np.ndarray:
    """O = i dG G^dagger, with shape (5, 4, 4)."""
    covariance = link.covariance
    if covariance is None:
        covariance = np.diag(np.nan_to_num(link.stderr, posinf=0) ** 2)
    variances, directions = np.linalg.eigh(covariance)
    angles = np.array([getattr(gate, name) for name in ANGLE_NAMES])
    moved = [
        cirq.unitary(PhasedSqrtISwap(**dict(zip(ANGLE_NAMES, angles + _STEP * direction))))
        for direction in directions.T
    ]
    slopes = 1j * (moved @ cirq.unitary(gate).conj().T - np.eye(4)) / _STEP
    return np.sqrt(np.maximum(variances, 0))[:, None, None] * slopes
