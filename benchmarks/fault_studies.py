"""The full protocol with faults in Z gates, pulses and pauses, on the tests' brute-force oracle.

All of it is in the realistic setting, with 500,000 shots.
"""

import cirq
import numpy as np
from noise_studies import PAIR, REALISTIC, bound, summarize, trial
from study import main, row

LEAKY_CZ = 0.02, 0.03, 0.4, -0.05, np.pi - 0.04


def random_tools(rng):
    return {
        "z_gain": rng.uniform(-0.02, 0.02, 2),
        "idle_khz": rng.uniform(-200, 200, 2),
        "pair_zz_khz": rng.uniform(-50, 50),
    }


def random_tail(rng):
    return {"tail": rng.uniform(-0.02, 0.02, 2), "tail_nanos": 20 * 100 ** rng.random()}


def random_crosstalk(rng):
    return {"crosstalk": rng.uniform(0, 0.02, 2) * np.exp(2j * np.pi * rng.random(2))}


def runs_with(draw, seeds, protocol="full", **options):
    chips = ((seed, REALISTIC | draw(np.random.default_rng([seed, 1]))) for seed in seeds)
    return [trial(seed, chip, protocol=protocol, **options) for seed, chip in chips]


def scores(run):
    return np.abs(run.errors / run.result.stderr(*PAIR))


def named(label, runs, word):
    """The coverage of the results that have no note with this word."""
    summarize(label, runs)
    silent = [run for run in runs if run.result.is_reliable(*PAIR)]
    silent = [run for run in silent if not any(word in n for n in run.result.notes(*PAIR))]
    print(f"    {len(silent)} do not name it")
    if silent:
        row("their coverage", np.mean([scores(run) < 1.96 for run in silent], axis=0), "{:10.1%}")


def faultless(trials):
    """200 gates without such faults."""
    runs = runs_with(lambda rng: {}, trials(200))
    row("rms error / bound", summarize("no fault", runs) / bound(REALISTIC, "full"), "{:10.2f}")


def tools(trials):
    """200 gates with Z gains to 2%, detunings to 200 kHz and a ZZ to 50 kHz, together."""
    runs = runs_with(random_tools, trials(200))
    summarize("all three", runs)
    for name, key, factor in (
        ("Z gain", "z_gain", 100),
        ("idle detuning", "idle_khz", 1),
        ("ZZ", "pair_zz_khz", 1),
    ):
        misses, errors = [], []
        for seed, run in enumerate(runs):
            found = run.result.faults().query("fault == @name")
            truth = random_tools(np.random.default_rng([seed, 1]))[key]
            if len(found):
                misses += list(found["size"] - factor * truth)
                errors += list(found.stderr)
        numbers = np.std(misses), np.mean(np.abs(misses) < 1.96 * np.array(errors))
        row(f"{name}: rms error, coverage", numbers, "{:10.3f}")


def tails(trials):
    """200 gates with flux tails to 0.02 rad on each qubit, of 20 ns to 2 us."""
    named("tails", runs_with(random_tail, trials(200)), "tail")


def crosstalk(trials):
    """200 gates with pulse crosstalk to 2% each way, of any phase."""
    named("crosstalk", runs_with(random_crosstalk, trials(200)), "crosstalk")


def jobs(trials):
    """100 gates whose qubits meet a detuning of 4e-4 rad a gate in each job."""
    for protocol in ("plain", "full"):
        runs = runs_with(lambda rng: {"job_detuning": 4e-4}, trials(100), protocol)
        summarize(protocol, runs)


def cz(trials):
    """20 CZs with a swap of 0.02, and the faults of `tools`."""
    summarize("CZ", runs_with(random_tools, trials(20), gate=cirq.CZ, truth=LEAKY_CZ))


def unmodeled(trials):
    """Faults that the model lacks, of random size; 25 gates each."""

    def size(rng):
        return 0.03 * 30 ** -rng.random()

    for label, draw in (
        ("defect", lambda rng: {"defect": (size(rng), rng.uniform(-0.5, 0.5))}),
        ("X rotation in the gate", lambda rng: {"x_in_gate": size(rng)}),
        ("00-11 coupling", lambda rng: {"double_flip": size(rng)}),
        ("leakage", lambda rng: {"leakage": size(rng), "leak_phase": rng.uniform(-0.1, 0.1)}),
    ):
        # With such small errors, the phase of |11> is near that of |20>.
        errors = (0.15, 0.3, 0.3, 0.01, 0.02) if label == "leakage" else (0.15, 0.3, 0.3, 0.3, 0.3)
        runs = runs_with(draw, trials(25), errors=errors)
        summarize(label, runs)
        silent = [run for run in runs if run.result.is_reliable(*PAIR)]
        silent = [run for run in silent if not run.result.notes(*PAIR)]
        wrong = sum(((scores(run) > 5) & (np.abs(run.errors) > 1e-3)).any() for run in silent)
        print(f"    {wrong} are off by 1e-3 and five errors without a note")


if __name__ == "__main__":
    main(faultless, tools, tails, crosstalk, jobs, cz, unmodeled)
