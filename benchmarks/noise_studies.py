"""FloquetCalibration under slow noise and hardware faults, on the tests' brute-force oracle."""

import collections
import pathlib
import re
import sys
import time
from typing import NamedTuple

import cirq
import numpy as np
from study import ANGLES, coverage, main, rms, row

import cirq_floquet_ring as cfr
from cirq_floquet_ring.experiments.calibration import forecast

sys.path.append(str(pathlib.Path(__file__).parents[1] / "tests"))
from oracle import QUIET, REALISTIC, SETTINGS, Chip

PAIR, NEIGHBOR = (tuple(cirq.LineQubit.range(i, i + 2)) for i in (0, 2))
WORST_ERRORS = 0.15, 0.3, 0.3, 0.3, 0.3


class Trial(NamedTuple):
    result: cfr.FloquetCalibrationResult
    truth: np.ndarray
    seconds: float

    @property
    def errors(self):
        measured = [getattr(self.result.gate(*PAIR), name) for name in ANGLES]
        return np.angle(np.exp(1j * (measured - self.truth)))


def trial(seed, chip, errors=WORST_ERRORS, truth=None, **options):
    """One gate with uniformly random errors, measured against its mean over the run."""
    experiment = cfr.FloquetCalibration([PAIR, NEIGHBOR][: 1 + ("zz" in chip)], **options)
    ideal = np.array([getattr(experiment.layers[0][0][2].ideal, name) for name in ANGLES])
    rng = np.random.default_rng(seed)
    gates = {pair: truth or ideal + errors * rng.uniform(-1, 1, 5) for pair in experiment.pairs}
    oracle = Chip(gates, seed=seed, **chip)
    results = [oracle.run_sweep(j.circuit, j.sweep, j.repetitions) for j in experiment.jobs()]
    start = time.process_time()
    result = experiment.analyze(results)
    return Trial(result, oracle.mean_gate(PAIR), (time.process_time() - start) / len(gates))


def summarize(label, runs):
    """Prints a block, and returns the rms errors."""
    kept = [run for run in runs if run.result.is_reliable(*PAIR)]
    seconds = [run.seconds for run in runs]
    print(
        f"  {label}: {len(runs) - len(kept)} of {len(runs)} refused; a fit takes "
        f"{np.median(seconds):.2f} s, 95% under {np.quantile(seconds, 0.95):.2f}, at most "
        f"{max(seconds):.2f}"
    )
    stderr = np.array([run.result.stderr(*PAIR) for run in kept])
    errors = np.where(np.isinf(stderr).all(axis=0), np.nan, [run.errors for run in kept])
    row("rms error", rms(errors, 0))
    row("mean error", errors.mean(0))
    row("95% coverage", np.where(np.isnan(errors[0]), np.nan, coverage(errors, stderr)), "{:10.1%}")
    notes = collections.Counter(
        re.split(r" \(|\d", note)[0] for run in kept for note in run.result.notes(*PAIR)
    )
    print(f"    {sum(bool(run.result.notes(*PAIR)) for run in kept)} with notes", dict(notes))
    return rms(errors, 0)


def bound(chip, protocol):
    def micros(name, default=None):
        time = chip.get(name, default)
        return time and cirq.Duration(micros=time)

    noise = forecast.PairNoise(
        micros("t1", 20),
        micros("t_phi", 40),
        micros("t2_star"),
        chip.get("wander", 0),
        (0.01, 0.05),
        chip.get("depolarizing", 0),
        chip.get("over_rotation", [0])[0],
    )
    experiment = cfr.FloquetCalibration([PAIR], protocol=protocol)
    return forecast.Forecast(experiment.gate, experiment.depths, noise, protocol=protocol).stderr(
        experiment.repetitions
    )


def infidelity(run):
    """Of the gate after `compensate`, against the same theta and phi without Z phases."""
    circuit = cfr.compensate(cirq.Circuit(cirq.SQRT_ISWAP_INV(*PAIR)), calibration=run.result)
    noise = cfr.ProcessorNoiseModel(gates={PAIR: cirq.PhasedFSimGate(*run.truth)})
    wanted = cirq.unitary(cirq.FSimGate(run.truth[0], run.truth[4]))
    return 1 - (4 + abs(np.vdot(wanted, circuit.with_noise(noise).unitary())) ** 2) / 20


def settings(trials, protocol):
    for name, chip in SETTINGS.items():
        count = 200 if chip or protocol == "echo" else 500
        runs = [trial(seed, chip, protocol=protocol) for seed in trials(count)]
        row("rms error / bound", summarize(name, runs) / bound(chip, protocol), "{:10.2f}")
        kept = [run for run in runs if run.result.is_reliable(*PAIR)]
        row("compensated infidelity", [np.mean(list(map(infidelity, kept)))])
        slow = [run.result.slow_noise().iloc[0] for run in kept]
        row(
            "median T2* and wander",
            np.median([(s.t2_star_micros, s.wander) for s in slow], axis=0),
            "{:10.3g}",
        )


