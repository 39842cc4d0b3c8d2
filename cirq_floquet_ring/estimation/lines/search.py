"""Finding how many lines a signal holds, and where, from the data alone."""

import numpy as np

from cirq_floquet_ring.estimation.lines import clusters, model, moves, resolving, starts, tuning
from cirq_floquet_ring.estimation.lines.model import CHIRP, OFFSET, SKEW, Lines
from cirq_floquet_ring.estimation.lines.signal import Noise, Signal

MIN_DEPTH_COUNT = 6
# Another arrangement of the lines is a rival if its merit is within this of the best.
_NEAR_TIE = 14.0
# Moving further lines cannot repair a rise in chi-square beyond this.
_WITHIN_REACH = 300.0
_FEW = 4
# Up to this many depths, filling a fit with every line that it can hold takes no time.
_SHORT = 150
# Up to this many, the pencil has too few singular values to tell lines from noise.
_TINY = 30
_CHIRP_SIGMAS = 5
# A weight is like the others if it is within this factor of their range.
_LIKE_WEIGHT = 3.0


def find_lines(signal: Signal) -> tuple[Lines, np.ndarray]:
    """The best-supported lines.

    Returns:
        The fit, with the noise that the residuals show unless a larger one is known; and for
        each line, how far away a rival fit puts it. Only uneven depths have rivals.
    """
    fits = _candidates(signal)
    best, rivals = min(fits, key=tuning.merit), []
    fringe = 0.0 if signal.is_even else moves.fringe_spacing(signal)
    if fringe and not best.is_cut_short:
        fits = _rearranged(fits, signal.afresh())
        best = min(fits, key=tuning.merit)
        rivals = [fit for fit in fits if tuning.merit(fit) < tuning.merit(best) + _NEAR_TIE]
    best = tuning.with_best_noise(_with_level_at_zero(best).refined(1e-3)).refined(1e-5)
    doubts = _doubts(best, rivals)
    # A search that did not end, or left much unexplained, has ruled out no fringe. And where
    # the data are few for the lines, one that is misplaced takes others with it.
    is_lost = best.is_cut_short or (signal.has_shots and best.noise.level > 2)
    is_coupled = best.count > _FEW and best.freedom < 0.85 * signal.size
    is_lost |= is_coupled and doubts.max() > fringe / 2
    return best, np.maximum(doubts, fringe * is_lost)


def _rearranged(fits: list[Lines], signal: Signal) -> list[Lines]:
    """The fits with their lines on the best fringes, and the best one with each on another."""
    fits = [moves.relocated(fit.changed(signal=signal)) for fit in fits]
    best = min(map(tuning.with_best_noise, fits), key=tuning.merit)
    for index in range(best.count):
        for moved in moves.relocations(best, index):
            # A few lines can also change fringes together.
            is_near = moved.cost - best.cost < _WITHIN_REACH * tuning.excess(best)
            fits.append(moves.relocated(moved, index) if is_near and best.count <= _FEW else moved)
    return [tuning.with_best_noise(fit) for fit in fits]


def _candidates(signal: Signal, is_part: bool = False) -> list[Lines]:
    """Fits from each way of starting that is worth trying; fewer for a part of a signal."""
    fits, window = [], 0 if signal.is_even else starts.longest_window(signal)
    if signal.is_even:
        fits.append(_searched(starts.by_matrix_pencil(signal.afresh())))
        if len(signal.depths) > _TINY and not _is_doubtful(fits[0]):
            return fits
    elif window > max(_TINY / 2, min(len(signal.depths) / 5, _SHORT)):
        fits.append(_searched(starts.by_matrix_pencil(signal.afresh())))
        is_complete = not _misfits(fits[0]) if signal.has_shots else tuning.is_exact(fits[0])
        if is_complete and not _is_doubtful(fits[0]):
            return fits
    fits.append(_searched(starts.by_greedy_search(signal.afresh())))
    # Among few depths, the highest peak may be a fringe that two lines share.
    for rank in range(1, 6 if len(signal.depths) <= _TINY and not signal.is_even else 0):
        if _explains(fits[-1]) or fits[-1].is_cut_short:
            break
        fits.append(_searched(starts.by_greedy_search(signal.afresh(), rank)))
    if is_part and _explains(fits[-1]):
        return fits
    # The depths before a long gap have no fringes, so their lines point to the right ones.
    steps = np.diff(signal.depths)
    count = int(steps.argmax()) + 1
    if count >= MIN_DEPTH_COUNT and steps.max() > signal.span / 5 and window <= _SHORT:
        shallow = min(_candidates(signal.first(count), is_part=True), key=tuning.merit)
        noise = Noise.of(signal, shallow.noise.level)
        extended = shallow.changed(signal=signal.afresh(), noise=noise).refined()
        fits.append(_searched(moves.grown(moves.relocated(extended))))
    return fits


