"""What one steady gate leaves unexplained, weighed by its evidence: wander, faults and the rest."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair import faults
from cirq_floquet_ring.estimation.pair.circuits import PairRun
from cirq_floquet_ring.estimation.pair.faults import Candidate, Fault
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel
from cirq_floquet_ring.estimation.pair.variation import WANDERS, Patterns, Variation
from cirq_floquet_ring.estimation.statistics import effects, likelihood, wander
from cirq_floquet_ring.estimation.statistics.effects import Effect, Linearized, Posterior
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit

_SIZES = np.append(0, np.geomspace(1e-5, 0.05, 32))
_ANY_SIZE = np.full(len(_SIZES), 1 / len(_SIZES))
# A fault's sizes, in units of its typical one.
_FAULT_SIZES = np.append(0, np.geomspace(0.03, 10, 16))
# The chance of each fault that the full protocol only looks for. It is an assumption, with which
# the error bars hold both on chips without tails and on chips that all have one.
_FAULT_CHANCE = 0.1
# The Bayes factor that admits a variation, and one with depth, whose false alarm costs more. With
# these, about 1% of faultless runs get a note.
_EVIDENCE, _DEPTH_EVIDENCE = 12.0, 40.0
# A fault that explains the counts nearly as well as the best one cannot be ruled out.
_TIED_EVIDENCE = 10.0
# To first order, a fault may show only this share of the log evidence of a freer variation.
_FIRST_ORDER_SHARE = 0.8
# The log probability below which the counts have all but ruled out the usual wander.
_UNUSUAL = -4.0
# Errors seen in a few parts say little of the next, so an admitted effect gets a generous size.
_SIZE_MARGIN = 1.3


class SlowNoise(NamedTuple):
    """How the qubits' frequencies moved in the course of the run, in rad per gate.

    Attributes:
        wander: Of each qubit; 0 unless there is a sign of slow noise.
        wander_stderr: Its uncertainty.
        by_job: The part of it that is constant within a job, and its uncertainty; or None unless
            there surely is one.
        lone_qubit: The one qubit that wanders, if the other surely does not.
    """

    wander: np.ndarray
    wander_stderr: np.ndarray
    by_job: tuple[float, float] | None
    lone_qubit: int | None


class Explanation(NamedTuple):
    """A fit, once wander and whatever else its residuals show are allowed for.

    Attributes:
        values: The parameters, for the mean gate over the run.
        covariance: Of the parameters, widened by any misfit that remains.
        goodness: With the effects counted as noise.
        misfit: Each row's share of the chi-square that remains.
        slow_noise: What the wander was.
        unsteadiness: The rms change of the least steady angle between circuits.
        faults: Those that the model should gain, each with its size.
        variations: Those that were found, each with its size.
        assumed: The faults that the model lacks, and that could bias an angle unseen.
        scatter: Patterns, with shape (count, rows, 4), that make up one draw of all effects.
        patterns: The source of those patterns.
    """

    values: np.ndarray
    covariance: np.ndarray
    goodness: GoodnessOfFit
    misfit: np.ndarray
    slow_noise: SlowNoise
    unsteadiness: float
    faults: list[tuple[Candidate, float]]
    variations: dict[Variation, float]
    assumed: tuple[Fault, ...]
    scatter: np.ndarray
    patterns: Patterns


class _Trial(NamedTuple):
    """An effect that may be admitted.

    Attributes:
        cause: What it stands for.
        patterns: At size 1.
        log_odds: Of its Bayes factor against the least that is asked of it.
        size: The one that the counts suggest.
    """

    cause: Candidate | Variation
    patterns: np.ndarray
    log_odds: float
    size: float


def explain(
    model: PairModel,
    estimate: likelihood.Estimate,
    run: PairRun,
    counts: np.ndarray,
    weights: np.ndarray,
) -> Explanation:
    """Averages over the size of the wander, and admits one by one the effects that clearly help.

    `weights` has the share of each row's shots that counts.
    """
    # A variance cannot be negative, so noise alone would make the echo seem to leak.
    seen = estimate.values.copy()
    seen[p.ECHO_VARIANCE] *= seen[p.ECHO_VARIANCE] > 2.5 * estimate.spread[p.ECHO_VARIANCE]
    patterns = Patterns(model, seen, estimate.jet, run)
    problem, scale = effects.linearized(
        model.parameters, estimate.values, patterns.jet, counts * weights[:, None]
    )
    # A pair measures T2* well, so where it finds no detuning, the least wander is the likeliest.
    detuning = max(np.sqrt(estimate.values[p.VARIANCE].mean()), _SIZES[1] / wander.TYPICAL_SHARE)
    prior = wander.prior(_SIZES, detuning)
    # What happens between jobs has no such link.
    priors = [kind.prior * (prior if kind.memory else _ANY_SIZE) for kind in WANDERS]
    wanders = [Effect(patterns.wander(kind), _SIZES, own) for kind, own in zip(WANDERS, priors)]
    candidates = list(faults.candidates(model, estimate.values, estimate.jet))
    admitted: list[_Trial] = []
    while True:
        posterior = Posterior(problem, wanders)
        hypotheses = _wander_hypotheses(posterior, wanders, detuning)
        noisy = [(problem.allowing(own), log_chance) for own, log_chance in hypotheses]
        causes: list[tuple[Candidate | Variation, np.ndarray]]
        causes = [(candidate, candidate.jacobian[:, run.rows]) for candidate in candidates]
        causes += patterns.variations(posterior.goodness.p_value < 0.2, is_discounted=weights < 1)
        known = [_name(trial.cause) for trial in admitted]
        best = _best([_trial(noisy, *cause) for cause in causes if _name(cause[0]) not in known])
        if not best:
            break
        admitted += best
        wider = problem.allowing(np.vstack([trial.size * trial.patterns for trial in best]))
        if isinstance(best[0].cause, Variation) and best[0].cause.between == "states":
            # Correcting for it extrapolates far, which after a false alarm does harm.
            withheld, wider.shift = wider.shift - problem.shift, problem.shift
            wider.covariance = wider.covariance + np.outer(withheld, withheld)
        problem = wider

    shift, added, residuals = posterior.correction
    absent = [candidate for candidate in candidates if _name(candidate) not in known]
    if run.measures_tools:
        for own_shift, own_covariance in _faint_faults(noisy[0][0], absent, run):
            shift, added = shift + own_shift, added + own_covariance
    sizes = [_SIZES * np.sqrt(effect_fit.scales) for effect_fit in posterior.effect_fits]
    variations = {t.cause: t.size for t in admitted if isinstance(t.cause, Variation)}
    # Each qubit's wander moves zeta and gamma by half as much.
    moved = [s * patterns.spread(k) * len(k.qubits) ** 0.5 / 2 for s, k in zip(sizes, WANDERS)]
    angles = [size / _SIZE_MARGIN for found, size in variations.items() if found.is_unsteady]
    return Explanation(
        values=np.clip(estimate.values + shift @ scale, *model.parameters[2:]),
        covariance=estimate.covariance * posterior.goodness.widening**2 + scale.T @ added @ scale,
        goodness=posterior.goodness,
        misfit=np.sum(residuals.reshape(-1, 4) ** 2, axis=1),
        slow_noise=_slow_noise(posterior, sizes, estimate, run),
        unsteadiness=max([posterior.mean(moved), *angles]),
        faults=[(t.cause, t.size) for t in admitted if isinstance(t.cause, Candidate)],
        variations=variations,
        assumed=() if run.measures_tools else _assumed(noisy[0][0], absent, run),
        scatter=np.vstack([hypotheses[0][0], *(trial.size * trial.patterns for trial in admitted)]),
        patterns=patterns,
    )


def _name(cause: Candidate | Variation) -> str:
    return cause.fault.name if isinstance(cause, Candidate) else cause.finding


def _wander_hypotheses(
    posterior: Posterior, wanders: list[Effect], detuning: float
) -> list[tuple[np.ndarray, float]]:
    """Returns the patterns and the log probability of the likeliest wander, and of the usual one.

    A fault that the model lacks inflates the wander, which would then hide the evidence for it.
    """
    likeliest = int(np.argmax([weights.sum() for weights in posterior.weights]))
    weights, usual = posterior.weights[likeliest], wander.TYPICAL_SHARE * detuning
    hypotheses = [(wanders[likeliest].patterns * np.sqrt(weights @ _SIZES**2 / weights.sum()), 0.0)]
    log_chance = np.logaddexp.reduce(posterior.log_weights[0][np.abs(_SIZES - usual) < 0.4 * usual])
    return hypotheses + [(wanders[0].patterns * usual, log_chance)] * int(log_chance < _UNUSUAL)


def _trial(
    problems: list[tuple[Linearized, float]], cause: Candidate | Variation, patterns: np.ndarray
) -> _Trial:
    """Weighs an effect under each hypothesis of the wander, given with its log probability."""
    if isinstance(cause, Candidate):
        sizes, needed = cause.fault.typical * _FAULT_SIZES, cause.fault.evidence
    else:
        sizes, needed = _SIZES, _DEPTH_EVIDENCE if cause.between == "depths" else _EVIDENCE
    effect, factors = Effect(patterns, sizes, np.ones(len(sizes))), []
    for problem, log_chance in problems:
        logs = effects.EffectFit(problem, effect).log_evidence
        factors.append(logs[1:] - logs[0] + log_chance)
    logs = np.logaddexp.reduce(factors)
    total = np.logaddexp.reduce(logs)
    size = _SIZE_MARGIN * np.exp(np.exp(logs - total) @ np.log(sizes[1:]))
    return _Trial(cause, patterns, total - np.log(needed * len(logs)), size)


def _best(trials: Sequence[_Trial]) -> list[_Trial]:
    """Returns the effect with the most evidence, if enough, and any fault with nearly as much."""
    ranked = sorted((t for t in trials if t.log_odds > 0), key=lambda trial: -trial.log_odds)
    physical = [trial for trial in ranked if isinstance(trial.cause, Candidate)]
    if not physical or physical[0].log_odds < _FIRST_ORDER_SHARE * ranked[0].log_odds:
        return ranked[:1]
    best: dict[str, _Trial] = {}
    for trial in physical:
        if trial.log_odds > physical[0].log_odds - np.log(_TIED_EVIDENCE):
            best.setdefault(_name(trial.cause), trial)
    return list(best.values())


def _faint_faults(
    problem: Linearized, candidates: list[Candidate], run: PairRun
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the shift and the covariance that each fault adds, averaged over its sizes and none.

    A fault with too little evidence to be admitted may still bias an angle by several errors.
    """
    count = len(_FAULT_SIZES) - 1
    prior = np.append(1 - _FAULT_CHANCE, np.full(count, _FAULT_CHANCE / count))
    # A tail that outlasts the circuits is part of the gate as far as they can tell.
    deepest = max(circuit.depth for circuit in run.circuits)
    candidates = [c for c in candidates if (c.tail_gates or 0) <= deepest / 2]
    for _, alike in itertools.groupby(candidates, _name):
        own = [
            Effect(c.jacobian[:, run.rows], c.fault.typical * _FAULT_SIZES, prior) for c in alike
        ]
        yield Posterior(problem, own).own_correction[:2]


