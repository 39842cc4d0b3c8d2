"""The five angles of one gate from its counts, with their errors."""

import concurrent.futures
import functools
from collections.abc import Mapping
from typing import NamedTuple

import attrs
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.estimation.pair import fault_sizes, identifiability, verdict
from cirq_floquet_ring.estimation.pair.circuits import PairData, PairRun
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.solution import Solution, contradictions, first_model, solve
from cirq_floquet_ring.estimation.statistics import effects, likelihood
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.theory import cycle

_SEEN_SIGMAS = 3
_UNIFORM_PHASE = np.pi / 3**0.5
_RATES = np.array([p.DECAY, p.DEPHASING, p.VARIANCE])
_SUM_AND_DIFFERENCE = np.array([[1, 1], [1, -1]])


class Rates(NamedTuple):
    """The noise of (a, b) during one gate: t / T1, t / T_phi, and the variance of the phase."""

    decay: np.ndarray
    dephasing: np.ndarray
    variance: np.ndarray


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
        notes: The faults that it allows for, and what else widened the errors.
        swap_phase: For a diagonal gate, how the phase of its leftover swap behaves.
        rate_errors: Shape (3, 2): for each of `rates`, the standard errors of the two qubits' sum
            and of their difference.
        faults: The value and standard error of each parameter of a fault that was fitted.
        assumed: What the circuits could not check, although it would bias an angle.
    """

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
    faults: fault_sizes.Sizes = attrs.field(
        factory=dict, converter=_records.FrozenMap[str, tuple[float, float]]
    )
    assumed: tuple[str, ...] = attrs.field(default=(), converter=tuple[str, ...])

    @property
    def rates(self) -> Rates:
        """Each qubit's rates. Where only their sum was measured, each has half of it."""
        own = p.vector(self.parameters)[_RATES]
        return Rates(*np.where(self._is_shared[:, None], own.mean(axis=1, keepdims=True), own))

    @property
    def shares_rates(self) -> bool:
        """Whether any of `rates` is the pair's mean, for lack of each qubit's own."""
        return bool(self._is_shared.any())

    @property
    def variance_stderr(self) -> np.ndarray:
        """The error of each qubit's variance. For a shared one, it covers any split of the sum."""
        if self.slow_noise is None:
            return np.full(2, np.nan)
        if not self._is_shared[-1]:
            return self.slow_noise[0, 1]
        return np.hypot(self._rate_errors[-1, 0] / 2, self.rates.variance / np.sqrt(3))

    @property
    def detuning(self) -> tuple[float, float]:
        """Each qubit's spread from shot to shot in rad per gate, or 0 if the data show none."""
        if self.slow_noise is None:
            return 0.0, 0.0
        # Their sum is far better known than either, so one alone may be too unsure to count.
        stderr = min(
            self.slow_noise[0, 1].min(), self._rate_errors[-1, 0] if self._swaps else np.inf
        )
        variance = self.rates.variance
        a, b = np.sqrt(variance) * (variance.sum() > _SEEN_SIGMAS * stderr)
        return float(a), float(b)

    @property
    def wander(self) -> tuple[float, float]:
        """Each qubit's wander from circuit to circuit, in rad per gate."""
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
        """Whether only the sum of each of `rates` is known. Near a full swap that is the rule."""
        a, b = p.vector(self.parameters)[_RATES].T
        return self._swaps & (np.abs(a - b) <= _SEEN_SIGMAS * self._rate_errors[:, 1])

    @property
    def _rate_errors(self) -> np.ndarray:
        return np.full((3, 2), np.inf) if self.rate_errors is None else self.rate_errors


def fit_pair(data: PairData) -> PairFit:
    """Fits gate, decoherence, slow noise, faults and readout together."""
    run, counts = data.run, data.counts.sum(axis=1)
    model = first_model(run)
    expected = model.predict(model.parameters.center, len(run.circuits), False)[0, run.rows]
    if problem := verdict.before_fitting(data, model, expected):
        return PairFit(
            angles=model.chart.ideal,
            stderr=np.full(5, np.inf),
            parameters=p.by_name(model.parameters.center),
            goodness_of_fit=likelihood.pearson(expected, counts, 0),
            problem=problem,
        )
    solution = solve(model, run, counts)
    chart, explanation = model.chart, solution.explanation
    values, hidden = explanation.values, _undetermined(solution, run, counts)
    of_rates = explanation.covariance[_RATES[:, :, None], _RATES[:, None, :]]
    refused = PairFit(
        angles=np.where(hidden, chart.ideal, chart.nearest_angles(values)),
        stderr=np.full(5, np.inf),
        parameters=p.by_name(values),
        goodness_of_fit=explanation.goodness,
        problem=verdict.failure(solution, data, hidden),
        swap_phase=solution.swap.phase,
        rate_errors=np.sqrt(
            np.abs(np.sum(_SUM_AND_DIFFERENCE @ of_rates * _SUM_AND_DIFFERENCE, -1))
        ),
    )
    if refused.problem:
        return refused
    fitted = angle_covariance(chart, values, explanation.covariance, hidden)
    covariance = (fitted + _systematic(solution, run, counts)) * np.outer(~hidden, ~hidden)
    variance = values[p.VARIANCE], np.sqrt(explanation.covariance.diagonal()[p.VARIANCE])
    return attrs.evolve(
        refused,
        stderr=np.where(hidden, np.inf, np.sqrt(covariance.diagonal())),
        problem=verdict.wrong_gate(chart, values, hidden)
        or verdict.too_vague(chart, covariance, hidden),
        covariance=covariance,
        slow_noise=np.array([variance, explanation.slow_noise[:2]]),
        notes=(*fault_sizes.notes(solution, data.names), *verdict.notes(solution, data)),
        faults=fault_sizes.sizes(solution),
        assumed=tuple(fault.assumption for fault in explanation.assumed),
    )


