"""The spectrum of a damped signal X + iY."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks, _diagnostics, _records
from cirq_floquet_ring.estimation.lines import model, problems, resolving, samples, search
from cirq_floquet_ring.estimation.lines.samples import CYCLE, UNNAMED
from cirq_floquet_ring.estimation.lines.samples import shot_noise as shot_noise
from cirq_floquet_ring.estimation.lines.search import MIN_DEPTH_COUNT as MIN_DEPTH_COUNT
from cirq_floquet_ring.estimation.lines.signal import Noise
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cirq_floquet_ring.estimation.lines.drawing import Drawing

_POOR_FIT = "Poor fit: there are too few depths for so many lines, or the signal drifted."
SECONDS = {
    "ps": 1e-12,
    "ns": 1e-9,
    "us": 1e-6,
    "\u00b5s": 1e-6,
    "\u03bcs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
}
_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


def _upgraded_from_version_1(stored: _records.Stored) -> _records.Stored:
    step = samples.step_of(stored["depths"], True)[0]
    return stored | {
        "widths": np.zeros(len(stored["energies"])),
        "wander": 0.0,
        "unit": CYCLE,
        "origin": 0.0,
        "problem": None,
        "notes": [_folding(step, CYCLE)] if step > 1 else [],
    }


def _folding(step: float, unit: str) -> str:
    points = "depths" if unit == CYCLE else "times"
    return f"The {points} step by {step:.6g}, so energies are modulo 2 pi / {step:.6g}."


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class SpectrumFit(_diagnostics.Result):
    """The lines of a signal, as a function of the depth or time d:

        offset + sum_k weight_k exp(-(damping_k + i energy_k) d - (width_k d)^2 / 2)

    Levels too close to tell apart form one line, at their weighted centre.

    Attributes:
        depths: The distinct depths or times, ascending.
        signal: X + iY at each, averaged over repeats.
        fitted: The fitted signal at each.
        energies: Of the resolved lines, ascending, in rad per `unit`.
        covariance: Of the energies, widened by misfit and by wander.
        weights: Complex, in the unit of the signal.
        dampings: Per `unit`.
        splitting_limits: Two equally strong levels further apart than this would have shown
            inside the line, at two standard errors.
        offset: The constant part of the signal. It is not among the lines.
        goodness_of_fit: Against shot noise and wander. None if the shots were not given, so
            that the residuals set the errors.
        widths: The standard deviation of each line's energy, which gives a Gaussian envelope.
            It is sqrt(2) / T2* for one qubit.
        wander: The rms change of a line's energy between the circuits of different depths, or
            0 if none is seen. The energies are means over the run.
        unit: That of the depths.
        origin: The depth from which d counts: 0, unless all depths are far from it.
        problem: Why the lines should not be trusted, or None.
        notes: What else to know when reading them.
    """

    _upgrades = {2: _upgraded_from_version_1}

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
    widths: np.ndarray = attrs.field(
        default=attrs.Factory(lambda self: np.zeros(len(self.energies)), takes_self=True),
        converter=_records.frozen_array,
    )
    wander: float = 0.0
    unit: str = CYCLE
    origin: float = 0.0
    problem: str | None = None
    notes: tuple[str, ...] = attrs.field(default=(), converter=tuple[str, ...])

    @property
    def diagnostics(self) -> _diagnostics.Diagnostics:
        """`problem` and `notes`, in the form that every result has."""
        is_poor = self.goodness_of_fit and not self.goodness_of_fit.is_acceptable
        rest = _diagnostics.Diagnostics(problems=[_POOR_FIT] if is_poor else [], notes=self.notes)
        return _diagnostics.unreliable("The lines are", self.problem) + rest

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of each energy."""
        return np.sqrt(self.covariance.diagonal())

    @property
    def frequencies(self) -> np.ndarray:
        """-energy / 2 pi, in turns per `unit`: positive if X + iY turns counterclockwise."""
        return -self.energies / (2 * np.pi)

    @property
    def frequency_stderr(self) -> np.ndarray:
        """The standard error of each frequency."""
        return self.stderr / (2 * np.pi)

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each line. The complex weight is `weight` e^{i `phase`}."""
        return pd.DataFrame(
            {
                "energy": self.energies,
                "stderr": self.stderr,
                "frequency": self.frequencies,
                "frequency_stderr": self.frequency_stderr,
                "weight": np.abs(self.weights),
                "phase": np.angle(self.weights),
                "damping": self.dampings,
                "width": self.widths,
                "splitting_limit": self.splitting_limits,
            }
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The Fourier spectrum on `ax`; or the signal, the residuals and that spectrum."""
        from cirq_floquet_ring.estimation.lines import drawing

        return drawing.line_fit(ax, self._drawing())

    def _drawing(self) -> "Drawing":
        from cirq_floquet_ring.estimation.lines.drawing import Drawing

        arrays = self.depths, self.signal, self.fitted, self.energies, self.weights
        has_shots, is_reliable = bool(self.goodness_of_fit), not self.diagnostics.problems
        return Drawing(*arrays, self.offset, self.unit, has_shots, is_reliable)

    def _headline(self) -> str:
        quality = self.goodness_of_fit or "errors from the residuals"
        points = "depths" if self.unit == CYCLE else "times"
        lines = "1 line" if len(self.energies) == 1 else f"{len(self.energies)} lines"
        verdict = ", unreliable" if self.problem else ""
        return f"{lines} from {len(self.depths)} {points}, {quality}{verdict}"

    def _details(self) -> list[str]:
        if not len(self.energies):
            return []
        unit, per_unit = self.unit, f"1/{self.unit}"
        frequency_unit, factor = per_unit, 1.0
        if unit in SECONDS:
            fastest = np.abs(self.frequencies).max() / SECONDS[unit]
            frequency_unit = next((n for n in reversed(_HERTZ) if _HERTZ[n] <= fastest), "Hz")
            factor = 1 / (SECONDS[unit] * _HERTZ[frequency_unit])
        columns = [
            ("energy", f"rad/{unit}", _alike(self.energies, 6)),
            ("stderr", "", [f"{error:.1e}" for error in self.stderr]),
            ("weight", "", [f"{weight:#.4g}" for weight in np.abs(self.weights)]),
            ("damping", per_unit, _alike(self.dampings, 4, np.abs(self.energies).max())),
        ]
        if (self.widths > 1e-4 * np.abs(self.energies).max()).any():
            columns.append(("width", f"rad/{unit}", [f"{width:#.3g}" for width in self.widths]))
        columns += [
            ("frequency", frequency_unit, _alike(factor * self.frequencies, 6)),
            ("stderr", "", [f"{error:.1e}" for error in factor * self.frequency_stderr]),
        ]
        cells = [[name, below, *texts] for name, below, texts in columns]
        padded = [[text.rjust(max(map(len, column)) + 2) for text in column] for column in cells]
        return ["".join(row).rstrip() for row in zip(*padded)]


