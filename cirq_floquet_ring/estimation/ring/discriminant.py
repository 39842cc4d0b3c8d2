"""All levels of a ring against flux, from one equation that holds for any disorder.

Only the two paths around the ring feel the flux, so the levels omega are the roots of

    D(omega) = A cos(flux - f),    D(omega) = prod_a 2 sin((omega - e_a) / 2).

Here f is the residual flux, the e_a are the levels at flux f + pi / 2, and A = 2 prod_j
sin(theta_j). D / A is the discriminant of a periodic CMV matrix: B. Simon, Orthogonal Polynomials
on the Unit Circle, Part 2 (AMS, 2005), chapter 11. Its parameters are (e_0, ..., e_N-1, A, f).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize

from cirq_floquet_ring.estimation.ring import crossing
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, Measured
from cirq_floquet_ring.theory import cycle

# The priors cover a ring without any calibration: for each e_a in rad, for A relative to its
# ideal value, and for f in rad.
_LEVEL_WIDTH, _AMPLITUDE_WIDTH, _FLUX_WIDTH = 0.3, 1.0, 1.0
# The step of a finite difference, in standard errors.
_STEP = 1e-3


class LevelsAtFlux(NamedTuple):
    """The levels that one spectrum resolves.

    Attributes:
        flux: The applied one.
        levels: Their numbers.
        energies: Of those levels, in the branch of `cycle.in_level_order`.
        covariance: Of the energies.
        shared_errors: Shape (sources, levels): the effect of one standard deviation of each error
            that all fluxes have in common.
    """

    flux: float
    levels: np.ndarray
    energies: np.ndarray
    covariance: np.ndarray
    shared_errors: np.ndarray


class DiscriminantFit(NamedTuple):
    """The fitted equation.

    Attributes:
        parameters: See the module.
        deviations: Shape (sources, parameters): one standard deviation of each independent error.
        is_measured: For each level, whether enough fluxes resolve it.
        goodness: Of all levels at all fluxes. Misfit has widened the errors.
        has_converged: Whether the fit converged.
    """

    parameters: np.ndarray
    deviations: np.ndarray
    is_measured: np.ndarray
    goodness: GoodnessOfFit
    has_converged: bool

    def currents(self, flux: float, weights: np.ndarray) -> Measured:
        """Returns sum_a w_a d omega_a / d flux for each row w of `weights`.

        A sum is NaN if it has a level that is not measured, or gives unequal weights to two levels
        that are not told apart at this flux.
        """

        def squared_gaps(parameters: np.ndarray) -> np.ndarray:
            levels = _roots(parameters, flux)
            return (np.diff(levels, append=levels[0] + 2 * np.pi) ** 2).real

        def sums(parameters: np.ndarray) -> np.ndarray:
            by_residual_flux = _jacobian(parameters, flux, _roots(parameters, flux))[:, -1]
            return -weights @ by_residual_flux.real

        square, error = self._propagated(squared_gaps)
        meets_next = square <= crossing.OPEN_SIGMAS * error
        is_split = (weights != np.roll(weights, -1, axis=1))[:, meets_next].any(axis=1)
        is_known = ~is_split & ~weights[:, ~self.is_measured].any(axis=1) & self.has_converged
        return crossing.only_where(is_known, self._propagated(sums))

    def _propagated(self, function: Callable[[np.ndarray], np.ndarray]) -> Measured:
        value = function(self.parameters)
        changes = [function(self.parameters + _STEP * row) - value for row in self.deviations]
        return Measured(value, np.linalg.norm(changes, axis=0) / _STEP)


def fit_discriminant(
    spectra: Sequence[LevelsAtFlux], ideal_levels: np.ndarray, ideal_theta: np.ndarray
) -> DiscriminantFit:
    """Fits the equation to resolved levels.

    Args:
        spectra: At least one of them must resolve a level.
        ideal_levels: Those of perfect gates at flux pi / 2, which center the prior.
        ideal_theta: The swap angles of perfect gates, which center the prior of A.
    """
    size, amplitude = len(ideal_levels), 2 * np.prod(np.sin(ideal_theta))
    center = np.append(ideal_levels, [amplitude, 0.0])
    widths = np.array([_LEVEL_WIDTH] * size + [_AMPLITUDE_WIDTH * amplitude, _FLUX_WIDTH])
    used = [spectrum for spectrum in spectra if len(spectrum.levels)]
    whiten = scipy.linalg.block_diag(
        *(np.linalg.inv(np.linalg.cholesky(spectrum.covariance)) for spectrum in used)
    )

    # The fit varies the parameters in units of their priors.
    def misses(scaled: np.ndarray) -> np.ndarray:
        parameters = center + widths * scaled
        return np.concatenate(
            [_roots(parameters, s.flux).real[s.levels] - s.energies for s in used]
        )

    def jacobian(scaled: np.ndarray) -> np.ndarray:
        parameters = center + widths * scaled
        rows = [_jacobian(parameters, s.flux, _roots(parameters, s.flux)[s.levels]) for s in used]
        return np.vstack([whiten @ np.vstack(rows).real * widths, np.eye(len(center))])

    def residuals(scaled: np.ndarray) -> np.ndarray:
        return np.append(whiten @ misses(scaled), scaled)

    # With a smaller A all gaps are open, so the start is clear of the points where roots meet.
    start = np.append(np.full(size, -np.median(misses(0 * center)) / _LEVEL_WIDTH), [-0.1, 0.0])
    solution = scipy.optimize.least_squares(residuals, start, jacobian, x_scale="jac")
    goodness = GoodnessOfFit(2 * solution.cost, max(len(whiten) - len(center), 1))
    inverse = np.linalg.pinv(solution.jac)
    shared = np.hstack([spectrum.shared_errors for spectrum in used])
    sources = np.hstack(
        [inverse * goodness.widening, inverse[:, : len(whiten)] @ whiten @ shared.T]
    )
    resolving = {(spectrum.flux, level) for spectrum in used for level in spectrum.levels}
    flux_counts = np.bincount([level for _, level in resolving], minlength=size)
    return DiscriminantFit(
        center + widths * solution.x,
        scipy.linalg.qr(sources.T, mode="economic")[1] * widths,
        flux_counts >= crossing.MIN_FLUX_COUNT,
        goodness,
        bool(solution.success),
    )


def _roots(parameters: np.ndarray, flux: float) -> np.ndarray:
    """Returns the N levels. Where noise has closed a gap too far, two are complex conjugates.

    In terms of exp(-i omega) they are the eigenvalues of a diagonal matrix plus one of rank 1.
    """
    levels, (amplitude, residual_flux) = parameters[:-2], parameters[-2:]
    derivatives = _derivative_terms(levels, levels).sum(axis=1)
    phases = np.exp(-1j * levels)
    shifts = -1j * phases * amplitude * np.cos(flux - residual_flux) / derivatives
    roots = 1j * np.log(np.linalg.eigvals(np.diag(phases) + shifts[:, None]))
    order, energies = cycle.in_level_order(roots.real, levels.sum())
    return energies + 1j * roots.imag[order]


def _jacobian(parameters: np.ndarray, flux: float, roots: np.ndarray) -> np.ndarray:
    """Returns d omega / d parameter, with shape (roots, parameters)."""
    levels, (amplitude, residual_flux) = parameters[:-2], parameters[-2:]
    terms = _derivative_terms(levels, roots)
    of_right_side = np.cos(flux - residual_flux), amplitude * np.sin(flux - residual_flux)
    return np.hstack([terms, np.tile(of_right_side, (len(roots), 1))]) / terms.sum(axis=1)[:, None]


def _derivative_terms(levels: np.ndarray, energies: np.ndarray) -> np.ndarray:
    """Returns -dD / de_a, with shape (energies, levels). The sum of a row is D'(omega)."""
    halves = (energies[:, None] - levels) / 2
    factors = np.pad(2 * np.sin(halves), [(0, 0), (1, 1)], constant_values=1)
    before = np.cumprod(factors, axis=1)[:, :-2]
    after = np.cumprod(factors[:, ::-1], axis=1)[:, ::-1][:, 2:]
    return before * np.cos(halves) * after
