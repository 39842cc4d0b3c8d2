"""Gates, pulses and noise on two qubits, as real matrices on Pauli expectation values.

A qubit's state is (1, x, y, z). A pair's is the 16 products, with qubit a slowest. Every function
broadcasts over leading axes.
"""

import functools

import numpy as np
import scipy.special

from cirq_floquet_ring.theory import cycle
from cirq_floquet_ring.theory.matrices import PAULI_PRODUCTS, kron

OPPOSITE = np.array([1.0, -1.0])
_TO_PAULI = PAULI_PRODUCTS.reshape(16, 16).conj() / 2
# The generators of rotations about x, y and z.
_TURNS = np.zeros((3, 4, 4))
_TURNS[[0, 1, 2], [3, 1, 2], [2, 3, 1]], _TURNS[[0, 1, 2], [2, 3, 1], [3, 1, 2]] = 1, -1
# d/dx of diag(1, e^{ix}) on qubit a and on qubit b, with shape (2, 16, 16).
Z_GENERATORS = np.array([np.kron(_TURNS[2], np.eye(4)), np.kron(np.eye(4), _TURNS[2])])
# d/dx of diag(1, 1, 1, e^{-ix}).
_BOTH_EXCITED = np.diag([0, 0, 0, 1])
_COMMUTATOR = np.kron(_BOTH_EXCITED, np.eye(4)) - np.kron(np.eye(4), _BOTH_EXCITED)
ZZ_GENERATOR = (_TO_PAULI @ (-1j * _COMMUTATOR) @ _TO_PAULI.conj().T).real
_ORDERS, _AXES = np.linalg.eigh(-np.linalg.matrix_power(Z_GENERATORS.sum(axis=0), 2))
# The projectors on coherences between states that differ by 0, 1 and 2 excitations.
COHERENCE_ORDERS = np.array([(_AXES * (abs(_ORDERS - m * m) < 0.5)) @ _AXES.T for m in range(3)])

# A Gaussian average is right to this, for any signal of size 1.
_QUADRATURE_ERROR = 2e-5
_MOST_NODES = 121


def gate(angles: np.ndarray) -> np.ndarray:
    """Returns the maps rho -> U rho U^dag with shape (count, 16, 16), from (count, 5) angles."""
    unitary = cycle.gate_matrix(angles)
    return (_TO_PAULI @ kron(unitary, unitary.conj()) @ _TO_PAULI.conj().T).real


def rotation(vector: np.ndarray) -> np.ndarray:
    """Returns the rotation by |v| about each v (..., 3), 1 + sinc K + cosc K^2, as (..., 4, 4)."""
    generator = np.tensordot(vector, _TURNS, 1)
    turns = np.linalg.norm(vector, axis=-1)[..., None, None] / np.pi
    return (
        np.eye(4) + np.sinc(turns) * generator + np.sinc(turns / 2) ** 2 / 2 * generator @ generator
    )


def z_rotations(phases: np.ndarray) -> np.ndarray:
    """Returns diag(1, e^{i phase}) on one qubit for each phase, with shape (..., 4, 4)."""
    single = np.zeros((*phases.shape, 4, 4))
    single[..., 0, 0] = single[..., 3, 3] = 1
    single[..., 1, 1] = single[..., 2, 2] = np.cos(phases)
    single[..., 2, 1] = np.sin(phases)
    single[..., 1, 2] = -single[..., 2, 1]
    return single


def zz_rotation(angle: np.ndarray, generator: np.ndarray = ZZ_GENERATOR) -> np.ndarray:
    """Returns exp(angle generator) with shape (..., 16, 16).

    It is exact for `ZZ_GENERATOR`, and else right to second order.
    """
    angle = angle[..., None, None]
    return np.eye(16) + np.sin(angle) * generator + (1 - np.cos(angle)) * (generator @ generator)


def relaxation(decay: np.ndarray, heating: np.ndarray, dephasing: np.ndarray) -> np.ndarray:
    """Returns the noise of one qubit, with shape (..., 4, 4).

    z relaxes by r = e^{-decay - heating}, and x and y by sqrt(r) e^{-dephasing}.
    """
    total = decay + heating
    matrix = np.zeros((*total.shape, 4, 4))
    matrix[..., 0, 0], matrix[..., 3, 3] = 1, np.exp(-total)
    matrix[..., 1, 1] = matrix[..., 2, 2] = np.exp(-total / 2 - dephasing)
    matrix[..., 3, 0] = (decay - heating) * scipy.special.exprel(-total)
    return matrix


def gaussian_nodes(reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns points and weights that average e^{ikx} over a unit Gaussian, for k up to `reach`.

    Gauss-Hermite with n points errs by k^{2n} n! / (2n)!, and so needs n ~ k^2. Beyond a dozen,
    an even grid is cheaper: with the step h, its first false revival is at k = 2 pi / h.
    """
    for count in range(2, 13):
        if reach ** (2 * count) / scipy.special.poch(count + 1, count) < _QUADRATURE_ERROR:
            return _hermite(count)
    margin = np.sqrt(-2 * np.log(_QUADRATURE_ERROR))
    half = min(int(0.9 * margin * (reach + margin) / (2 * np.pi)) + 1, _MOST_NODES // 2)
    points = np.linspace(-0.9 * margin, 0.9 * margin, 2 * half + 1)
    weights = np.exp(-(points**2) / 2)
    return points, weights / weights.sum()


@functools.cache
def _hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    points, weights = scipy.special.roots_hermitenorm(count)
    return points, weights / weights.sum()
