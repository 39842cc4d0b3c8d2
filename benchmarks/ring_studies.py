"""Accuracy of the ring and chain experiments, of the drift tests and of plans, in simulation."""

import cirq
import numpy as np
from study import ANGLES, coverage, main, rms, row

import cirq_floquet_ring as cfr
from cirq_floquet_ring import theory

PAPER_DAMPING = cfr.DecoherenceNoiseModel(
    t1=cirq.Duration(nanos=64 / 0.004), t_phi=cirq.Duration(nanos=64 / 0.005)
)


def report(label, errors, stderr):
    print(
        f"  {label:34} rms error {rms(errors):.1e}, rms stderr {rms(stderr):.1e}, "
        f"95% coverage {coverage(errors, stderr, None):.1%}",
        flush=True,
    )


def ideal_gates(trials):
    """18 qubits, perfect gates, and the paper's damping, depths and shots."""
    ring = cfr.RingDevice.on_sycamore(18)
    sampler = cfr.SubspaceSimulator(noise=PAPER_DAMPING, seed=0)
    for flux in (0, np.pi / 2):
        exact, _ = theory.uniform_lines(18, flux=flux)
        results = [cfr.RingSpectroscopy(ring, flux=flux).run(sampler) for _ in trials(200)]
        right = [result for result in results if len(result.energies) == len(exact)]
        errors, stderr = [r.energies - exact for r in right], [r.stderr for r in right]
        report(
            f"flux {flux:.2f}: {len(exact)} lines in {len(right)}/{len(results)}", errors, stderr
        )


def weber_rings(trials):
    """rms level error on five rings: the best, and each next one off a further qubit."""
    noise = cfr.ProcessorNoiseModel.from_processor("weber")
    row("", ["raw", "Z", "full", "worst full", "flux pull"], "{:>11}")
    avoided = []
    for index in range(5):
        ring = cfr.RingDevice.on_processor("weber", 18, avoid_qubits=avoided)
        avoided.append(ring.qubits[9])
        errors, pulls = [], []
        for seed in trials(10):
            sampler = cfr.SubspaceSimulator(noise=noise, seed=100 * index + seed)
            measured = cfr.calibrate_ring(sampler, ring)
            left = sum(noise.gate(*link).chi - measured.gate(*link).chi for link in ring.links)
            pulls.append(left / measured.residual_flux_stderr)
            stages = (
                {},
                {"calibration": measured},
                {"calibration": measured, "correct_swap_angles": True},
            )
            errors.append([cfr.RingSpectroscopy(ring, **s).run(sampler).rms_error for s in stages])
        row(f"ring {index + 1}", [*rms(errors, 0), np.max(errors, 0)[2], rms(pulls)], "{:11.1e}")


def all_sites(trials):
    """30 qubits at flux 1, with perfect gates and the paper's damping, depths and shots."""
    experiment = cfr.BandStructure(cfr.RingDevice.on_sycamore(30), flux=1.0)
    sampler = cfr.SubspaceSimulator(noise=PAPER_DAMPING, seed=0)
    results = [experiment.run(sampler) for _ in trials(10)]
    errors = [result.energies - theory.band(30, flux=1.0) for result in results]
    report("all 30 levels", errors, [result.stderr for result in results])


def transport(trials):
    """Gaps, currents and curvatures of 18-rings with random potentials of 0.1 rad."""
    ring, theta = cfr.RingDevice.on_sycamore(18), np.full(18, np.pi / 4)
    found = {"open gaps": [], "curvatures": [], "currents at flux 0.5": [], "levels": []}
    for seed in trials(20):
        potentials = np.random.default_rng(seed).normal(0, 0.1, 18)
        experiment = cfr.FluxSweep(ring, fluxes=np.linspace(-1.5, 1.5, 13), potentials=potentials)
        result = experiment.run(cfr.SubspaceSimulator(noise=PAPER_DAMPING, seed=seed))
        levels = theory.quasi_energies(theory.cycle_unitary(theta, potentials=potentials))
        currents = theory.currents(theta, flux=0.5, potentials=potentials)
        for gap in result.gaps().query("open").itertuples():
            pair = slice(gap.lower_level, gap.lower_level + 2)
            found["open gaps"].append((gap.gap - np.ptp(levels[pair]), gap.gap_stderr))
            value, stderr = result.crossing(gap.lower_level).currents(0.5)
            found["currents at flux 0.5"] += zip(value - currents[pair], stderr)
        value, stderr = result.curvatures()
        found["curvatures"] += zip(value - theory.curvatures(theta, potentials=potentials), stderr)
        table = result.to_dataframe().query("resolved")
        found["levels"] += zip(table.energy - table.ideal, table.stderr)
    for name, rows in found.items():
        errors, stderr = np.array(rows)[np.isfinite(rows).all(axis=1)].T
        report(f"{name} ({len(errors)})", errors, stderr)