def plain(trials):
    """500 gates in the quiet setting and 200 in the others, with the default circuits."""
    settings(trials, "plain")


def echoed(trials):
    """200 gates in each setting, with the echo."""
    settings(trials, "echo")


def leakage(trials):
    """200 gates in the realistic setting, with an amplitude of 0.03 from 11 to 20."""
    summarize("leakage", [trial(seed, REALISTIC | {"leakage": 0.03}) for seed in trials(200)])


def faults(trials):
    """Faults that the model lacks; 50 gates each. With ZZ, the oracle has no T2*."""
    pulses = REALISTIC | {"over_rotation": (0.02, -0.015), "pulse_detuning": (0.1, -0.05)}
    for label, chip, echo in (
        ("1/f wander", REALISTIC | {"memories": (1, 4, 16, 64, 256)}, False),
        ("slow fluctuator", REALISTIC | {"jump": 0.01}, False),
        ("fast fluctuator", REALISTIC | {"jump": 0.02, "dwell": 0}, False),
        ("ZZ", QUIET | {"zz": 3e-3}, False),
        ("ZZ, with echo", QUIET | {"zz": 3e-3}, True),
        ("bad pulses, with echo", pulses, True),
    ):
        summarize(label, [trial(seed, chip, echo=echo) for seed in trials(50)])


def t2_star(trials):
    """The realistic setting at other T2* and T1; 8 gates for each."""
    for t1 in (20, 70):
        chips = [REALISTIC | {"t1": t1, "t2_star": time} for time in (1, 2, 5, 10, 20, 50)]
        runs = [trial(100 * i + seed, chip) for i, chip in enumerate(chips) for seed in trials(8)]
        summarize(f"T1 = {t1} us, T2* from 1 to 50 us", runs)


def steps(trials):
    """The share of 10 gates that is refused, when one angle steps in the middle of the run."""
    sizes = 0.005, 0.01, 0.02, 0.05
    row("step", sizes, "{:10}")
    for angle in ("theta", "zeta"):
        chips = (REALISTIC | {"step": size * np.equal(ANGLES, angle)} for size in sizes)
        runs = [[trial(seed, chip) for seed in trials(10)] for chip in chips]
        row(
            angle,
            [np.mean([not r.result.is_reliable(*PAIR) for r in own]) for own in runs],
            "{:10.0%}",
        )


def cz(trials):
    """CZ with a swap of 0.02, in the realistic setting; 30 runs, or 10 with the echo."""
    truth = 0.02, 0.03, 0.4, -0.05, np.pi - 0.04
    for echo in (False, True):
        for label, virtual_z, slips in (("real Z", 0, 0), ("virtual Z", 1, 0), ("any slip", 1, 1)):
            runs = []
            for seed in trials(10 if echo else 30):
                slip = slips * np.random.default_rng(seed).uniform(-np.pi, np.pi)
                chip = REALISTIC | {"virtual_z": virtual_z, "slip": slip}
                runs.append(trial(seed, chip, truth=truth, gate=cirq.CZ, echo=echo))
            summarize(label + ", with echo" * echo, runs)
            print("   ", dict(collections.Counter(run.result.swap_phase(*PAIR) for run in runs)))


def any_gate(trials):
    """The echo on a grid of 13 theta and 9 phi, in the realistic setting."""
    thetas = [0, 0.01, 0.05, 0.15, 0.3, 0.5, np.pi / 4, 1.05, 1.27, 1.42, 1.52, 1.56, np.pi / 2]
    grid = [(theta, phi) for phi in np.linspace(-np.pi, np.pi, 9) for theta in thetas]
    misses, refused = [], 0
    for seed, (theta, phi) in zip(trials(len(grid)), grid):
        errors = 0.05, 0.3, 0.3, 0.3, 0.2
        run = trial(seed, REALISTIC, errors, gate=cirq.FSimGate(theta, phi), echo=True)
        refused += not run.result.is_reliable(*PAIR)
        truth = cirq.unitary(cirq.PhasedFSimGate(*run.truth))
        misses.append(np.abs(cirq.unitary(run.result.gate(*PAIR)) - truth).max())
    print(f"  {refused} of {len(misses)} refused")
    row("worst element: median, largest", [np.median(misses), max(misses)])


if __name__ == "__main__":
    main(plain, echoed, leakage, faults, t2_star, steps, cz, any_gate)
