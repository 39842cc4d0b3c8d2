"""Times cirq_floquet_ring beside its peers. Each row runs in a process of its own.

The "floor" is the time that NumPy takes to draw one float32 for each measured bit. qsim's rows
need the `benchmarks` extra, and are skipped without it.
"""

import argparse
import concurrent.futures
import importlib.util
import multiprocessing
import resource
import subprocess
import sys
import time

import cirq
import numpy as np
from study import ANGLES, rms

import cirq_floquet_ring as cfr

MICROS_20 = cirq.Duration(micros=20)
NOISE = cfr.ProcessorNoiseModel(t1=MICROS_20, t_phi=MICROS_20, readout_errors=(0.01, 0.05))
PAIR = cirq.GridQubit(4, 4), cirq.GridQubit(4, 5)


def seconds(work, repeats=1):
    """The median time of `work`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def floor(circuits, bits):
    rng = np.random.default_rng(0)
    return seconds(lambda: [rng.random(bits, dtype=np.float32)[0] for _ in range(circuits)], 5)


def sample(jobs):
    """On a new simulator, so that nothing is remembered from an earlier repeat."""
    sampler = cfr.SubspaceSimulator(noise=NOISE, seed=0)
    for job in jobs:
        sampler.run_sweep(job.circuit, job.sweep, job.repetitions)


def run(experiment, noise=NOISE, seed=0):
    return experiment.run(cfr.SubspaceSimulator(noise=noise, seed=seed), progress=False)


def line_ring(size):
    return cfr.RingDevice(cirq.LineQubit.range(size))


def circuit_of_depth(size, depth):
    jobs = cfr.RingSpectroscopy(line_ring(size), depths=range(depth + 6)).jobs()
    job = sorted(jobs, key=lambda job: len(job.circuit))[depth]
    return cirq.resolve_parameters(job.circuit, job.sweep[0])


def sampling():
    jobs = cfr.RingSpectroscopy(line_ring(18)).jobs()
    ours, least = seconds(lambda: sample(jobs), 5), floor(162, 100_000)
    yield f"with noise: {ours:.3f} s = {ours / least:.1f} x the floor of {least:.3f} s (target 5)"
    whole = seconds(lambda: run(cfr.RingSpectroscopy(line_ring(18))), 5)
    yield f"with jobs and fit: {whole:.3f} s = {whole / least:.1f} x the floor (target 15)"


def sampling_peers():
    jobs = cfr.RingSpectroscopy(line_ring(18)).jobs()
    ours, typical = seconds(lambda: sample(jobs), 5), circuit_of_depth(18, 40)

    def extrapolated(name, time, basis):
        return f"{name}: {time:,.0f} s = {time / ours:,.0f} x ours, extrapolated from {basis}"

    one = seconds(lambda: cirq.Simulator().run(typical, repetitions=100_000))
    yield extrapolated("cirq.Simulator, no noise", 162 * one, "one depth-40 circuit")
    if importlib.util.find_spec("qsimcirq"):
        import qsimcirq

        qsim = qsimcirq.QSimSimulator(qsimcirq.QSimOptions(cpu_threads=2))
        one = seconds(lambda: qsim.run(typical, repetitions=100_000), 3)
        yield extrapolated("qsim, no noise (target 200)", 162 * one, "one depth-40 circuit")
        noisy = typical.with_noise(NOISE)
        shot = seconds(lambda: qsim.run(noisy, repetitions=20)) / 20
        yield extrapolated("qsim, with noise", 162e5 * shot, "20 shots")
    small = circuit_of_depth(10, 4)
    one = seconds(lambda: cirq.DensityMatrixSimulator(noise=NOISE).run(small, repetitions=100_000))
    yield extrapolated("density matrix, 10 qubits only", 162 * 10 * one, "one depth-4 circuit")


def all_sites():
    jobs = cfr.BandStructure(line_ring(30)).jobs()
    ours, least = seconds(lambda: sample(jobs)), floor(164, 3_000_000)
    yield f"30 qubits: {ours:.1f} s = {ours / least:.1f} x the floor of {least:.2f} s (target 10)"


def one_pair():
    def errors(gate, noise):
        truth = noise.gate(*PAIR)
        return [getattr(gate, name) - getattr(truth, name) for name in ANGLES if name != "chi"]

    models = [NOISE.with_random_gates([PAIR], phi=0.1, seed=seed) for seed in range(20)]
    ours = seconds(lambda: run(cfr.FloquetCalibration([PAIR]), models[0]), 9)
    gates = [
        run(cfr.FloquetCalibration([PAIR]), m, seed).gate(*PAIR) for seed, m in enumerate(models)
    ]
    our_error = rms(list(map(errors, gates, models)))
    yield f"ours: {ours:.3f} s, rms error {our_error:.1e} rad over 20 gates, chi left out"

    flags = {f"characterize_{name}": True for name in ANGLES}
    options = cirq.experiments.xeb_fitting.XEBPhasedFSimCharacterizationOptions(**flags)
    times, misses = [], []
    for seed, noise in enumerate(models[:3]):
        start = time.perf_counter()
        found = cirq.experiments.calibrate_z_phases(
            cfr.SubspaceSimulator(noise=noise, seed=seed),
            qubits=PAIR,
            two_qubit_gate=cirq.SQRT_ISWAP_INV,
            options=options.with_defaults_from_gate(cirq.SQRT_ISWAP_INV),
            random_state=seed,
        )
        times.append(time.perf_counter() - start)
        misses.append(errors(found[PAIR], noise))
    theirs, error = np.median(times), rms(misses)
    yield f"calibrate_z_phases: {theirs:.0f} s = {theirs / ours:.0f} x ours (target 200)"
    yield f"its rms over 3 gates: {error:.1e} rad = {error / our_error:.0f} x ours (target 100)"


def whole_chip():
    weber = cfr.ProcessorNoiseModel.from_processor("weber")
    time = seconds(lambda: run(cfr.FloquetCalibration(weber.gates), weber))
    yield f"{len(weber.gates)} couplers of weber: {time:.1f} s (target 45)"


def large_ring():
    experiment = cfr.RingSpectroscopy(line_ring(180), depths=range(541), repetitions=10_000)
    yield f"180 qubits to depth 540: {seconds(lambda: run(experiment)):.1f} s (target 60, and 1 GB)"
    costs = []
    for size in (90, 180, 360):
        circuit = circuit_of_depth(size, 540)
        time = seconds(lambda c=circuit: cfr.SubspaceSimulator(noise=NOISE).probabilities(c))
        costs.append(f"{time / 540 / size**2 * 1e9:.0f} ns at N = {size}")
    yield f"evolution, for each cycle and N^2: {', '.join(costs)}"


def more_shots():
    times = []
    for shots in (100_000, 1_000_000, 10_000_000):
        experiment = cfr.RingSpectroscopy(line_ring(18), repetitions=shots)
        times.append(seconds(lambda e=experiment: run(e)))
        yield f"{shots:,} shots: {times[-1]:.2f} s, peak {peak_megabytes():.0f} MB"
    yield f"10 x shots: {times[1] / times[0]:.1f} and {times[2] / times[1]:.1f} x (target 10)"


def importing():
    script = (
        "from time import perf_counter as now; a = now(); import cirq; b = now(); "
        "import cirq_floquet_ring; print((now() - b) / (b - a))"
    )
    shares = [float(subprocess.check_output([sys.executable, "-c", script])) for _ in range(7)]
    yield f"import: {np.median(shares):.1%} more than cirq alone (target 10%)"


def chain_fits():
    for size in (4, 8):
        experiment = cfr.ChainCalibration(cirq.LineQubit.range(size))
        noise = NOISE.with_random_gates(experiment.links, seed=0)
        yield f"{size} qubits: {seconds(lambda e=experiment, n=noise: run(e, n)):.1f} s"


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(benchmark):
    print(benchmark.__name__, flush=True)
    for line in benchmark():
        print(f"  {line}", flush=True)
    print(f"  peak memory {peak_megabytes():.0f} MB", flush=True)


if __name__ == "__main__":
    rows = (
        sampling,
        sampling_peers,
        all_sites,
        one_pair,
        whole_chip,
        large_ring,
        more_shots,
        importing,
        chain_fits,
    )
    by_name = {row.__name__: row for row in rows}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(by_name)} (default: all)")
    names = parser.parse_args().names or by_name
    if unknown := set(names) - set(by_name):
        parser.error(f"unknown benchmark {', '.join(sorted(unknown))}")
    for name in names:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            pool.submit(measure, by_name[name]).result()
