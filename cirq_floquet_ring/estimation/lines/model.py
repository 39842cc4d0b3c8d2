"""A sum of damped lines, and its least-squares fit for a fixed number of lines.

    signal(d) = c (1 + i) + c' (1 - i)
                + e^{i psi} sum_k (a_k + i b_k) e^{-(G + g_k + i omega_k) d - v_k d^2 / 2}

v is the variance in energy of levels that share a line. An ideal ring has
psi = b = g = v = c' = 0, and using that halves the errors; unequal qubits and disorder break it
a little, and other platforms a lot. So each of these five groups has a Gaussian prior, whose
width the data choose.
"""

import functools
from typing import NamedTuple

import numpy as np
import scipy.linalg

# The fall in chi-square that a line must earn. Noise alone gives one in about 1% of fits.
PENALTY_PER_LINE = 24.0

ENERGY, REAL, IMAGINARY, EXTRA_DAMPING, VARIANCE = range(5)
DAMPING, PHASE, OFFSET, SKEW = range(4)


class Signal(NamedTuple):
    """Ascending depths; then X followed by Y, and the noise of each, as real arrays."""

    depths: np.ndarray
    values: np.ndarray
    noise: np.ndarray

    @property
    def complex_values(self) -> np.ndarray:
        x, y = self.values.reshape(2, -1)
        return x + 1j * y

    @property
    def span(self) -> float:
        return float(self.depths[-1] - self.depths[0])

    @property
    def stride(self) -> int:
        """Energies are seen modulo 2 pi / stride."""
        return int(np.gcd.reduce(np.diff(self.depths).astype(int)))


class Widths(NamedTuple):
    """The prior widths of b, g, v, psi and c'. Zero removes a group from the fit."""

    imaginary: float = 0.0
    extra_damping: float = 0.0
    variance: float = 0.0
    phase: float = 0.0
    skew: float = 0.0

    def of_each(self, count: int) -> np.ndarray:
        """The width of every parameter, for `count` lines."""
        lines = np.repeat(
            [np.inf, np.inf, self.imaginary, self.extra_damping, self.variance], count
        )
        return np.append(lines, [np.inf, self.phase, np.inf, self.skew])


