"""From a pair's counts to the model that explains them, leaving out what none can."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.special

from cirq_floquet_ring.estimation.pair import faults, swap
from cirq_floquet_ring.estimation.pair.design import Run
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel
from cirq_floquet_ring.estimation.statistics import likelihood

_RESTARTS = 24
# Circuits misfit if their chi-square is this much too large for each shot: about 1.5% rms.
_LARGEST_EXCESS = 1.2e-3
_SHALLOW, _LEAP = 5, 6


class Solution(NamedTuple):
    """A fit, and what it rests on.

    Attributes:
        swap: The model, and its fit by maximum likelihood.
        explanation: That fit with wander and other faults allowed for.
        used: For each row, whether it was fitted.
        first_misfit: The depth from which all circuits were left out, and the variation of the
            angles that it suggested.
        first_leak: The least depth that misfitted, if one probe's circuits with |11> were left out.
    """

    swap: swap.SwapFit
    explanation: faults.Explanation
    used: np.ndarray
    first_misfit: tuple[int, float] | None = None
    first_leak: int | None = None


def solve(run: Run, counts: np.ndarray) -> Solution:
    """Fits counts with shape (rows, 4)."""
    model = PairModel(run.design, run.depths)
    solution = _whole(model, run, counts)
    # Detuned pulses offset the phase between the first and the last, which would bias gamma.
    # Allowing for that costs precision, so it is freed only when the data ask for it.
    if faults.FRAMES in solution.explanation.faults:
        freed = p.freed(model.parameters, faults.offset_frames(model) + p.TILT)
        model = model.with_parameters(freed)
        solution = _whole(model, run, counts)
    if not _misfitting(solution, run, counts).any():
        return solution
    return _without_leakage(solution, run, counts) or _shallow_part(solution, run, counts)


def _whole(model: PairModel, run: Run, counts: np.ndarray) -> Solution:
    pooled = run.pooled(counts)
    if model.design.is_diagonal:
        fit = swap.fit_diagonal(model, pooled, _starts(model))
    else:
        fit = swap.SwapFit(
            model, likelihood.fit_outward(model, pooled, _starts(model), swap.NEAR_MISS)
        )
    explanation = faults.explain(fit.model, fit.estimate, run, counts)
    return Solution(fit, explanation, np.ones(len(counts), dtype=bool))


def _starts(model: PairModel) -> Iterator[np.ndarray]:
    yield model.parameters.centre
    rng = np.random.default_rng(0)
    phases = [index for index in range(1, 5) if index != model.chart.polar]
    for _ in range(_RESTARTS):
        start = model.parameters.centre.copy()
        start[phases] += rng.uniform(-np.pi, np.pi, len(phases))
        start[p.THETA] += rng.normal(0, 0.3)
        yield start


def _holds_two(model: PairModel, run: Run) -> np.ndarray:
    """For each row, whether |11> takes part."""
    circuits = model.circuits
    echoed = np.array([sweep.is_echoed for sweep in run.design.sweeps])[circuits.sweeps]
    lacking = np.where(echoed, circuits.states == "10", np.char.count(circuits.states, "0") > 0)
    return ~lacking[run.circuits]


def _misfitting(solution: Solution, run: Run, counts: np.ndarray) -> np.ndarray:
    """For each row, how badly the like rows of its job fit; 0 unless surely and grossly."""
    model = solution.swap.model
    keys = [run.jobs, model.circuits.cycles[run.circuits], _holds_two(model, run)]
    cells = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    shots = counts.sum(axis=1) * solution.used
    chi_square, total = (np.bincount(cells, x) for x in (solution.explanation.misfit, shots))
    freedom = np.maximum(3 * np.bincount(cells, solution.used), 1)
    # Misfit that all depths share is no reason to leave any out.
    shallow = (model.row_depths[run.circuits] <= _SHALLOW) & solution.used
    usual = max(np.mean(solution.explanation.misfit[shallow]) / 3, 1)
    excess = (chi_square - usual * freedom) / np.maximum(total, 1)
    is_sure = scipy.special.chdtrc(freedom, chi_square / usual) < 1e-6
    return np.where(is_sure & (excess > _LARGEST_EXCESS), excess, 0)[cells]


def _refitted(
    solution: Solution, run: Run, counts: np.ndarray, used: np.ndarray, start: np.ndarray
) -> Solution:
    model, kept = solution.swap.model, counts * used[:, None]
    rows = likelihood.rows_up_to(model, model.row_depths[run.circuits[used]].max())
    estimate = likelihood.maximise(model, run.pooled(kept)[:rows], start, tolerance=0.02)
    fit = solution.swap._replace(estimate=estimate.following(solution.swap.estimate))
    return Solution(fit, faults.explain(model, estimate, run, kept), used)


def _without_leakage(solution: Solution, run: Run, counts: np.ndarray) -> Solution | None:
    """Near a resonance with |20>, one probe's deep circuits with two excitations go astray."""
    model = solution.swap.model
    depths, cycles = model.row_depths[run.circuits], model.circuits.cycles[run.circuits]
    holds_two, misfits = _holds_two(model, run), _misfitting(solution, run, counts)
    worst = misfits.argmax()
    suspects = holds_two & (cycles == cycles[worst]) & (depths > 1)
    if not holds_two[worst]:
        return None
    kept = run.pooled(counts * ~suspects[:, None])
    start = solution.swap.estimate.values
    estimate = likelihood.fit_outward(model, kept, [start])
    trial = _refitted(solution, run, counts, ~suspects, estimate.values)
    if _misfitting(trial, run, counts).any() or estimate.is_ambiguous:
        return None
    return trial._replace(first_leak=int(depths[misfits > 0].min()))


def _shallow_part(solution: Solution, run: Run, counts: np.ndarray) -> Solution:
    """Goes outward again, and stops short of the first depth that does not fit."""
    model = solution.swap.model
    depths = model.row_depths[run.circuits]
    steps = np.unique(depths)
    steps = steps[max(np.searchsorted(steps, _SHALLOW, side="right") - 1, 1) :]
    steps = steps[np.unique(np.round(3 * np.log2(steps / steps[-1])), return_index=True)[1]]
    best = _refitted(solution, run, counts, depths <= steps[0], solution.swap.estimate.values)
    for depth in np.union1d(steps[1:], depths.max()):
        deeper = _refitted(best, run, counts, depths <= depth, best.explanation.values)
        if _misfitting(deeper, run, counts).any():
            # After a leap in depth, misfit is the sign of an alias and not of a fault.
            if solution.swap.estimate.is_ambiguous and depth > _LEAP * depths[best.used].max():
                return solution
            return best._replace(first_misfit=(int(depth), deeper.explanation.variation))
        best = deeper
    return best
