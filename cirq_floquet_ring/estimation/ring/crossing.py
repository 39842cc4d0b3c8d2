"""Levels against flux: the avoided crossing of a pair, and the bend of a lone level."""

from collections.abc import Callable

import attrs
import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks, _diagnostics, _records
from cirq_floquet_ring.estimation.statistics import propagation
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, Measured

MIN_FLUX_COUNT = 4
OPEN_SIGMAS = 4
_CENTER_WIDTH = 0.3
# This makes a finite-difference step 1e-4 standard errors long.
_ERRORS_PER_UNIT = 1e3


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class AvoidedCrossing(_diagnostics.Result):
    """Two levels, omega = c + k x^2 / 2 + m x^4 -+ sqrt(h + v x^2 + q x^4), at x = flux - f.

    Attributes:
        parameters: (f, c, k, m, h, v, q). Noise can make h, the squared half gap, negative.
        covariance: Of the parameters, widened by misfit.
        window: The fluxes between which the fit holds. Beyond, results are NaN.
        goodness_of_fit: Of both levels at all fluxes.
    """

    parameters: np.ndarray = _records.array_field()
    covariance: np.ndarray = _records.array_field()
    window: tuple[float, ...] = attrs.field(converter=tuple[float, ...])
    goodness_of_fit: GoodnessOfFit
    _has_converged: bool = True

    @property
    def diagnostics(self) -> _diagnostics.Diagnostics:
        """Whether the fit converged, and whether misfit has widened its errors."""
        if not self._has_converged:
            return _diagnostics.unreliable("The crossing is", _diagnostics.NOT_CONVERGED)
        note = f"The levels misfit ({self.goodness_of_fit}), which has widened the errors."
        return _diagnostics.Diagnostics(notes=[] if self.goodness_of_fit.is_acceptable else [note])

    @property
    def is_open(self) -> bool:
        """Whether the gap is told from zero, at four standard errors of its square."""
        return bool(self.parameters[4] > OPEN_SIGMAS * np.sqrt(self.covariance[4, 4]))

    @property
    def flux(self) -> Measured:
        """Where the levels come closest."""
        return self._propagated(lambda values: values[0])

    @property
    def gap(self) -> Measured:
        """The least distance of the levels. If it is not `is_open`, its error bar reaches zero."""
        square, error = max(self.parameters[4], 0), np.sqrt(self.covariance[4, 4])
        stderr = error / np.sqrt(square) if self.is_open else 2 * np.sqrt(square + error)
        return Measured(float(2 * np.sqrt(square)), float(stderr))

    @_checks.on_numbers
    def energies(self, flux: ArrayLike) -> Measured:
        """Returns the lower and the upper level, with shape (2, ...)."""
        return only_where(
            self._covers(flux), self._propagated(lambda values: _pair(values, np.asarray(flux)))
        )

    @_checks.on_numbers
    def currents(self, flux: ArrayLike) -> Measured:
        """Returns the persistent current d omega / d flux of the lower and the upper level.

        Where the two are not told apart from each other, the error is infinite.
        """

        def derivatives(values: np.ndarray) -> np.ndarray:
            center, _, bend, quartic, _, linear, cubic = values
            x = np.asarray(flux) - center
            of_half_gap = (linear * x + 2 * cubic * x**3) / np.sqrt(
                np.maximum(_square(values, x), 1e-12)
            )
            mean = bend * x + 4 * quartic * x**3
            return np.array([mean - of_half_gap, mean + of_half_gap])

        square, error = self._propagated(lambda v: _square(v, np.asarray(flux) - v[0]))
        return only_where(
            self._covers(flux) & (square > OPEN_SIGMAS * error), self._propagated(derivatives)
        )

    @_checks.on_numbers
    def curvature(self, lower: float, upper: float) -> Measured:
        """Returns the weighted sum of the two curvatures at the crossing, k -+ v / sqrt(h).

        Unless the two weights are equal, it diverges as the gap closes, and is NaN with an
        infinite error if the gap is not `is_open`.
        """
        if lower != upper and not self.is_open:
            return Measured(np.nan, np.inf)

        def weighted(values: np.ndarray) -> float:
            repulsion = values[5] / np.sqrt(values[4]) if lower != upper else 0
            return (lower + upper) * values[2] + (upper - lower) * repulsion

        return self._propagated(weighted)

    def _covers(self, flux: ArrayLike) -> np.ndarray:
        return np.abs(np.subtract(flux, np.mean(self.window))) <= np.ptp(self.window) / 2 + 1e-9

    def _propagated(self, function: Callable[[np.ndarray], np.ndarray | float]) -> Measured:
        # The parameters differ widely in size, so each is varied in units of its own error.
        units = _ERRORS_PER_UNIT * np.sqrt(self.covariance.diagonal())
        jet = propagation.jet(
            lambda rows: np.array([function(self.parameters + row * units) for row in rows]),
            np.zeros(len(units)),
        )
        covariance = self.covariance / np.outer(units, units)
        return Measured(
            jet[0], np.sqrt(np.einsum("i...,ij,j...->...", jet[1:], covariance, jet[1:]))
        )

    def _headline(self) -> str:
        gap, stderr = self.gap
        size = (
            f"gap {gap:.5f} +- {stderr:.5f}" if self.is_open else f"no gap seen (+- {stderr:.4f})"
        )
        return f"{size} at energy {self.parameters[1]:.4f}, {self.goodness_of_fit}"


