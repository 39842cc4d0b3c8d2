"""From the components of a fit to the lines that the data resolve, with honest errors."""

from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.lines import clusters, model, moves, tuning
from cirq_floquet_ring.estimation.lines.model import CHIRP, EXTRA_VARIANCE, VARIANCE, Lines

_RESOLVED_SIGMAS = 5
# Slow noise splits a doublet into two humps, up to two standard deviations of a single level apart.
_RESOLVED_WIDTHS = 2.3
# A variance v that all lines share is mostly slow noise, with a third cumulant of this x v^1.5.
_SHARED_SKEWNESS = 0.15
# A line's own may come from a faint level this far away, times the line's duration. The third
# cumulant is then v x that distance.
_HIDDEN_DISTANCE = 2.0


class Resolved(NamedTuple):
    """Ascending lines, in the units of the fit. `SpectrumFit` says what each array means.

    The baseline is the offset, with the mean of any drift.
    """

    energies: np.ndarray
    covariance: np.ndarray
    weights: np.ndarray
    dampings: np.ndarray
    widths: np.ndarray
    splitting_limits: np.ndarray
    baseline: complex


class _Components(NamedTuple):
    """The fit's components, and for a real signal their mirror images, as arrays of one shape.

    Attributes:
        source: The index of each in the fit.
        signs: -1 for a mirror image.
        energies: Within +-pi if the depths lie on a grid.
        weights: Halved between a component and its image.
    """

    source: np.ndarray
    signs: np.ndarray
    energies: np.ndarray
    weights: np.ndarray


def resolved_lines(fit: Lines, doubts: np.ndarray) -> Resolved:
    """Merges components whose separation the data do not pin down.

    Args:
        fit: The components.
        doubts: Further errors, one for each of them.
    """
    slow = _doubts_from_phase(fit) if fit.signal.is_ring else _doubts_from_offset(fit)
    fit, doubts = _with_chirps_joined(fit, np.hypot(doubts, slow))
    groups, components = _groups(fit, _components(fit))
    source, _, energies, weights = components
    centers, slopes = np.zeros(len(groups), complex), np.zeros((len(groups), len(fit.vector)))
    for row, group in enumerate(groups):
        centers[row], slopes[row] = _center(fit, _Components(*(a[group] for a in components)))
    if fit.signal.is_on_grid:
        centers[centers.real < -np.pi] += 2 * np.pi
    limits, variances = _splitting_limits(fit)[source], _seen_variances(fit)[source]
    doubts = np.hypot(doubts, chirp_ranges(fit)[1])[source]

    def describe(group: list[int]) -> tuple[float, float, float]:
        extent, shares = np.ptp(energies[group]), np.abs(weights[group]) + 1e-300
        spreads = (energies[group] - np.average(energies[group], weights=shares)) ** 2
        # A line that holds its own mirror image is centered by symmetry, not by the data.
        is_own_image = len(set(source[group])) < len(group)
        hidden = min(extent + limits[group].min(), 2 * np.pi / fit.durations[source[group]].min())
        return (
            np.hypot(doubts[group].max(), is_own_image * hidden / 2),
            np.sqrt(np.average(variances[group] + spreads, weights=shares)),
            hidden,
        )

    order = np.argsort(centers.real)
    errors, widths, hidden = np.reshape([describe(groups[row]) for row in order], (-1, 3)).T
    return Resolved(
        energies=centers.real[order],
        covariance=slopes[order] @ _skewed_covariance(fit) @ slopes[order].T + np.diag(errors**2),
        weights=np.array([weights[groups[row]].sum() for row in order], dtype=complex),
        dampings=-centers.imag[order],
        widths=widths,
        splitting_limits=hidden,
        baseline=complex(fit.offset + fit.parts[is_drift(fit)].sum(axis=0).mean()),
    )


def _with_chirps_joined(fit: Lines, doubts: np.ndarray) -> tuple[Lines, np.ndarray]:
    """Lines that only trace the changing energy of one are listed as that one."""
    joined, left = fit, np.arange(fit.count)
    for cluster in clusters.of(fit):
        if clusters.is_modulated(fit, cluster):
            places = np.flatnonzero(np.isin(left, cluster))
            joined = clusters.as_one_chirp(joined, places)
            apart = fit.signal.distances(fit.energies[cluster], fit.energies[cluster])
            left = np.append(np.delete(left, places), -1)
            doubts = np.append(np.delete(doubts, places), apart.max() / 2)
    return joined, doubts


