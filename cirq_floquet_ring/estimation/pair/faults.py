"""What one steady gate leaves unexplained: wander, and the faults that the model lacks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair.design import Run
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel
from cirq_floquet_ring.estimation.statistics import effects, likelihood, wander
from cirq_floquet_ring.estimation.statistics.effects import Effect, Linearized, Posterior
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.estimation.statistics.wander import MEMORY

LEAKAGE = "the phase of |11> depends on the sequence, as with leakage to |20>"
STATE_SHIFT = "the frequencies depend on the prepared state, as with a stray ZZ to another pair"
SCATTER = "the phases scatter between circuits, as with a stray ZZ to another pair"
ENVELOPE = "dephasing is not Gaussian, as when a qubit jumps between two frequencies"
ENTANGLING_DRIFT = "theta or phi changed in the course of the run"
FRAMES = "the first and last pulses are offset in phase"

# (memory in circuits, the qubits that wander, prior probability).
_WANDERS = (
    (MEMORY, (0, 1), 0.56),
    (4.0, (0, 1), 0.15),
    (120.0, (0, 1), 0.15),
    (MEMORY, (0,), 0.07),
    (MEMORY, (1,), 0.07),
)
_SIZES = np.append(0, np.geomspace(1e-5, 0.05, 32))
_FAULT_PRIOR, _NAMED_FROM = 0.1, 0.55
_MOST_SCATTERED = 120


class Explanation(NamedTuple):
    """A fit, once wander and other faults are allowed for.

    Attributes:
        values: The parameters, for the mean gate over the run.
        covariance: Theirs, widened by any misfit that remains.
        goodness: With the faults counted as noise.
        misfit: Each row's share of the chi-square that remains.
        wander: Of each qubit, in rad per gate; 0 unless there is a sign of slow noise.
        wander_stderr: Its uncertainty.
        variation: The rms change of the least steady angle in the course of the run.
        lone_qubit: The one qubit that wanders, if the other surely does not.
        faults: Those that were found.
        scatter: Patterns, with shape (count, rows, 4), that make up one draw of all effects.
    """

    values: np.ndarray
    covariance: np.ndarray
    goodness: GoodnessOfFit
    misfit: np.ndarray
    wander: np.ndarray
    wander_stderr: np.ndarray
    variation: float
    lone_qubit: int | None
    faults: tuple[str, ...]
    scatter: np.ndarray


class Patterns:
    """What each kind of fault would do to the probabilities of a run's rows."""

    def __init__(self, model: PairModel, values: np.ndarray, jet: np.ndarray, run: Run) -> None:
        self._model, self._values, self._run = model, values, run
        self.jet = jet[:, run.circuits]
        self._angles = model.angle_slopes(values, self.jet)
        self._detunings = model.detuning_slopes(values, self.jet)
        echoed = np.array([sweep.is_echoed for sweep in model.design.sweeps])
        self._is_echoed = echoed[model.circuits.sweeps[run.circuits]]

    def wander(self, memory: float, qubits: tuple[int, ...]) -> np.ndarray:
        """Each qubit's frequency moves about its mean."""
        modes = self._modes(memory)
        patterns = [modes * self._detunings[qubit] for qubit in qubits]
        if self._is_echoed.any():
            # The share of a detuning that the echo fails to cancel passes for chi, mean and all.
            total = self._values[p.VARIANCE].sum() + 1e-6
            share = min((self._values[p.ECHO_VARIANCE] + 5e-8) / total, 1) * len(qubits) / 4
            mean = np.full_like(modes[:1], min(2 * memory / self._run.length, 1) ** 0.5)
            slope = np.sqrt(share) * self._is_echoed[:, None] * self._angles[p.CHI]
            patterns.append(np.vstack([mean, modes[:16]]) * slope)
        return np.vstack(patterns)

    def others(self, is_misfit: bool) -> Iterator[tuple[str, np.ndarray]]:
        """Each other fault. Scatter has many parts, and is looked for only if there is misfit."""
        circuits, rows = self._model.circuits, self._run.circuits
        frames = offset_frames(self._model)
        if not self._model.parameters.width[frames].any():
            yield FRAMES, 10 * self.jet[1:][frames]
        yield LEAKAGE, _each(circuits.cycles[rows], self._angles[[p.PHI]])
        if not self._model.design.shuffles:
            # A neighbouring pair then holds as many excitations as this one.
            states = circuits.states[rows, None]
            filling = np.char.count(states, "1") / 2 + np.char.count(states, "+") / 4
            yield STATE_SHIFT, filling * self._detunings
        slow = self._modes(MEMORY)[:10]
        yield ENTANGLING_DRIFT, np.vstack([slow * self._angles[i] for i in (p.THETA, p.PHI)])
        # A fourth cumulant acts like a variance that grows with the square of the depth.
        yield ENVELOPE, 1e-5 * circuits.depths[rows, None] ** 2 * self.jet[1:][p.VARIANCE]
        if is_misfit:
            slopes = np.vstack([self._detunings, self._angles[[p.PHI]]])
            strongest = np.argsort(-np.sum(slopes**2, axis=-1), axis=None)[:_MOST_SCATTERED]
            kinds, where = np.unravel_index(strongest, slopes.shape[:2])
            patterns = np.zeros((len(where), *slopes.shape[1:]))
            patterns[range(len(where)), where] = slopes[kinds, where]
            yield SCATTER, patterns

    def variation(self, memory: float) -> float:
        """The rms change within the run of a process of size 1."""
        return float(np.sqrt(np.sum(self._modes(memory) ** 2) / len(self._run.times)))

    def _modes(self, memory: float) -> np.ndarray:
        return wander.modes(self._run.times, self._run.length, memory)[..., None]


