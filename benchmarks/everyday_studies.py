"""False alarms in comparisons of calibrations, and the errors of persistent currents."""

import itertools
import warnings

import attrs
import cirq
import numpy as np
from study import coverage, main, rms

import cirq_floquet_ring as cfr

QUBITS = cirq.LineQubit.range(8)
PAIRS = list(zip(QUBITS[::2], QUBITS[1::2]))
TWENTY_MICROS = cirq.Duration(micros=20)
CHIP = cfr.ProcessorNoiseModel(t1=TWENTY_MICROS, t_phi=TWENTY_MICROS, readout_errors=(0.01, 0.05))


def unchanged_chip(trials):
    """Every two of many calibrations of four pairs, each run with a wander of its own."""
    for gate, protocol, setting, memory in (
        (cirq.SQRT_ISWAP_INV, "plain", "quiet", 30),
        (cirq.SQRT_ISWAP_INV, "plain", "realistic", 30),
        (cirq.SQRT_ISWAP_INV, "plain", "harsh", 30),
        (cirq.SQRT_ISWAP_INV, "plain", "realistic", 300),
        (cirq.SQRT_ISWAP_INV, "full", "realistic", 30),
        (cirq.CZ, "plain", "realistic", 30),
    ):
        noise = attrs.evolve(CHIP.with_setting(setting), native_gate=gate, wander_memory=memory)
        noise = noise.with_random_gates(PAIRS, seed=0)
        experiment = cfr.FloquetCalibration(PAIRS, gate=gate, protocol=protocol)
        runs = [experiment.run(cfr.SubspaceSimulator(noise=noise, seed=s)) for s in trials(24)]
        with warnings.catch_warnings(action="ignore"):
            tables = list(
                itertools.starmap(cfr.compare_calibrations, itertools.combinations(runs, 2))
            )
        phases = [table[table.angle.isin(["zeta", "gamma"])].dropna() for table in tables]
        change, stderr = (
            np.concatenate([own[name] for own in phases]) for name in ("change", "stderr")
        )
        print(
            f"  {gate!s:12}{protocol:7}{setting:10} memory {memory:3}: "
            f"{np.mean([table.significant.any() for table in tables]):.1%} flag something; "
            f"zeta and gamma move by {rms(change):.1e}, with a stderr of {rms(stderr):.1e}",
            flush=True,
        )


def currents(trials):
    """The default flux sweep of six qubits, with random potentials and random gates."""
    ring = cfr.RingDevice(QUBITS[:6])
    for setting, strength in ("quiet", 0.1), ("quiet", 2.5), ("realistic", 0.1), ("realistic", 2.5):
        errors, stderr, totals = [], [], []
        for seed in trials(12):
            rng = np.random.default_rng(seed)
            potentials = rng.uniform(-np.pi, np.pi) + strength * rng.uniform(-1, 1, 6)
            noise = CHIP.with_setting(setting, depolarizing=False)
            noise = noise.with_random_gates(ring.links, theta=0, seed=seed)
            sweep = cfr.FluxSweep(ring, potentials=potentials, calibration=noise)
            result = sweep.run(cfr.SubspaceSimulator(noise=noise, seed=seed))
            for flux in rng.uniform(-np.pi / 2, 3 * np.pi / 2, 8):
                exact_ring = {
                    "theta": np.full(6, np.pi / 4),
                    "flux": flux,
                    "potentials": potentials,
                }
                exact = cfr.theory.currents(**exact_ring)[cfr.theory.level_order(**exact_ring)]
                each = result.currents(flux)
                errors += list(each.value - exact)
                stderr += list(each.stderr)
                total = result.total_current(flux, occupations=[1, 1, 1, 0, 0, 0])
                totals.append((total.value - exact[:3].sum(), total.stderr))
        for name, rows in ("each level", np.transpose([errors, stderr])), ("lower three", totals):
            error, reported = np.array(rows)[np.isfinite(rows).all(axis=1)].T
            print(
                f"  {setting:10} disorder {strength}, {name:12}: {len(error) / len(rows):.0%} "
                f"known, rms error {rms(error):.1e}, reported {rms(reported):.1e}, coverage "
                f"{coverage(error, reported):.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main(unchanged_chip, currents)