def _assumed(problem: Linearized, candidates: list[Candidate], run: PairRun) -> tuple[Fault, ...]:
    """Returns the faults that, at their typical size, would double the error of some angle."""
    found = {}
    angles = slice(len(p.ANGLES))
    for fault, jacobian, _ in candidates:
        effect = Effect(jacobian[:, run.rows], np.array([fault.typical]), np.ones(1))
        shift, second, _ = effects.EffectFit(problem, effect).moments(np.ones(1))
        if (second.diagonal() - shift**2 > 3 * problem.inverse.diagonal())[angles].any():
            found[fault.name] = fault
    return tuple(found.values())


def _slow_noise(
    posterior: Posterior, sizes: list[np.ndarray], estimate: likelihood.Estimate, run: PairRun
) -> SlowNoise:
    def moments(shares: Sequence[float]) -> list[float]:
        return [posterior.mean([(s * x) ** n for s, x in zip(sizes, shares)]) for n in (1, 2)]

    totals = [np.hypot(kind.memory is not None, kind.by_job, dtype=float) for kind in WANDERS]
    means, squares = np.transpose(
        [moments([x * (q in kind.qubits) for x, kind in zip(totals, WANDERS)]) for q in (0, 1)]
    )
    # Without any sign of slow noise, its size would come from the prior alone.
    variance = estimate.values[p.VARIANCE].sum()
    is_seen = variance**2 > 9 * estimate.covariance[np.ix_(p.VARIANCE, p.VARIANCE)].sum() or any(
        effect_fit.log_evidence.max() > effect_fit.log_evidence[0] + 4
        for effect_fit in posterior.effect_fits
    )
    chances = [(kind, weights[1:].sum()) for kind, weights in zip(WANDERS, posterior.weights)]
    lone = (kind.qubits[0] for kind, chance in chances if len(kind.qubits) == 1 and chance > 0.9)
    mean, square = moments([kind.by_job for kind in WANDERS])
    has_jobs = sum(chance for kind, chance in chances if kind.by_job) > 0.95
    has_jobs &= len(np.unique(run.jobs)) < len(run.jobs)
    return SlowNoise(
        wander=means * is_seen,
        wander_stderr=np.sqrt(np.maximum(squares - means**2 * is_seen, 0)),
        by_job=(mean, max(square - mean**2, 0) ** 0.5) if has_jobs else None,
        lone_qubit=next(lone, None),
    )