@_checks.on_numbers
def fit_avoided_crossing(
    fluxes: ArrayLike,
    energies: ArrayLike,
    covariances: ArrayLike,
    *,
    near: float = 0.0,
    shared_errors: ArrayLike | None = None,
) -> AvoidedCrossing:
    """Fits two levels within about pi / 2 of where they meet.

    Args:
        fluxes: At least four, at which both levels are resolved.
        energies: Shape (fluxes, 2): the lower and the upper level.
        covariances: Shape (fluxes, 2, 2).
        near: Where they should meet; the fit allows about 0.3 rad of residual flux.
        shared_errors: Shape (fluxes, sources, 2): how one standard deviation of each error
            that all fluxes have in common moves the energies. Such errors do not average out.

    Raises:
        ValueError: There are too few fluxes, or the shapes do not match.
    """
    points = np.atleast_1d(_checks.real_array(fluxes, "fluxes"))
    levels = np.asarray(energies, dtype=float)
    _checks.real_array(near, "near")
    if len(points) < MIN_FLUX_COUNT:
        raise ValueError(f"A crossing needs {MIN_FLUX_COUNT} fluxes or more, got {len(points)}.")
    if levels.shape != (len(points), 2) or np.shape(covariances) != (len(points), 2, 2):
        raise ValueError("Give two energies and a 2 x 2 covariance for each flux.")
    shared = np.zeros((len(points), 0, 2)) if shared_errors is None else np.asarray(shared_errors)
    if shared.ndim != 3 or shared.shape[::2] != levels.shape:
        raise ValueError(f"shared_errors needs shape (fluxes, sources, 2), got {shared.shape}.")
    whiten = np.linalg.inv(np.linalg.cholesky(np.asarray(covariances, dtype=float)))
    x, half = points - near, np.diff(levels).ravel() / 2
    # Levels are periodic in flux, which bounds the x^4 terms by those of a cosine.
    slope = half.max() / np.abs(x).max()
    priors = {0: (near, _CENTER_WIDTH), 3: (0, slope / 30), 6: (0, slope**2 / 10)}

    def residuals(values: np.ndarray) -> np.ndarray:
        misses = np.einsum("fij,jf->fi", whiten, _pair(values, points) - levels.T)
        return np.append(
            misses, [(values[i] - mean) / width for i, (mean, width) in priors.items()]
        )

    square, linear = np.linalg.lstsq(np.column_stack([x**0, x**2]), half**2)[0]
    start = [near, levels.mean(), 0, 0, max(square, 0) + 1e-8, max(linear, 0), 0]
    scale = [1, slope, slope, slope, slope**2, slope**2, slope**2]
    solution = scipy.optimize.least_squares(residuals, start, x_scale=scale)
    goodness = GoodnessOfFit(2 * solution.cost, len(solution.fun) - len(start))
    inverse = np.linalg.pinv(solution.jac, rtol=1e-14)
    shared_shifts = inverse[:, : levels.size] @ np.concatenate(whiten @ shared.swapaxes(1, 2))
    return AvoidedCrossing(
        parameters=solution.x,
        covariance=inverse @ inverse.T * goodness.widening**2 + shared_shifts @ shared_shifts.T,
        window=(float(near - np.abs(x).max()), float(near + np.abs(x).max())),
        goodness_of_fit=goodness,
        has_converged=bool(solution.success),
    )


def lone_curvature(
    offsets: np.ndarray, energies: np.ndarray, stderr: np.ndarray, shared_errors: np.ndarray
) -> Measured:
    """Returns omega'' at offset 0 of a level that crosses none nearby, from an even polynomial.

    `shared_errors` has shape (offsets, sources), and means what it does for a crossing.
    """
    if len(np.unique(np.abs(offsets).round(6))) < 2 or len(offsets) < MIN_FLUX_COUNT:
        return Measured(np.nan, np.inf)
    reach = np.abs(offsets).max()
    powers = (offsets[:, None] / reach) ** np.array([0, 2, 1, 4, 6, 8])
    # A tilt allows for residual flux. No higher term should outweigh the whole change in energy.
    priors = np.eye(6)[2:] / (np.ptp(energies) + stderr.max()) * np.array([[1], [2], [4], [4]])
    design, target = (
        np.vstack([powers / stderr[:, None], priors]),
        np.append(energies / stderr, [0] * 4),
    )
    inverse = np.linalg.pinv(design)
    solution = inverse @ target
    goodness = GoodnessOfFit(np.sum((design @ solution - target) ** 2), len(target) - 6)
    shared_shifts = inverse[1, : len(offsets)] / stderr @ shared_errors
    error = np.linalg.norm([*inverse[1] * goodness.widening, *shared_shifts])
    bend = 2 / reach**2 * np.array([solution[1], error])
    return Measured(*bend.tolist())


def only_where(known: np.ndarray, measured: Measured) -> Measured:
    """Returns the values where they are known, and elsewhere NaN with an infinite error."""
    return Measured(
        np.where(known, measured.value, np.nan), np.where(known, measured.stderr, np.inf)
    )


def _square(values: np.ndarray, x: np.ndarray) -> np.ndarray:
    return values[4] + values[5] * x**2 + values[6] * x**4


def _pair(values: np.ndarray, flux: np.ndarray) -> np.ndarray:
    x = flux - values[0]
    mean = values[1] + values[2] * x**2 / 2 + values[3] * x**4
    half = np.sqrt(np.maximum(_square(values, x), 0))
    return np.array([mean - half, mean + half])
