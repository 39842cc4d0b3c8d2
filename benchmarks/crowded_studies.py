"""calibrate_circuit on the tests' crowded oracle: chains and patches of 4 to 8 qubits.

Each chip runs ten steps of a Trotter circuit, with T1 = T_phi = 20 us and readout errors of 1% and
5%. Chips alternate between sqrt-iSWAP and CZ.
"""

import pathlib
import sys
import time
from typing import NamedTuple

import cirq
import numpy as np
from study import ANGLES, coverage, main, rms, row

import cirq_floquet_ring as cfr

sys.path.append(str(pathlib.Path(__file__).parents[1] / "tests"))
from crowded_oracle import CrowdedChip, corrected_exactly, infidelity, trotter_circuit

SHAPES = (1, 4), (2, 2), (1, 5), (2, 3), (1, 6), (1, 8), (2, 4)
GATES = cirq.SQRT_ISWAP_INV, cirq.CZ


class Trial(NamedTuple):
    chip: CrowdedChip
    circuit: cirq.Circuit
    gate: cirq.Gate
    result: cfr.CircuitCalibrationResult
    seconds: float

    def error_of(self, circuit):
        """Its coherent infidelity on the chip."""
        return infidelity(self.chip.unitary(circuit), self.circuit.unitary())

    def layers(self):
        """The moment of each calibrated layer."""
        return [cirq.Moment(g.on(a, b) for a, b, g in own) for own in self.result.experiment.layers]


def trial(seed, **options):
    gate = GATES[seed % 2]
    circuit = trotter_circuit(*SHAPES[seed % len(SHAPES)], gate, seed)
    chip = CrowdedChip.random(sorted(circuit.all_qubits()), gate, seed, **options)
    experiment = cfr.CircuitCalibration.for_circuit(circuit)
    results = [chip.run_sweep(j.circuit, j.sweep, j.repetitions) for j in experiment.jobs()]
    chip.states.clear()
    start = time.process_time()
    result = experiment.analyze(results)
    return Trial(chip, circuit, gate, result, time.process_time() - start)


def gate_errors(run):
    """(errors, standard errors) of each gate's five angles."""
    for index, layer in enumerate(run.layers()):
        for pair in (op.qubits for op in layer):
            measured = run.result.gate(*pair, layer=index)
            truth = cirq.PhasedFSimGate(*run.chip.true_angles(layer, pair))
            angles = np.array([[getattr(g, name) for name in ANGLES] for g in (measured, truth)])
            # A small swap may be written with either sign of theta.
            if run.gate == cirq.CZ and np.cos(angles[0, 2] - angles[1, 2]) < 0:
                angles[0, [0, 2]] = -angles[0, 0], angles[0, 2] + np.pi
            yield (
                np.angle(np.exp(1j * (angles[0] - angles[1]))),
                run.result.stderr(*pair, layer=index),
            )


def zz_errors(run):
    """(error, standard error) of each coupler's ZZ in each kind of moment."""
    for found in run.result.stray_zz().itertuples():
        nanos = 25 if found.moment == "pulses" else 32
        truth = run.chip.zz.get((found.qubit_a, found.qubit_b), 0) * nanos
        yield found.phase - truth, found.stderr


def budget_ratios(run):
    """The budget's total over the exact infidelity of the final state, raw and compensated."""
    qubits = sorted(run.circuit.all_qubits())
    state = run.circuit.final_state_vector(dtype=complex)
    bits = np.indices((2,) * len(qubits)).reshape(len(qubits), -1)
    read_right = np.prod(1 - np.take(run.chip.readout, bits), axis=0) @ np.abs(state) ** 2
    total = run.result.error_budget(run.circuit + cirq.measure(*qubits)).to_dataframe().loc["total"]
    corrected = cfr.compensate(run.circuit, calibration=run.result, split_phi=True)
    for name, circuit in (("none", run.circuit), ("compensate, split_phi=True", corrected)):
        fidelity = np.vdot(state, run.chip.density_matrix(circuit) @ state).real
        yield total[name] / (1 - fidelity * read_right)


