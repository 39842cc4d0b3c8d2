"""From the components of a fit to the lines that the data resolve, with honest errors."""

from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.lines import model, moves
from cirq_floquet_ring.estimation.lines.model import CHIRP, EXTRA_VARIANCE, VARIANCE, Lines

_RESOLVED_SIGMAS = 5
# Two Gaussians closer than this many standard deviations make a single peak.
_RESOLVED_WIDTHS = 2.0
# Levels of unequal strength pull their line off its center, by this much of variance x duration.
_PULL_PER_VARIANCE = 0.15
# A variance that all lines share is mostly slow noise, which is nearly symmetric.
_SKEWED_SHARE = 0.15


class Resolved(NamedTuple):
    """Ascending lines, in the units of the fit. `SpectrumFit` says what each array means."""

    energies: np.ndarray
    covariance: np.ndarray
    weights: np.ndarray
    dampings: np.ndarray
    widths: np.ndarray
    splitting_limits: np.ndarray


def resolved_lines(fit: Lines, doubts: np.ndarray) -> Resolved:
    """Merges components whose separation the data do not pin down.

    A group with amplitudes A_k and complex energies z_k = omega_k - i g_k is one line at
    Z = sum A_k z_k / sum A_k, with dZ = sum (A_k dz_k + (z_k - Z) dA_k) / sum A_k. A real signal
    has the mirror image of each component too, with half the weight in each.

    Args:
        fit: The components.
        doubts: Further errors, one for each of them.
    """
    signal, count = fit.signal, fit.count
    source = np.flatnonzero(~_is_rounding(fit))
    signs = np.ones(len(source))
    if signal.is_real:
        source, signs = np.tile(source, 2), np.append(signs, -signs)
    middles, sweeps = chirp_ranges(fit)
    energies = signs * (fit.energies + middles * fit.lines[CHIRP])[source]
    weights = fit.weights.real[source] + 1j * signs * fit.weights.imag[source]
    weights /= 1 + signal.is_real
    if signal.is_on_grid:
        turns = np.rint(energies / (2 * np.pi))
        energies = energies - 2 * np.pi * turns
        weights = weights * np.exp(-2j * np.pi * turns * signal.depths[0])
    variances, durations = np.maximum(fit.variances, 0)[source], fit.durations[source]
    spread = fit.covariance[np.ix_(source, source)] * np.outer(signs, signs)
    groups, energies = _groups(energies, spread, variances, durations, signal.is_on_grid)

    exponents = energies - 1j * fit.dampings[source]
    centers, slopes = np.zeros(len(groups), complex), np.zeros((len(groups), model.ROWS, count))
    totals = np.array([weights[group].sum() or 1e-300 for group in groups], dtype=complex)
    widths = np.zeros(len(groups))
    for row, group in enumerate(groups):
        shares, sign = weights[group] / totals[row], signs[group]
        centers[row] = shares @ exponents[group]
        # With weights that cancel, the center could lie anywhere.
        centers.real[row] = np.clip(centers[row].real, *np.sort(energies[group])[[0, -1]])
        by_weight = (
            (exponents[group] - centers[row]) * shares / (fit.weights[source[group]] + 1e-300)
        )
        by_weight = fit.turn * by_weight * np.where(sign < 0, 0, 1 + (sign < 0).any())
        by_energy = sign * shares.real
        columns = [by_energy, by_weight.real, -by_weight.imag, shares.imag, 0 * sign]
        np.add.at(
            slopes[row].T, source[group], np.array([*columns, by_energy * middles[source[group]]]).T
        )
        spreads = variances[group] + (energies[group] - centers[row].real) ** 2
        widths[row] = np.sqrt(np.average(spreads, weights=np.abs(shares) + 1e-300))

    limits, pulls = (values[source] for values in _hidden(fit))
    pulls = np.linalg.norm([pulls, doubts[source], sweeps[source]], axis=0)
    extra = [_group_pull(group, source, pulls, energies, spread) for group in groups]
    hidden = [
        min(np.ptp(energies[group]) + limits[group].min(), 2 * np.pi / durations[group].min())
        for group in groups
    ]
    flat = slopes.reshape(len(groups), model.ROWS * count)
    covariance = flat @ fit.covariance[: -model.SHARED, : -model.SHARED] @ flat.T
    covariance += np.diag(np.square(extra))
    if signal.is_on_grid:
        centers.real = np.where(centers.real < -np.pi, centers.real + 2 * np.pi, centers.real)
    order = np.argsort(centers.real)
    return Resolved(
        centers.real[order],
        covariance[np.ix_(order, order)],
        totals[order],
        -centers.imag[order],
        widths[order],
        np.array(hidden)[order],
    )


