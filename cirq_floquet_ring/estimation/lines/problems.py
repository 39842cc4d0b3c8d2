"""Signs that steady lines do not describe a signal, and that its repeats disagree."""

from collections.abc import Mapping

import numpy as np
import scipy.special

from cirq_floquet_ring.estimation.lines import clusters, model, resolving, tuning
from cirq_floquet_ring.estimation.lines.model import CHIRP, Lines
from cirq_floquet_ring.estimation.lines.samples import Frame, Rows

# The chance that a test below flags a sound fit.
_FALSE_ALARM = 1e-4
_GROWTH_FACTOR = 2.0
_OUTLIER_SIGMAS = 6.5
_MOST_LAGS = 12
# Rounding to two digits leaves lines of up to this share of the signal.
_FAINT = 0.05


def unsteady(fit: Lines, frame: Frame) -> str | None:
    """Why the fit's lines should not be taken at face value, if there is a reason."""
    checks = _chirp, _modulation, _cancellation, _growth, _drift, _outlier, _structure
    found = next(filter(None, (check(fit, frame) for check in checks)), None)
    if found:
        return f"steady lines do not describe the data: {found}"
    if fit.is_cut_short:
        return "the search for lines was cut short, so some may be missing or false"
    return _hidden_rounding(fit, frame)


def _hidden_rounding(fit: Lines, frame: Frame) -> str | None:
    """If a signal repeats exactly, so do its errors of rounding, and they pass for exact lines."""
    signal, sizes = fit.signal, np.abs(fit.parts).max(axis=1)
    distinct = np.unique(np.round(signal.values, 9))
    if signal.has_shots or len(distinct) > 0.75 * len(signal.values):
        return None
    is_faint = (sizes < _FAINT * sizes.max(initial=0)) & ~resolving.is_rounding(fit)
    if not is_faint.any() or not tuning.is_exact(fit):
        return None
    near = _strongest(fit, frame, np.flatnonzero(is_faint))
    return f"the values repeat exactly, so faint lines like that near {near} may be from rounding"


def on_wrong_fringe(fit: Lines, frame: Frame, doubts: np.ndarray) -> str | None:
    """The problem, if a rival fit puts a line further away than its own peak reaches."""
    for index in np.flatnonzero(doubts * fit.durations > np.pi).tolist():
        near = _near(fit, frame, index)
        return f"with these gaps between the depths, the line near {near} may be on another fringe"
    return None


def _near(fit: Lines, frame: Frame, index: int, depth: float = 0.0) -> str:
    energy = fit.energies[index] + depth * fit.lines[CHIRP, index]
    return f"{fit.signal.folded(energy) / frame.step:.4g}"


def _strongest(fit: Lines, frame: Frame, cluster: np.ndarray) -> str:
    return _near(fit, frame, cluster[np.sum(np.abs(fit.parts[cluster]) ** 2, axis=1).argmax()])


def _chirp(fit: Lines, frame: Frame) -> str | None:
    middles, _ = resolving.chirp_ranges(fit)
    for index in np.flatnonzero(fit.lines[CHIRP]).tolist():
        half = fit.durations[index] / 2
        first, last = (_near(fit, frame, index, middles[index] + way * half) for way in (-1, 1))
        return f"a line chirps, from an energy of about {first} to {last}"
    if fit.count and not tuning.is_exact(fit):
        chirps, errors = fit.probe(-0.5j * fit.parts * fit.signal.depths**2)
        sigmas = np.abs(chirps / errors)
        if fit.count * 2 * scipy.special.stdtr(fit.freedom, -sigmas.max()) < 3 * _FALSE_ALARM:
            return f"the line near {_near(fit, frame, int(sigmas.argmax()))} chirps"
    return None


def _modulation(fit: Lines, frame: Frame) -> str | None:
    for cluster in clusters.of(fit):
        if clusters.is_modulated(fit, cluster):
            return f"the line near {_strongest(fit, frame, cluster)} chirps, or is several"
    return None


def _drift(fit: Lines, frame: Frame) -> str | None:
    if resolving.is_drift(fit).any():
        return "the offset drifts, or a line near zero is too slow to tell from it"
    return None


def _cancellation(fit: Lines, frame: Frame) -> str | None:
    for cluster in clusters.of(fit):
        if clusters.cancels(fit, cluster):
            return f"the weights of neighboring lines near {_strongest(fit, frame, cluster)} cancel"
    return None


def _growth(fit: Lines, frame: Frame) -> str | None:
    sizes, middles = np.abs(fit.waves), resolving.chirp_ranges(fit)[0]
    slopes = np.zeros((fit.count, len(fit.vector)))
    for index in range(fit.count):
        own, shared = model.unflattened(slopes[index])
        own[model.EXTRA_DAMPING, index] = shared[model.DAMPING] = 1
        own[model.EXTRA_VARIANCE, index] = shared[model.VARIANCE] = middles[index] / 2
    errors = np.sqrt(np.abs(np.sum(slopes @ fit.covariance * slopes, axis=1)))
    grows = (sizes.max(axis=1) > _GROWTH_FACTOR * sizes[:, 0]) & (slopes @ fit.vector < -3 * errors)
    for index in np.flatnonzero(grows).tolist():
        return f"the line near {_near(fit, frame, index)} grows"
    return None


