"""Whether the data determine the gate, and what else they show."""

import numpy as np

from cirq_floquet_ring._diagnostics import NOT_CONVERGED
from cirq_floquet_ring.estimation.pair import faults
from cirq_floquet_ring.estimation.pair.design import Run
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.solution import Solution
from cirq_floquet_ring.estimation.statistics import drift, likelihood
from cirq_floquet_ring.theory import cycle

_LEAST_CONTRAST = 0.05
_LARGEST_THETA_ERROR, _LARGEST_PHI_ERROR = 0.35, 1.0
_WEAK_GATE = 0.25
_LARGEST_STDERR = 0.15
# Of an angle within the run, rms. A step of 0.02 rad is over it, and harsh wander far below.
_LARGEST_VARIATION = 0.007
# Of chi-square, for each shot: the probabilities are then about 5% off.
_LARGEST_EXCESS = 0.01
# A change that shows within this many gates is a large one.
_FEW_GATES = 9


def silent_qubit(counts: np.ndarray, names: tuple[str, str]) -> str | None:
    """Finds a qubit that no fit is needed to condemn."""
    outcomes = counts.reshape(-1, 2, 2)
    for name, table in zip(names, (outcomes.sum(axis=2), outcomes.sum(axis=1))):
        if drift.homogeneity(table).p_value > 1e-6:
            return f"qubit {name} is dead, or has too few shots: it reads alike in every circuit"
    return None


def failure(solution: Solution, run: Run, chunks: np.ndarray, names: tuple[str, str]) -> str | None:
    """Why no error bar can be given, or None. `chunks` has shape (rows, chunks in time, 4)."""
    model, (values, _, goodness, *_) = solution.swap.model, solution.explanation
    contrasts = 1 - values[p.FALSE_ONE] - values[p.FALSE_ZERO]
    depth, variation = solution.first_misfit or (np.inf, 0.0)
    excess = (goodness.chi_square - goodness.degrees_of_freedom) / chunks[solution.used].sum()
    is_misfit = depth <= _FEW_GATES or (excess > _LARGEST_EXCESS and not goodness.is_acceptable)
    for name, contrast, is_dead in zip(names, contrasts, p.is_unresponsive(values)):
        if contrast < _LEAST_CONTRAST:
            return f"qubit {name} is dead: its readout has a contrast of {contrast:.2f}"
        if is_dead and not is_misfit:
            return f"qubit {name} is dead: it ignores its pulses or decays within a few gates"
    if drift.homogeneity(chunks[model.row_depths[run.circuits] <= 4]).p_value < drift.CERTAIN:
        return drift.WITHIN_CIRCUITS
    if is_misfit:
        return (
            "no single gate explains even the shallow depths; suspect drift during the run, or "
            "a wrong gate"
        )
    if (variation := max(variation, solution.explanation.variation)) > _LARGEST_VARIATION:
        return f"drift: an angle changed by about {2 * variation:.2g} rad in the course of the run"
    if solution.swap.estimate.is_ambiguous:
        # A wrong gate can hide an angle, which then looks like a leap in depth.
        return wrong_gate(model.chart, values) or likelihood.AMBIGUITY
    fitted = run.pooled(chunks.sum(axis=1) * solution.used[:, None])
    return (
        None if likelihood.has_converged(model, fitted, solution.swap.estimate) else NOT_CONVERGED
    )


def wrong_gate(chart: p.Chart, values: np.ndarray) -> str | None:
    """Whether the coupler applies something else than was asked for."""
    angles = chart.nearest_angles(values)
    theta, zeta, chi, gamma, phi = np.abs(cycle.wrap(angles - chart.ideal))
    # A weak gate is within those errors of no gate at all.
    asked, applied = (np.hypot(np.sin(a[0]), np.sin(a[4] / 2)) for a in (chart.ideal, angles))
    is_idle = asked > _WEAK_GATE and applied < asked / 4
    if theta > _LARGEST_THETA_ERROR or phi > _LARGEST_PHI_ERROR or is_idle:
        return f"wrong gate: the coupler applies theta = {angles[0]:.3f} and phi = {angles[4]:.3f}"
    if chart.polar is None and max(zeta, np.pi - chi, gamma) < 0.5:
        return "wrong gate: the coupler applies the other sign of theta"
    return None


def too_vague(chart: p.Chart, covariance: np.ndarray) -> str | None:
    """The phase of a small element may be vague without harm."""
    if (
        worst := np.delete(covariance.diagonal(), chart.polar or []).max() ** 0.5
    ) > _LARGEST_STDERR:
        return f"too little signal: an angle is known only to {worst:.2f} rad"
    return None


def notes(solution: Solution, chunks: np.ndarray, names: tuple[str, str]) -> tuple[str, ...]:
    """What the model lacks. Each has widened the error bars."""
    explanation, found = solution.explanation, list(solution.explanation.faults)
    jumps = "as when a qubit jumps between two frequencies"
    if solution.swap.model.parameters.width[p.FRAME].any():
        found.append(faults.FRAMES)
    if explanation.lone_qubit is not None:
        found.append(f"only {names[explanation.lone_qubit]} changes its frequency, {jumps}")
    if drift.homogeneity(chunks).p_value < drift.CERTAIN:
        found.append(f"deep circuits change between their early and late shots, {jumps}")
    if solution.first_misfit:
        found.append(
            f"depths from {solution.first_misfit[0]} on do not fit and are left out, {jumps}"
        )
    if solution.first_leak:
        found.append("one probe's circuits with |11> do not fit and are left out, as with leakage")
    if explanation.goodness.p_value < 1e-3:
        found.append(f"some misfit has no known cause ({explanation.goodness})")
    return tuple(found)
