"""False lines, error bars and speed of fit_spectrum, on signals that it did not make itself."""

import functools
import time
from typing import NamedTuple

import numpy as np
from study import coverage, main, rms, row

import cirq_floquet_ring as cfr
from cirq_floquet_ring import theory

DEPTHS = np.arange(81)
SHOTS = 100_000


class Case(NamedTuple):
    depths: np.ndarray
    signal: np.ndarray
    shots: int | None
    energies: np.ndarray
    noise: float


def timed_fit(depths, signal, shots=None):
    start = time.process_time()
    fit = cfr.fit_spectrum(depths, signal, repetitions=shots)
    return fit, time.process_time() - start


def sampled(signal, shots, rng):
    chances = (1 + np.array([signal.real, signal.imag]).clip(-1, 1)) / 2
    x, y = 2 * rng.binomial(shots, chances) / shots - 1
    return x + 1j * y


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def random_case(seed):
    """1 to 12 lines, each at least a Fourier bin and its own width from the next."""
    rng = np.random.default_rng(seed)
    count, length = rng.integers(1, 13), int(log_uniform(rng, 60, 300))
    depths = np.arange(length)
    if (gaps := rng.integers(4)) == 2:  # Up to 30% of the rows are missing.
        depths = depths[rng.random(length) > rng.uniform(0.01, 0.3)]
    elif gaps == 3:  # So is one stretch of up to 20%.
        start = rng.integers(1, length // 2)
        depths = np.delete(depths, slice(start, start + rng.integers(1, length // 5)))
    dampings = log_uniform(rng, 0.05, 8, count) / length * (rng.random(count) > 0.1)
    # The offset counts as a line at zero, from which the others keep their distance.
    room = 2 * np.pi / length + 2 * dampings.max()
    slack = rng.dirichlet(np.ones(count + 1)) * (2 * np.pi - room * (count + 1))
    energies = np.sort(np.angle(np.exp(1j * np.cumsum(room + slack)[:-1])))
    weights = rng.uniform(0.2, 1, count) * np.exp(2j * np.pi * rng.random(count))
    signal = np.exp(-np.outer(depths, dampings + 1j * energies)) @ weights
    signal /= np.abs(signal).max()
    noise = 0.0 if rng.random() < 0.2 else log_uniform(rng, 1e-4, 0.1)
    direction = np.exp(2j * np.pi * rng.random())
    if rng.random() < 0.5:
        size = rng.uniform(0.3, 0.95)
        signal = size * signal + rng.uniform(0, 1 - size) * direction
        shots = int(min((noise * size + 1e-9) ** -2, 10**9))
        return Case(
            depths, sampled(signal, shots, rng) if noise else signal, shots, energies, noise
        )
    signal = signal + noise * (rng.normal(size=(len(depths), 2)) @ [1, 1j])
    if not noise and rng.random() < 0.5:
        signal = signal.round(rng.integers(2, 7))
        return Case(depths, signal, None, energies, noise)
    signal = (signal + log_uniform(rng, 0.01, 1000) * direction) * log_uniform(rng, 1e-6, 1e6)
    return Case(depths, signal, None, energies, noise)


def misses(found, energies):
    """From each found energy to the nearest true one, and which that is."""
    apart = np.angle(np.exp(1j * (found[:, None] - energies)))
    nearest = np.abs(apart).argmin(axis=1)
    return apart[np.arange(len(found)), nearest], nearest


def has_false_line(fit, energies):
    """Whether a line is over 5 standard errors from every true one, or two claim the same."""
    errors, nearest = misses(fit.energies, energies)
    return (np.abs(errors) > 5 * fit.stderr).any() or len(set(nearest)) < len(nearest)


def random_signals(trials):
    """Any phases, dampings, offset and scale; noise from none to 10%; gaps and shots or none."""
    records = []
    for seed in trials(2000):
        case = random_case(seed)
        fit, seconds = timed_fit(case.depths, case.signal, case.shots)
        records.append((case, fit, seconds))
    kinds = {
        "all": lambda case: True,
        "exact or rounded": lambda case: not case.noise,
        "noise under 1%": lambda case: 0 < case.noise < 0.01,
        "noise of 1% to 10%": lambda case: case.noise >= 0.01,
        "with shots": lambda case: case.shots,
        "with gaps": lambda case: np.ptp(case.depths) >= len(case.depths),
    }
    names = ["signals", "false", "warned", "found", "coverage", "median s", "longest s"]
    row("", names, "{:>10}")
    for name, belongs in kinds.items():
        cases, fits, seconds = zip(*(record for record in records if belongs(record[0])))
        pairs = list(zip(cases, fits))
        false = np.mean([has_false_line(f, c.energies) and not f.problem for c, f in pairs])
        matched = [misses(f.energies, c.energies) for c, f in pairs]
        found = sum(len(set(m[1])) for m in matched) / sum(len(c.energies) for c in cases)
        covered = coverage(
            *map(np.concatenate, ([m[0] for m in matched], [f.stderr for f in fits]))
        )
        shares = false, np.mean([bool(fit.problem) for fit in fits]), found, covered
        times = np.median(seconds), max(seconds)
        cells = [len(cases), *(f"{s:.2%}" for s in shares), *(f"{t:.2f}" for t in times)]
        row(name, cells, "{:>10}")


def scaling(trials):
    """Median seconds for three lines in 1% noise, without shots."""
    lengths = (40, 400, 4000, 40_000)
    row("rows", lengths, "{:10}")
    layouts = {
        "consecutive": lambda n, rng: np.arange(n),
        "one row missing": lambda n, rng: np.delete(np.arange(n), n // 3),
        "30% missing": lambda n, rng: np.flatnonzero(rng.random(n) > 0.3),
        "random times": lambda n, rng: rng.uniform(0, n, n),
    }
    for name, layout in layouts.items():
        seconds = np.zeros((len(lengths), len(trials(5))))
        for index, seed in np.ndindex(seconds.shape):
            rng, length = np.random.default_rng(seed), lengths[index]
            depths = layout(length, rng)
            rates = np.array([0.5, 1, 2]) / length + 1j * np.array([-1.1, 0.4, 2.0])
            signal = np.exp(-np.outer(depths, rates)) @ [0.5, 0.3j, -0.2]
            noise = 0.01 * rng.normal(size=(len(depths), 2)) @ [1, 1j]
            fit, seconds[index, seed] = timed_fit(depths, signal + noise)
            assert len(fit.energies) == 3
        row(name, np.median(seconds, axis=1), "{:10.3f}")


def ring_returns(size, flux, detunings):
    """The return amplitude at each depth, for each row of detunings in rad per cycle."""
    cycle = theory.cycle_unitary([np.pi / 4] * size, chi=flux / size)
    states, phases = np.eye(size, dtype=complex)[[0] * len(detunings)], np.exp(-1j * detunings)
    returns = []
    for _ in DEPTHS:
        returns.append(states[:, 0])
        states = states @ cycle.T * phases
    return np.array(returns)


@functools.cache
def slow_ring(size, flux, spread):
    """The signal averaged over Gaussian detunings, its slope in each, and the mean levels."""
    draws = np.random.default_rng(0).normal(0, spread, (10_000, size))
    draws = np.vstack([draws, -draws])
    signal = ring_returns(size, flux, draws).mean(axis=1)
    few = draws[9_750:10_250] * [[1]]
    few = np.vstack([few[:250], -few[:250]])
    base = ring_returns(size, flux, few).mean(axis=1)
    slopes = [
        (ring_returns(size, flux, few + 1e-5 * site).mean(axis=1) - base) / 1e-5
        for site in np.eye(size)
    ]
    ideal, _ = theory.uniform_lines(size, flux=flux)
    cycle = theory.cycle_unitary([np.pi / 4] * size, chi=flux / size)
    values, vectors = np.linalg.eig(
        np.exp(-1j * np.vstack([draws[:1500], -draws[:1500]]))[:, :, None] * cycle
    )
    order = np.argsort(-np.angle(values), axis=1)
    levels = np.take_along_axis(-np.angle(values), order, 1)
    weights = np.take_along_axis(np.abs(vectors[:, 0]) ** 2, order, 1)
    line = np.abs(theory.quasi_energies(cycle)[:, None] - ideal).argmin(axis=1)
    means = np.bincount(line, (levels * weights).sum(0)) / np.bincount(line, weights.sum(0))
    return signal, np.array(slopes), means


def noisy_ring(size, flux, nanos, t2_star, wander, seed):
    """A run with wander from circuit to circuit, about a mean of zero; and the mean levels."""
    rng = np.random.default_rng(seed)
    signal, slopes, levels = slow_ring(size, flux, np.sqrt(2) * nanos / (1000 * t2_star))
    path, keep = [rng.normal(size=size)], np.exp(-1 / 30)
    for kick in rng.normal(0, np.sqrt(1 - keep**2), (2 * len(DEPTHS) - 1, size)):
        path.append(keep * path[-1] + kick)
    path = (path - np.mean(path, axis=0)) * wander * nanos / 32
    x, y = signal + np.einsum("dqs,sd->qd", rng.permutation(path.reshape(-1, 2, size)), slopes)
    signal = 0.94 * (x.real + 1j * y.imag) * np.exp(-DEPTHS * nanos / 20_000) + 0.04 + 0.04j
    return sampled(signal, SHOTS, rng), levels


def slow_noise(trials):
    """Rings with T2* and wander, against each level's mean over shots and over the run."""
    row("", ["lines", "false", "warned", "rms error", "stderr", "coverage", "seconds"], "{:>10}")
    settings = {"quiet": (np.inf, 0), "realistic": (5, 5e-4), "harsh": (1.5, 3e-3)}
    for size, flux, nanos in ((18, 0, 64), (18, 0, 128), (18, np.pi / 2, 128), (6, 0, 128)):
        for name, setting in settings.items():
            runs = [noisy_ring(size, flux, nanos, *setting, seed) for seed in trials(40)]
            fits, seconds = zip(*(timed_fit(DEPTHS, signal, SHOTS) for signal, _ in runs))
            levels = runs[0][1]
            errors = np.concatenate([misses(fit.energies, levels)[0] for fit in fits])
            stderr = np.concatenate([fit.stderr for fit in fits])
            cells = [
                f"{len(errors) / len(fits):.1f}/{len(levels)}",
                f"{np.mean([has_false_line(fit, levels) for fit in fits]):.0%}",
                f"{np.mean([bool(fit.problem) for fit in fits]):.0%}",
                f"{rms(errors):.1e}",
                f"{rms(stderr):.1e}",
                f"{coverage(errors, stderr):.1%}",
                f"{np.median(seconds):.2f}",
            ]
            row(f"{size}, flux {flux:.2f}, {nanos} ns, {name}", cells, "{:>10}")


if __name__ == "__main__":
    main(random_signals, scaling, slow_noise)
