"""Changes to a fit of lines: adding, removing and moving lines, and choosing the priors."""

import numpy as np

from cirq_floquet_ring.estimation.lines import model as line_model
from cirq_floquet_ring.estimation.lines.model import (
    DAMPING,
    ENERGY,
    IMAGINARY,
    PENALTY_PER_LINE,
    PHASE,
    REAL,
    Lines,
    Signal,
)
from cirq_floquet_ring.theory import cycle

MAX_LINES = 300
LEAST_NOISE = 1e-9
_MAX_TRIAL_ENERGIES = 400_000
# A wider prior is preferred until the evidence is this much worse than the best, in -2 log.
_WIDTH_ALLOWANCE = 0.7
# Variance x span^2. Levels spread wider than this deserve lines of their own.
_WIDEST_BLUR = 2.0


def capacity(signal: Signal) -> int:
    """Each line takes up to four of the real data points, and some must be left to check on."""
    return min(MAX_LINES, (2 * len(signal.depths) - 6) // 4)


def skew_width(signal: Signal, damping: float) -> float:
    """The prior width of c'."""
    # Readout error shifts X and Y alike. An unequal shift can be told from a line at zero
    # only if lines visibly fade.
    return 0.1 if damping * signal.span > 0.03 else 0.0


def noise_floor(signal: Signal, noise_is_known: bool) -> np.ndarray:
    """The least noise that a fit may assume."""
    return signal.noise if noise_is_known else np.full(len(signal.noise), LEAST_NOISE)


def renormalised(fit: Lines, least_noise: np.ndarray) -> Lines:
    """Rescales the noise to match the residuals, so that misfit is not taken for more lines."""
    noise = fit.signal.noise * np.sqrt(fit.chi_square / max(fit.freedom, 1))
    return fit.changed(signal=fit.signal._replace(noise=np.maximum(noise, least_noise)))


def misfits(fit: Lines, known_noise: np.ndarray) -> bool:
    """Whether the residuals clearly exceed the known noise."""
    excess = (renormalised(fit, known_noise).signal.noise[0] / known_noise[0]) ** 2
    return bool(excess > 1 + 6 / np.sqrt(max(fit.freedom, 1)))


def merit(fit: Lines, least_noise: np.ndarray) -> float:
    """Compares fits that assumed different noise. Lower is better."""
    shown = renormalised(fit, least_noise).signal.noise
    return float(2 * np.log(shown).sum() + PENALTY_PER_LINE * fit.count)


def made_rigid(fit: Lines) -> Lines:
    """The fit with real weights and one damping."""
    widths = fit.widths._replace(imaginary=0, extra_damping=0, variance=0)
    return fit.changed(widths=widths).refined()


def settled(fit: Lines) -> Lines:
    """Alternates between choosing the prior widths and choosing the lines."""
    for _ in range(4):
        count = fit.count
        fit = grown(pruned(_tuned(_tuned(fit))))
        if fit.count == count:
            break
    return fit


def _tuned(fit: Lines) -> Lines:
    """Gives each group the prior width that the evidence supports."""
    noise, span = float(np.mean(fit.signal.noise)), fit.signal.span
    weight = float(np.mean(np.abs(fit.weights))) if fit.count else 1.0
    # From what the data could just resolve, up to no constraint at all.
    finest = 0.3 * noise / np.sqrt(len(fit.residuals))
    ladder = [0.0, *np.geomspace(finest, 1, min(16, 2 + int(abs(np.log2(finest)))))]
    shapes = [step / max(weight, finest) for step in ladder]
    choices = {
        "phase": [0.0, 3.0],
        "skew": [0.0, skew_width(fit.signal, fit.shared[DAMPING])],
        "imaginary": ladder,
        "extra_damping": [shape / span for shape in shapes],
        "variance": [shape / span**2 for shape in shapes if shape < _WIDEST_BLUR],
    }
    widths = fit.widths
    for name, options in choices.items():
        scores = np.array([fit.linearised_score(widths._replace(**{name: w})) for w in options])
        supported = np.flatnonzero(scores <= scores.min() + _WIDTH_ALLOWANCE)
        widths = widths._replace(**{name: options[supported[-1]]})
    return fit.changed(widths=widths).refined()


def pruned(fit: Lines) -> Lines:
    """Removes lines while that costs less than a line must earn."""
    needed: list[float] = []
    while fit.count:
        variances = fit.covariance.diagonal()[:-4].reshape(5, -1)
        strength = np.abs(fit.weights) ** 2 / (variances[REAL] + variances[IMAGINARY])
        # A line that never changes may be the offset, however strong it looks.
        strength[np.hypot(fit.lines[ENERGY], fit.dampings) * fit.signal.span < 0.03] = 0
        doubtful = [
            index
            for index in np.argsort(strength)
            if strength[index] < 2 * PENALTY_PER_LINE
            and not np.any(np.abs(fit.lines[ENERGY, index] - needed) * fit.signal.span < 0.2)
        ]
        if not doubtful:
            break
        smaller = _without(fit, doubtful[0]).refined(goal=fit.cost + PENALTY_PER_LINE)
        if smaller.cost < fit.cost + PENALTY_PER_LINE:
            fit = smaller
        else:
            needed.append(fit.lines[ENERGY, doubtful[0]])
    return fit


def _without(fit: Lines, index: int) -> Lines:
    """Drops a line, or hands its weight to its neighbour or to the offset: what fits best."""
    gone, rest = fit.lines[:, index], np.delete(fit.lines, index, axis=1)
    level = np.mean(fit.weights[index] * fit.waves[index]) / (1 + 1j)
    absorbed = fit.shared + np.array([0, 0, level.real, -level.imag])
    options = [fit.changed(lines=rest), fit.changed(lines=rest, shared=absorbed)]
    if fit.count > 1:
        merged = rest.copy()
        neighbour = merged[:, np.argmin(np.abs(rest[ENERGY] - gone[ENERGY]))]
        own, total = (part[REAL] + 1j * part[IMAGINARY] for part in (gone, gone + neighbour))
        share = np.clip((own / total).real, -1, 2) if total else 0.5
        neighbour += np.array([share, 0, 0, share, 0]) * (gone - neighbour)
        neighbour[REAL], neighbour[IMAGINARY] = total.real, total.imag
        options.append(fit.changed(lines=merged))
    return min(options, key=lambda option: option.cost)


def grown(fit: Lines, score_to_beat: float = np.inf) -> Lines:
    """Adds lines while each earns its penalty."""
    while fit.count < capacity(fit.signal):
        luckiest = fit.freedom - 3 * np.sqrt(2 * max(fit.freedom, 0))
        if luckiest + PENALTY_PER_LINE * (fit.count + 1) > score_to_beat:
            break
        trials = [trial.refined() for trial in additions(fit, PENALTY_PER_LINE / 2)]
        best = min(trials, key=lambda trial: trial.cost, default=fit)
        if best.cost > fit.cost - PENALTY_PER_LINE:
            break
        fit = best
    return fit


def additions(fit: Lines, least_gain: float) -> list[Lines]:
    """Starting points with one more line, where the residuals most ask for one."""
    signal, damping = fit.signal, max(fit.shared[DAMPING], 0.0)
    energies, _ = _residual_peaks(fit)
    curves = np.exp(1j * fit.shared[PHASE]) * line_model.waves(signal.depths, energies, damping)
    real, error = fit.probe(curves)
    imaginary = fit.probe(1j * curves)[0] * (fit.widths.imaginary > error)
    gains = (real**2 + imaginary**2) / error**2
    starts = []
    if gains.max() >= least_gain:
        top = int(np.argmax(gains))
        weight = np.clip([real[top], imaginary[top]], -1, 1)
        if fit.count and np.abs(fit.lines[ENERGY] - energies[top]).min() * signal.span < np.pi:
            weight /= 4  # Its neighbour must give way first, which the estimate presumes.
        starts.append(
            fit.changed(lines=np.column_stack([fit.lines, [energies[top], *weight, 0, 0]]))
        )
    if fit.count:
        variance, error = hidden_variance(fit)
        top = int(np.argmax(variance / error))
        if variance[top] > np.sqrt(least_gain) * error[top]:
            half = fit.lines[:, top] * [1, 0.5, 0.5, 1, 0]
            apart = np.array([min(np.sqrt(variance[top]), 2 / signal.span), 0, 0, 0, 0])
            rest = np.delete(fit.lines, top, axis=1)
            starts.append(fit.changed(lines=np.column_stack([rest, half - apart, half + apart])))
    return starts


def _residual_peaks(fit: Lines) -> tuple[np.ndarray, np.ndarray]:
    """The energies and heights of the six highest peaks in the residuals' Fourier transform."""
    signal = fit.signal
    points = min(16 * int(signal.span) // signal.stride, _MAX_TRIAL_ENERGIES)
    pull_x, pull_y = (fit.residuals / signal.noise).reshape(2, -1)
    padded = np.zeros(points, dtype=complex)
    steps = ((signal.depths - signal.depths[0]) // signal.stride).astype(int)
    padded[steps] = (pull_x + 1j * pull_y) * np.exp(-max(fit.shared[DAMPING], 0) * signal.depths)
    power = np.abs(np.fft.ifft(padded))
    peaks = np.flatnonzero((power >= np.roll(power, 1)) & (power >= np.roll(power, -1)))
    highest = peaks[np.argsort(-power[peaks])[:6]]
    return 2 * np.pi * np.fft.fftfreq(points, signal.stride)[highest], power[highest]


def relocations(fit: Lines, index: int) -> list[Lines]:
    """Fits with one line on another fringe, of which gaps between the depths make many."""
    energies, heights = _residual_peaks(fit.changed(lines=np.delete(fit.lines, index, axis=1)))
    found = []
    for energy in energies[heights > 0.6 * heights[0]]:
        if (
            abs(cycle.wrap((energy - fit.lines[ENERGY, index]) * fit.signal.stride))
            * fit.signal.span
            > np.pi * fit.signal.stride
        ):
            lines = fit.lines.copy()
            lines[ENERGY, index] = energy
            found.append(fit.changed(lines=lines).refined(goal=fit.cost + PENALTY_PER_LINE))
    return found


def relocated(fit: Lines, keep: int | None = None) -> Lines:
    """Moves lines from fringe to fringe while that helps, but for the one to `keep`."""
    for _ in range(3):
        before = fit
        for index in (index for index in range(fit.count) if index != keep):
            best = min(relocations(fit, index), key=lambda trial: trial.cost, default=fit)
            fit = best if best.cost < fit.cost - 1 else fit
        if fit is before:
            break
    return fit


def hidden_variance(fit: Lines) -> tuple[np.ndarray, np.ndarray]:
    """How widely each line's energy is spread, as a variance v, and the error of v.

    Close levels multiply their line by 1 - v d^2 / 2.
    """
    free = (
        fit.changed(widths=fit.widths._replace(variance=0)).refined()
        if fit.widths.variance
        else fit
    )
    return free.probe(-free.weights[:, None] * free.waves * fit.signal.depths**2 / 2)