def _components(fit: Lines) -> _Components:
    signal = fit.signal
    source = np.flatnonzero(~is_rounding(fit) & ~is_drift(fit))
    signs = np.ones(len(source))
    if signal.is_real:
        source, signs = np.tile(source, 2), np.append(signs, -signs)
    energies = signs * (fit.energies + chirp_ranges(fit)[0] * fit.lines[CHIRP])[source]
    weights = fit.weights.real[source] + 1j * signs * fit.weights.imag[source]
    turns = np.rint(energies / (2 * np.pi)) * signal.is_on_grid
    weights *= np.exp(-2j * np.pi * turns * signal.depths[0]) / (1 + signal.is_real)
    return _Components(source, signs, energies - 2 * np.pi * turns, weights)


def _center(fit: Lines, group: _Components) -> tuple[complex, np.ndarray]:
    """A group's energy - i damping, and the slope of that energy by each parameter of the fit.

    Weights A_k at z_k = omega_k - i g_k make one line at Z = sum A_k z_k / sum A_k, so that
    dZ = sum (A_k / sum A) (dz_k + (z_k - Z) dA_k / A_k).
    """
    source, signs, energies, weights = group
    shares = weights / (weights.sum() or 1e-300)
    exponents = energies - 1j * fit.dampings[source]
    center = shares @ exponents
    by_weight = shares * (exponents - center) * fit.turn**signs
    by_weight /= np.where(signs > 0, fit.weights[source], fit.weights[source].conj()) + 1e-300
    by_energy, middles = signs * shares.real, chirp_ranges(fit)[0][source]
    rows = [by_energy, by_weight.real, -signs * by_weight.imag, shares.imag, 0 * signs]
    slopes = np.zeros(len(fit.vector))
    np.add.at(model.unflattened(slopes)[0].T, source, np.transpose([*rows, by_energy * middles]))
    # With weights that cancel, the center could lie anywhere.
    real, imaginary = (
        np.clip(f(center), min(f(exponents)), max(f(exponents))) for f in (np.real, np.imag)
    )
    return complex(real, imaginary), slopes


def chirp_ranges(fit: Lines) -> tuple[np.ndarray, np.ndarray]:
    """Each line's mean depth, weighted by its power, and the rms change of its energy about it."""
    power = np.abs(fit.waves) ** 2
    middles = power @ fit.signal.depths / power.sum(axis=1)
    return middles, np.abs(fit.lines[CHIRP]) * fit.durations / np.sqrt(12)


def is_rounding(fit: Lines) -> np.ndarray:
    """Where no noise dithers it, rounding has lines of its own, fainter than its step."""
    signal = fit.signal
    is_undithered = not signal.has_shots and tuning.is_exact(fit)
    return np.abs(fit.parts).max(axis=1) < signal.rounding * is_undithered


def _is_slow(fit: Lines) -> np.ndarray:
    """Which components change so little that the offset can take much of their weight."""
    energies = fit.signal.distances(fit.energies, np.zeros(1))[:, 0]
    return np.hypot(energies, fit.dampings) * fit.signal.span < 2


def is_drift(fit: Lines) -> np.ndarray:
    """Which components are only a slope of the baseline: too slow to show a weight, or growing."""
    signal, sizes = fit.signal, np.abs(fit.weights)
    energies = signal.distances(fit.energies, np.zeros(1))[:, 0]
    is_faint = _is_slow(fit) & (sizes < 4 * fit.weight_errors)
    grows = (energies * signal.span < np.pi) & (np.abs(fit.waves[:, -1] / fit.waves[:, 0]) > 2)
    # Expectation values bound the offset, so that a weight within their range is a real one.
    is_unbounded = sizes > 2 * signal.has_shots / signal.scale
    return (is_faint | grows) & is_unbounded


def trades_with_offset(fit: Lines) -> np.ndarray:
    """Which lines are so slow that only their likeness to the others parts them from the offset.

    With shots, an offset that comes out as mere readout error confirms that reading.
    """
    signal = fit.signal
    if signal.is_ring or signal.is_real:
        return np.zeros(fit.count, dtype=bool)
    is_readout = (abs(fit.offset) < np.abs(fit.weights) / 4) | (
        fit.count > 2 and not fit.widths.skew
    )
    return _is_slow(fit) & ~(is_readout & signal.has_shots) & ~is_drift(fit) & ~is_rounding(fit)


def _doubts_from_offset(fit: Lines) -> np.ndarray:
    """What such a line's error lacks to reach its energy with any weight, damping and offset.

    For the part u of the whitened slope by its energy that these cannot mimic, and residuals r,
    that energy is u.r / u.u further on, with the variance 1 / u.u.
    """
    depths, doubts = fit.signal.depths, np.zeros(fit.count)
    for index in np.flatnonzero(trades_with_offset(fit)).tolist():
        ones, part = np.ones(len(depths)), fit.parts[index]
        curves = [ones, 1j * ones, part, 1j * part, depths * part, -1j * depths * part]
        directions, sizes = np.linalg.qr(fit.noise.whitened(np.array(curves)).T)
        free = (1 + (directions[:, -1] @ fit.residuals) ** 2) / (sizes[-1, -1] ** 2 + 1e-300)
        # A faster line would have shown its turning.
        free = min(free, (np.pi / fit.signal.span) ** 2)
        doubts[index] = np.sqrt(max(free - fit.covariance[index, index], 0))
    return doubts


