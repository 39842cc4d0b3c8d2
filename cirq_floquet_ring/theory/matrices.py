"""The Pauli matrices, and small matrices in batches. Every function broadcasts."""

import numpy as np

# I, X, Y and Z.
PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def kron(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns the Kronecker product of the last two axes."""
    blocks = left[..., :, None, :, None] * right[..., None, :, None, :]
    *batch, rows, inner_rows, columns, inner_columns = blocks.shape
    return blocks.reshape(*batch, rows * inner_rows, columns * inner_columns)


def on_both(matrices: np.ndarray) -> np.ndarray:
    """Returns a pair's matrix from one for each qubit, given with shape (..., 2, n, m)."""
    return kron(matrices[..., 0, :, :], matrices[..., 1, :, :])


def dagger(matrices: np.ndarray) -> np.ndarray:
    """Returns the conjugate transpose of the last two axes."""
    return matrices.conj().mT


def phase_gates(phases: np.ndarray) -> np.ndarray:
    """Returns diag(1, e^{ix}) for each phase x, with shape (..., 2, 2)."""
    return np.exp(1j * np.multiply.outer(phases, [0, 1]))[..., None] * np.eye(2)


# The 16 products on two qubits, with the first qubit slowest.
PAULI_PRODUCTS = kron(PAULIS[:, None], PAULIS).reshape(16, 4, 4)