class Lines:
    """One set of parameter values, and how it fits a signal.

    Attributes:
        lines: Shape (5, count): omega, a, b, g and v.
        shared: G, psi, c and c'.
    """

    def __init__(self, signal: Signal, widths: Widths, lines: np.ndarray, shared: np.ndarray):
        self.signal, self.widths, self.count = signal, widths, lines.shape[1]
        self._width = widths.of_each(self.count)
        self.active = self._width > 0
        self.vector = np.append(lines, shared) * self.active
        self.lines, self.shared = self.vector[:-4].reshape(5, -1), self.vector[-4:]
        self.weights = np.exp(1j * self.shared[PHASE]) * (
            self.lines[REAL] + 1j * self.lines[IMAGINARY]
        )
        self.dampings = self.shared[DAMPING] + self.lines[EXTRA_DAMPING]
        self.offset = self.shared[OFFSET] * (1 + 1j) + self.shared[SKEW] * (1 - 1j)
        self.waves = waves(signal.depths, self.lines[ENERGY], self.dampings)
        if widths.variance:
            self.waves *= np.exp(
                np.minimum(-np.outer(self.lines[VARIANCE], signal.depths**2 / 2), 20)
            )
        self.curve = self.weights @ self.waves + self.offset
        self.residuals = signal.values / signal.noise - self.whitened(self.curve)
        self.chi_square = float(self.residuals @ self.residuals)
        self.cost = self.chi_square + float(
            np.sum((self.vector[self.active] / self._width[self.active]) ** 2)
        )

    def whitened(self, curves: np.ndarray) -> np.ndarray:
        """Complex curves over the depths as real ones, in units of the noise."""
        return np.concatenate([curves.real, curves.imag], axis=-1) / self.signal.noise

    def changed(self, **changes: object) -> "Lines":
        """A copy with another signal, widths, lines or shared values."""
        given = {
            "signal": self.signal,
            "widths": self.widths,
            "lines": self.lines,
            "shared": self.shared,
        }
        return Lines(**(given | changes))  # type: ignore[arg-type]

    @functools.cached_property
    def all_slopes(self) -> np.ndarray:
        """The derivative of the whitened curve by each parameter, removed ones included."""
        plain = np.exp(1j * self.shared[PHASE]) * self.waves
        aging = -self.signal.depths * self.waves * self.weights[:, None]
        ones = np.ones(len(self.curve))
        shared = [
            aging.sum(axis=0),
            1j * (self.curve - self.offset),
            (1 + 1j) * ones,
            (1 - 1j) * ones,
        ]
        blurring = aging * (self.signal.depths / 2)
        return self.whitened(np.vstack([1j * aging, plain, 1j * plain, aging, blurring, shared]))

    @functools.cached_property
    def slopes(self) -> np.ndarray:
        return self.all_slopes[self.active]

    @functools.cached_property
    def hessian(self) -> np.ndarray:
        hessian = self.slopes @ self.slopes.T
        # The tiny extra keeps it invertible when two lines coincide or one has no weight.
        ridge = self._width[self.active] ** -2.0 + 1e-13 * hessian.diagonal() + 1e-12
        return hessian + np.diag(ridge)

    @functools.cached_property
    def covariance(self) -> np.ndarray:
        """Of all parameters; removed ones get zeros."""
        full = np.zeros((len(self.vector),) * 2)
        full[np.ix_(self.active, self.active)] = np.linalg.inv(self.hessian)
        return full

    @functools.cached_property
    def freedom(self) -> float:
        """Data points, less the parameters in so far as the data rather than priors fix them."""
        by_prior = self.covariance.diagonal()[self.active] / self._width[self.active] ** 2
        return float(len(self.residuals) - np.sum(1 - by_prior))

    @functools.cached_property
    def score(self) -> float:
        """-2 log(evidence), with a flat price on each line. Lower is better."""
        return self.linearised_score(self.widths) + PENALTY_PER_LINE * self.count

    def linearised_score(self, widths: Widths) -> float:
        """-2 log(evidence) of other widths, with the model linearised at these values."""
        gram, pull, total = self._optional_problem
        width = widths.of_each(self.count)[np.isfinite(self._width)]
        kept = width > 0
        if not kept.any():
            return total
        relative = gram[kept][:, kept] * np.outer(width[kept], width[kept])
        factor = np.linalg.cholesky(relative + np.diag(1 + 1e-10 * relative.diagonal()))
        explained = scipy.linalg.solve_triangular(
            factor, (pull * width)[kept], lower=True, check_finite=False
        )
        return float(total - explained @ explained + 2 * np.log(factor.diagonal()).sum())

    @functools.cached_property
    def _optional_problem(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The normal equations of the five groups, once the other parameters are fitted away."""
        optional = np.isfinite(self._width)
        target = self.residuals + self.vector[optional] @ self.all_slopes[optional]
        rows = np.vstack([self.all_slopes[optional], target])
        basis = np.linalg.qr(self.all_slopes[~optional].T)[0]
        rows -= rows @ basis @ basis.T
        gram = rows @ rows.T
        return gram[:-1, :-1], gram[:-1, -1], float(gram[-1, -1])

    def probe(self, curves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The coefficient that each extra curve would get if added alone, and its error."""
        columns = self.whitened(curves)
        overlap = self.slopes @ columns.T
        own = np.sum(columns**2, axis=1)
        absorbed = np.sum(overlap * np.linalg.solve(self.hessian, overlap), axis=0)
        information = np.maximum(own - absorbed, 1e-9 * own + 1e-300)
        return columns @ self.residuals / information, information**-0.5

    def refined(self, tolerance: float = 0.05, goal: float | None = None) -> "Lines":
        """The nearest minimum of the cost, by Levenberg-Marquardt.

        With a `goal`, it gives up once the cost is falling too slowly to get there.
        """
        best, damping = self, 1e-6
        for iteration in range(80):
            pull = best.vector[self.active] / self._width[self.active] ** 2
            gradient = best.slopes @ best.residuals - pull
            while damping < 1e6:
                vector = best.vector.copy()
                damped = best.hessian + damping * np.diag(best.hessian.diagonal())
                vector[self.active] += np.linalg.solve(damped, gradient)
                trial = self.changed(lines=vector[:-4].reshape(5, -1), shared=vector[-4:])
                if trial.cost <= best.cost:
                    break
                damping = max(10 * damping, 1e-5)
            else:
                break
            gain, best, damping = best.cost - trial.cost, trial, damping / 4
            if gain < tolerance * max(1, best.cost / len(best.residuals)):
                break
            if goal is not None and iteration > 1 and best.cost - 5 * gain > goal:
                break
        return best


def waves(depths: np.ndarray, energies: np.ndarray, dampings: np.ndarray | float) -> np.ndarray:
    """e^{-(damping + i energy) d}, with shape (energies, depths)."""
    # The cap keeps a wild trial step from overflowing.
    capped = np.maximum(dampings, -20 / depths[-1])
    exponents = -(capped + 1j * energies)[:, None]
    # Two short tables of exponentials cost far less than one for each depth.
    coarse, fine = np.divmod(depths.astype(int), 16)
    steps, position = np.unique(coarse, return_inverse=True)
    return (
        np.exp(exponents * (16 * steps))[:, position] * np.exp(exponents * np.arange(16))[:, fine]
    )
