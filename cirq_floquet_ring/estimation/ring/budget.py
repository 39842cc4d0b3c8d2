"""What a ring's energies owe to its calibration and to slow noise, beyond the error of the fit."""

from typing import NamedTuple

import attrs
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.estimation.ring import response
from cirq_floquet_ring.estimation.statistics import wander

_LARGEST_DETUNING = 0.3


class LinkErrors(NamedTuple):
    """Generators (see `response`) of one standard deviation of each independent error.

    Attributes:
        angles: Shape (links, K, 2, 2): of the calibration of each link.
        flux: Shape (links, K): what each of those adds to the flux.
        flux_stderr: What is left of the flux's error after the ring has measured it, if it has.
        shared: Shape (links, K, 2, 2): errors that all links have in common.
        detuning: Shape (links, 2, 2, 2): of each end's frequency from shot to shot.
        wander: Shape (links, 2, 2, 2): of each end's frequency from circuit to circuit.
    """

    angles: np.ndarray
    flux: np.ndarray
    flux_stderr: float | None
    shared: np.ndarray
    detuning: np.ndarray
    wander: np.ndarray

    def typical_errors(self) -> tuple[float, float]:
        """Returns the rms error of a link's theta and of a site's potential, with later wander."""
        drift = (2 * wander.RUN_SHARE) ** 0.5 * self.wander
        squares = np.sum(np.abs(np.hstack([self.angles, drift])) ** 2, axis=1).mean(axis=0)
        return float(np.sqrt(squares[0, 1])), float(np.sqrt(squares.trace()))


class ObservedNoise(NamedTuple):
    """What the ring's own signal shows of the noise.

    Attributes:
        variances: Of each line's Gaussian envelope; zeros if there is none.
        wander: The rms change of a line's energy from circuit to circuit.
        heating: How far excitations that errors create may shift any line.
    """

    variances: np.ndarray
    wander: float
    heating: float


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ErrorBudget(_records.Record):
    """The shift and the errors of each line that its fit cannot see, in rad per cycle.

    Attributes:
        shift: The second-order shift that the calibration's T2* predicts. It is removed.
        shift_stderr: The error of that, with any shift that is seen but cannot be predicted.
        calibration_stderr: From the errors of the measured gates and flux.
        wander_stderr: From the mean wander during the calibration, and during this run.
    """

    shift: np.ndarray = _records.array_field()
    shift_stderr: np.ndarray = _records.array_field()
    calibration_stderr: np.ndarray = _records.array_field()
    wander_stderr: np.ndarray = _records.array_field()

    @property
    def stderr(self) -> np.ndarray:
        """The three errors, added in quadrature."""
        return np.linalg.norm(
            [self.shift_stderr, self.calibration_stderr, self.wander_stderr], axis=0
        )


class ErrorSources(NamedTuple):
    """An `ErrorBudget` that keeps correlations. Each row of shape (lines,) is one source."""

    shift: np.ndarray
    of_shift: np.ndarray
    of_calibration: np.ndarray
    of_wander: np.ndarray

    @property
    def rows(self) -> np.ndarray:
        return np.vstack(self[1:])

    def budget(self) -> ErrorBudget:
        shift, calibration, wander = (np.linalg.norm(rows, axis=0) for rows in self[1:])
        return ErrorBudget(
            shift=self.shift,
            shift_stderr=shift,
            calibration_stderr=calibration,
            wander_stderr=wander,
        )


def error_sources(
    modes: response.Modes,
    lines: list[response.Line],
    errors: LinkErrors,
    seen: ObservedNoise,
    span: float = np.inf,
) -> ErrorSources:
    """Predicts what it can from the calibration, and covers what else the signal shows.

    Args:
        modes: Of the ring that the circuits are meant to be.
        lines: Its levels, as they were seen.
        errors: Of the calibration.
        seen: In the signal.
        span: See `response.second_order`.
    """
    if not lines:
        return ErrorSources(np.zeros(0), *np.zeros((3, 0, 0)))
    detuned = response.DetuningEffect(*np.zeros((3, len(lines))))
    if errors.detuning.any():
        detuned = response.second_order(modes, lines, errors.detuning, span)
    unexplained = _unexplained_shift(modes, lines, seen.variances, detuned.variances, span)
    return ErrorSources(
        detuned.shifts,
        np.vstack([detuned.shift_errors, unexplained, np.full(len(lines), seen.heating)]),
        _of_calibration(modes, lines, errors),
        _of_wander(modes, lines, errors, seen),
    )


def _unexplained_shift(
    modes: response.Modes,
    lines: list[response.Line],
    seen: np.ndarray,
    predicted: np.ndarray,
    span: float,
) -> np.ndarray:
    """Returns the shift from equal detunings that would explain the lines' excess variance.

    It is not removed, for a splitting hidden in the lines would widen them alike.
    """
    if not seen.any():
        return np.zeros(len(lines))
    size = len(modes.energies)
    spreads = [
        np.cov(line.distances, aweights=np.abs(line.state) ** 2, ddof=0).item() for line in lines
    ]
    # A detuning of the sites by s in each cycle gives a line a variance of about s^2 / N.
    scale = min(np.sqrt(size * seen.mean()), _LARGEST_DETUNING)
    on_site = np.broadcast_to(np.eye(2)[:, None] * np.eye(2)[..., None], (size, 2, 2, 2))
    detuned = response.second_order(modes, lines, scale / 2 * on_site, span)
    excess = np.median((seen - spreads - predicted) / np.maximum(detuned.variances, 1e-300))
    if excess < 0 and not predicted.any():
        return np.zeros(len(lines))
    return abs(excess) * np.copysign(np.hypot(detuned.shifts, detuned.shift_errors), detuned.shifts)


def _of_calibration(
    modes: response.Modes, lines: list[response.Line], errors: LinkErrors
) -> np.ndarray:
    rows = response.first_order(modes, lines, errors.angles).reshape(-1, len(lines))
    flux, from_links = errors.flux.ravel(), np.linalg.norm(errors.flux)
    if errors.flux_stderr is not None and from_links:
        # The ring's measurement rescales the one combination of errors that makes up the flux.
        rows += (errors.flux_stderr / from_links - 1) * np.outer(flux, flux @ rows) / from_links**2
    shared = response.first_order(modes, lines, errors.shared).sum(axis=0)
    return np.vstack([rows[errors.angles.any(axis=(2, 3)).ravel()], shared])


def _of_wander(
    modes: response.Modes, lines: list[response.Line], errors: LinkErrors, seen: ObservedNoise
) -> np.ndarray:
    predicted = response.by_qubit(response.first_order(modes, lines, errors.wander))
    square = seen.wander**2 / (1 - wander.RUN_SHARE)
    if not square and not errors.detuning.any():
        # Gaussian lines show slow noise. Its wander may be too small to see, and still count.
        square = wander.TYPICAL_SHARE**2 * np.median(seen.variances)
    further = np.sqrt(max(square - np.sum(predicted**2) / len(lines), 0))
    # The calibration and this run each have a mean wander of their own.
    return wander.RUN_SHARE**0.5 * np.vstack([2**0.5 * predicted, np.full(len(lines), further)])
