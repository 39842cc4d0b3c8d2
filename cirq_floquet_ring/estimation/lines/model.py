"""A sum of damped lines, and its least-squares fit for a fixed number of lines.

    signal(d) = c (1 + i) + c' (1 - i) + e^{i psi} sum_k (a_k + i b_k) wave_k(d)
    wave_k(d) = exp(-(G + g_k + i omega_k) d - (V + v_k + i r_k) d^2 / 2)

V + v is the variance of a line's energy: over shots, or between levels that share the line. An
ideal ring has psi = b = g = V = v = c' = 0, and using that halves the errors; unequal qubits,
disorder and slow noise break it a little, and other platforms a lot. So each of these six groups
has a Gaussian prior, whose width the data choose. The chirp r is 0 for a steady line. A line that
has one is bound by no prior.
"""

import functools
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.lines.signal import Noise, Signal

# The fall in chi-square that a line must earn, among 81 depths.
PENALTY_PER_LINE = 24.0
_PENALTY_PER_CHIRP = 30.0
# It keeps normal equations solvable when two lines coincide or one has no weight.
RIDGE = 1e-12

ENERGY, REAL, IMAGINARY, EXTRA_DAMPING, EXTRA_VARIANCE, CHIRP = range(ROWS := 6)
DAMPING, PHASE, OFFSET, SKEW, VARIANCE = range(SHARED := 5)


class Widths(NamedTuple):
    """The prior widths of b, g, v, psi, c', V and c. Zero removes a group from the fit."""

    imaginary: float = 0.0
    extra_damping: float = 0.0
    extra_variance: float = 0.0
    phase: float = 0.0
    skew: float = 0.0
    variance: float = 0.0
    offset: float = np.inf

    def of_each(self, chirps: np.ndarray) -> np.ndarray:
        """The width of every parameter, for lines with these chirps."""
        steady = np.array([np.inf, np.inf, *self[:3], 0.0])
        lines = np.where(chirps == 0, steady[:, None], np.inf)
        return np.append(lines, [np.inf, self.phase, self.offset, self.skew, self.variance])


