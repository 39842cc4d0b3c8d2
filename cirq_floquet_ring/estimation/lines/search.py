"""Finding how many lines a signal holds, and where, from the data alone."""

import numpy as np

from cirq_floquet_ring.estimation.lines import model, moves, starts, tuning
from cirq_floquet_ring.estimation.lines.model import CHIRP, OFFSET, SKEW, Lines
from cirq_floquet_ring.estimation.lines.signal import Noise, Signal

MIN_DEPTH_COUNT = 6
# The arithmetic that each stage of a search may spend: about a second of it.
_STAGE_BUDGET = 1.2e10
# Another arrangement of the lines is a rival if its merit is within this of the best.
_NEAR_TIE = 14.0
_FEW = 4
# Up to this many depths, filling a fit with every line that it can hold takes no time.
_SHORT = 150
_CHIRP_SIGMAS = 5


def find_lines(signal: Signal) -> tuple[Lines, np.ndarray]:
    """The best-supported lines.

    Returns:
        The fit, with the noise that the residuals show unless a larger one is known; and for
        each line, how far away a rival fit puts it. Only uneven depths have rivals.
    """
    fits = _candidates(signal)
    best = min(fits, key=tuning.merit)
    _allow(signal, best.count)
    if not signal.is_even and moves.has_fringes(signal):
        for index in range(best.count):
            for moved in moves.relocations(best, index):
                # A few lines can also change fringes together.
                moved = moves.relocated(moved, keep=index) if best.count <= _FEW else moved
                fits.append(tuning.with_best_noise(moved))
        best = min(fits, key=tuning.merit)
    else:
        fits = []
    rivals = [fit for fit in fits if tuning.merit(fit) < tuning.merit(best) + _NEAR_TIE]
    best = tuning.with_best_noise(_with_level_at_zero(best).refined(1e-3)).refined(1e-5)
    return best, _doubts(best, rivals)


def _allow(signal: Signal, count: int = 0) -> None:
    """Starts a stage. A spectrum that is known to hold many lines gets more."""
    signal.budget.left = _STAGE_BUDGET * max(1, (count / 30) ** 3)


def _candidates(signal: Signal) -> list[Lines]:
    """Fits from each way of starting that is worth trying."""
    fits = []
    _allow(signal)
    if signal.is_even:
        fits.append(_searched(starts.by_matrix_pencil(signal)))
        if not _is_doubtful(fits[0]):
            return fits
    _allow(signal)
    fits.append(_searched(starts.by_greedy_search(signal)))
    # The depths before a long gap have no fringes, so their lines point to the right ones.
    steps = np.diff(signal.depths)
    count = int(steps.argmax()) + 1
    if count >= MIN_DEPTH_COUNT and steps.max() > signal.span / 5 and signal.budget.allows_more():
        shallow = min(_candidates(signal.first(count)), key=tuning.merit)
        extended = shallow.changed(signal=signal, noise=Noise.of(signal, shallow.noise.level))
        fits.append(_searched(moves.grown(moves.relocated(extended.refined()))))
    if not signal.is_even and moves.has_fringes(signal):
        return [tuning.with_best_noise(moves.relocated(fit)) for fit in fits]
    return fits


def _is_doubtful(fit: Lines) -> bool:
    """Whether the pencil, which knows only exponentials, may have made several of one line."""
    apart = fit.signal.distances(fit.energies, fit.energies) + 9 * np.eye(fit.count)
    is_close = (apart * np.minimum.outer(fit.durations, fit.durations) < np.pi).any()
    return bool(fit.count <= 30 and is_close)


def _searched(start: Lines) -> Lines:
    signal = start.signal
    _allow(signal, start.count if signal.has_shots else 0)
    # A strong chirp takes very many steady lines, which would be slow to settle.
    proposal = _with_chirps(tuning.with_best_level(start.refined(0.5, steps=8)), fewest=_FEW + 1)
    fit = _settled(proposal)
    # Free weights and dampings can mimic a close pair of lines, so try without them too.
    if _may_hide_lines(fit):
        rigid = moves.grown(_rigid(fit))
        if rigid.count > fit.count:
            fit = min(fit, _settled(rigid), key=tuning.merit)
    # In a crowded spectrum they also let neighbors cover for each line in turn, until too few
    # are left.
    is_affordable = proposal.noise.level < 2 or len(signal.depths) <= _SHORT
    if signal.has_shots and _misfits(fit) and is_affordable:
        rigid = _rigid(proposal.changed(noise=Noise.of(signal, 1.0)))
        rigid = _settled(moves.pruned(moves.grown(rigid)))
        fit = min(fit, rigid, key=lambda option: (_misfits(option), tuning.merit(option)))
    signal.budget.left = max(signal.budget.left, _STAGE_BUDGET / 4)
    chirped = _with_chirps(fit, fewest=2)
    return fit if chirped is fit else _settled(chirped)


