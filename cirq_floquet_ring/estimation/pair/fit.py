"""The five angles of one gate from its counts, with their errors."""

import concurrent.futures
import functools
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.estimation.pair import faults, verdict
from cirq_floquet_ring.estimation.pair.design import Run
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel
from cirq_floquet_ring.estimation.pair.solution import Solution, solve
from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.theory import cycle

# Circuits misfit once a phase is off by some tenths of a radian. This much of it may be a bias.
_UNEXPLAINED_PHASE = 0.15
_SEEN_SIGMAS = 3
_UNIFORM_PHASE = np.pi / 3**0.5
_RATES = np.array([p.DECAY, p.DEPHASING, p.VARIANCE])
_SUM_AND_DIFFERENCE = np.array([[1, 1], [1, -1]])


class PairData(NamedTuple):
    """What was run on one pair, and what came out.

    Attributes:
        run: The circuits and their times.
        counts: Shape (rows, chunks in time, 4).
        names: Of the two qubits, for messages.
    """

    run: Run
    counts: np.ndarray
    names: tuple[str, str]


class Rates(NamedTuple):
    """The noise of (a, b) during one gate: t / T1, t / T_phi, and the variance of the phase."""

    decay: np.ndarray
    dephasing: np.ndarray
    variance: np.ndarray


def _named_parameters(stored: _records.Stored) -> _records.Stored:
    """Version 1 listed the first 22 parameters by position, and knew no slow noise."""
    named = dict(zip(p.NAMES, stored["parameters"].tolist()))
    unknown = dict.fromkeys(("covariance", "slow_noise", "swap_phase"))
    return stored | unknown | {"parameters": named, "notes": ()}


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class PairFit(_records.Record):
    """The fit of one pair in one layer.

    Attributes:
        angles: theta, zeta, chi, gamma and phi. An undetermined one keeps its ideal value.
        stderr: Infinite for an undetermined angle, and for all if the fit failed.
        parameters: All of `PairModel`'s, by name.
        goodness_of_fit: Over all depths and settings, with wander counted as noise.
        problem: Why the pair is unreliable, or None.
        covariance: Of the angles, with zeros for an undetermined one.
        slow_noise: Shape (2, 2, 2): (the variance from shot to shot, the wander) x (value,
            standard error) x (a, b), all per gate.
        notes: The faults that widened the errors.
        swap_phase: For a diagonal gate, how the phase of its leftover swap behaves.
        rate_errors: Shape (3, 2): for each of `rates`, the standard errors of the two qubits' sum
            and of their difference.
    """

    _upgrades = {2: _named_parameters, 3: _records.adding(rate_errors=None)}

    angles: np.ndarray = _records.array_field()
    stderr: np.ndarray = _records.array_field()
    parameters: Mapping[str, float] = attrs.field(converter=_records.FrozenMap[str, float])
    goodness_of_fit: GoodnessOfFit
    problem: str | None
    covariance: np.ndarray | None = _records.optional_array_field()
    slow_noise: np.ndarray | None = _records.optional_array_field()
    notes: tuple[str, ...] = attrs.field(default=(), converter=tuple[str, ...])
    swap_phase: str | None = None
    rate_errors: np.ndarray | None = _records.optional_array_field()

    @property
    def rates(self) -> Rates:
        """Each qubit's. Where only their sum was measured, each has half of it."""
        own = p.vector(self.parameters)[_RATES]
        return Rates(*np.where(self._is_shared[:, None], own.mean(axis=1, keepdims=True), own))

    @property
    def shares_rates(self) -> bool:
        """Whether any of `rates` is the pair's mean, for lack of each qubit's own."""
        return bool(self._is_shared.any())

    @property
    def variance_stderr(self) -> np.ndarray:
        """Of each qubit's variance in `rates`. For a shared one, it covers any split of the sum."""
        if self.slow_noise is None:
            return np.full(2, np.nan)
        if not self._is_shared[-1]:
            return self.slow_noise[0, 1]
        return np.hypot(self._rate_errors[-1, 0] / 2, self.rates.variance / np.sqrt(3))

    @property
    def detuning(self) -> tuple[float, float]:
        """Each qubit's, from shot to shot, in rad per gate. 0 unless the data call for some."""
        if self.slow_noise is None:
            return 0.0, 0.0
        # Their sum is far better known than either, so one alone may be in doubt.
        stderr = min(
            self.slow_noise[0, 1].min(), self._rate_errors[-1, 0] if self._swaps else np.inf
        )
        variance = self.rates.variance
        a, b = np.sqrt(variance) * (variance.sum() > _SEEN_SIGMAS * stderr)
        return float(a), float(b)

    @property
    def wander(self) -> tuple[float, float]:
        """Each qubit's, from circuit to circuit, in rad per gate."""
        a, b = (0, 0) if self.slow_noise is None else self.slow_noise[1, 0]
        return float(a), float(b)

    @property
    def gate_error(self) -> float:
        """The average infidelity that incoherent error adds to one gate, to first order."""
        values = p.vector(self.parameters)
        rates = values[p.DECAY + p.HEATING + p.DEPHASING].sum() / 2 + values[p.VARIANCE].sum() / 4
        return float(4 / 5 * (rates + 15 / 16 * values[p.DEPOLARIZING]))

    @property
    def _swaps(self) -> bool:
        """Whether an excitation spends about equal times on both qubits, wherever it starts."""
        return p.Chart(tuple(self.angles)).polar == p.ZETA

    @property
    def _is_shared(self) -> np.ndarray:
        """For each of `rates`. Near a full swap, a difference counts only if it is clearly seen."""
        a, b = p.vector(self.parameters)[_RATES].T
        return self._swaps & (np.abs(a - b) <= _SEEN_SIGMAS * self._rate_errors[:, 1])

    @property
    def _rate_errors(self) -> np.ndarray:
        return np.full((3, 2), np.inf) if self.rate_errors is None else self.rate_errors


