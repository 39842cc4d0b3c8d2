"""What a calibration leaves uncertain about a ring, as generators of errors of its links."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import cirq
import numpy as np

from cirq_floquet_ring.estimation.ring.budget import LinkErrors
from cirq_floquet_ring.estimation.ring.flux import Deviations
from cirq_floquet_ring.estimation.statistics import propagation
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap, angles_of
from cirq_floquet_ring.theory import cycle
from cirq_floquet_ring.transformers import synthesis
from cirq_floquet_ring.transformers.known_gates import KnownGate

_EXCITATIONS = np.array([np.diag([0, 0, 1, 1]), np.diag([0, 1, 0, 1])])
# The pulses are corrected for the mean deviation of theta, but for about this share.
_UNCORRECTED = 0.1
# The generators of a mean theta, a mean potential, one link's theta and one site's potential.
_DEVIATIONS = np.array([[[0, 1], [1, 0]], np.eye(2) / 2, [[0, 1], [1, 0]], [[1, 0], [0, 0]]])
_SWAPS = np.pad([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]]], ((0, 0), (1, 1), (1, 1)))


class RingTest(NamedTuple):
    """What running the whole ring showed, beyond the calibration of its links."""

    flux: float = 0.0
    flux_stderr: float = 0.0
    deviations: Deviations = Deviations()


@runtime_checkable
class HasRingTest(Protocol):
    """A calibration that has also run its ring."""

    def ring_test(self) -> RingTest: ...


def link_errors(
    links: Sequence[KnownGate], swap_angles: Sequence[float] | None, test: RingTest | None
) -> LinkErrors:
    """Carries each gate's errors through the circuit of its link.

    Args:
        links: From `hopping.known_links`.
        swap_angles: As the links are built.
        test: If the calibration has one.
    """
    generators = _all_generators(links, swap_angles)
    angles, excitations = generators[:, :-2], generators[:, -2:]
    native = angles if swap_angles is None else _all_generators(links, None)[:, :-2]
    # No pair measures the pulses that links from CZ need. The ring shows how far off they are.
    found = test.deviations if test and links[0].asked is Native.CZ else Deviations()
    left = found.theta * (_UNCORRECTED if synthesis.over_rotation(links, found.theta) else 1)
    sizes = [
        math.hypot(found.theta_stderr, left),
        math.hypot(found.potential_stderr, found.potential, left),
        found.theta_scatter,
        found.potential_scatter,
    ]
    seen = np.reshape(sizes, (4, 1, 1)) * _DEVIATIONS
    # With B -> (1 - iH) B, chi changes by Im(dB_10 / B_10 - dB_01 / B_01) / 2.
    block = cycle.gate_block(np.pi / 4)
    relative = -1j * native @ block / block
    return LinkErrors(
        angles=np.hstack([angles, np.broadcast_to(seen[2:], (len(links), 2, 2, 2))]),
        flux=np.pad((relative[..., 1, 0] - relative[..., 0, 1]).imag / 2, [(0, 0), (0, 2)]),
        flux_stderr=test.flux_stderr if test else None,
        shared=np.array([[*seen[:2], _resonance(link)] for link in links]),
        detuning=excitations * np.array([link.detuning for link in links])[..., None, None],
        wander=excitations * np.array([link.wander for link in links])[..., None, None],
    )


def _resonance(link: KnownGate) -> np.ndarray:
    """A swap that slips drives the ring, and splits a line if it slips at one of its frequencies.

    The four CZs that touch a qubit in each cycle then move a level by up to four times the swap.
    This potential on each link makes that two standard errors.
    """
    return (0.0 if link.swap_stands_still else _ignored_swap(link)) * np.eye(2)


def _ignored_swap(link: KnownGate) -> float:
    """The part of the gate's swap angle that its link was not built for."""
    return abs(link.actual.theta - synthesis.relied_on(link).theta)


def _all_generators(links: Sequence[KnownGate], swap_angles: Sequence[float] | None) -> np.ndarray:
    """Shape (links, 9, 2, 2). Links of a ring without calibration are all worked out once."""
    found: dict[object, np.ndarray] = {}
    keys = []
    for index, link in enumerate(links):
        theta = swap_angles[index] if swap_angles else None
        what = link.pair if any(link.stderr) else (link.actual, link.swap_stands_still)
        keys.append(key := (what, theta))
        if key not in found:
            found[key] = _generators(link, theta)
    return np.array([found[key] for key in keys])


def _generators(link: KnownGate, theta: float | None) -> np.ndarray:
    """An error e^{-iO} after each gate acts as H = sum of R O R^dagger, R being the link's rest.

    The nine O are one standard error along five independent directions of the angles, two
    halves of a swap that the link was not built for, and each qubit's excitation.
    """
    gate = synthesis.relied_on(link)
    ignored = _ignored_swap(link) / 2**0.5 * _SWAPS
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
    jet = propagation.jet(cycle.gate_matrix, angles_of(gate))
    deviations = (directions * np.sqrt(np.maximum(variances, 0))).T
    return 1j * np.tensordot(deviations, jet[1:], 1) @ jet[0].conj().T
