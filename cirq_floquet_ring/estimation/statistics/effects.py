"""Random effects: faults that differ between circuits, and whose size the data choose.

About a fit, the residuals are r = X b + s Z u + shot noise, in units of the shot noise. X holds
the Jacobian by the parameters, Z the patterns of an effect, s its size, and u is a unit Gaussian.
With X projected out, let Z^T Z have the eigenvalues k, and Z^T r the components q. Then

    2 log(evidence) = sum(s^2 q^2 / (1 + s^2 k) - log(1 + s^2 k))

and u has the mean s q / (1 + s^2 k) and the variance 1 / (1 + s^2 k). So one decomposition serves
all sizes, and estimates can be averaged over them.
"""

import copy
import functools
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
import scipy.special

from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit


def evidence_terms(
    squares: np.ndarray, strengths: np.ndarray, components: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the fall in chi-square and the log determinant, for each s^2 given all k and q."""
    shrinkage = 1 + np.outer(squares, strengths)
    return squares * np.sum(components**2 / shrinkage, axis=1), np.log(shrinkage).sum(axis=1)


class Effect(NamedTuple):
    """A kind of fault.

    Attributes:
        patterns: Shape (count, rows, outcomes): what each independent part of it does to the
            probabilities, at size 1.
        sizes: Those that it may have.
        prior: The probability of each, before the data are seen.
    """

    patterns: np.ndarray
    sizes: np.ndarray
    prior: np.ndarray


class Linearized:
    """A fit of counts, as a linear problem.

    Args:
        counts: Shape (rows, outcomes).
        probabilities: The fitted ones.
        jacobian: Shape (parameters, rows, outcomes), with each row times its prior width.

    Attributes:
        shift: What the effects allowed so far add to the parameters, in prior widths.
        covariance: What they add to the parameters' covariance.
    """

    def __init__(self, counts: np.ndarray, probabilities: np.ndarray, jacobian: np.ndarray) -> None:
        shots = counts.sum(axis=1, keepdims=True)
        expected = shots * np.clip(probabilities, 0, 1)
        self._weights = shots / np.sqrt(expected + 1)
        self._misses = ((counts - expected) / np.sqrt(expected + 1)).ravel()
        self._solve(self.whitened(jacobian))
        fitted = len(jacobian) - self.inverse.trace()
        self.goodness = likelihood.pearson(probabilities, counts, fitted)
        self.shift, self.covariance = np.zeros(len(jacobian)), np.zeros((len(jacobian),) * 2)

    def _solve(self, design: np.ndarray) -> None:
        hessian = design @ design.T + np.eye(len(design))
        # The columns differ by many orders of magnitude.
        scale = np.outer(*[hessian.diagonal() ** -0.5] * 2)
        self.design, self.inverse = design, np.linalg.inv(hessian * scale) * scale
        self._solution = self.inverse @ (design @ self._misses)
        self.residuals = self._misses - self._solution @ design

    def allowing(self, patterns: np.ndarray) -> "Linearized":
        """Returns the problem with a further effect, whose patterns are at their known size."""
        wider, own = copy.copy(self), slice(len(self.shift))
        wider._solve(np.vstack([self.design, self.whitened(patterns)]))
        wider.shift = self.shift + wider._solution[own] - self._solution[own]
        wider.covariance = self.covariance + wider.inverse[own, own] - self.inverse[own, own]
        gain = self._misses @ (self.residuals - wider.residuals)
        chi_square, degrees_of_freedom = attrs.astuple(self.goodness)
        wider.goodness = GoodnessOfFit(max(chi_square - gain, 0), degrees_of_freedom)
        return wider

    def whitened(self, jacobian: np.ndarray) -> np.ndarray:
        """Returns changes of the probabilities as flat rows, in units of the shot noise."""
        return (jacobian * self._weights).reshape(len(jacobian), self._misses.size)


def linearized(
    parameters: likelihood.Parameters, values: np.ndarray, jet: np.ndarray, counts: np.ndarray
) -> tuple[Linearized, np.ndarray]:
    """Returns the linear problem, and the matrix that turns its shifts into parameters.

    A parameter that rests on a bound is held there.
    """
    _, width, lower, upper = parameters
    scale = np.diag(width)[(width > 0) & (lower < values) & (values < upper)]
    return Linearized(counts, jet[0], np.tensordot(scale, jet[1:], 1)), scale


class EffectFit:
    """One effect in one linear problem, at each of its sizes."""

    def __init__(self, problem: Linearized, effect: Effect) -> None:
        self.effect, self._problem = effect, problem
        self._columns = problem.whitened(effect.patterns)
        overlap = problem.design @ self._columns.T
        self._absorbed = problem.inverse @ overlap
        gram = self._columns @ self._columns.T - overlap.T @ self._absorbed
        strengths, self._modes = np.linalg.eigh(gram)
        strengths = np.maximum(strengths, 0)
        components = self._columns @ problem.residuals @ self._modes
        squares = effect.sizes[:, None] ** 2
        self._variances = squares / (1 + squares * strengths)  # (sizes, modes), of s u
        self._means = self._variances * components
        goodness = problem.goodness
        fall, log_determinant = evidence_terms(effect.sizes**2, strengths, components)
        self.chi_squares = np.maximum(goodness.chi_square - fall, 0)
        # Noise beyond that of the shots is allowed for, so that it is not taken for this effect.
        self.scales = np.maximum(self.chi_squares / max(goodness.degrees_of_freedom, 1), 1)
        misfit = self.chi_squares / self.scales + goodness.degrees_of_freedom * np.log(self.scales)
        self.log_evidence = -(misfit + log_determinant) / 2

    def moments(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the shift, its second moment and the fall of the residuals, summed over sizes."""
        response = self._absorbed @ self._modes
        shifts = -self._means @ response.T
        spread = (response * ((weights * self.scales) @ self._variances)) @ response.T
        change = self._modes @ (weights @ self._means) @ self._columns
        change += weights @ shifts @ self._problem.design
        return weights @ shifts, spread + (shifts.T * weights) @ shifts, change


class Posterior:
    """The average over effects that exclude each other, and over their sizes.

    Attributes:
        weights: For each effect, the probability of each of its sizes. Together they sum to 1.
        log_weights: Their logarithms.
    """

    def __init__(self, problem: Linearized, effects: Sequence[Effect]) -> None:
        self._problem = problem
        self.effect_fits = [EffectFit(problem, effect) for effect in effects]
        logs = [s.log_evidence + np.log(s.effect.prior + 1e-300) for s in self.effect_fits]
        total = scipy.special.logsumexp(np.concatenate(logs))
        self.log_weights = [log - total for log in logs]
        self.weights = list(map(np.exp, self.log_weights))

    def mean(self, values: Sequence[np.ndarray]) -> float:
        """Returns the mean of a quantity that is given for each size of each effect."""
        return float(sum(weights @ own for weights, own in zip(self.weights, values)))

    @functools.cached_property
    def goodness(self) -> GoodnessOfFit:
        """The goodness of fit, with the effects counted as noise."""
        chi_square = self.mean([effect_fit.chi_squares for effect_fit in self.effect_fits])
        return GoodnessOfFit(chi_square, self._problem.goodness.degrees_of_freedom)

    @functools.cached_property
    def correction(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The parameters' shift, the covariance that it adds, and the residuals that remain."""
        problem, (shift, added, residuals) = self._problem, self.own_correction
        earlier = problem.covariance * self.goodness.widening**2
        return problem.shift + shift, added + earlier, residuals

    @property
    def own_correction(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Like `correction`, without the share of the effects that the problem already allows."""
        parts = [effect_fit.moments(w) for effect_fit, w in zip(self.effect_fits, self.weights)]
        shift, second, change = (np.sum(part, axis=0) for part in zip(*parts))
        problem, own = self._problem, slice(len(self._problem.shift))
        added = (second - np.outer(shift, shift))[own, own]
        return shift[own], added, problem.residuals - change