def fit_pair(data: PairData) -> PairFit:
    """Fits gate, decoherence, slow noise, pulse errors and readout together."""
    run, counts = data.run, data.counts.sum(axis=1)
    if silence := verdict.silent_qubit(counts, data.names):
        model = PairModel(run.design, run.depths)
        values = model.parameters.centre
        probabilities = model.predict(values, len(model.row_depths), False)[0, run.circuits]
        return PairFit(
            angles=model.chart.ideal,
            stderr=np.full(5, np.inf),
            parameters=p.by_name(values),
            goodness_of_fit=likelihood.pearson(probabilities, counts, 0),
            problem=silence,
        )
    solution = solve(run, counts)
    chart, explanation = solution.swap.model.chart, solution.explanation
    values, hidden = explanation.values, _undetermined(solution)
    fitted = angle_covariance(chart, values, explanation.covariance, hidden)
    covariance = (fitted + _doubt(solution)) * np.outer(~hidden, ~hidden)
    stderr = np.where(hidden, np.inf, np.sqrt(covariance.diagonal()))
    failure = verdict.failure(solution, run, data.counts, data.names)
    variance = values[p.VARIANCE], np.sqrt(explanation.covariance.diagonal()[p.VARIANCE])
    of_rates = explanation.covariance[_RATES[:, :, None], _RATES[:, None, :]]
    return PairFit(
        angles=np.where(hidden, chart.ideal, chart.nearest_angles(values)),
        stderr=np.full(5, np.inf) if failure else stderr,
        parameters=p.by_name(values),
        goodness_of_fit=explanation.goodness,
        problem=failure or verdict.wrong_gate(chart, values) or verdict.too_vague(chart, fitted),
        covariance=None if failure else covariance,
        slow_noise=None if failure else np.array([variance, explanation[4:6]]),
        notes=() if failure else verdict.notes(solution, data.counts, data.names),
        swap_phase=solution.swap.phase,
        rate_errors=np.sqrt(
            np.abs(np.sum(_SUM_AND_DIFFERENCE @ of_rates * _SUM_AND_DIFFERENCE, -1))
        ),
    )