def summarize(runs):
    layers = [len(run.layers()) for run in runs]
    shots = np.array([run.result.experiment.cost().shots for run in runs]) / layers
    row("shots per layer: least, most", [shots.min(), shots.max()], "{:10.0f}")
    row(
        "analysis, s: median, longest", np.quantile([r.seconds for r in runs], [0.5, 1]), "{:10.1f}"
    )
    problems = [text for run in runs for text in run.result.diagnostics.problems]
    notes = [text for run in runs for text in run.result.diagnostics.notes]
    print(f"    {len(problems)} problems and {len(notes)} notes", *problems, *notes, sep="\n      ")
    for gate in GATES:
        own = [errors for run in runs if run.gate == gate for errors in gate_errors(run)]
        errors, stderr = np.moveaxis(np.array(own), 1, 0)
        known = np.isfinite(stderr)
        row(
            f"{len(own)} x {gate}: rms error",
            [rms(e[k]) if k.any() else np.nan for e, k in zip(errors.T, known.T)],
        )
        held = [
            coverage(e[k], s[k]) if k.any() else np.nan
            for e, s, k in zip(errors.T, stderr.T, known.T)
        ]
        row("95% coverage", held, "{:10.1%}")
    errors, stderr = np.array([each for run in runs for each in zz_errors(run)]).T
    row(f"{len(errors)} ZZs: median stderr", [np.median(stderr)])
    row("95% coverage", [coverage(errors, stderr)], "{:10.1%}")


def infidelities(runs):
    """Prints and returns those after our correction, and after the one from the true errors."""
    table = np.array(
        [
            [
                run.error_of(run.circuit),
                run.error_of(cfr.compensate(run.circuit, calibration=run.result, split_phi=True)),
                run.error_of(corrected_exactly(run.chip, run.circuit, run.gate, split=True)),
            ]
            for run in runs
        ]
    )
    row("raw, ours, true errors: median", np.median(table, axis=0))
    row("largest", table.max(axis=0))
    return table[:, 1], table[:, 2]


def crowded_runs(seeds, **options):
    runs = [trial(seed, **options) for seed in seeds]
    summarize(runs)
    ours, best = infidelities(runs)
    print(f"    {np.sum(ours > 1.2 * best + 2e-3)} of {len(runs)} exceed 1.2 x that + 2e-3")
    ratios = np.array([list(budget_ratios(run)) for run in runs])
    row("budget / exact, raw: least, most", np.quantile(ratios[:, 0], [0, 1]), "{:10.2f}")
    row("compensated", np.quantile(ratios[:, 1], [0, 1]), "{:10.2f}")


def crowded(trials):
    """50 chips with detunings, neighbors' phases and stray ZZ."""
    crowded_runs(trials(50))


def z_phases(trials):
    """50 chips without stray ZZ, whose gates err in their Z phases alone."""
    runs = [trial(seed, zz=False, z_only=True) for seed in trials(50)]
    summarize(runs)
    ours, _ = infidelities(runs)
    print(f"    {np.sum(ours > 2e-3)} of {len(runs)} exceed 2e-3")
    ratios = ours / [run.result.experiment.expected_infidelity for run in runs]
    row("over the forecast: median, most", np.quantile(ratios, [0.5, 1]), "{:10.2f}")


def continuous(trials):
    """14 chips whose stray phases act all through the gates and pulses."""
    crowded_runs(trials(14), slices=4)


def willow(trials):
    """The cost of ten steps of pulses and one layer of CZs, on ever more of willow_pink."""
    import cirq_google

    device = cirq_google.engine.create_device_from_processor_id("willow_pink")
    for count in (12, 25, 50, 105):
        qubits = sorted(device.metadata.qubit_set)[:count]
        pairs = [(q, cirq.GridQubit(q.row, q.col + 1)) for q in qubits if q.col % 2 == 0]
        gates = cirq.Moment(cirq.CZ(a, b) for a, b in pairs if b in qubits)
        circuit = cirq.Circuit.from_moments(*[cirq.Moment(cirq.H.on_each(qubits)), gates] * 10)
        print(f"  {count} qubits: {cfr.CircuitCalibration.for_circuit(circuit, device=device)}")


if __name__ == "__main__":
    main(crowded, z_phases, continuous, willow)