def run_chain(size, seed, **options):
    """The result on a chain with Sycamore-like noise, and the true energy differences."""
    experiment = cfr.ChainCalibration(cirq.LineQubit.range(size), **options)
    noise = cfr.ProcessorNoiseModel(
        t1=cirq.Duration(micros=15), t_phi=cirq.Duration(micros=30), readout_errors=(0.01, 0.05)
    ).with_random_gates(experiment.links, seed=seed)
    angles = {n: [getattr(noise.gate(*link), n) for link in experiment.links] for n in ANGLES[:4]}
    truth = np.diff(theory.quasi_energies(theory.cycle_unitary(**angles, closed=False)))
    return experiment.run(cfr.SubspaceSimulator(noise=noise, seed=seed)), truth


def chains(trials):
    """Energy differences with T1 = 15 us, T_phi = 30 us, and 50,000 shots for each depth."""

    def study(label, size, count, **options):
        runs = [run_chain(size, seed, **options) for seed in trials(count)]
        kept = [(result.energy_differences, truth) for result, truth in runs if not result.problem]
        errors, stderr = [m.value - truth for m, truth in kept], [m.stderr for m, _ in kept]
        report(f"{label} ({len(kept)}/{len(runs)})", errors, stderr)

    study("4 qubits", 4, 200)
    study("post-selected", 4, 100, post_select=True)
    study("readout corrected", 4, 100, correct_readout=True)
    study("8 qubits", 8, 100)
    depths = cfr.ChainCalibration(cirq.LineQubit.range(4)).depths
    for count in range(9, len(depths) + 1, 3):
        study(f"depths up to {depths[count - 1]}", 4, 40, depths=depths[:count])
    result, _ = run_chain(4, 0, correct_readout=True)
    for name, spread in result.bootstrap_stderr(samples=len(trials(200))).items():
        row(f"bootstrap / Fisher, {name[:13]}", spread / getattr(result, name).stderr, "{:6.2f}")


def drift(trials):
    """How often check_drift fires at 5%, on 20 circuits of 10,000 two-qubit shots."""
    rng, ramp = np.random.default_rng(0), np.linspace(-1, 1, 10_000)[:, None]
    changes = {
        "no drift": [0, 0, 0, 0],
        "one ramps by 0.05, first to last": [-0.05, 0, 0, 0.05],
        "one ramps by 0.05, inner to outer": [0.05, -0.05, -0.05, 0.05],
    }

    def result(change):
        edges = np.cumsum(0.25 + ramp * change, axis=1)[:, :3]
        outcomes = (rng.random((10_000, 1)) > edges).sum(axis=1, keepdims=True)
        return cirq.ResultDict(measurements={"m": outcomes >> [1, 0] & 1})

    for name, change in changes.items():
        count = 100 if any(change) else 1000
        runs = ([result(change), *(result([0] * 4) for _ in range(19))] for _ in trials(count))
        row(name, [np.mean([cfr.check_drift(run).drifted for run in runs])], "{:10.1%}")


def plans(trials):
    """Simulated over predicted rms error, for planned runs."""
    for size, target, flux in (
        (8, 3e-4, 0.0),
        (18, 1e-4, 0.0),
        (18, 3e-4, np.pi / 2),
        (30, 3e-4, 0.0),
    ):
        plan = cfr.plan_spectroscopy(size, target=target, flux=flux)
        experiment = cfr.RingSpectroscopy(
            cfr.RingDevice.on_sycamore(size),
            flux=flux,
            depths=plan.depths,
            repetitions=plan.repetitions,
        )
        sampler = cfr.SubspaceSimulator(noise=PAPER_DAMPING, seed=0)
        error = rms([experiment.run(sampler).rms_error for _ in trials(30)])
        row(f"{size} qubits, flux {flux:.2f}, {target:.0e}", [error / plan.precision], "{:10.2f}")
    pairs = [tuple(cirq.LineQubit.range(2 * i, 2 * i + 2)) for i in trials(60)]
    noise = cfr.ProcessorNoiseModel(
        t1=cirq.Duration(micros=20), t_phi=cirq.Duration(micros=20), readout_errors=(0.01, 0.05)
    ).with_random_gates(pairs, seed=0)
    for target in (2e-4, 3e-5):
        plan = cfr.plan_calibration(target=target)
        experiment = cfr.FloquetCalibration(pairs, depths=plan.depths, repetitions=plan.repetitions)
        result = experiment.run(cfr.SubspaceSimulator(noise=noise, seed=0))
        errors = [
            getattr(result.gate(*pair), name) - getattr(noise.gate(*pair), name)
            for pair in pairs
            for name in ("theta", "zeta", "gamma")
        ]
        row(f"calibration, {target:.0e}", [rms(errors) / plan.precision], "{:10.2f}")


if __name__ == "__main__":
    main(ideal_gates, weber_rings, all_sites, transport, chains, drift, plans)
