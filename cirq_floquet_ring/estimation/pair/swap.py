"""The leftover swap of a diagonal gate such as CZ, whose phase need not stand still.

Hardware may or may not play the Z probes, and chi may slip by any amount with each gate. To first
order the swaps of the gates add up with the phases e^{i g slip}, so one Fourier transform over the
gates g tries every slip at once. Its best peaks are then fitted exactly.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel
from cirq_floquet_ring.estimation.statistics import effects, likelihood
from cirq_floquet_ring.theory import cycle

STILL, FOLLOWS_Z, SLIPS, UNKNOWN = "still", "follows Z", "slips", "unknown"

# Chi-square for each shot. A wrong minimum has far more, so a fit with less needs no new start.
NEAR_MISS = 0.02

_SWAP = [p.THETA, p.CHI]
_STAGES = (8, 30, 80, 200, np.inf)
# Falls in chi-square. Noise alone gives the best of a thousand slips about 15.
_SEEN, _CLEAR = 28.0, 100.0
# The p-value below which a fit is tried again with another small element, whatever the scan says.
_MISFIT = 0.1
_NOISIEST, _NEAR_RESONANCE = 4.0, 0.3
_NEAR_TIE, _MOST_PEAKS = 25.0, 4
# The prior: real and virtual Z gates, with and without a slip, are alike; swaps are about this big.
_TYPICAL_SWAP = 0.02
_SURE, _SLIP_SIGMAS = 0.95, 3.0
_MOST_SCANNED = 20_000_000


class SwapFit(NamedTuple):
    """The best fit of a gate, with what it found of the swap.

    Attributes:
        model: With the slip free or not, and Z gates real or virtual.
        estimate: Its fit.
        phase: How the swap's phase behaves, or None if the gate is not diagonal.
        has_chi: Whether chi is surely the same for every gate of a circuit without Z gates.
        systematic: The mean square distance, 5 x 5, to the angles of the other candidates.
    """

    model: PairModel
    estimate: likelihood.Estimate
    phase: str | None = None
    has_chi: bool = True
    systematic: np.ndarray = np.zeros((5, 5))


class _Scan(NamedTuple):
    """The linear fit of theta e^{i chi}, as arrays over (real or virtual Z, slip)."""

    slips: np.ndarray
    swaps: np.ndarray
    squares: np.ndarray
    gains: np.ndarray
    log_evidence: np.ndarray


def fit_diagonal(model: PairModel, counts: np.ndarray, starts: Iterable[np.ndarray]) -> SwapFit:
    """Fits a gate that is not meant to swap.

    It scans ever deeper circuits until a swap is clear. The candidates from that scan are then
    fitted to one more depth at a time, and the unlikely ones are dropped on the way.
    """
    reach = max(_STAGES[0], *np.unique(model.row_depths)[:2])
    shallow = counts[: likelihood.rows_up_to(model, reach)]
    first = likelihood.fit_outward(model, shallow, starts, NEAR_MISS)
    if p.is_unresponsive(first.values).any():
        return SwapFit(model, likelihood.extend(model, counts, first, np.inf), UNKNOWN, False)
    bare = model.with_parameters(p.fixed(model.parameters, _SWAP, 0))
    start = first.values * (bare.parameters.width > 0)
    base = likelihood.maximize(bare, shallow, start, 0.1).following(first)
    for goal in _STAGES:
        base = likelihood.extend(bare, counts, base, goal)
        # In the deep stages misfit may be wander, and counts as noise.
        noise = min(base.goodness.widening**2, _NOISIEST) if goal > _STAGES[1] else 1.0
        scan = _scanned(bare, base, counts, noise)
        # A swap on resonance outgrows the linear scan, and leaves gross misfit.
        needed = _SEEN if noise == _NOISIEST else _CLEAR
        if scan.gains.max() > needed or base.jet.shape[1] == len(counts):
            break
    rows, is_seen = base.jet.shape[1], scan.gains.max() >= _SEEN
    # On resonance, gamma, phi and the pulses can mimic the first order, and only misfit remains.
    tried = (0, 1) if is_seen or _is_misfit(base) else ()
    candidates = [
        _from_scan(model, counts[:rows], base, scan, virtual, 0, False) for virtual in tried
    ]
    to_beat = (base.cost - min((own.cost for _, own in candidates), default=base.cost)) / noise
    if not is_seen and to_beat * noise < _SEEN * base.goodness.widening**2:
        still, estimate = _from_scan(model, counts, base, scan, 0, 0, False)
        estimate = likelihood.polished(still, counts, estimate)
        return SwapFit(
            still, estimate, UNKNOWN, False, _error_of_unseen_swap(model, estimate.values, scan)
        )

    candidates += [_with_free_slip(candidate, counts) for candidate in _pruned(candidates)]
    candidates += [
        _from_scan(model, counts[:rows], base, scan, *at, True) for at in _peaks(scan, to_beat)
    ]
    candidates += [
        mirror for candidate in _pruned(candidates) for mirror in _mirrored(candidate, counts)
    ]
    for depth in np.unique(model.row_depths[rows:]):
        candidates = _pruned(
            [(m, likelihood.extend(m, counts, e, depth)) for m, e in _pruned(candidates)]
        )
        candidates += [
            _with_free_slip(candidate, counts) for candidate in candidates if not _slips(candidate)
        ]
    return _averaged([(m, likelihood.polished(m, counts, e)) for m, e in _pruned(candidates)])


def fit_swapping(model: PairModel, counts: np.ndarray, starts: Iterable[np.ndarray]) -> SwapFit:
    """Fits a gate that is meant to swap. Near a full swap, what stays has a mirror image too."""
    fits = [likelihood.fit_outward(model, counts, starts, NEAR_MISS)]
    if model.chart.polar == p.ZETA and _is_misfit(fits[0]):
        mirrors = [_mirror_image(model, fits[0], counts, sign) for sign in (1, -1)]
        scale = fits[0].goodness.widening ** 2
        better = [mirror for mirror in mirrors if mirror.cost < fits[0].cost - _NEAR_TIE * scale]
        fits += [likelihood.polished(model, counts, mirror) for mirror in better]
    return SwapFit(model, min(fits, key=lambda fit: fit.cost))


def _is_misfit(estimate: likelihood.Estimate) -> bool:
    return bool(estimate.goodness.p_value < _MISFIT or estimate.weights.min() < 1)


def _error_of_unseen_swap(model: PairModel, values: np.ndarray, scan: _Scan) -> np.ndarray:
    """Returns the systematic error that a swap too faint to see leaves in theta, and in zeta.

    Detuned by D = zeta + probe + slip / 2, a swap moves zeta by theta^2 cot(D) / 2.
    """
    # Each slip's prior is its share of the circle, but no slip at all is as likely as any.
    odds = scan.log_evidence + np.log(np.where(scan.slips, 1, len(scan.slips)))
    weights, probes = scipy.special.softmax(odds), model.probes()
    detunings = values[p.ZETA] + np.outer([1, 0], probes)[..., None] + scan.slips / 2
    sensitivities = (
        np.sin(2 * detunings) / 4 / (np.sin(detunings) ** 2 + (4 / model.row_depths[-1]) ** 2)
    )
    theta = np.sum(weights * scan.squares) + np.sum(values[_SWAP] ** 2)
    zeta = np.sum(weights * scan.squares**2 * np.mean(sensitivities**2, axis=1))
    return np.diag([theta, zeta, 0, 0, 0])


_SwapCandidate = tuple[PairModel, likelihood.Estimate]


def _slips(candidate: _SwapCandidate) -> bool:
    return bool(candidate[0].parameters.width[p.SLIP])


def _with_free_slip(candidate: _SwapCandidate, counts: np.ndarray) -> _SwapCandidate:
    """Returns the candidate with its slip free, in case a small one first shows at this depth."""
    model, still = (
        candidate[0].with_parameters(p.freed(candidate[0].parameters, [p.SLIP])),
        candidate[1],
    )
    estimate = likelihood.maximize(
        model, counts[: still.jet.shape[1]], still.values, _SLIP_SIGMAS**2
    )
    return model, estimate.following(still)


def _mirrored(candidate: _SwapCandidate, counts: np.ndarray) -> list[_SwapCandidate]:
    """Returns the candidate's mirror image in a list, if there is one, and else an empty list.

    With virtual Z gates both probes may be on resonance. |++> then shows little but the phases
    gamma + x and 2 gamma + phi, where x = theta cos(chi), and |10> shows only the size of x.
    """
    model, estimate = candidate
    start = estimate.values
    detuning = start[p.ZETA] + cycle.wrap(start[p.SLIP]) / 2
    if not start[p.VIRTUAL_Z] or abs(np.sin(detuning)) > _NEAR_RESONANCE:
        return []
    return [(model, _mirror_image(model, estimate, counts, np.sign(np.cos(detuning))))]


def _mirror_image(
    model: PairModel, estimate: likelihood.Estimate, counts: np.ndarray, sign: float
) -> likelihood.Estimate:
    """Returns the fit from the reversed small element, with gamma and phi making up for that."""
    start = estimate.values.copy()
    start[[p.THETA, p.GAMMA, p.PHI]] += start[p.THETA] * np.array([-2, 2 * sign, -4 * sign])
    mirror = likelihood.maximize(model, counts[: estimate.jet.shape[1]], start, 0.3)
    return mirror.following(estimate)


def _scanned(
    model: PairModel, base: likelihood.Estimate, counts: np.ndarray, scale: float
) -> _Scan:
    rows = base.jet.shape[1]
    # Very deep runs are scanned only as far as memory allows; a fainter swap is in the error bar.
    affordable = np.arange(1, rows + 1) * 16 * model.row_depths[:rows] <= _MOST_SCANNED
    rows = likelihood.rows_up_to(model, model.row_depths[:rows][affordable][-1])
    problem, _ = effects.linearized(
        model.parameters, base.values, base.jet[:, :rows], counts[:rows]
    )
    gates = np.arange(max(model.gate_counts[:rows].max(), 1))
    response = np.zeros((2, len(gates), rows, 4), dtype=np.complex64)
    for own, found, frames in model.swap_responses(base.values, rows):
        real = np.moveaxis(found, -1, 0)
        response[:, : len(real), own] = real, real * np.exp(-1j * frames.T)[..., None]
    count = scipy.fft.next_fast_len(max(4 * len(gates), 32))
    columns = problem.whitened(response.reshape(-1, rows, 4)).reshape(2, len(gates), -1)

    def transformed(terms: np.ndarray) -> np.ndarray:
        return scipy.fft.fft(terms, count, axis=1)

    # As complex numbers z, two real derivatives have the Gram matrix (sum |z|^2 +- sum z^2) / 2.
    jacobian = transformed(columns)
    absorbed = transformed(columns @ (problem.design.T @ np.linalg.cholesky(problem.inverse)))
    modulus = (np.vecdot(jacobian, jacobian) - np.vecdot(absorbed, absorbed)).real / (2 * scale)
    skew = (np.vecdot(jacobian.conj(), jacobian) - np.vecdot(absorbed.conj(), absorbed)) / (
        2 * scale
    )
    modulus = np.maximum(modulus, np.abs(skew)) + _TYPICAL_SWAP**-2
    gradient = transformed(columns @ problem.residuals) / scale
    determinant = modulus**2 - np.abs(skew) ** 2
    swaps = (modulus * gradient - skew * gradient.conj()) / determinant
    gains = (swaps.conj() * gradient).real
    squares = np.abs(swaps) ** 2 + 2 * modulus / determinant
    slips = 2 * np.pi * np.fft.fftfreq(count)
    return _Scan(slips, swaps, squares, gains, (gains - np.log(determinant)) / 2)


def _peaks(scan: _Scan, to_beat: float) -> list[tuple[int, int]]:
    """Returns (virtual, position of the slip) for the best peaks that can compete with no slip."""
    gains = scan.gains
    is_peak = (gains >= np.roll(gains, 1, axis=1)) & (gains > np.roll(gains, -1, axis=1))
    virtual, position = np.nonzero(is_peak & (gains > max(gains.max() / 2, to_beat - 5)))
    best = np.argsort(-gains[virtual, position])[:_MOST_PEAKS]
    return [(virtual[i], position[i]) for i in best]


def _from_scan(
    model: PairModel,
    counts: np.ndarray,
    base: likelihood.Estimate,
    scan: _Scan,
    virtual: int,
    position: int,
    slips: bool,
) -> _SwapCandidate:
    table = p.fixed(model.parameters, [p.VIRTUAL_Z], virtual)
    own = model.with_parameters(p.freed(table, [p.SLIP]) if slips else table)
    start, swap = base.values.copy(), scan.swaps[virtual, position]
    start[[*_SWAP, p.SLIP, p.VIRTUAL_Z]] = swap.real, swap.imag, scan.slips[position], virtual
    estimate = likelihood.maximize(own, counts, start, 0.3)
    return own, estimate.following(base)


def _scores(candidates: list[_SwapCandidate]) -> np.ndarray:
    """Returns -2 log(posterior) of each candidate, by Laplace's method over swap and slip."""
    scale = min(estimate.goodness.widening for _, estimate in candidates) ** 2
    scores = []
    for model, estimate in candidates:
        free = [*_SWAP, p.SLIP] if model.parameters.width[p.SLIP] else _SWAP
        volume = np.linalg.slogdet(estimate.covariance[np.ix_(free, free)] * scale)[1]
        scores.append(estimate.cost / scale - volume + (len(free) - 2) * np.log(2 * np.pi))
    return np.array(scores) - min(scores)


