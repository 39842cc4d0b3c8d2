"""Runs of overlapping lines, which may be one line that is not steady."""

import numpy as np
import scipy.sparse.csgraph

from cirq_floquet_ring.estimation.lines import tuning
from cirq_floquet_ring.estimation.lines.model import (
    CHIRP,
    DAMPING,
    EXTRA_DAMPING,
    EXTRA_VARIANCE,
    VARIANCE,
    Lines,
)

# Lines cancel if their sum has less than this share of the power that they have apart.
_LEAST_SHARE = 0.3
# The beats of a chirp: what noise gives in chi-square, or this share of its bends.
_NOISY_BEATS, _MOST_BEATS = 12.0, 0.05


def of(fit: Lines) -> list[np.ndarray]:
    """The indices of each run of lines that are too close to show as separate peaks."""
    is_close = fit.signal.distances(fit.energies, fit.energies) * np.minimum.outer(
        fit.durations, fit.durations
    ) < (3 * np.pi)
    count, labels = scipy.sparse.csgraph.connected_components(is_close)
    return [np.flatnonzero(labels == label) for label in range(count)]


def cancels(fit: Lines, cluster: np.ndarray) -> bool:
    """Whether these lines are far weaker together than apart: throughout, or at the start if
    they are too close to show as separate peaks."""
    parts, energies = _analytic_parts(fit, cluster)
    is_close = np.ptp(energies) * fit.durations[cluster].max() < np.pi
    together, apart = np.abs(parts.sum(axis=0)) ** 2, np.sum(np.abs(parts) ** 2, axis=0)
    is_weak_at_first = is_close and together[0] < _LEAST_SHARE * apart[0]
    return bool(is_weak_at_first or together.sum() < _LEAST_SHARE * apart.sum())


def is_modulated(fit: Lines, cluster: np.ndarray) -> bool:
    """Steady neighbors beat in size as much as in phase. If only the phase bends, it is one line.

    For their sum z, log|z| is compared with a parabola, and arg z with a straight line.
    """
    depths, (parts, energies) = fit.signal.depths, _analytic_parts(fit, cluster)
    # Levels of one ring start in phase and fade alike, as the sidebands of a chirp do not.
    in_phase = abs(np.exp(1j * (np.angle(parts[:, 0]) + energies * depths[0])).mean()) > 0.97
    if in_phase and np.ptp(fit.dampings[cluster]) * fit.durations[cluster].min() < 1:
        return False
    strongest = np.sum(np.abs(parts) ** 2, axis=1).argmax()
    total = parts.sum(axis=0) * np.exp(1j * energies[strongest] * depths) + 1e-300
    weights = np.abs(total) * np.sqrt(np.mean(fit.noise.scales**2, axis=1))

    def misfit(values: np.ndarray, degree: int) -> float:
        design = weights[:, None] * np.vander(depths / depths[-1], degree + 1)
        fitted = design @ np.linalg.lstsq(design, weights * values)[0]
        return float(np.sum((weights * values - fitted) ** 2))

    beats, bends = misfit(np.log(np.abs(total)), 2), misfit(np.unwrap(np.angle(total)), 1)
    share = 0 if tuning.is_exact(fit) else _MOST_BEATS
    # A phase that slips by whole turns is no better a sign than one that bends by half a radian.
    return beats < min(max(_NOISY_BEATS, share * min(bends, weights @ weights / 4)), bends / 3)


def _analytic_parts(fit: Lines, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts and energies of a cluster, with aliases and mirror images brought together."""
    parts, energies = fit.parts[cluster], fit.energies[cluster]
    turn = 2 * np.pi * fit.signal.is_on_grid
    if fit.signal.is_real:
        is_image = energies - turn * np.rint(energies / (2 * np.pi)) < 0
        parts = np.where(is_image[:, None], parts.conj(), parts)
        energies = np.where(is_image, -energies, energies)
    return parts, energies - turn * np.rint((energies - energies[0]) / (2 * np.pi))


def as_one_chirp(fit: Lines, cluster: np.ndarray) -> Lines:
    """A starting point in which one line with a chirp replaces a cluster.

    Their sum z has -z'/z = (G + i omega) + (V + i r) d if it is such a line, which a
    regression with the weights |z|^2 finds without unwrapping any phase.
    """
    depths, (parts, energies) = fit.signal.depths, _analytic_parts(fit, cluster)
    bends = (fit.variances + 1j * fit.lines[CHIRP])[cluster]
    rates = (fit.dampings[cluster] + 1j * energies)[:, None] + np.outer(bends, depths)
    total = parts.sum(axis=0)
    (rate, bend), *_ = np.linalg.lstsq(
        np.column_stack([total, total * depths]), np.sum(rates * parts, axis=0)
    )
    own = [rate.real - fit.shared[DAMPING], bend.real - fit.shared[VARIANCE]]
    line = [rate.imag, 0, 0, *own, bend.imag or 1e-30]
    lines = np.column_stack([np.delete(fit.lines, cluster, axis=1), line])
    return fit.changed(lines=lines).reweighted()


def steadied(fit: Lines) -> Lines:
    """Takes the chirp from the last line, and opens the priors to the shape that it has."""
    lines, shared = fit.lines.copy(), fit.shared.copy()
    lines[CHIRP, -1] = 0
    if fit.count == 1:
        shared[[DAMPING, VARIANCE]] += lines[[EXTRA_DAMPING, EXTRA_VARIANCE], 0]
        lines[[EXTRA_DAMPING, EXTRA_VARIANCE]] = 0
    widths = tuning.loosened(fit).widths._replace(
        extra_variance=np.abs(lines[EXTRA_VARIANCE]).max(), variance=2 * abs(shared[VARIANCE])
    )
    return fit.changed(widths=widths, lines=lines, shared=shared)
