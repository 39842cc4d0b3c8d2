"""The spectrum of a damped signal X + iY."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.estimation.lines import model as line_model
from cirq_floquet_ring.estimation.lines import moves as line_moves
from cirq_floquet_ring.estimation.lines import search as line_search
from cirq_floquet_ring.estimation.lines.search import MIN_DEPTH_COUNT
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.theory import cycle

POOR_FIT = "Poor fit: there are too few depths for so many lines, or the signal drifted."
# Readout correction can push a mean of +-1 somewhat past 1.
LARGEST_MEAN = 1.5
_RESOLVED_SIGMAS = 5
_PULL_PER_VARIANCE = 0.15


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class SpectrumFit(_records.Report):
    """The lines of signal(d) = sum_k weight_k e^{-(damping_k + i energy_k) d} + offset.

    Levels too close to tell apart form one line, at their weighted centre.

    Attributes:
        depths: The distinct depths, ascending.
        signal: X + iY at each, averaged over repeats.
        fitted: The fitted signal at each.
        energies: Of the resolved lines, ascending, in rad per cycle.
        covariance: Of the energies, widened by misfit.
        weights: Complex.
        dampings: Per cycle.
        splitting_limits: Two equally strong levels further apart than this would have shown
            inside the line, at two standard errors.
        offset: The constant that readout error adds. It is not among the lines.
        goodness_of_fit: None if the shots were not given, so that the residuals set the errors.
    """

    depths: np.ndarray = _records.array_field()
    signal: np.ndarray = _records.array_field()
    fitted: np.ndarray = _records.array_field()
    energies: np.ndarray = _records.array_field()
    covariance: np.ndarray = _records.array_field()
    weights: np.ndarray = _records.array_field()
    dampings: np.ndarray = _records.array_field()
    splitting_limits: np.ndarray = _records.array_field()
    offset: complex = attrs.field(converter=complex)
    goodness_of_fit: GoodnessOfFit | None

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of each energy."""
        return np.sqrt(self.covariance.diagonal())

    def _headline(self) -> str:
        quality = self.goodness_of_fit or "errors from the residuals"
        return f"{len(self.energies)} lines from {len(self.depths)} depths, {quality}"

    def __str__(self) -> str:
        rows = zip(self.energies, self.stderr, np.abs(self.weights), self.dampings)
        table = [f"{e:10.6f} {s:9.1e} {w:8.4f} {g:9.5f}" for e, s, w, g in rows]
        notes = []
        if (stride := np.gcd.reduce(np.diff(self.depths))) > 1:
            notes.append(f"The depths step by {stride}, so energies are modulo 2 pi / {stride}.")
        if self.goodness_of_fit and not self.goodness_of_fit.is_acceptable:
            notes.append(POOR_FIT)
        header = f"{'energy':>10} {'stderr':>9} {'weight':>8} {'damping':>9}"
        return "\n".join([self._headline(), header, *table, *notes])


def fit_spectrum(
    depths: ArrayLike, signal: ArrayLike, *, repetitions: ArrayLike | None = None
) -> SpectrumFit:
    """Finds the lines e^{-i energy d} in a damped signal. Their number comes from the data.

    A matrix pencil (or, for uneven depths, a greedy search) proposes lines, and weighted least
    squares refines them. A line stays only if it lowers chi-square by 24. Complex weights and
    one damping for each line are used as far as the data call for them. If gaps between the
    depths let a line sit on another fringe almost as well, its error reaches that far.

    Args:
        depths: Whole numbers of cycles, in any order, with repeats and gaps allowed.
        signal: <X> + i <Y> at each depth.
        repetitions: The shots behind each X and each Y: one number, or one for each depth.
            Without it, the residuals set the error bars.

    Raises:
        ValueError: The arrays do not match, hold NaN, or cover fewer than 6 depths.
    """
    distinct, values, shots = _averaged(depths, signal, repetitions)
    stacked = np.concatenate([values.real, values.imag])
    noise = (
        np.tile(shots, 2) ** -0.5 if repetitions is None else shot_noise(stacked, np.tile(shots, 2))
    )
    scale = float(np.abs(values).max()) or 1.0
    scaled = line_model.Signal(distinct.astype(float), stacked / scale, noise / scale)
    fit, doubts = line_search.find_lines(scaled, noise_is_known=repetitions is not None)
    lines = _resolved_lines(fit, doubts)
    chi_square = np.sum((fit.residuals * fit.signal.noise / scaled.noise) ** 2)
    return SpectrumFit(
        depths=distinct,
        signal=values,
        fitted=fit.curve * scale,
        offset=fit.offset * scale,
        goodness_of_fit=None if repetitions is None else GoodnessOfFit(chi_square, fit.freedom),
        **(lines | {"weights": lines["weights"] * scale}),
    )