def chirp_ranges(fit: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Each line's mean depth, weighted by its power, and the rms change of its energy about it."""
    power = np.abs(fit.waves) ** 2
    middles = power @ fit.signal.depths / power.sum(axis=1)
    return middles, np.abs(fit.lines[CHIRP]) * fit.durations / np.sqrt(12)


def _is_rounding(fit: Lines) -> np.ndarray:
    """Where no noise dithers it, rounding has lines of its own, fainter than its step."""
    signal = fit.signal
    is_undithered = not signal.has_shots and fit.noise.level < signal.rounding / 2
    return np.abs(fit.parts).max(axis=1) < signal.rounding * is_undithered


def _groups(
    energies: np.ndarray,
    covariance: np.ndarray,
    variances: np.ndarray,
    durations: np.ndarray,
    wraps: bool,
) -> tuple[list[list[int]], np.ndarray]:
    """The components of each line, and their energies, unwrapped if a line lies across pi."""

    def is_one(lower: int, upper: int, separation: float) -> bool:
        pair = [lower, upper]
        error = np.sqrt(abs(np.sum(covariance[np.ix_(pair, pair)] * [[1, -1], [-1, 1]])))
        unresolved = min(_RESOLVED_SIGMAS * error, np.pi / durations[pair].max())
        return separation <= max(unresolved, _RESOLVED_WIDTHS * np.sqrt(variances[pair].min()))

    groups: list[list[int]] = []
    for index in np.argsort(energies).tolist():
        if groups and is_one(groups[-1][-1], index, energies[index] - energies[groups[-1][-1]]):
            groups[-1].append(index)
        else:
            groups.append([index])
    if wraps and len(groups) > 1:
        top, bottom = groups[-1][-1], groups[0][0]
        if is_one(top, bottom, energies[bottom] + 2 * np.pi - energies[top]):
            energies = energies.copy()
            energies[groups[-1]] -= 2 * np.pi
            groups[0] += groups.pop()
    return groups, energies


def _hidden(fit: Lines) -> tuple[np.ndarray, np.ndarray]:
    """The splitting that each component could hide, and how far that could pull it."""
    if not fit.count:
        return np.zeros(0), np.zeros(0)
    shared = fit.shared[VARIANCE]
    own, error = moves.hidden_variance(fit)
    limits = 2 * np.sqrt(np.maximum(shared + own, 0) + 2 * error)
    uncertain = model.unflattened(fit.covariance.diagonal())[0][EXTRA_VARIANCE]
    blur = np.sqrt(fit.lines[EXTRA_VARIANCE] ** 2 + uncertain + (_SKEWED_SHARE * shared) ** 2)
    return limits, _PULL_PER_VARIANCE * fit.durations * blur


def _group_pull(
    group: list[int],
    source: np.ndarray,
    pulls: np.ndarray,
    energies: np.ndarray,
    covariance: np.ndarray,
) -> float:
    """The error of a line beyond what its slopes give."""
    pull = pulls[group].max()
    if len(set(source[group])) < len(group):  # Its center is then fixed by symmetry alone.
        return float(np.hypot(pull, np.ptp(energies[group]) / 2 + 1e-12))
    return float(pull)