def _explains(fit: Lines) -> bool:
    return not _misfits(fit) if fit.signal.has_shots else fit.count > 0


def _is_doubtful(fit: Lines) -> bool:
    """Whether the pencil, which knows only exponentials, may have made several of one line."""
    apart = fit.signal.distances(fit.energies, fit.energies)
    is_close = apart * np.minimum.outer(fit.durations, fit.durations) < np.pi
    is_out_of_phase = np.abs(np.angle(np.outer(fit.weights, fit.weights.conj()))) > 1
    return bool(fit.count <= 20 and (is_close & is_out_of_phase).any())


def _searched(start: Lines) -> Lines:
    start.signal.budget.renew(start.count if start.signal.has_shots else 0)
    # A strong chirp takes very many steady lines, which would be slow to settle.
    proposal = _collapsed(tuning.with_best_level(start.refined(0.5, steps=8)), fewest=_FEW + 1)
    proposal = tuning.with_rounding_floor(proposal)
    signal = proposal.signal
    fit = _settled(proposal)
    was_short = fit.is_cut_short
    # Free weights and dampings can mimic a close pair of lines, so try without them too.
    if spare := _room_for_hidden_lines(fit):
        rigid = moves.grown(_rigid(fit), most=fit.count + spare)
        if rigid.count > fit.count:
            fit = min(fit, _settled(rigid), key=tuning.merit)
    # In a crowded spectrum they also let neighbors cover for each line in turn, until too few
    # are left.
    is_affordable = proposal.noise.level < 2 or len(signal.depths) <= _SHORT
    is_crowded = fit.count > len(signal.depths) / 4 and _is_in_phase(fit)
    if signal.has_shots and proposal.count > 1 and is_affordable and (_misfits(fit) or is_crowded):
        signal.budget.renew(proposal.count)
        rigid = _rigid(proposal.changed(noise=Noise.of(signal, 1.0)))
        rigid = _settled(moves.pruned(moves.grown(rigid)))
        fit = min(fit, rigid, key=lambda option: (_misfits(option), tuning.merit(option)))
    signal.budget.renew()
    fit = _with_usual_line_at_zero(fit)
    if (fewer := _collapsed(fit, fewest=2)) is not fit:
        return _with_usual_line_at_zero(_settled(fewer))
    signal.budget.was_short = was_short
    return fit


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


def _is_in_phase(fit: Lines) -> bool:
    """Whether the weights lie near one line through zero."""
    sizes = np.abs(fit.weights)
    return bool(abs(sizes @ np.exp(2j * np.angle(fit.weights))) > 0.6 * sizes.sum())


def _room_for_hidden_lines(fit: Lines) -> int:
    """How many more lines a rigid fit could pay for, if the weights are nearly in phase."""
    if not _is_in_phase(fit):
        return 0
    luckiest = fit.freedom - np.sqrt(2 * fit.freedom)
    spare = (fit.cost + fit.price - luckiest) / model.penalty(fit.signal) - fit.count
    return int(np.clip(spare + 0.3, 0, fit.count + 1))


def _misfits(fit: Lines) -> bool:
    """Whether the residuals clearly exceed the shot noise."""
    return bool(fit.noise.level**2 > 1 + 6 / np.sqrt(fit.freedom))


