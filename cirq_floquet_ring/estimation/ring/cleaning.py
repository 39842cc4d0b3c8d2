"""Amending a generic fit of lines with what is known of the ring's signal."""

import attrs
import numpy as np

from cirq_floquet_ring.estimation.lines.spectrum import SpectrumFit
from cirq_floquet_ring.theory import cycle

# A line that holds no level is kept from this share of a mean level's weight on.
_STRAY = 0.3


def without_blurred_splits(fit: SpectrumFit) -> SpectrumFit:
    """Merges lines that are closer than their Gaussian widths, into one at their centre.

    Detunings part two equal levels by a different amount in each shot. Their line then has a
    flat top, which two lines fit better than one although the mean ring has no splitting.
    """
    if len(fit.energies) < 2:
        return fit
    turned, _ = centered_on(fit, cycle.opposite_widest_gap(fit.energies))
    merged = _merged_if_blurred(turned)
    return fit if merged is turned else centered_on(merged, 0.0)[0]


def centered_on(fit: SpectrumFit, center: float) -> tuple[SpectrumFit, np.ndarray]:
    """Returns the fit with ascending energies within pi of `center`, and the old index of each.

    Depths are whole numbers, so adding 2 pi to an energy changes no signal.
    """
    energies = cycle.unwrap(fit.energies, center)
    order = np.argsort(energies, kind="stable")
    return _selected(attrs.evolve(fit, energies=energies), order), order


def _merged_if_blurred(fit: SpectrumFit) -> SpectrumFit:
    reach = np.maximum(fit.widths[:-1] + fit.widths[1:], 2 * np.median(fit.widths))
    groups = np.append(0, np.cumsum(np.diff(fit.energies) >= reach))
    members = np.unique(groups)[:, None] == groups
    if len(members) == len(groups):
        return fit
    shares = members * np.abs(fit.weights)
    shares /= shares.sum(axis=1, keepdims=True)
    energies = shares @ fit.energies
    spreads = shares @ (fit.energies - energies[groups]) ** 2
    return attrs.evolve(
        fit,
        energies=energies,
        covariance=shares @ fit.covariance @ shares.T,
        weights=members @ fit.weights,
        dampings=shares @ fit.dampings,
        widths=np.sqrt(shares @ fit.widths**2 + spreads),
        splitting_limits=shares @ fit.splitting_limits + 2 * np.sqrt(spreads),
    )


def are_faint(fit: SpectrumFit, size: int) -> np.ndarray:
    """Returns which lines of a ring of this size are weak enough to have been left by noise."""
    strengths = np.abs(fit.weights)
    return strengths * size <= _STRAY * strengths.sum()


def without_strays(fit: SpectrumFit, held: np.ndarray) -> SpectrumFit:
    """Leaves out faint lines that hold no level, given the line of each level, and says so.

    Wander leaves such lines in small rings, whose signal is large at only a few depths. So do
    pulse errors in links from CZ.
    """
    strengths = np.abs(fit.weights)
    kept = np.isin(np.arange(len(strengths)), held) | ~are_faint(fit, len(held))
    if kept.all():
        return fit
    note = (
        f"Left out for holding no level: {np.count_nonzero(~kept)} faint line(s), of weight up to "
        f"{strengths[~kept].max():.3f}."
    )
    return attrs.evolve(_selected(fit, np.flatnonzero(kept)), notes=(*fit.notes, note))


def without_potential(fit: SpectrumFit, potential: float) -> SpectrumFit:
    """Takes a known potential of all sites off the lines and the signal.

    The offset is then no constant any more, and is part of `fitted` alone.
    """
    frame = np.exp(1j * potential * fit.depths)
    moved = attrs.evolve(
        fit,
        signal=fit.signal * frame,
        fitted=fit.fitted * frame,
        energies=fit.energies - potential,
        weights=fit.weights * np.exp(1j * potential * fit.origin),
        offset=0,
    )
    return centered_on(moved, 0.0)[0]


def _selected(fit: SpectrumFit, lines: np.ndarray) -> SpectrumFit:
    names = "energies", "weights", "dampings", "widths", "splitting_limits"
    return attrs.evolve(
        fit,
        covariance=fit.covariance[np.ix_(lines, lines)],
        **{name: getattr(fit, name)[lines] for name in names},
    )
