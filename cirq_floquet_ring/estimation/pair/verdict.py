"""Whether the data determine the gate, and what else they show."""

from collections.abc import Iterator

import numpy as np

from cirq_floquet_ring._diagnostics import NOT_CONVERGED
from cirq_floquet_ring.estimation.pair import variation
from cirq_floquet_ring.estimation.pair.circuits import PairData, PairRun
from cirq_floquet_ring.estimation.pair.identifiability import LARGEST_STDERR
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel
from cirq_floquet_ring.estimation.pair.solution import Solution, contradictions
from cirq_floquet_ring.estimation.statistics import drift, likelihood
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.theory import cycle

_LEAST_CONTRAST = 0.05
_LARGEST_THETA_ERROR, _LARGEST_PHI_ERROR = 0.35, 1.0
_WEAK_GATE = 0.25
# Of an angle between circuits, rms. Harsh wander stays far below it, at any depth.
_LARGEST_WANDER = 0.007
# Of chi-square, for each shot. Half of the shallow circuits are then off by about 20% or more.
_LARGEST_EXCESS = 0.15
# Of the shots of the shallowest circuits. No working gate leaks so much so soon.
_MOST_LEAKED = 0.1
# Drift leaves at least this share of its misfit between the passes of a circuit.
_SHARE_IN_TIME = 0.25
# Up to this depth, no gate within the usual errors has an alias.
_ALIAS_FREE = 4
# Up to this ratio of depths, a risk of aliasing only widens the errors.
_WIDE_STEP = 3.5
# The chi-square that a row may owe to shot noise.
_NOISE = 10
# Shots that are expected this often do not all stay away, whatever the gate.
_NEVER = 100


def before_fitting(data: PairData, model: PairModel, expected: np.ndarray) -> str | None:
    """Returns a problem that needs no fit, or None. `expected` has the ideal probabilities."""
    counts, depths = data.counts.sum(axis=1), model.row_depths[data.run.rows]
    shallow = depths <= max(depths.min(), 2)
    leaked = np.sum(data.leaked * shallow)
    if (share := leaked / max(leaked + counts[shallow].sum(), 1)) > _MOST_LEAKED:
        return f"the readout has failed: even the shallowest circuits read {share:.0%} as leaked"
    for name, axis in zip(data.names, (2, 1)):
        table, chances = (x.reshape(-1, 2, 2).sum(axis=axis) for x in (counts, expected))
        if np.ptp(chances[:, 0]) > 0.3 and drift.homogeneity(table).p_value > drift.CERTAIN:
            return f"qubit {name} is dead, or has too few shots: it reads alike in every circuit"
    return None


def failure(solution: Solution, data: PairData, hidden: np.ndarray) -> str | None:
    """Returns why no error bar can be given, or None."""
    model, values = solution.swap.model, solution.explanation.values
    counts = data.counts.sum(axis=1)
    contrasts = 1 - values[p.FALSE_ONE] - values[p.FALSE_ZERO]
    misfit = solution.explanation.misfit / solution.weights
    shallow = model.row_depths[data.run.rows] <= max(_ALIAS_FREE, model.row_depths[0])
    excess = (misfit - _NOISE) / np.maximum(counts.sum(axis=1), 1)
    is_misfit = np.median(excess[shallow]) > _LARGEST_EXCESS
    for name, contrast, is_dead in zip(data.names, contrasts, p.is_unresponsive(values)):
        if contrast < _LEAST_CONTRAST:
            return f"qubit {name} is dead: its readout has a contrast of {contrast:.2f}"
        if is_dead and not is_misfit:
            return f"qubit {name} is dead: it ignores its pulses or decays within a few gates"
    usual, shots = solution.explanation.patterns.jet[0], counts.sum(axis=1, keepdims=True)
    if ((counts == shots) & (shots * (1 - usual) > _NEVER)).any():
        return "the sampler has failed: a circuit gave the same outcome in every shot"
    if drift.homogeneity(data.counts[shallow]).p_value < drift.CERTAIN:
        return drift.WITHIN_CIRCUITS
    change = _unsteadiness(solution, data.run, counts)
    # Beyond that, the deepest circuits could be on any alias.
    if is_misfit or change > max(np.pi / model.gate_counts.max(), _LARGEST_WANDER):
        if _shows_in_time(solution, data.run, counts):
            return f"drift: an angle changed by about {2 * change:.2g} rad in the course of the run"
        if is_misfit:
            return "the model does not fit: no single gate explains even the shallow depths"
        return f"the model does not fit: circuits disagree on an angle by {2 * change:.2g} rad"
    depths = np.unique(model.gate_counts[model.gate_counts > 0])
    if depths[0] > _ALIAS_FREE:
        return "even the shallowest circuit is so deep that the fit may be on an alias"
    if solution.swap.estimate.is_ambiguous and (depths[1:] > _WIDE_STEP * depths[:-1]).any():
        # A wrong gate can hide an angle, which then looks like too long a step in depth.
        return wrong_gate(model.chart, values) or likelihood.AMBIGUITY
    fitted = data.run.pooled(counts * solution.weights[:, None])
    ignored = np.flatnonzero(hidden).tolist()
    has_converged = likelihood.has_converged(model, fitted, solution.swap.estimate, ignored)
    return None if has_converged else NOT_CONVERGED


