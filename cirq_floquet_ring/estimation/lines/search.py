"""Finding how many lines a signal holds, and where, from the data alone."""

import numpy as np

from cirq_floquet_ring.estimation.lines import moves as line_moves
from cirq_floquet_ring.estimation.lines import starts as line_starts
from cirq_floquet_ring.estimation.lines.model import ENERGY, PENALTY_PER_LINE, Lines, Signal
from cirq_floquet_ring.theory import cycle

MIN_DEPTH_COUNT = 6
# Up to this many depths, filling a fit with every line that it can hold takes no time.
_SHORT = 150
# Another arrangement of the lines is a rival if its chi-square is within this of the best.
_NEAR_TIE = 14.0
_FEW = 4


def find_lines(signal: Signal, noise_is_known: bool) -> tuple[Lines, np.ndarray]:
    """The best-supported lines, for a signal scaled to a largest value of about 1.

    Returns:
        The fit, whose noise is what the residuals show unless a larger one is known; and for
        each line, how far away a rival fit puts it. Only uneven depths have rivals.
    """
    steps = np.diff(signal.depths)
    if np.ptp(steps) == 0:
        fit = _searched(
            line_starts.by_matrix_pencil(signal, noise_is_known), signal, noise_is_known
        )
        return fit, np.zeros(fit.count)
    proposals = [line_starts.by_greedy_search(signal, noise_is_known)]
    least_noise = line_moves.noise_floor(signal, noise_is_known)
    # The depths before a long gap have no fringes, so their lines point to the right ones.
    count = int(steps.argmax()) + 1
    if count >= MIN_DEPTH_COUNT and steps.max() > signal.span / 5:
        early = np.tile(np.arange(len(signal.depths)) < count, 2)
        shallow, _ = find_lines(
            Signal(signal.depths[:count], signal.values[early], signal.noise[early]), noise_is_known
        )
        noise = signal.noise * shallow.signal.noise[0] / signal.noise[0]
        extended = shallow.changed(signal=signal._replace(noise=noise))
        proposals.append(line_moves.grown(line_moves.relocated(extended.refined())))
    fits = [line_moves.relocated(_searched(start, signal, noise_is_known)) for start in proposals]
    best = min(fits, key=lambda fit: line_moves.merit(fit, least_noise))
    for index in range(best.count):
        for moved in line_moves.relocations(best, index):
            # A few lines can also change fringes together.
            fits.append(line_moves.relocated(moved, keep=index) if best.count <= _FEW else moved)
    merits = np.array([line_moves.merit(fit, least_noise) for fit in fits])
    best = fits[merits.argmin()]
    rivals = [fit for fit, merit in zip(fits, merits) if merit < merits.min() + _NEAR_TIE]
    return best, _doubts(best, rivals)


def _doubts(best: Lines, rivals: list[Lines]) -> np.ndarray:
    def distances(other: Lines) -> np.ndarray:
        return np.abs(cycle.wrap(best.lines[ENERGY, :, None] - other.lines[ENERGY]))

    moved = [distances(rival).min(axis=1, initial=np.pi) for rival in rivals]
    # Two lines on fringes of each other may stand in for one on a third.
    shapes = best.waves / np.linalg.norm(best.waves, axis=1, keepdims=True)
    twins = (np.abs(shapes @ shapes.conj().T) > 0.7) & (distances(best) * best.signal.span > np.pi)
    return np.max([*moved, (twins * distances(best)).max(axis=1, initial=0)], axis=0)


def _searched(start: Lines, signal: Signal, noise_is_known: bool) -> Lines:
    least_noise = line_moves.noise_floor(signal, noise_is_known)
    proposal = line_moves.renormalised(start, least_noise).refined()
    tuned = line_moves.settled(proposal)
    # Too many lines make the noise look small, and too few make it look large.
    for _ in range(6):
        rescaled = line_moves.renormalised(tuned, least_noise)
        if abs(np.log(rescaled.signal.noise[0] / tuned.signal.noise[0])) < 0.03:
            break
        rescaled = line_moves.settled(rescaled.refined())
        if (
            line_moves.merit(rescaled, least_noise)
            > line_moves.merit(tuned, least_noise) + PENALTY_PER_LINE / 2
        ):
            break
        tuned = rescaled
    # Free weights and dampings can mimic a close pair of lines, so try without them too.
    rigid = line_moves.grown(line_moves.made_rigid(tuned), score_to_beat=tuned.score)
    if rigid.count > tuned.count and (rigid := line_moves.settled(rigid)).score < tuned.score:
        tuned = rigid
    # In a crowded spectrum they also let neighbours cover for each line in turn, until too
    # few are left.
    is_affordable = proposal.signal.noise[0] < 2 * signal.noise[0] or len(signal.depths) <= _SHORT
    if noise_is_known and is_affordable and line_moves.misfits(tuned, least_noise):
        rigid = line_moves.settled(
            line_moves.pruned(
                line_moves.grown(line_moves.made_rigid(proposal.changed(signal=signal)))
            )
        )
        tuned = min(
            tuned,
            rigid,
            key=lambda f: (line_moves.misfits(f, least_noise), line_moves.merit(f, least_noise)),
        )
    return line_moves.renormalised(tuned.refined(1e-4), least_noise).refined(1e-5)