def angle_covariance(
    chart: p.Chart, values: np.ndarray, covariance: np.ndarray, hidden: np.ndarray
) -> np.ndarray:
    """Returns the covariance of the five angles, from that of the parameters."""
    spread, jacobian = covariance[p.GATE, p.GATE], np.eye(5)
    jacobian[p.THETA] *= chart.theta_sign(values)
    if chart.polar is None:
        return jacobian @ spread @ jacobian.T
    plane = [p.THETA, chart.polar]
    (x, y), in_plane = values[plane], spread[np.ix_(plane, plane)]
    radius, phase = np.hypot(x, y), np.arctan2(y, x)
    along, across = np.array([[np.cos(phase), np.sin(phase)], [-np.sin(phase), np.cos(phase)]])
    jacobian[p.THETA, plane] = chart.theta_sign(values) * along
    # A phase cannot be worse known than not at all.
    least = np.sqrt(across @ in_plane @ across) / _UNIFORM_PHASE + 1e-300
    jacobian[chart.polar, plane] = across / max(radius, least)
    result = jacobian @ spread @ jacobian.T
    # Theta's size is the radius. On the pole itself, its sign is that of the coordinate along
    # the ideal phase. Where either is within the noise, the error bar must reach across zero.
    ideal = np.array([np.cos(chart.ideal[chart.polar]), np.sin(chart.ideal[chart.polar])])
    is_signed = hidden[chart.polar] and abs(ideal @ [x, y]) < 3 * np.sqrt(ideal @ in_plane @ ideal)
    if is_signed or radius**2 < 4 * in_plane.trace():
        result[p.THETA, p.THETA] = in_plane.trace() + is_signed * radius**2
    return result


def _undetermined(solution: Solution, run: PairRun, counts: np.ndarray) -> np.ndarray:
    (model, estimate, *_), (values, covariance, *_) = solution.swap, solution.explanation
    hidden = np.isin(p.ANGLES, run.undetermined)
    hidden[p.CHI] |= not solution.swap.has_chi
    if run.is_designed:
        return hidden
    total = angle_covariance(model.chart, values, covariance, hidden) + _systematic(
        solution, run, counts
    )
    stderr = np.sqrt(total.diagonal())
    pooled = run.pooled(counts * solution.weights[:, None])
    return hidden | identifiability.undetermined(model, estimate, pooled, stderr)


def _systematic(solution: Solution, run: PairRun, counts: np.ndarray) -> np.ndarray:
    """Returns the errors that more shots would not reduce, as a covariance of the angles.

    Where an angle varies with depth, no average over the depths need be the gate's own.
    """
    variances = np.full(len(p.NAMES), contradictions(solution, run, counts).max() ** 2)
    if solution.swap.estimate.is_ambiguous:
        variances += solution.swap.estimate.alias_risk**2
    for variation, size in solution.explanation.variations.items():
        variances[list(variation.parameters)] += size**2 * (variation.between == "depths")
    return solution.swap.systematic + np.diag(variances[p.GATE])


def bootstrap_stderr(
    data: PairData, *, samples: int, seed: int | None, executor: concurrent.futures.Executor | None
) -> np.ndarray:
    """Returns the spread of the five angles over runs drawn from the fit, with its wander."""
    seeds = likelihood.sample_seeds(samples, seed)
    counts = data.counts.sum(axis=1)
    solution = solve(first_model(data.run), data.run, counts)
    shots = np.ceil(counts.sum(axis=1) * solution.weights).astype(int)
    refit = functools.partial(_redrawn, solution, data.run, shots)
    drawn = likelihood.map_over(executor, refit, seeds)
    misses = cycle.wrap(
        drawn - solution.swap.model.chart.nearest_angles(solution.explanation.values)
    )
    spread = misses.var(axis=0, ddof=1) * solution.explanation.goodness.widening**2
    spread += _systematic(solution, data.run, counts).diagonal()
    return np.where(_undetermined(solution, data.run, counts), np.inf, np.sqrt(spread))


def _redrawn(
    solution: Solution, run: PairRun, shots: np.ndarray, seed: np.random.SeedSequence
) -> np.ndarray:
    rng, model = np.random.default_rng(seed), solution.swap.model
    values, scatter = solution.explanation.values, solution.explanation.scatter
    chances = model.predict(values, len(model.row_depths), False)[0, run.rows]
    chances = np.maximum(chances + np.tensordot(rng.normal(size=len(scatter)), scatter, 1), 0)
    counts = rng.multinomial(shots, chances / chances.sum(axis=1, keepdims=True))
    estimate = likelihood.maximize(model, run.pooled(counts), values, tolerance=0.1)
    problem, scale = effects.linearized(
        model.parameters, estimate.values, estimate.jet[:, run.rows], counts
    )
    return model.chart.nearest_angles(estimate.values + problem.allowing(scatter).shift @ scale)