def _collapsed(fit: Lines, fewest: int) -> Lines:
    """Replaces each cluster of at least `fewest` lines that one line explains better.

    That line has a Gaussian envelope, and a chirp if the data clearly show one.
    """
    for energies in [fit.energies[cluster] for cluster in clusters.of(fit)]:
        signal = fit.signal
        cluster = np.unique(signal.distances(energies, fit.energies).argmin(axis=1))
        if len(cluster) < fewest or fit.freedom < 4:
            continue
        start = clusters.as_one_chirp(fit, cluster)
        power = np.sum(fit.noise.whitened(fit.parts[cluster].sum(axis=0)) ** 2)
        if start.cost - fit.cost > 0.1 * power + 100:
            continue
        goal = fit.cost + 2 * len(cluster) * model.penalty(signal) * tuning.excess(fit)
        trial = start.refined(goal=goal)
        variance = model.unflattened(trial.covariance.diagonal())[0][CHIRP, -1]
        is_clear = trial.lines[CHIRP, -1] ** 2 > _CHIRP_SIGMAS**2 * variance * tuning.excess(trial)
        if not is_clear:
            trial = clusters.steadied(trial).refined(goal=goal)
        # Weights that cancel are no better a description, so the fewer lines win a near tie.
        if tuning.advantage(trial, fit) > -_NEAR_TIE * clusters.cancels(fit, cluster):
            fit = tuning.with_best_level(trial)
    return fit


def _with_usual_line_at_zero(fit: Lines) -> Lines:
    """Makes a slow line like the others, unless the data clearly object.

    The data fix its slope, weight x (damping + i energy), and the offset makes up the rest. That
    valley is too long to refine, and the priors put false minima in it. So start again from zero.
    """
    signal = fit.signal
    turns = signal.distances(fit.energies, np.zeros(1))[:, 0] * signal.span
    # One quadrature gives a line at zero no slope by its energy, so it could not leave.
    is_slow = turns < (1 if signal.is_real else 2 * np.pi)
    if not is_slow.any() or fit.count < 2 + signal.is_real:
        return fit
    index = int(turns.argmin())
    lines, shape = fit.lines.copy(), [model.EXTRA_DAMPING, model.EXTRA_VARIANCE]
    lines[shape, index] = np.median(np.delete(lines[shape], index, axis=1), axis=1)
    lines[CHIRP, index] = 0
    lines[model.ENERGY, index] *= signal.is_real
    start = fit.changed(lines=lines)
    usual = tuning.with_best_priors(start.reweighted().refined())
    options = [usual]
    # One other line cannot show how alike lines are, and leaves the priors wide.
    if fit.count == 2 and _is_like_the_others(tied := _tied(start, 1 - index), index):
        options.insert(0, tied)
    # A line that turns well away from zero has a place of its own, and yields only to a better fit.
    allowance = _NEAR_TIE / 2 * (turns[index] < np.pi)
    return next((option for option in options if tuning.advantage(option, fit) > -allowance), fit)


def _tied(fit: Lines, leader: int) -> Lines:
    """The fit with the phase and the envelope of one line for all."""
    shared = fit.shared.copy()
    shared[[model.DAMPING, model.VARIANCE]] = fit.dampings[leader], fit.variances[leader]
    shared[model.PHASE] = np.angle(fit.weights[leader])
    widths = fit.widths._replace(imaginary=0, extra_damping=0, extra_variance=0)
    return fit.changed(widths=widths, shared=shared).reweighted().refined()


def _is_like_the_others(fit: Lines, index: int) -> bool:
    """Whether a line's weight is known, and has the sign and roughly the size of the rest."""
    ratios = (fit.weights[index] / (np.delete(fit.weights, index) + 1e-300)).real
    is_like = ratios.max() > 1 / _LIKE_WEIGHT and ratios.min() < _LIKE_WEIGHT
    return bool(is_like and not resolving.is_drift(fit)[index])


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
    return moves.pruned(level) if level.cost < fit.cost + 9 else fit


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