def _alike(values: np.ndarray, digits: int, scale: float = 0.0) -> list[str]:
    """Numbers with equally many decimals, which give the largest `digits` digits or one more."""
    largest = max(np.abs(values).max(), scale / 100) or 1.0
    if not 1e-5 < largest < 1e6:
        return [f"{value:.{digits - 1}e}" for value in values]
    power = int(np.floor(np.log10(largest)))
    return [f"{value:z.{digits - power - (power < 0)}f}" for value in values]


def fit_spectrum(
    depths: ArrayLike,
    signal: ArrayLike,
    *,
    repetitions: ArrayLike | None = None,
    unit: str | None = None,
    labels: Mapping[str, ArrayLike] | None = None,
) -> SpectrumFit:
    """Finds the lines e^{-i energy d} in a damped signal. Their number comes from the data.

    A matrix pencil or a greedy search proposes lines, and weighted least squares refines them.
    A line stays only if it lowers chi-square by 24 or more. Complex weights, one damping for each
    line, Gaussian envelopes and wander between circuits are used as far as the data call for
    them. If gaps between the depths let a line sit on another fringe almost as well, its error
    reaches that far. Check the result's `problem` before you use its lines.

    Args:
        depths: Numbers of cycles, or times. Any order, spacing and repeats are allowed.
        signal: X + iY at each depth, in any unit and on any offset. Real values are one
            quadrature, and give each line at both signs of its energy.
        repetitions: The shots behind each X and each Y, which must then be expectation values:
            one number, or one for each depth. Without it, the residuals set the error bars.
        unit: The name of the depths' unit, such as "ns". By default whole numbers are cycles.
        labels: Other columns of the data, by name. If repeats disagree, `problem` names the one
            that separates them.

    Returns:
        The lines, in rad per unit of `depths`.

    Raises:
        ValueError: The arrays do not match, hold NaN, or cover fewer than 6 depths.
    """
    rows = samples.checked_rows(depths, signal, repetitions)
    columns = _checked_labels({} if labels is None else labels, len(rows.values))
    if unit is not None and not (isinstance(unit, str) and unit):
        raise TypeError(f"unit must be a name, such as 'ns', got {unit!r}.")
    unit = unit or (CYCLE if rows.depths.dtype.kind == "i" else UNNAMED)
    return _fitted(rows, unit, columns, is_ring=False)


def fit_ring_signal(depths: ArrayLike, signal: ArrayLike, repetitions: ArrayLike) -> SpectrumFit:
    """`fit_spectrum` for a signal whose offset is only readout error: small, and alike in X and Y.

    That tells a level at zero from the offset, however slowly it decays.
    """
    return _fitted(samples.checked_rows(depths, signal, repetitions), CYCLE, {}, is_ring=True)