def _unsteadiness(solution: Solution, run: PairRun, counts: np.ndarray) -> float:
    """Returns the rms change of an angle between circuits.

    If a single sequence goes astray, as on a resonance, the others still determine the gate.
    """
    needed = contradictions(solution, run, counts)
    sequences = solution.swap.model.sequences[run.rows]
    worst = sorted(needed[sequences == number].max() for number in np.unique(sequences))
    return max(solution.explanation.unsteadiness, worst[-2:][0])


def _shows_in_time(solution: Solution, run: PairRun, counts: np.ndarray) -> bool:
    """Returns whether much of the misfit lies between runs of one circuit, as only drift can."""
    pooled = run.pooled(counts)
    frequencies = pooled / np.maximum(pooled.sum(axis=1, keepdims=True), 1)
    between_runs = likelihood.pearson(frequencies[run.rows], counts, 0).chi_square
    in_time = GoodnessOfFit(between_runs, 3 * (len(counts) - len(pooled)))
    total = likelihood.pearson(solution.explanation.patterns.jet[0], counts, 0)
    excess, whole = (fit.chi_square - fit.degrees_of_freedom for fit in (in_time, total))
    return in_time.p_value < drift.CERTAIN and excess > _SHARE_IN_TIME * whole


def wrong_gate(chart: p.Chart, values: np.ndarray, hidden: np.ndarray | bool = False) -> str | None:
    """Returns a problem if the coupler applies something else than was asked for, else None."""
    angles = np.where(hidden, chart.ideal, chart.nearest_angles(values))
    theta, zeta, chi, gamma, phi = np.abs(cycle.wrap(angles - chart.ideal))
    # A weak gate is within those errors of no gate at all.
    asked, applied = (np.hypot(np.sin(a[0]), np.sin(a[4] / 2)) for a in (chart.ideal, angles))
    is_idle = asked > _WEAK_GATE and applied < asked / 4
    if theta > _LARGEST_THETA_ERROR or phi > _LARGEST_PHI_ERROR or is_idle:
        return f"wrong gate: the coupler applies theta = {angles[0]:.3f} and phi = {angles[4]:.3f}"
    if chart.polar is None and max(zeta, np.pi - chi, gamma) < 0.5:
        return "wrong gate: the coupler applies the other sign of theta"
    return None


def too_vague(chart: p.Chart, covariance: np.ndarray, hidden: np.ndarray) -> str | None:
    """Returns a problem if an angle is hardly known, unless it is the phase of a small element."""
    if hidden.all():
        return "these circuits determine none of the angles"
    variances = np.delete(covariance.diagonal(), chart.polar or [])
    if (worst := variances.max() ** 0.5) > LARGEST_STDERR:
        return f"too little signal: an angle is known only to {worst:.2f} rad"
    return None


def notes(solution: Solution, data: PairData) -> Iterator[str]:
    """Yields what the model lacks. Each has widened the error bars."""
    explanation, jumps = solution.explanation, variation.JUMPS
    yield from (found.finding for found in explanation.variations)
    if (change := explanation.unsteadiness) > _LARGEST_WANDER and not explanation.variations:
        yield f"the angles differ between circuits by {change:.1g} rad rms"
    if (lone := explanation.slow_noise.lone_qubit) is not None:
        yield f"only {data.names[lone]} changes its frequency, {jumps}"
    if drift.homogeneity(data.counts).p_value < drift.CERTAIN:
        yield f"deep circuits change between their early and late shots, {jumps}"
    if (discounted := solution.weights < 1).any():
        depth = solution.swap.model.row_depths[data.run.rows[discounted]].min()
        is_leakage = _looks_like_leakage(explanation.patterns, discounted)
        cause = variation.LEAKAGE if is_leakage else f"{jumps}, or couples to a defect"
        yield f"the model does not fit some circuits from depth {depth} on, {cause}"
    if explanation.goodness.p_value < 1e-3:
        yield f"the model does not fit, for no known cause ({explanation.goodness})"


def _looks_like_leakage(patterns: variation.Patterns, misfits: np.ndarray) -> bool:
    """Returns whether the rows that misfit all hold |11>, and lie in at most half the sequences."""
    states, sequences = patterns.groups["states"], patterns.groups["sequences"]
    sensitivity = np.bincount(states, np.sum(patterns.angles[p.PHI] ** 2, axis=1))
    holds_two = sensitivity[states] > 0.01 * sensitivity.max()
    is_confined = 2 * len(set(sequences[misfits])) <= len(set(sequences))
    return bool(holds_two[misfits].all()) and is_confined
