"""First guesses at the lines of a signal."""

import numpy as np
import scipy.linalg

from cirq_floquet_ring.estimation.lines import model as line_model
from cirq_floquet_ring.estimation.lines import moves as line_moves
from cirq_floquet_ring.estimation.lines.model import DAMPING, Lines, Signal, Widths

_MAX_PENCIL_ROWS = 700


def by_matrix_pencil(signal: Signal, noise_is_known: bool) -> Lines:
    """The matrix pencil: the signal's Hankel matrix has one singular value for each line."""
    values = signal.complex_values
    rows = min(len(values) // 2 + 1, _MAX_PENCIL_ROWS)
    hankel = scipy.linalg.hankel(values[:rows], values[rows - 1 :])
    vectors, singular, _ = np.linalg.svd(hankel, full_matrices=False)
    noise_edge = np.sqrt(2) * np.sum(np.sqrt(hankel.shape))
    if not noise_is_known:
        # The lower quartile of a noise matrix's singular values is a fifth of the largest.
        noise = max(5 * np.quantile(singular, 0.25) / noise_edge, line_moves.LEAST_NOISE)
        signal = signal._replace(noise=np.full(len(signal.noise), noise))
    order = int(np.sum(singular > 1.1 * noise_edge * np.sqrt(np.mean(signal.noise**2))))
    basis = vectors[:, : min(max(order, 1), line_moves.capacity(signal) + 1, rows - 1)]
    poles = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0])
    poles = poles[np.abs(poles) > 0.2]
    exponents = -np.log(poles[np.argsort(-np.abs(poles - 1))]) / signal.stride
    exponents = exponents[: line_moves.capacity(signal)]
    return _with_linear_weights(signal, exponents.imag, exponents.real).refined()


def by_greedy_search(signal: Signal, noise_is_known: bool) -> Lines:
    """For uneven depths: add the strongest remaining line, past the need, and keep the best."""
    if not noise_is_known:
        signal = signal._replace(noise=np.full(len(signal.noise), 1e-3))
    least_noise = line_moves.noise_floor(signal, noise_is_known)
    best = fit = _with_linear_weights(signal, np.zeros(0), np.zeros(0))

    while fit.count < min(line_moves.capacity(signal), 2 * best.count + 20):
        fit = min((trial.refined() for trial in line_moves.additions(fit, 0)), key=lambda t: t.cost)
        fit = line_moves.relocated(fit)
        skew = line_moves.skew_width(signal, fit.shared[DAMPING])
        fit = fit.changed(widths=fit.widths._replace(skew=skew))
        best = min(best, fit, key=lambda option: line_moves.merit(option, least_noise))
        if fit.chi_square < (1.2 * fit.freedom if noise_is_known else 1e-9):
            return fit
    return best


def _with_linear_weights(signal: Signal, energies: np.ndarray, dampings: np.ndarray) -> Lines:
    """Loosely constrained lines at these energies."""
    damping = max(float(np.median(dampings)), 0.0) if len(dampings) else 1 / signal.span
    widths = Widths(
        0.3, damping / 2 + 0.1 / signal.span, skew=line_moves.skew_width(signal, damping)
    )
    columns = line_model.waves(signal.depths, energies, np.clip(dampings, 0, 3 * damping))
    design = np.vstack([columns, np.full(len(signal.depths), 1 + 1j)]).T
    solution = np.linalg.lstsq(design, signal.complex_values, rcond=1e-4)[0]
    weights, extra = solution[:-1], np.clip(dampings, 0, 3 * damping) - damping
    lines = np.array([energies, weights.real, weights.imag, extra, 0 * extra])
    return Lines(signal, widths, lines, np.array([damping, 0, solution[-1].real, 0]))