def _pruned(candidates: list[_SwapCandidate]) -> list[_SwapCandidate]:
    """Drops candidates that are unlikely, duplicate a better one, or may have no slip."""
    kept: list[_SwapCandidate] = []
    for score, (model, estimate) in sorted(
        zip(_scores(candidates), candidates), key=lambda item: item[0]
    ):
        width = np.sqrt(estimate.covariance[p.SLIP, p.SLIP])
        duplicates = (
            other.covariance[p.SLIP, p.SLIP] > 0
            and other.values[p.VIRTUAL_Z] == estimate.values[p.VIRTUAL_Z]
            and abs(cycle.wrap(other.values[p.SLIP] - estimate.values[p.SLIP])) < width
            and other.values[p.THETA] * estimate.values[p.THETA] > 0
            for _, other in kept
        )
        has_no_slip = abs(cycle.wrap(estimate.values[p.SLIP])) < _SLIP_SIGMAS * width and any(
            not _slips(other) and other[1].values[p.VIRTUAL_Z] == estimate.values[p.VIRTUAL_Z]
            for other in kept
        )
        if score < _NEAR_TIE and not has_no_slip and not any(duplicates):
            kept.append((model, estimate))
    return kept


def _averaged(candidates: list[_SwapCandidate]) -> SwapFit:
    """Returns the likeliest candidate, with its distance to the others as a systematic error."""
    weights = scipy.special.softmax(-_scores(candidates) / 2)
    model, best = candidates[int(weights.argmax())]
    angles = np.array([model.chart.nearest_angles(estimate.values) for _, estimate in candidates])
    apart = cycle.wrap(angles - model.chart.nearest_angles(best.values))
    kinds = [
        SLIPS if _slips((m, e)) else FOLLOWS_Z if e.values[p.VIRTUAL_Z] else STILL
        for m, e in candidates
    ]
    chances = {kind: weights[np.equal(kinds, kind)].sum() for kind in (STILL, FOLLOWS_Z, SLIPS)}
    phase = next((kind for kind, chance in chances.items() if chance > _SURE), UNKNOWN)
    return SwapFit(model, best, phase, bool(chances[SLIPS] < 1 - _SURE), apart.T * weights @ apart)