def _fitted(
    rows: samples.Rows, unit: str, columns: Mapping[str, np.ndarray], *, is_ring: bool
) -> SpectrumFit:
    scaled, frame = samples.normalized(rows, unit == CYCLE, is_ring)
    fit, doubts = search.find_lines(scaled)
    disagreement, spread = problems.disagreement(rows, fit, frame, columns)
    lines = resolving.resolved_lines(fit, np.hypot(doubts, spread))
    curve = fit.curve.real if scaled.is_real else fit.curve
    offset = lines.baseline.real if scaled.is_real else lines.baseline
    goodness = _goodness(fit) if rows.has_shots else None
    unfinished = None if fit.has_converged else _diagnostics.NOT_CONVERGED
    problem = disagreement or unfinished or problems.unsteady(fit, frame)
    if goodness and not goodness.is_acceptable:
        problem = problem or (
            f"steady lines do not describe the data: they miss by {goodness.widening:.3g} times "
            "the shot noise"
        )
    problem = problem or problems.on_wrong_fringe(fit, frame, doubts)
    weights, origin = _weights_at_zero(lines, frame)
    return SpectrumFit(
        depths=rows.depths,
        signal=rows.means,
        fitted=frame.center + frame.factor * curve,
        energies=lines.energies / frame.step,
        covariance=lines.covariance / frame.step**2,
        weights=frame.factor * weights,
        dampings=lines.dampings / frame.step,
        splitting_limits=lines.splitting_limits / frame.step,
        offset=frame.center + frame.factor * offset,
        goodness_of_fit=goodness,
        widths=lines.widths / frame.step,
        wander=float(np.sqrt(fit.noise.wander) / frame.step),
        unit=unit,
        origin=origin,
        problem=problem,
        notes=_notes(rows, fit, frame, unit, origin),
    )


def _checked_labels(labels: Mapping[str, ArrayLike], count: int) -> dict[str, np.ndarray]:
    if not hasattr(labels, "items"):
        raise TypeError(f"labels must map names to columns, got {_checks.shown(labels)}.")
    columns = {name: np.asarray(values).astype(str) for name, values in labels.items()}
    for name, values in columns.items():
        if values.shape != (count,):
            raise ValueError(f"There are {count} depths, but {name!r} has shape {values.shape}.")
    return columns


def _goodness(fit: model.Lines) -> GoodnessOfFit:
    """Chi-square with white noise at the level of the shots, and the wander that was found."""
    noise = Noise.of(fit.signal, 1.0, fit.noise.scatter)
    return GoodnessOfFit(fit.changed(noise=noise).chi_square, fit.freedom)


def _weights_at_zero(lines: resolving.Resolved, frame: samples.Frame) -> tuple[np.ndarray, float]:
    """The weights and the depth that they refer to, which is 0 if they can be traced back."""
    back = frame.origin / frame.step
    exponents = (lines.dampings + 1j * lines.energies) * back
    blurs = np.hypot(np.sqrt(lines.covariance.diagonal()), lines.widths) * abs(back)
    if (np.abs(exponents.real) > 20).any() or (blurs > 1).any():
        return lines.weights, frame.origin
    return lines.weights * np.exp(exponents), 0.0


def _notes(
    rows: samples.Rows, fit: model.Lines, frame: samples.Frame, unit: str, origin: float
) -> list[str]:
    signal, step, notes = fit.signal, frame.step, []
    if not fit.count:
        notes.append("No line stands out of the noise.")
    elif signal.is_real:
        notes.append("With one quadrature the sign is unknown: each line is listed at + and -.")
    if not signal.is_on_grid:
        notes.append(f"Energies were sought up to +-{np.pi / step:.4g} rad/{unit}.")
    elif step != 1:
        notes.append(_folding(step, unit))
    if origin:
        notes.append(f"Weights and envelopes count from {origin:.12g}, not from 0.")
    if resolving.trades_with_offset(fit).any():
        notes.append("The line near zero is so slow that a drifting offset would look the same.")
    if fit.noise.wander:
        notes.append(
            f"The energies wander by {np.sqrt(fit.noise.wander) / step:.1e} rad/{unit} between "
            "circuits, which the errors include."
        )
    if rows.has_shots and samples.are_probabilities(rows.means):
        notes.append("X and Y look like probabilities P. If they are, give 2 P - 1 in their place.")
    elif rows.has_shots and fit.chi_square < 0.2 * fit.freedom and fit.freedom > 20:
        notes.append(
            "The data scatter far less than their shots imply. If those are too few, lines may "
            "be missing: leave the shots out."
        )
    return notes