def angle_covariance(
    chart: p.Chart, values: np.ndarray, covariance: np.ndarray, hidden: np.ndarray
) -> np.ndarray:
    """That of the five angles, from that of the parameters."""
    spread, slopes = covariance[p.GATE, p.GATE], np.eye(5)
    slopes[p.THETA] *= chart.theta_sign(values)
    if chart.polar is None:
        return slopes @ spread @ slopes.T
    plane = [p.THETA, chart.polar]
    (x, y), blur = values[plane], spread[np.ix_(plane, plane)]
    radius, phase = np.hypot(x, y), np.arctan2(y, x)
    along, across = np.array([[np.cos(phase), np.sin(phase)], [-np.sin(phase), np.cos(phase)]])
    slopes[p.THETA, plane] = chart.theta_sign(values) * along
    # A phase cannot be worse known than not at all.
    least = np.sqrt(across @ blur @ across) / _UNIFORM_PHASE + 1e-300
    slopes[chart.polar, plane] = across / max(radius, least)
    result = slopes @ spread @ slopes.T
    # Theta's size is the radius. On the pole itself, its sign is that of the coordinate along
    # the ideal phase. Where either is within the noise, the error bar must reach across zero.
    ideal = np.array([np.cos(chart.ideal[chart.polar]), np.sin(chart.ideal[chart.polar])])
    is_signed = hidden[chart.polar] and abs(ideal @ [x, y]) < 3 * np.sqrt(ideal @ blur @ ideal)
    if is_signed or radius**2 < 4 * blur.trace():
        result[p.THETA, p.THETA] = blur.trace() + is_signed * radius**2
    return result


def _undetermined(solution: Solution) -> np.ndarray:
    hidden = np.equal(p.ANGLES, solution.swap.model.design.undetermined or "")
    hidden[p.CHI] |= not solution.swap.has_chi
    return hidden


def _doubt(solution: Solution) -> np.ndarray:
    """What no fit of these data can see, as a covariance of the angles."""
    doubt = solution.swap.doubt.copy()
    if not solution.swap.model.design.is_echoed:
        # If qubit a has a frame offset, b may have one as large, and that would pass for chi.
        doubt[p.CHI, p.CHI] += solution.explanation.values[p.FRAME[0]] ** 2
    if solution.first_leak:
        # Leakage shifts the phase of |11> under the other probe too.
        doubt[p.PHI, p.PHI] += (2 * _UNEXPLAINED_PHASE / solution.first_leak) ** 2
    if solution.first_misfit:
        depth, variation = solution.first_misfit
        doubt += np.eye(5) * max(_UNEXPLAINED_PHASE / depth, variation / 2) ** 2
    return doubt


def bootstrap_stderr(
    data: PairData, *, samples: int, seed: int | None, executor: concurrent.futures.Executor | None
) -> np.ndarray:
    """The spread of the five angles over runs that are drawn from the fit, wander and all."""
    samples = _checks.whole_number(samples, "samples", 2, 1_000_000)
    counts = data.counts.sum(axis=1)
    solution = solve(data.run, counts)
    refit = functools.partial(_redrawn, solution, data.run, counts.sum(axis=1) * solution.used)
    drawn = likelihood.map_over(executor, refit, np.random.SeedSequence(seed).spawn(samples))
    misses = cycle.wrap(
        drawn - solution.swap.model.chart.nearest_angles(solution.explanation.values)
    )
    spread = misses.var(axis=0, ddof=1) * solution.explanation.goodness.widening**2
    return np.where(_undetermined(solution), np.inf, np.sqrt(spread + _doubt(solution).diagonal()))


def _redrawn(
    solution: Solution, run: Run, shots: np.ndarray, seed: np.random.SeedSequence
) -> np.ndarray:
    rng, model, scatter = (
        np.random.default_rng(seed),
        solution.swap.model,
        solution.explanation.scatter,
    )
    values = solution.explanation.values
    chances = model.predict(values, len(model.row_depths), False)[0, run.circuits]
    chances = np.maximum(chances + np.tensordot(rng.normal(size=len(scatter)), scatter, 1), 0)
    counts = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    estimate = likelihood.maximise(model, run.pooled(counts), values, tolerance=0.1)
    problem, scale = faults.linearized(
        model, estimate.values, estimate.jet[:, run.circuits], counts
    )
    return model.chart.nearest_angles(estimate.values + problem.allowing(scatter).shift @ scale)