class Lines:
    """One set of parameter values, and how it fits a signal at n depths.

    Attributes:
        lines: Shape (6, count): omega, a, b, g, v and r.
        shared: G, psi, c, c' and V.
        vector: Both, flattened.
        active: Which entries of the vector are fitted.
        waves: Shape (count, n).
        residuals: Shape (2 n,), in units of the noise.
        cost: Chi-square, plus the same for the priors.
    """

    def __init__(
        self, signal: Signal, noise: Noise, widths: Widths, lines: np.ndarray, shared: np.ndarray
    ) -> None:
        self.signal, self.noise, self.widths, self.count = signal, noise, widths, lines.shape[1]
        self.width_of_each = widths.of_each(lines[CHIRP])
        self.active = self.width_of_each > 0
        self.precisions = self.width_of_each[self.active] ** -2.0
        self.vector = np.append(lines, shared) * self.active
        self.lines, self.shared = lines, shared = unflattened(self.vector)
        self.turn = np.exp(1j * shared[PHASE])
        self.weights = self.turn * (lines[REAL] + 1j * lines[IMAGINARY])
        self.energies = lines[ENERGY]
        self.dampings = shared[DAMPING] + lines[EXTRA_DAMPING]
        self.variances = shared[VARIANCE] + lines[EXTRA_VARIANCE]
        self.offset = shared[OFFSET] * (1 + 1j) + shared[SKEW] * (1 - 1j)
        self.waves = waves(
            signal.depths, self.dampings + 1j * self.energies, self.variances + 1j * lines[CHIRP]
        )
        self.curve = self.weights @ self.waves + self.offset
        self.residuals = noise.whitened(signal.values - self.curve)
        self.chi_square = float(self.residuals @ self.residuals)
        self.cost = self.chi_square + float(self.vector[self.active] ** 2 @ self.precisions)
        signal.budget.left -= 1e6 + 500 * self.waves.size

    def changed(
        self,
        *,
        signal: Signal | None = None,
        noise: Noise | None = None,
        widths: Widths | None = None,
        lines: np.ndarray | None = None,
        shared: np.ndarray | None = None,
    ) -> "Lines":
        """A copy with these replaced."""
        return Lines(
            signal or self.signal,
            noise or self.noise,
            widths or self.widths,
            self.lines if lines is None else lines,
            self.shared if shared is None else shared,
        )

    @property
    def parts(self) -> np.ndarray:
        """Each line's share of the curve, with shape (count, n)."""
        return self.weights[:, None] * self.waves

    @property
    def is_cut_short(self) -> bool:
        """Whether the search that led here ran out of its budget."""
        return self.signal.budget.was_short

    def slopes_by(self, chosen: np.ndarray) -> np.ndarray:
        """The derivatives of the whitened curve by the `chosen` parameters: (chosen, 2 n)."""
        depths, parts = self.signal.depths, self.parts
        by_line, by_shared = unflattened(chosen)
        bend = -(depths**2) / 2
        factors = -1j * depths, self.turn, 1j * self.turn, -depths, bend, 1j * bend
        rows = [
            factor * (self.waves if row in (REAL, IMAGINARY) else parts)[by_line[row]]
            for row, factor in enumerate(factors)
            if by_line[row].any()
        ]
        total, ones = self.curve - self.offset, np.ones(len(depths))
        shared = [-depths * total, 1j * total, (1 + 1j) * ones, (1 - 1j) * ones, bend * total]
        slopes = self.noise.whitened(np.concatenate([*rows, np.array(shared)[by_shared]]))
        self.signal.budget.left -= 2e6 + slopes.size * (60 + len(slopes)) + len(slopes) ** 3
        return slopes

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        return self.slopes_by(self.active)

    @functools.cached_property
    def gradient(self) -> np.ndarray:
        """Of -cost / 2, by the active parameters."""
        return self.slopes @ self.residuals - self.vector[self.active] * self.precisions

    @property
    def has_converged(self) -> bool:
        """Whether one more Newton step would leave the energies within their errors."""
        energies = slice(self.count)
        step = (self.active_covariance @ self.gradient)[energies]
        misfit = max(self.chi_square / self.freedom, 1)
        return bool((step**2 <= misfit * self.active_covariance.diagonal()[energies]).all())

    @functools.cached_property
    def hessian(self) -> np.ndarray:
        return with_priors(self.slopes @ self.slopes.T, self.precisions)

    @functools.cached_property
    def active_covariance(self) -> np.ndarray:
        scales = np.outer(*[self.hessian.diagonal() ** -0.5] * 2)
        return np.linalg.inv(self.hessian * scales) * scales

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Of all parameters; removed ones get zeros."""
        full = np.zeros((len(self.vector),) * 2)
        full[np.ix_(self.active, self.active)] = self.active_covariance
        return full

    @functools.cached_property
    def weight_errors(self) -> np.ndarray:
        """The rms error of each complex weight, whose change is da + i db + i (a + i b) dpsi."""
        index = np.arange(self.count)
        slopes = np.zeros((self.count, len(self.vector)), dtype=complex)
        slopes[index, REAL * self.count + index] = 1
        slopes[index, IMAGINARY * self.count + index] = 1j
        slopes[:, PHASE - SHARED] = 1j * self.weights / self.turn
        return np.sqrt(np.abs(np.sum(slopes @ self.covariance * slopes.conj(), axis=1)))

    @functools.cached_property
    def freedom(self) -> float:
        """Data points, less the parameters in so far as the data rather than priors fix them."""
        unfixed = (self.precisions + RIDGE * self.hessian.diagonal()) * np.diag(
            self.active_covariance
        )
        return max(float(self.signal.size - np.sum(1 - unfixed)), 1.0)

    @functools.cached_property
    def price(self) -> float:
        """What -2 log(evidence) adds to the cost: the priors' share, and a flat sum for each line.

        The former is log det(1 + W J J^T W), for widths W and the slopes J that have one, less
        what the other parameters can mimic.
        """
        flat = self.precisions == 0
        priors = np.linalg.slogdet(self.hessian)[1] - np.log(self.precisions[~flat]).sum()
        priors -= np.linalg.slogdet(self.hessian[flat][:, flat])[1]
        chirps = np.count_nonzero(self.lines[CHIRP])
        return float(priors + penalty(self.signal) * self.count + _PENALTY_PER_CHIRP * chirps)

    @functools.cached_property
    def durations(self) -> np.ndarray:
        """The span of depths over which an undamped line would be as sharp as each one is."""
        power = np.abs(self.waves) ** 2 + 1e-300
        power /= power.sum(axis=1, keepdims=True)
        spread = np.sum(power * (self.signal.depths - power @ self.signal.depths[:, None]) ** 2, 1)
        return np.clip(np.sqrt(12 * spread), 1, self.signal.span)

    def probe(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient that each extra curve (m, n) would get if added alone, and its error."""
        columns = self.noise.whitened(curves)
        overlap = columns @ self.slopes.T
        own = np.sum(columns**2, axis=1)
        absorbed = np.sum(overlap * np.linalg.solve(self.hessian, overlap.T).T, axis=1)
        information = np.maximum(own - absorbed, 1e-9 * own + 1e-200)
        return columns @ self.residuals / information, information**-0.5

    def reweighted(self) -> "Lines":
        """The best weights and offset for these waves, which is a linear problem."""
        linear = np.zeros(len(self.vector), dtype=bool)
        by_line, by_shared = unflattened(linear)
        by_line[[REAL, IMAGINARY]] = by_shared[[OFFSET, SKEW]] = True
        linear &= self.active
        slopes, precisions = self.slopes_by(linear), self.width_of_each[linear] ** -2.0
        vector = self.vector.copy()
        vector[linear] += np.linalg.solve(
            with_priors(slopes @ slopes.T, precisions),
            slopes @ self.residuals - precisions * vector[linear],
        )
        lines, shared = unflattened(vector)
        return self.changed(lines=lines, shared=shared)

    def refined(self, tolerance: float = 0.05, goal: float = np.inf, steps: int = 60) -> "Lines":
        """The nearest minimum of the cost, by Levenberg-Marquardt.

        It gives up once the cost is falling too slowly to reach the `goal`.
        """
        best, damping = self, 1e-7
        for iteration in range(steps):
            while damping < 1e6:
                damped = best.hessian + damping * np.diag(best.hessian.diagonal())
                trial = best._stepped(np.linalg.solve(damped, best.gradient))
                if trial.cost <= best.cost:
                    break
                damping = max(10 * damping, 1e-5)
            else:
                break
            gain, best, damping = best.cost - trial.cost, trial, damping / 8
            if gain < tolerance * max(1, best.cost / self.signal.size):
                break
            if iteration > 1 and (best.cost - 8 * gain > goal or self.signal.budget.left < 0):
                break
        return best

    def _stepped(self, step: np.ndarray) -> "Lines":
        vector = self.vector.copy()
        vector[self.active] += step
        lines, shared = unflattened(vector)
        if self.widths.imaginary and (turn := shared[PHASE] - self.shared[PHASE]):
            # psi and b can undo each other, but only along a circle, which a step must follow.
            old = self.lines[REAL] + 1j * self.lines[IMAGINARY]
            new = (lines[REAL] + 1j * lines[IMAGINARY] + 1j * turn * old) * np.exp(-1j * turn)
            lines[REAL], lines[IMAGINARY] = new.real, new.imag
        return self.changed(lines=lines, shared=shared)


def unflattened(vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Views of one value for each parameter: the lines' (6, count), and the shared ones."""
    return vector[:-SHARED].reshape(ROWS, -1), vector[-SHARED:]


def with_priors(gram: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The matrix of the normal equations, from the slopes' Gram matrix."""
    return gram + np.diag(precisions + RIDGE * gram.diagonal() + 1e-12)


def penalty(signal: Signal) -> float:
    """What a line must earn. A longer signal offers noise more places to look like one."""
    return PENALTY_PER_LINE + 2 * np.log(max(signal.span / 80, 1))


def waves(depths: np.ndarray, rates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """exp(-rate d - variance d^2 / 2) for complex rates and variances, with shape (rates, n)."""
    exponents = np.multiply.outer(-rates, depths)
    if variances.any():
        exponents -= np.multiply.outer(variances, depths**2 / 2)
    # The limits keep a wild trial step from overflowing, and tiny numbers from slowing it.
    np.minimum(exponents.real, 20, out=exponents.real)
    np.maximum(exponents.real, -100, out=exponents.real)
    return np.exp(exponents)
