"""First guesses at the lines of a signal."""

import bisect

import numpy as np

from cirq_floquet_ring.estimation.lines import model, moves, tuning
from cirq_floquet_ring.estimation.lines.model import DAMPING, VARIANCE, Lines
from cirq_floquet_ring.estimation.lines.signal import Noise, Signal

# More rows are tried only for a spectrum that fills these.
_PENCIL_ROWS = (128, 320, 700)


def by_matrix_pencil(signal: Signal) -> Lines:
    """The Hankel matrix H[j, k] = signal[start_k + j] has one rank for each line.

    Its columns are the runs of consecutive depths, as long as `longest_window` at the most.

    Its leading left singular vectors U, of shape (rows, lines), satisfy U[1:] = U[:-1] A, and
    the eigenvalues of A are e^{-(damping + i energy)}. Taking the mean from each row of H removes
    the offset.
    """
    values = signal.values.real if signal.is_real else signal.values
    longest = longest_window(signal)
    for rows in sorted({min(rows, longest) for rows in _PENCIL_ROWS}):
        hankel = values[np.arange(rows)[:, None] + _window_starts(signal, rows)]
        hankel -= hankel.mean(axis=1, keepdims=True)
        vectors, singular, _ = np.linalg.svd(np.transpose(np.linalg.qr(hankel.T, mode="r")))
        quadratures = signal.size / len(values)
        edge = np.sqrt(quadratures * signal.variances.mean()) * np.sum(np.sqrt(hankel.shape))
        # The lower quartile of a noise matrix's singular values, by the Marchenko-Pastur law.
        quartile = 1 - 0.8 * (rows / hankel.shape[1]) ** 0.3
        shown = np.quantile(singular, 0.25) / (quartile * edge)
        is_needed = not signal.has_shots or (shown > 3 and rows == _PENCIL_ROWS[0])
        level = max(shown * is_needed, signal.least_level)
        order = int(np.sum(singular > 1.1 * edge * level))
        if order < rows / 3:
            break
    most = moves.capacity(signal) * (2 if signal.is_real else 1)
    basis = vectors[:, : min(max(order, 1), most, rows - 1)]
    poles = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
    poles = poles[(np.abs(poles) > 0.2) & ((poles.imag <= 0) | (not signal.is_real))]
    rates = -np.log(poles)[: moves.capacity(signal)]
    fit = _loose(signal, level, rates).reweighted()
    if not signal.is_ring or len(rates) == moves.capacity(signal):
        return fit
    # A ring's offset cannot stand in for a level at zero, which went with the mean.
    more = _loose(signal, level, np.append(rates, fit.shared[DAMPING])).reweighted()
    return more if more.cost < fit.cost / 2 else fit


def longest_window(signal: Signal) -> int:
    """The greatest length of which there are as many runs of consecutive depths."""
    lengths = range(1, min(len(signal.depths), _PENCIL_ROWS[-1]) + 1)
    return bisect.bisect(lengths, False, key=lambda rows: len(_window_starts(signal, rows)) < rows)


def _window_starts(signal: Signal, length: int) -> np.ndarray:
    spans = signal.depths[length - 1 :] - signal.depths[: len(signal.depths) - length + 1]
    return np.flatnonzero((spans < length - 0.5) & signal.is_on_grid)


def by_greedy_search(signal: Signal, rank: int = 0) -> Lines:
    """Adds the strongest remaining line, past the need, and keeps the best fit on the way.

    Among many lines of like strength, the first few explain too little to earn their price.

    Args:
        signal: At any depths.
        rank: If not 0, the first line is put on the peak that has so many higher ones.
    """
    fit = _loose(signal, signal.least_level, np.zeros(0, dtype=complex)).reweighted()
    best = fit = empty = tuning.with_best_level(fit)
    has_fringes = bool(moves.fringe_spacing(signal))
    if rank:
        energies = moves.peaks(signal, fit.noise.pulls(fit.residuals), 0.0, 0.0)[0]
        rates = 1 / signal.span + 1j * energies[: rank + 1][-1:]
        fit = tuning.with_best_level(_loose(signal, fit.noise.level, rates).reweighted())
    while (
        fit.count < min(moves.capacity(signal), best.count + _patience(best, empty))
        and signal.budget.allows_more()
    ):
        # Lines past the need are most often noise, and deserve little work.
        steps = 12 if fit is best else 3
        trials = [start.refined(0.5, steps=steps) for start in moves.additions(_widened(fit), 0)]
        was_best, fit = fit is best, min(trials, key=lambda trial: trial.cost)
        fit = tuning.with_best_level(fit)
        if has_fringes and (was_best or tuning.merit(fit) < tuning.merit(best)):
            fit = tuning.with_best_level(moves.relocated(fit))
        best = min(best, fit, key=tuning.merit)
        if fit.noise.level < 1.05 * signal.least_level:
            return fit
    return best


def _patience(best: Lines, empty: Lines) -> float:
    """How many lines to try beyond the best: more if each of many could explain too little."""
    signal = best.signal
    if signal.has_shots:
        return 24 if best.noise.level > 1.5 else 2
    is_explained = best.noise.level < empty.noise.level / 3
    return 2 if is_explained or signal.size > 20 * model.penalty(signal) else 12


def _widened(fit: Lines) -> Lines:
    """Loose priors, and Gaussian envelopes once the residuals ask for them."""
    fit = tuning.loosened(fit)
    if not fit.count:
        return fit
    variance, span = fit.shared[VARIANCE], fit.signal.span
    more, error = fit.probe((fit.offset - fit.curve)[None] * fit.signal.depths**2 / 2)
    if not fit.widths.variance and more[0] < 3 * error[0]:
        return fit
    width = 4 / span**2 + 2 * abs(variance) + fit.shared[DAMPING] ** 2
    widths = fit.widths._replace(variance=width, extra_variance=max(variance, 0) / 2)
    return fit.changed(widths=widths).refined(0.5, steps=8)


def _loose(signal: Signal, level: float, rates: np.ndarray) -> Lines:
    """Loosely bound lines, as yet without weight, with these dampings + i energies."""
    dampings = np.maximum(rates.real, -3 / signal.span)
    usual = max(float(np.median(dampings)), 0.0) if len(rates) else 1 / signal.span
    lines, shared = np.zeros((model.ROWS, len(rates))), np.zeros(model.SHARED)
    lines[model.ENERGY], lines[model.EXTRA_DAMPING] = rates.imag, dampings - usual
    shared[DAMPING] = usual
    widths = tuning.loose_widths(signal, 0.5, float(np.mean(np.abs([usual, *dampings]))))
    return Lines(signal, Noise.of(signal, level), widths, lines, shared)