def shot_noise(means: np.ndarray, shots: ArrayLike) -> np.ndarray:
    """The standard error of a mean of +-1. A floor keeps a lucky mean near 1 from ruling a fit."""
    return np.sqrt(np.maximum(1 - means**2, 0.05 + np.divide(2, shots)) / shots)


def _averaged(
    depths: ArrayLike, signal: ArrayLike, repetitions: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    listed = _checks.bounded_tuple(depths, "depths", _checks.MAX_TABLE_ROWS)
    cycles = [_checks.whole_number(d, "Each depth", 0, _checks.MAX_DEPTH) for d in listed]
    values = np.asarray(signal, dtype=complex)
    if values.shape != (len(cycles),):
        raise ValueError(f"There are {len(cycles)} depths, but signal has shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(
            f"The signal at depth {cycles[np.isfinite(values).argmin()]} is not finite."
        )
    shots = _checks.per_item(1 if repetitions is None else repetitions, "repetitions", len(cycles))
    if (shots < 1).any():
        raise ValueError("repetitions must be at least 1.")
    if repetitions is not None and (np.abs([values.real, values.imag]) > LARGEST_MEAN).any():
        raise ValueError(
            "With repetitions, X and Y must be expectation values between -1 and 1. Rescale "
            "them, or leave the repetitions out."
        )
    distinct, group = np.unique(cycles, return_inverse=True)
    if not MIN_DEPTH_COUNT <= len(distinct) <= _checks.MAX_DEPTH_COUNT:
        raise ValueError(
            f"A spectrum needs {MIN_DEPTH_COUNT} to {_checks.MAX_DEPTH_COUNT:,} distinct "
            f"depths, got {len(distinct):,}."
        )
    # Summing in a fixed order makes the fit independent of the order of the rows.
    order = np.lexsort((shots, values.imag, values.real, group))
    starts = np.flatnonzero(np.diff(group[order], prepend=-1))
    totals = np.add.reduceat(shots[order], starts)
    return distinct, np.add.reduceat((shots * values)[order], starts) / totals, totals


def _resolved_lines(fit: line_model.Lines, doubts: np.ndarray) -> dict[str, np.ndarray]:
    """Merges components whose separation the data do not pin down."""
    stride, count = fit.signal.stride, fit.count
    energies = cycle.wrap(fit.lines[line_model.ENERGY] * stride) / stride
    spread = fit.covariance[:count, :count]
    groups: list[list[int]] = []
    for index in np.argsort(energies).tolist():
        last = groups[-1][-1] if groups else index
        separation = energies[index] - energies[last]
        error = np.sqrt(abs(spread[index, index] + spread[last, last] - 2 * spread[index, last]))
        if groups and separation < min(_RESOLVED_SIGMAS * error, np.pi / fit.signal.span):
            groups[-1].append(index)
        else:
            groups.append([index])

    amplitudes = fit.lines[line_model.REAL] + 1j * fit.lines[line_model.IMAGINARY]
    exponents = energies - 1j * fit.dampings
    variance, variance_error = line_moves.hidden_variance(fit)
    limits = 2 * np.sqrt(np.maximum(variance, 0) + 2 * variance_error)
    centres = np.zeros(len(groups), dtype=complex)
    slopes = np.zeros((len(groups), 5, count))
    for row, group in enumerate(groups):
        total = amplitudes[group].sum()
        shares = amplitudes[group] / total
        centres[row] = shares @ exponents[group]
        levers = (exponents[group] - centres[row]) / total
        slopes[row][:4, group] = [shares.real, levers.real, -levers.imag, shares.imag]
    flat = slopes.reshape(len(groups), 5 * count)
    hidden = [np.ptp(energies[group]) + limits[group].min() for group in groups]
    # Levels of unequal strength pull their line off its centre, by about this much.
    blur = np.hypot(
        fit.lines[line_model.VARIANCE], np.sqrt(fit.covariance.diagonal()[4 * count : -4])
    )
    pulls = np.array([_PULL_PER_VARIANCE * fit.signal.span * blur[group].min() for group in groups])
    pulls = np.hypot(pulls, [doubts[group].max() for group in groups])
    order = np.argsort(centres.real)
    return {
        "energies": centres.real[order],
        "covariance": flat[order] @ fit.covariance[:-4, :-4] @ flat[order].T
        + np.diag(pulls[order] ** 2),
        "weights": np.array([fit.weights[group].sum() for group in groups], dtype=complex)[order],
        "dampings": -centres.imag[order],
        "splitting_limits": np.minimum(hidden, 2 * np.pi / fit.signal.span)[order],
    }
