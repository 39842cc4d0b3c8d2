"""Finding how many lines a signal holds, and where, from the data alone."""

import numpy as np
import scipy.linalg

from cirq_floquet_ring.estimation import line_model
from cirq_floquet_ring.estimation.line_model import (
    DAMPING,
    ENERGY,
    IMAGINARY,
    PENALTY_PER_LINE,
    PHASE,
    REAL,
    Lines,
    Signal,
    Widths,
)

MAX_LINES = 300
_MAX_PENCIL_ROWS = 700
_MAX_TRIAL_ENERGIES = 400_000
# A wider prior is preferred until the evidence is this much worse than the best, in -2 log.
_WIDTH_ALLOWANCE = 0.7
_LEAST_NOISE = 1e-9
# Variance x span^2. Levels spread wider than this deserve lines of their own.
_WIDEST_BLUR = 2.0


def find_lines(signal: Signal, noise_is_known: bool) -> Lines:
    """The best-supported lines, for a signal scaled to a largest value of about 1.

    The returned signal's noise is what the residuals show, unless a larger one is known.
    """
    least_noise = _least_noise(signal, noise_is_known)
    evenly_spaced = signal.span == signal.stride * (len(signal.depths) - 1)
    start = _pencil_start if evenly_spaced else _greedy_start
    proposal = _renormalised(start(signal, noise_is_known), least_noise).refined()
    tuned = _settled(proposal)
    # Too many lines make the noise look small, and too few make it look large.
    for _ in range(6):
        rescaled = _renormalised(tuned, least_noise)
        if abs(np.log(rescaled.signal.noise[0] / tuned.signal.noise[0])) < 0.03:
            break
        rescaled = _settled(rescaled.refined())
        if _merit(rescaled, least_noise) > _merit(tuned, least_noise) + PENALTY_PER_LINE / 2:
            break
        tuned = rescaled
    # Free weights and dampings can mimic a close pair of lines, so try without them too.
    rigid = _grown(_rigid(tuned), score_to_beat=tuned.score)
    if rigid.count > tuned.count and (rigid := _settled(rigid)).score < tuned.score:
        tuned = rigid
    # In a crowded spectrum they also let neighbours cover for each line in turn, until too
    # few are left.
    near_known_noise = noise_is_known and proposal.signal.noise[0] < 2 * signal.noise[0]
    if near_known_noise and _misfits(tuned, least_noise):
        rigid = _settled(_pruned(_grown(_rigid(proposal.changed(signal=signal)))))
        tuned = min(tuned, rigid, key=lambda f: (_misfits(f, least_noise), _merit(f, least_noise)))
    return _renormalised(tuned.refined(1e-4), least_noise).refined(1e-5)


def _least_noise(signal: Signal, noise_is_known: bool) -> np.ndarray:
    return signal.noise if noise_is_known else np.full(len(signal.noise), _LEAST_NOISE)


def _rigid(fit: Lines) -> Lines:
    widths = fit.widths._replace(imaginary=0, extra_damping=0, variance=0)
    return fit.changed(widths=widths).refined()


def _misfits(fit: Lines, known_noise: np.ndarray) -> bool:
    excess = (_renormalised(fit, known_noise).signal.noise[0] / known_noise[0]) ** 2
    return bool(excess > 1 + 6 / np.sqrt(max(fit.freedom, 1)))


def _merit(fit: Lines, least_noise: np.ndarray) -> float:
    """Compares fits that assumed different noise. Lower is better."""
    shown = _renormalised(fit, least_noise).signal.noise
    return float(2 * np.log(shown).sum() + PENALTY_PER_LINE * fit.count)


