"""Cramer-Rao bounds on the frequencies of a damped signal X + iY."""

import numpy as np
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks
from cirq_floquet_ring.theory import uniform


@_checks.on_numbers
def isolated_line_bound(
    depths: ArrayLike, *, weight: float, damping: float, repetitions: int
) -> float:
    """Returns the standard error of a lone line: 1 / var = M A^2 sum_d d^2 e^{-2 G d}.

    M shots are taken in X, and M in Y, at each depth.
    """
    d, shots = _checks.real_array(depths, "depths"), _shots(repetitions)
    return float((shots * weight**2 * np.sum(d**2 * np.exp(-2 * damping * d))) ** -0.5)


@_checks.on_numbers
def spectrum_bound(
    depths: ArrayLike,
    *,
    energies: ArrayLike,
    weights: ArrayLike,
    damping: float,
    repetitions: int,
    free_offset: bool = False,
) -> np.ndarray:
    """Returns each line's standard error when energies, real weights and one damping are free.

    The signal is e^{-G d} sum_k A_k e^{-i omega_k d}, and each quadrature has variance 1 / M.
    `free_offset` also frees the constant, alike in X and Y, that readout error adds.
    Lines that these depths cannot separate get huge or infinite errors.
    """
    d = _checks.real_array(depths, "depths").reshape(-1, 1)
    amplitudes = _checks.per_item(weights, "weights", np.size(energies))
    lines = _checks.real_array(energies, "energies").ravel()
    waves = np.exp(-(_checks.real_array(damping, "damping") + 1j * lines) * d)
    columns = np.hstack([-1j * d * waves * amplitudes, waves, -d * waves @ amplitudes[:, None]])
    if free_offset:
        columns = np.hstack([columns, np.full(d.shape, 1 + 1j)])
    jacobian = np.vstack([columns.real, columns.imag]) * np.sqrt(_shots(repetitions))
    if jacobian.shape[0] < jacobian.shape[1]:
        return np.full(len(amplitudes), np.inf)
    norms = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-300)
    _, singular, rows = np.linalg.svd(jacobian / norms, full_matrices=False)
    spread = np.linalg.norm(rows / np.maximum(singular, 1e-16)[:, None], axis=0)
    with np.errstate(over="ignore"):
        return (spread / norms)[: len(amplitudes)]


@_checks.on_numbers
def uniform_lines(size: int, *, flux: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Returns the distinct, ascending energies at site 0 of an ideal ring, and their weights."""
    energies = uniform.band(size, flux=flux)
    order = np.argsort(energies)
    weights = np.abs(uniform.bloch_vectors(size, flux=flux)[0, order]) ** 2
    starts = np.flatnonzero(np.diff(energies[order], prepend=-np.inf) > 1e-9)
    return energies[order][starts], np.add.reduceat(weights, starts)


def _shots(repetitions: int) -> np.ndarray:
    shots = _checks.real_array(repetitions, "repetitions")
    if shots.size != 1 or shots < 0:
        raise ValueError(
            f"repetitions must be one number from 0, got {_checks.shown(repetitions)}."
        )
    return shots.reshape(())
