"""Edits to a generic fit of lines, from what is known of a ring's signal."""

import attrs
import numpy as np

from cirq_floquet_ring.estimation.lines.spectrum import SpectrumFit
from cirq_floquet_ring.theory import cycle

# A line that holds no level is kept from this share of a mean level's weight on.
_STRAY = 0.3


def centered_on(fit: SpectrumFit, center: float) -> tuple[SpectrumFit, np.ndarray]:
    """Returns the fit with ascending energies within pi of `center`, and the old index of each.

    Depths are whole numbers, so adding 2 pi to an energy changes no signal.
    """
    energies = cycle.unwrap(fit.energies, center)
    order = np.argsort(energies, kind="stable")
    return _selected(attrs.evolve(fit, energies=energies), order), order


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