def _settled(fit: Lines) -> Lines:
    """Alternates between choosing the priors, the lines and the noise."""
    fit = tuning.with_best_priors(fit)
    for _ in range(8):
        before = tuning.with_best_priors(fit)
        fit = tuning.with_best_noise(moves.grown(moves.pruned(before)))
        change = abs(fit.noise.log_determinant - before.noise.log_determinant) / fit.signal.size
        if (fit.count == before.count and change < 0.06) or not fit.signal.budget.allows_more():
            break
        fit = fit.refined()
    return fit


def _rigid(fit: Lines) -> Lines:
    """The fit with one phase and one exponential damping."""
    widths = fit.widths._replace(imaginary=0, extra_damping=0, extra_variance=0, variance=0)
    return fit.changed(widths=widths).refined(steps=20)


def _may_hide_lines(fit: Lines) -> bool:
    """Whether the weights are nearly real and the priors cost as much as a line would."""
    real, imaginary = np.abs(fit.lines[[model.REAL, model.IMAGINARY]]).sum(axis=1)
    priors = fit.price + fit.cost - fit.chi_square - fit.count * model.penalty(fit.signal)
    return bool(imaginary < 0.4 * real and priors / model.penalty(fit.signal) > 0.7)


def _misfits(fit: Lines) -> bool:
    """Whether the residuals clearly exceed the shot noise."""
    return bool(fit.noise.level**2 > 1 + 6 / np.sqrt(fit.freedom))


def _with_chirps(fit: Lines, fewest: int) -> Lines:
    """Replaces each cluster of at least `fewest` lines that one chirp explains better."""
    for energies in [fit.energies[cluster] for cluster in moves.clusters(fit)]:
        signal = fit.signal
        cluster = np.unique(signal.distances(energies, fit.energies).argmin(axis=1))
        if len(cluster) < fewest or fit.freedom < 4:
            continue
        start = moves.as_one_chirp(fit, cluster)
        power = np.sum(fit.noise.whitened(fit.parts[cluster].sum(axis=0)) ** 2)
        if start.cost - fit.cost > 0.1 * power + 100:
            continue
        goal = fit.cost + 2 * len(cluster) * model.penalty(signal) * tuning.excess(fit)
        trial = start.refined(goal=goal)
        variance = model.unflattened(trial.covariance.diagonal())[0][CHIRP, -1]
        is_clear = trial.lines[CHIRP, -1] ** 2 > _CHIRP_SIGMAS**2 * variance * tuning.excess(trial)
        if is_clear and tuning.advantage(trial, fit) > 0:
            fit = tuning.with_best_level(trial)
    return fit


def _with_level_at_zero(fit: Lines) -> Lines:
    """Reads an offset in X alone as a level at zero, if all else says that this is a ring.

    Only damping tells such a level from an offset. But a return signal starts at 1 and has
    positive weights, and readout error shifts its X and Y alike.
    """
    signal, weight = fit.signal, 2 * fit.shared[SKEW]
    if not signal.has_shots or fit.count < 2:
        return fit
    start = (fit.weights.sum() + fit.offset) * signal.scale
    error = 2 * np.sqrt(fit.covariance.diagonal()[SKEW - model.SHARED])
    if (
        abs(start - 1) > 0.3
        or abs(fit.offset.imag) * signal.scale > 0.25
        or (np.abs(np.angle(fit.weights)) > 0.3).any()
        or weight < max(5 * error, np.abs(fit.weights).min() / 4)
    ):
        return fit
    shared = fit.shared.copy()
    shared[OFFSET] = fit.offset.imag
    lines = np.column_stack([fit.lines, [0, weight, 0, 0, 0, 0]])
    level = fit.changed(widths=fit.widths._replace(skew=0), lines=lines, shared=shared).refined()
    return level if level.cost < fit.cost + 9 else fit


def _doubts(best: Lines, rivals: list[Lines]) -> np.ndarray:
    """How far each line is from its place in a rival fit."""
    if not rivals:
        return np.zeros(best.count)
    distances = best.signal.distances
    moved = [distances(best.energies, r.energies).min(axis=1, initial=np.pi) for r in rivals]
    # Two lines on fringes of each other may stand in for one on a third.
    shapes = best.waves / np.linalg.norm(best.waves, axis=1, keepdims=True)
    apart = distances(best.energies, best.energies)
    twins = (np.abs(shapes @ shapes.conj().T) > 0.7) & (apart * best.signal.span > np.pi)
    return np.max([*moved, (twins * apart).max(axis=1, initial=0)], axis=0)
