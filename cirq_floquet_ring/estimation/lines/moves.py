"""Changes to a fit of lines: adding, removing, splitting and moving them."""

import numpy as np
import scipy.fft

from cirq_floquet_ring.estimation.lines import model, tuning
from cirq_floquet_ring.estimation.lines.model import (
    CHIRP,
    DAMPING,
    ENERGY,
    EXTRA_DAMPING,
    EXTRA_VARIANCE,
    IMAGINARY,
    REAL,
    VARIANCE,
    Lines,
)
from cirq_floquet_ring.estimation.lines.signal import Signal

MAX_LINES = 300
# Beyond this many trial energies, they are spaced more widely.
_MANY_ENERGIES = 2**16
# A new line's trial dampings, times the span.
_TRIAL_DAMPINGS = (0.0, 5.0, 20.0, 80.0, 320.0)


def capacity(signal: Signal) -> int:
    """Each line takes up to four of the real data points, and some must be left to check on."""
    return min(MAX_LINES, max((signal.size - 6) // 4, 1))


def pruned(fit: Lines) -> Lines:
    """Removes the lines that do not earn their price."""
    signal, needed = fit.signal, np.zeros(0)
    while fit.count and signal.budget.allows_more():
        price = model.penalty(signal) * tuning.excess(fit)
        strength = (np.abs(fit.weights) / fit.weight_errors) ** 2 / price
        # A line that never changes may be the offset, however strong it looks.
        strength[np.hypot(fit.energies, fit.dampings) * signal.span < 0.03] = 0
        tried = (signal.distances(fit.energies, needed) * signal.span < 0.2).any(axis=1)
        index = int(np.where(tried, np.inf, strength).argmin())
        if tried[index] or strength[index] > 2.5:
            break
        smaller = _without(fit, index).refined(goal=fit.cost + 2 * price)
        if tuning.advantage(smaller, fit) > 0:
            fit = smaller
        else:
            needed = np.append(needed, fit.energies[index])
    return fit


def _without(fit: Lines, index: int) -> Lines:
    """Drops a line, or joins it to its neighbor: what fits best."""
    gone, rest = fit.lines[:, index], np.delete(fit.lines, index, axis=1)
    options = [fit.changed(lines=rest)]
    if fit.count > 1:
        merged = rest.copy()
        neighbor = merged[:, np.argmin(np.abs(rest[ENERGY] - gone[ENERGY]))]
        own, total = (part[REAL] + 1j * part[IMAGINARY] for part in (gone, gone + neighbor))
        share = np.clip((own / total).real, -1, 2) if total else 0.5
        neighbor[[ENERGY, EXTRA_DAMPING]] += share * (gone - neighbor)[[ENERGY, EXTRA_DAMPING]]
        neighbor[REAL], neighbor[IMAGINARY] = total.real, total.imag
        options.append(fit.changed(lines=merged))
    return min((option.reweighted() for option in options), key=lambda option: option.cost)


def grown(fit: Lines, most: int = MAX_LINES) -> Lines:
    """Adds lines while each earns its price, until there are `most`."""
    while fit.count < min(most, capacity(fit.signal)) and fit.signal.budget.allows_more():
        price = model.penalty(fit.signal) * tuning.excess(fit)
        trials = [start.refined(goal=fit.cost - price / 2) for start in additions(fit, price / 2)]
        best = min(trials, key=lambda trial: trial.cost + trial.price, default=fit)
        if best is fit or tuning.advantage(best, fit) <= 0:
            break
        fit = best
    return fit


def additions(fit: Lines, least_gain: float) -> list[Lines]:
    """Starting points with one more line, where the residuals most ask for one."""
    return _new_line(fit, least_gain) + (_split_line(fit, least_gain) if fit.count else [])


def _new_line(fit: Lines, least_gain: float) -> list[Lines]:
    signal, widths = fit.signal, fit.widths
    usual, variance = max(fit.shared[DAMPING], 0.0), max(fit.shared[VARIANCE], 0.0)
    others = [rate / signal.span for rate in _TRIAL_DAMPINGS if rate < signal.span / 2]
    pulls = fit.noise.pulls(fit.residuals)
    trials = [(usual, e) for e in peaks(signal, pulls, usual, variance)[0]]
    trials += [(rate, e) for rate in others for e in peaks(signal, pulls, rate, variance)[0][:2]]
    dampings, energies = np.array(trials).T
    curves = fit.turn * model.waves(signal.depths, dampings + 1j * energies, np.array([variance]))
    weights, errors = (a.reshape(2, -1) for a in fit.probe(np.vstack([curves, 1j * curves])))
    gains = (weights / errors) ** 2
    allowed = np.where(
        np.abs(dampings - usual) <= widths.extra_damping,
        gains[0] + gains[1] * (widths.imaginary > errors[1]),
        0,
    )
    options = [(fit, int(allowed.argmax()))] if allowed.max() >= least_gain else []
    # The priors that suit the other lines need not suit this one.
    if gains.sum(axis=0).max() > max(1.5 * least_gain, 1.3 * allowed.max()):
        options.append((tuning.loosened(fit), int(gains.sum(axis=0).argmax())))
    starts = []
    for base, top in options:
        weight = np.clip(weights[:, top], -1, 1)
        if (signal.distances(fit.energies, energies[[top]]) * signal.span < np.pi).any():
            weight /= 4  # Its neighbor must give way first, which the estimate presumes.
        extra = dampings[top] - usual
        line = [energies[top], *weight, extra, 0, 0]
        wider = base.widths._replace(extra_damping=max(base.widths.extra_damping, abs(extra)))
        starts.append(base.changed(widths=wider, lines=np.column_stack([base.lines, line])))
    return starts


def _split_line(fit: Lines, least_gain: float) -> list[Lines]:
    """Two lines at omega +- s multiply one at omega by 1 - s^2 d^2 / 2, where s may be complex."""
    real, error = hidden_variance(fit)
    imaginary = fit.probe(-0.5j * fit.parts * fit.signal.depths**2)[0]
    variances = real + 1j * imaginary if fit.widths.extra_damping else np.maximum(real, 0)
    gains = np.abs(variances / error) ** 2 * (fit.lines[CHIRP] == 0)
    top = int(gains.argmax())
    if gains[top] <= least_gain:
        return []
    apart = np.sqrt(variances[top] + 0j)
    apart *= min(1, 2 / (fit.durations[top] * abs(apart)))
    half = fit.lines[:, top] * [1, 0.5, 0.5, 1, 0, 0]
    step = np.array([apart.real, 0, 0, -apart.imag, 0, 0])
    lines = np.column_stack([np.delete(fit.lines, top, axis=1), half - step, half + step])
    return [fit.changed(lines=lines)]


def hidden_variance(fit: Lines) -> tuple[np.ndarray, np.ndarray]:
    """How much more widely than the others each line's energy is spread, as v, and its error."""
    if fit.widths.extra_variance:
        fit = fit.changed(widths=fit.widths._replace(extra_variance=0)).refined(steps=4)
    more, error = fit.probe(-fit.parts * fit.signal.depths**2 / 2)
    return fit.lines[EXTRA_VARIANCE] + more, error


def peaks(
    signal: Signal, pulls: np.ndarray, damping: float, variance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The energies and heights of the six highest peaks of |sum_d pull(d) envelope(d) e^{iwd}|."""
    depths = signal.depths
    # Depths off the grid are rounded to a finer one, which turns no phase by more than pi / 8.
    fine = 1 if signal.is_on_grid else 4
    slots = np.rint((depths - depths[0]) * fine).astype(int)
    points = scipy.fft.next_fast_len(max(min(12 * slots[-1], _MANY_ENERGIES), 4 * slots[-1]))
    decay = damping * depths + variance * depths**2 / 2
    padded = np.zeros(points, dtype=complex)
    np.add.at(padded, slots, pulls * np.exp(decay[0] - decay))
    heights, energies = np.abs(scipy.fft.ifft(padded)), 2 * np.pi * fine * np.fft.fftfreq(points)
    signal.budget.left -= 5e5 + 800 * points
    is_peak = (heights >= np.roll(heights, 1)) & (heights >= np.roll(heights, -1))
    inside = np.flatnonzero(np.abs(energies) <= np.pi)
    if signal.is_real:
        inside = inside[(energies[inside] >= 0) | (energies[inside] <= -np.pi)]
    tops = inside[is_peak[inside]] if is_peak[inside].any() else inside
    highest = tops[np.argsort(-heights[tops])[:6]]
    return energies[highest], heights[highest]


def relocations(fit: Lines, index: int) -> list[Lines]:
    """Fits with one line on another fringe, of which gaps between the depths make many."""
    signal = fit.signal
    if not signal.budget.allows_more():
        return []
    rest = fit.changed(lines=np.delete(fit.lines, index, axis=1))
    energies, heights = peaks(
        signal,
        rest.noise.pulls(rest.residuals),
        max(fit.dampings[index], 0),
        max(fit.variances[index], 0),
    )
    is_far = signal.distances(energies, fit.energies[[index]])[:, 0] * fit.durations[index] > np.pi
    goal = fit.cost + model.penalty(signal) * tuning.excess(fit)
    is_high = heights > 0.6 * heights[0]
    # With many data for each parameter, other lines cannot make up what a lower peak loses.
    if fit.freedom > 0.85 * signal.size:
        losses = (rest.cost - fit.cost) * (1 - (heights / heights[0]) ** 2)
        is_high &= losses < 10 * (goal - fit.cost)
    found = []
    for energy in energies[is_far & is_high]:
        lines = fit.lines.copy()
        lines[ENERGY, index] = energy
        found.append(fit.changed(lines=lines).reweighted().refined(goal=goal))
    return found


def relocated(fit: Lines, keep: int | None = None) -> Lines:
    """Moves lines from fringe to fringe while that helps, but for the one to `keep`."""
    for _ in range(3):
        before = fit
        for index in (index for index in range(fit.count) if index != keep):
            best = min(relocations(fit, index), key=lambda trial: trial.cost, default=fit)
            fit = best if best.cost < fit.cost - tuning.excess(fit) else fit
        if fit is before:
            break
    return fit


def fringe_spacing(signal: Signal) -> float:
    """How far from a line these depths show a peak that is much like its own; 0 if nowhere."""
    energies, heights = peaks(signal, np.exp(-0.5j * np.pi * signal.depths), 0.0, 0.0)
    if heights[1:].max(initial=0) < 0.55 * heights[0]:
        return 0.0
    return float(signal.distances(energies[:1], energies[1:2])[0, 0])
