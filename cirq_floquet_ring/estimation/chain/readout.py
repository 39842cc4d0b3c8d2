"""Readout correction for states with at most one excitation."""

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks
from cirq_floquet_ring.estimation.statistics.goodness import Measured


def outcome_counts(bits: ArrayLike) -> np.ndarray:
    """Sorts (shots, N) bits into N + 2 classes: no 1, a lone 1 on each qubit, and several."""
    ones = np.asarray(_checks.numbers_of(bits, "bits")).astype(bool)
    if ones.ndim != 2:
        raise ValueError(f"bits must have the shape (shots, qubits), got {ones.shape}.")
    excitations = ones.sum(axis=1)
    lone = (ones & (excitations == 1)[:, None]).sum(axis=0)
    return np.concatenate([[np.sum(excitations == 0)], lone, [np.sum(excitations > 1)]])


@_checks.on_numbers
def correct_readout(references: ArrayLike, counts: ArrayLike) -> Measured:
    """Returns the populations v >= 0, summing to 1, that minimize |A v - y|^2.

    Nothing is assumed about how errors on different qubits are related.

    Args:
        references: Counts with shape (states, outcomes), from preparing each state. Their
            frequencies are the columns of A.
        counts: The counts to correct, over the same outcomes. Their frequencies are y.

    Returns:
        The population of each state. The errors include the shot noise of the references.
        They are those of the fit without v >= 0, which pushes true zeros up by less.

    Raises:
        ValueError: The references do not tell the states apart.
    """
    table, observed = np.asarray(references, dtype=float), np.asarray(counts, dtype=float)
    if table.ndim != 2 or observed.shape != table.shape[1:]:
        raise ValueError(f"Counts of shape {observed.shape} do not match references {table.shape}.")
    rows = np.vstack([observed, table])
    shots = rows.sum(axis=1)
    if not ((rows >= 0).all() and (shots > 0).all()):
        raise ValueError("Counts cannot be negative, and every preparation needs shots.")
    y, matrix = observed / shots[0], table.T / shots[1:]
    if np.linalg.matrix_rank(matrix) < len(table):
        raise ValueError("Two preparations read alike, so readout cannot be corrected.")
    # On the simplex A v - y = (A - y) v. That is homogeneous, so one row can fix the scale.
    system = np.vstack([matrix - y[:, None], np.ones(len(table))])
    scaled = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0]
    populations = scaled / scaled.sum()

    centering = np.eye(len(table)) - 1 / len(table)
    response = np.linalg.pinv(matrix @ centering, rtol=1e-12)
    # Half a count keeps outcomes that were never seen from claiming no error.
    chances = (rows + 0.5) / (shots + 0.5 * rows.shape[1])[:, None]
    variances = chances @ (response**2).T - (chances @ response.T) ** 2
    return Measured(populations, np.sqrt(np.append(1, populations) ** 2 / shots @ variances))