def _outlier(fit: Lines, frame: Frame) -> str | None:
    sizes = np.abs(fit.waves)
    if (sizes[:, 1] < 0.1 * sizes[:, 0]).any():
        return "the first value stands alone, as if a line had died within one step"
    worst = int(np.abs(fit.residuals).argmax())
    rest = (fit.chi_square - fit.residuals[worst] ** 2) / max(fit.freedom - 1, 1)
    least = (fit.signal.least_level / fit.noise.level) ** 2
    sigmas = abs(fit.residuals[worst]) / np.sqrt(max(rest, least))
    chance = 2 * fit.signal.size * scipy.special.stdtr(fit.freedom, -sigmas)
    if sigmas < _OUTLIER_SIGMAS or chance > _FALSE_ALARM:
        return None
    depth = frame.origin + frame.step * fit.signal.depths[worst // 2]
    return f"the value at {depth:.6g} is {sigmas:.0f} standard errors off the fit"


def _structure(fit: Lines, frame: Frame) -> str | None:
    """A portmanteau test of the residuals r, as complex numbers, over the first few lags l.

    Each sum_d r[d + l] r*[d] is compared with what fitting leaves of white noise, in units of
    sqrt(sum_d |r[d + l] r[d]|^2), which holds for noise of uneven size too.
    """
    if tuning.is_exact(fit):
        return None
    residuals, quadratures = fit.residuals.view(complex), 1 if fit.signal.is_real else 2
    slopes, levers = fit.slopes.view(complex), np.linalg.solve(fit.hessian, fit.slopes)
    levers = np.ascontiguousarray(levers).view(complex)
    scores = []
    for lag in range(1, min(_MOST_LAGS, len(residuals) // 4) + 1):
        products = residuals[lag:] * residuals[:-lag].conj()
        absorbed = np.sum(levers[:, lag:] * slopes[:, :-lag].conj()) * fit.chi_square / fit.freedom
        scores.append(
            abs(products.sum() + absorbed) ** 2 / (np.sum(np.abs(products) ** 2) + 1e-300)
        )
    # Fitting empties some energies of noise, which makes the rest stand out by this much.
    totals = quadratures * np.cumsum(scores) * (fit.freedom / fit.signal.size) ** 2
    chances = scipy.special.chdtrc(quadratures * np.arange(1, len(scores) + 1), totals)
    return "the residuals have structure" if chances.min() < _FALSE_ALARM else None


def disagreement(
    rows: Rows, fit: Lines, frame: Frame, labels: Mapping[str, np.ndarray]
) -> tuple[str | None, float]:
    """Whether repeats scatter more than the noise of their means allows, by an F test.

    Returns:
        The problem, if so; and the spread in energy that would explain the scatter.
    """
    scatter, freedom = _scatter(rows, fit, frame, rows.group)
    if not freedom or scatter < 1.2 * freedom:
        return None, 0.0
    is_known = rows.has_shots and fit.noise.level < 1.01 and not fit.noise.wander
    if (
        scipy.special.fdtrc(freedom, 1e7 if is_known else fit.freedom, scatter / freedom)
        > _FALSE_ALARM
    ):
        return None, 0.0
    problem = (
        f"repeats disagree: they scatter {np.sqrt(scatter / freedom):.3g} times as much as the "
        "noise, so their mean is not one signal"
    )
    left = {}
    for name, values in labels.items():
        kinds, kind = np.unique(values, return_inverse=True)
        rest, rest_freedom = _scatter(rows, fit, frame, rows.group * len(kinds) + kind)
        # A column that differs in most rows, such as a time stamp, separates anything.
        if 1 < len(kinds) <= len(values) / 3 and rest - rest_freedom < (scatter - freedom) / 2:
            left[name] = rest_freedom
    if names := [repr(name) for name in left if left[name] == max(left.values())]:
        problem += f". The column {' or '.join(names)} separates them: fit each value by itself"
    lever = fit.noise.whitened(-1j * fit.signal.depths * (fit.curve - fit.offset))
    return problem, float(min(np.sqrt((scatter - freedom) / (lever @ lever + 1e-300)), np.pi))


def _scatter(rows: Rows, fit: Lines, frame: Frame, cells: np.ndarray) -> tuple[float, int]:
    """Chi-square of the rows about the mean of their cell, and its degrees of freedom."""
    _, cell = np.unique(cells, return_inverse=True)
    values = (rows.values - frame.center) / frame.factor
    sums = [np.bincount(cell, rows.shots * part) for part in (values.real, values.imag)]
    misses = values - ((sums[0] + 1j * sums[1]) / np.bincount(cell, rows.shots))[cell]
    shear = None if fit.noise.shear is None else fit.noise.shear[rows.group]
    noise = fit.noise._replace(scales=fit.noise.scales[rows.group], shear=shear)
    white = noise.whitened(misses * np.sqrt(rows.shots / rows.totals[rows.group]))
    return float(white @ white), (len(cell) - len(sums[0])) * (1 if fit.signal.is_real else 2)