def _capacity(signal: Signal) -> int:
    """Each line takes up to four of the real data points, and some must be left to check on."""
    return min(MAX_LINES, (2 * len(signal.depths) - 4) // 5)


def _with_linear_weights(signal: Signal, energies: np.ndarray, dampings: np.ndarray) -> Lines:
    """Loosely constrained lines at these energies."""
    damping = max(float(np.median(dampings)), 0.0) if len(dampings) else 1 / signal.span
    widths = Widths(0.3, damping / 2 + 0.1 / signal.span, skew=_skew_width(signal, damping))
    columns = line_model.waves(signal.depths, energies, np.clip(dampings, 0, 3 * damping))
    design = np.vstack([columns, np.full(len(signal.depths), 1 + 1j)]).T
    solution = np.linalg.lstsq(design, signal.complex_values, rcond=1e-4)[0]
    weights, extra = solution[:-1], np.clip(dampings, 0, 3 * damping) - damping
    lines = np.array([energies, weights.real, weights.imag, extra, 0 * extra])
    return Lines(signal, widths, lines, np.array([damping, 0, solution[-1].real, 0]))


def _skew_width(signal: Signal, damping: float) -> float:
    # Readout error shifts X and Y alike. An unequal shift can be told from a line at zero
    # only if lines visibly fade.
    return 0.1 if damping * signal.span > 0.03 else 0.0


def _pencil_start(signal: Signal, noise_is_known: bool) -> Lines:
    """The matrix pencil: the signal's Hankel matrix has one singular value for each line."""
    values = signal.complex_values
    rows = min(len(values) // 2 + 1, _MAX_PENCIL_ROWS)
    hankel = scipy.linalg.hankel(values[:rows], values[rows - 1 :])
    vectors, singular, _ = np.linalg.svd(hankel, full_matrices=False)
    noise_edge = np.sqrt(2) * np.sum(np.sqrt(hankel.shape))
    if not noise_is_known:
        # The lower quartile of a noise matrix's singular values is a fifth of the largest.
        noise = max(5 * np.quantile(singular, 0.25) / noise_edge, _LEAST_NOISE)
        signal = signal._replace(noise=np.full(len(signal.noise), noise))
    order = int(np.sum(singular > 1.1 * noise_edge * np.sqrt(np.mean(signal.noise**2))))
    basis = vectors[:, : min(max(order, 1), _capacity(signal) + 1, rows - 1)]
    poles = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0])
    poles = poles[np.abs(poles) > 0.2]
    exponents = -np.log(poles[np.argsort(-np.abs(poles - 1))]) / signal.stride
    exponents = exponents[: _capacity(signal)]
    return _with_linear_weights(signal, exponents.imag, exponents.real).refined()


def _greedy_start(signal: Signal, noise_is_known: bool) -> Lines:
    """For uneven depths: add the strongest remaining line, past the need, and keep the best."""
    if not noise_is_known:
        signal = signal._replace(noise=np.full(len(signal.noise), 1e-3))
    least_noise = _least_noise(signal, noise_is_known)
    best = fit = _with_linear_weights(signal, np.zeros(0), np.zeros(0))

    while fit.count < min(_capacity(signal), 2 * best.count + 20):
        fit = min((trial.refined() for trial in _additions(fit, 0)), key=lambda t: t.cost)
        skew = _skew_width(signal, fit.shared[DAMPING])
        fit = fit.changed(widths=fit.widths._replace(skew=skew))
        best = min(best, fit, key=lambda option: _merit(option, least_noise))
        if fit.chi_square < (1.2 * fit.freedom if noise_is_known else 1e-9):
            return fit
    return best


def _renormalised(fit: Lines, least_noise: np.ndarray) -> Lines:
    """Rescales the noise to match the residuals, so that misfit is not taken for more lines."""
    noise = fit.signal.noise * np.sqrt(fit.chi_square / max(fit.freedom, 1))
    return fit.changed(signal=fit.signal._replace(noise=np.maximum(noise, least_noise)))


def _settled(fit: Lines) -> Lines:
    """Alternates between choosing the prior widths and choosing the lines."""
    for _ in range(4):
        count = fit.count
        fit = _grown(_pruned(_tuned(_tuned(fit))))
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
        "skew": [0.0, _skew_width(fit.signal, fit.shared[DAMPING])],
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


def _pruned(fit: Lines) -> Lines:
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


def _grown(fit: Lines, score_to_beat: float = np.inf) -> Lines:
    """Adds lines while each earns its penalty."""
    while fit.count < _capacity(fit.signal):
        luckiest = fit.freedom - 3 * np.sqrt(2 * max(fit.freedom, 0))
        if luckiest + PENALTY_PER_LINE * (fit.count + 1) > score_to_beat:
            break
        trials = [trial.refined() for trial in _additions(fit, PENALTY_PER_LINE / 2)]
        best = min(trials, key=lambda trial: trial.cost, default=fit)
        if best.cost > fit.cost - PENALTY_PER_LINE:
            break
        fit = best
    return fit


def _additions(fit: Lines, least_gain: float) -> list[Lines]:
    """Starting points with one more line, where the residuals most ask for one."""
    signal, damping = fit.signal, max(fit.shared[DAMPING], 0.0)
    points = min(8 * int(signal.span) // signal.stride, _MAX_TRIAL_ENERGIES)
    pull_x, pull_y = (fit.residuals / signal.noise).reshape(2, -1)
    padded = np.zeros(points, dtype=complex)
    steps = ((signal.depths - signal.depths[0]) // signal.stride).astype(int)
    padded[steps] = (pull_x + 1j * pull_y) * np.exp(-damping * signal.depths)
    power = np.abs(np.fft.ifft(padded))
    peaks = np.flatnonzero((power >= np.roll(power, 1)) & (power >= np.roll(power, -1)))
    grid = 2 * np.pi * np.fft.fftfreq(points, signal.stride)
    energies = grid[peaks[np.argsort(-power[peaks])[:6]]]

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
