"""The spectrum of a damped signal X + iY."""

from typing import TYPE_CHECKING

import attrs
import numpy as np
import pandas as pd

from cirq_floquet_ring import _diagnostics, _records
from cirq_floquet_ring.estimation.lines.samples import CYCLE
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


def folding_note(step: float, unit: str) -> str:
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