def _doubts_from_phase(fit: Lines) -> np.ndarray:
    """How far each slow line of a ring would move if it were in phase with the rest.

    The offset hides that phase, so slow noise can turn it, which pulls the energy along.
    """
    own = np.arange(fit.count)
    phase = model.IMAGINARY * fit.count + own
    levers = fit.covariance[own, phase] / (fit.covariance[phase, phase] + 1e-300)
    return np.abs(levers * fit.vector[phase]) * _is_slow(fit)


def _groups(fit: Lines, components: _Components) -> tuple[list[list[int]], _Components]:
    """The components of each line. Those of a line that lies across pi are unwrapped."""
    source, signs, energies, _ = components
    variances = _seen_variances(fit)

    def is_one(lower: int, upper: int, turn: float = 0.0) -> bool:
        pair, way = source[[lower, upper]], signs[[lower, upper]] * [1, -1]
        error = np.sqrt(abs(way @ fit.covariance[np.ix_(pair, pair)] @ way))
        unresolved = min(_RESOLVED_SIGMAS * error, np.pi / fit.durations[pair].max())
        one_peak = _RESOLVED_WIDTHS * np.sqrt(max(variances[pair].mean(), np.median(variances)))
        return energies[upper] + turn - energies[lower] <= max(unresolved, one_peak)

    groups: list[list[int]] = []
    for index in np.argsort(energies).tolist():
        if groups and is_one(groups[-1][-1], index):
            groups[-1].append(index)
        else:
            groups.append([index])
    if fit.signal.is_on_grid and groups[1:] and is_one(groups[-1][-1], groups[0][0], 2 * np.pi):
        energies = energies - 2 * np.pi * np.isin(np.arange(len(energies)), groups[-1])
        groups[0] += groups.pop()
    return groups, components._replace(energies=energies)


def _seen_variances(fit: Lines) -> np.ndarray:
    """V + v of each component, or 0 if that is within two standard errors of none."""
    own = EXTRA_VARIANCE * fit.count + np.arange(fit.count)
    shared = len(fit.vector) - model.SHARED + VARIANCE
    covariance = fit.covariance
    squared_errors = covariance[own, own] + 2 * covariance[own, shared] + covariance[shared, shared]
    return fit.variances * (fit.variances > 2 * np.sqrt(np.abs(squared_errors)))


def _splitting_limits(fit: Lines) -> np.ndarray:
    """Two equal levels that are s apart have the variance s^2 / 4."""
    if not fit.count:
        return np.zeros(0)
    own, error = moves.hidden_variance(fit)
    return 2 * np.sqrt(np.maximum(fit.shared[VARIANCE] + own, 0) + 2 * error)


def _skewed_covariance(fit: Lines) -> np.ndarray:
    """The covariance of all parameters, with the pull of skewed lines on their energies.

    A third cumulant k multiplies its line by 1 + i k d^3 / 6. For the whitened slopes C of these
    (count, 2 n), the fit moves by L k, with L = H^-1 J C^T. The residuals and a prior from each
    line's variance give k a posterior, whose mean square is carried through L.
    """
    uncertain = model.unflattened(fit.covariance.diagonal())[0][EXTRA_VARIANCE]
    own = np.sqrt(fit.lines[EXTRA_VARIANCE] ** 2 + uncertain) * (fit.lines[CHIRP] == 0)
    shared = max(fit.shared[VARIANCE], 0)
    distances = np.maximum(_HIDDEN_DISTANCE / fit.durations, np.sqrt(own))
    hidden = distances * own**2 / (own + shared + 1e-300)
    priors = np.hypot(hidden, _SHARED_SKEWNESS * shared**1.5)
    columns = priors[:, None] * fit.noise.whitened(1j * fit.parts * fit.signal.depths**3 / 6)
    levers = np.zeros((len(fit.vector), fit.count))
    levers[fit.active] = np.linalg.solve(fit.hessian, fit.slopes @ columns.T)
    information = columns @ (columns - levers[fit.active].T @ fit.slopes).T
    posterior = np.linalg.inv(model.with_priors(information, np.ones(fit.count)))
    pulls = levers @ posterior @ columns @ fit.residuals
    return fit.covariance + levers @ posterior @ levers.T + np.outer(pulls, pulls)