def offset_frames(model: PairModel) -> list[int]:
    """The frames that this design can tell from chi."""
    if model.design.is_echoed:
        return [*p.FRAME, p.FIRST_FRAME]
    return p.FRAME[: 1 + any(state[1] == "+" for state in model.circuits.states)]


def linearized(
    model: PairModel, values: np.ndarray, jet: np.ndarray, counts: np.ndarray
) -> tuple[Linearized, np.ndarray]:
    """The problem, and the matrix that turns its shifts into parameters. Bounds hold theirs."""
    _, width, lower, upper = model.parameters
    scale = np.diag(width)[(width > 0) & (lower < values) & (values < upper)]
    return Linearized(counts, jet[0], np.tensordot(scale, jet[1:], 1)), scale


def explain(
    model: PairModel, estimate: likelihood.Estimate, run: Run, counts: np.ndarray
) -> Explanation:
    """Averages over the size of the wander, and admits one by one the faults that clearly help.

    `counts` has shape (rows, 4), with zeros for rows that the estimate did not use.
    """
    jet = np.pad(estimate.jet, [(0, 0), (0, len(model.row_depths) - estimate.jet.shape[1]), (0, 0)])
    # A variance cannot be negative, so noise alone would make the echo seem to leak.
    seen = estimate.values.copy()
    seen[p.ECHO_VARIANCE] *= seen[p.ECHO_VARIANCE] > 2.5 * estimate.spread[p.ECHO_VARIANCE]
    patterns = Patterns(model, seen, jet, run)
    problem, scale = linearized(model, estimate.values, patterns.jet, counts)
    # A pair measures T2* well, so where it finds no detuning, the least wander is the likeliest.
    detuning = max(np.sqrt(estimate.values[p.VARIANCE].mean()), _SIZES[1] / wander.TYPICAL_SHARE)
    prior = wander.prior(_SIZES, detuning)
    wanders = [
        Effect(patterns.wander(m, qubits), _SIZES, odds * prior) for m, qubits, odds in _WANDERS
    ]
    found: dict[str, tuple[np.ndarray, float]] = {}
    while True:
        posterior = Posterior(problem, wanders)
        likeliest = int(np.argmax([weights.sum() for weights in posterior.weights]))
        weights = posterior.weights[likeliest]
        typical = wanders[likeliest].patterns * np.sqrt(weights @ _SIZES**2 / weights.sum())
        others = patterns.others(is_misfit=posterior.goodness.p_value < 0.2)
        fault = _clearest(problem.allowing(typical), {k: v for k, v in others if k not in found})
        if fault is None:
            break
        name, shape, size = fault
        found[name], wider = (size * shape, size), problem.allowing(size * shape)
        if name == STATE_SHIFT:
            # Correcting for it extrapolates far, which after a false alarm does harm.
            withheld = wider.shift - problem.shift
            wider.shift, wider.covariance = (
                problem.shift,
                wider.covariance + np.outer(withheld, withheld),
            )
        problem = wider

    shift, added, residuals = posterior.correction
    sizes = [_SIZES * np.sqrt(spectrum.scales) for spectrum in posterior.spectra]
    means, squares = np.array(
        [
            [
                posterior.mean([s**power * (q in w[1]) for s, w in zip(sizes, _WANDERS)])
                for q in (0, 1)
            ]
            for power in (1, 2)
        ]
    )
    # Each qubit's wander moves zeta and gamma by half as much.
    moved = [s * patterns.variation(m) * len(q) ** 0.5 / 2 for s, (m, q, _) in zip(sizes, _WANDERS)]
    drift = (
        found[ENTANGLING_DRIFT][1] * patterns.variation(MEMORY) if ENTANGLING_DRIFT in found else 0
    )
    # Without any sign of slow noise, its size would come from the prior alone.
    variance = estimate.values[p.VARIANCE].sum()
    is_seen = variance**2 > 9 * estimate.covariance[np.ix_(p.VARIANCE, p.VARIANCE)].sum() or any(
        spectrum.log_evidence.max() > spectrum.log_evidence[0] + 4 for spectrum in posterior.spectra
    )
    alone = [weights.sum() > 0.9 for weights in posterior.weights[-2:]]
    return Explanation(
        values=np.clip(estimate.values + shift @ scale, *model.parameters[2:]),
        covariance=estimate.covariance * posterior.goodness.widening**2 + scale.T @ added @ scale,
        goodness=posterior.goodness,
        misfit=np.sum(residuals.reshape(-1, 4) ** 2, axis=1),
        wander=means * is_seen,
        wander_stderr=np.sqrt(np.maximum(squares - means**2 * is_seen, 0)),
        variation=max(posterior.mean(moved), drift),
        lone_qubit=alone.index(True) if any(alone) else None,
        faults=tuple(found),
        scatter=np.vstack([typical, *(shape for shape, _ in found.values())]),
    )


def _clearest(
    problem: Linearized, candidates: dict[str, np.ndarray]
) -> tuple[str, np.ndarray, float] | None:
    """The fault with the most evidence, and its size; None unless it is clearly there."""
    prior = np.append(1 - _FAULT_PRIOR, np.full(len(_SIZES) - 1, _FAULT_PRIOR / (len(_SIZES) - 1)))
    best, fault = np.log(_NAMED_FROM / (1 - _NAMED_FROM)), None
    for name, patterns in candidates.items():
        spectrum = effects.Spectrum(problem, Effect(patterns, _SIZES, prior))
        logs = spectrum.log_evidence + np.log(prior)
        if (odds := np.logaddexp.reduce(logs[1:]) - logs[0]) > best:
            # Errors seen in a few parts say little of the next: hence a generous size.
            size = np.exp(np.exp(logs[1:] - odds - logs[0]) @ np.log(_SIZES[1:]))
            best, fault = odds, (name, patterns, 1.3 * size)
    return fault


def _each(groups: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Patterns in which each of the slopes acts on the rows of one group alone."""
    members = np.unique(groups)[:, None] == groups
    return (members[:, None, :, None] * slopes).reshape(-1, *slopes.shape[1:])
