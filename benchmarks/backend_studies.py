"""What a first day costs on IBM, by IBM's formula and on the target of FakeFez, in simulation."""

import contextlib
import pathlib
import sys
import time

import cirq
import numpy as np
from qiskit import transpile
from study import coverage, main, rms

import cirq_floquet_ring as cfr
from cirq_floquet_ring.execution.service import RunningJob, Service

sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "tests"))
from ibm_stand_ins import Chip, Cloud, fake, trotter

PATH = [0, 1, 2, 3, 16, 23, 22, 21, 36, 41, 42]


def trotter_circuit(trials):
    """Ten Trotter steps on 11 qubits, with the coherent errors of the tests' `Chip`."""
    original = transpile(trotter(11, 10), fake("Fez"), initial_layout=PATH, seed_transpiler=1)
    for seed in trials(3):
        cloud = Cloud(chip=(chip := Chip(PATH, seed)))
        sampler = cloud.sampler()
        circuit = sampler.from_qiskit(original)
        calibration = cfr.calibrate_circuit(sampler, circuit)
        corrected = cfr.compensate(circuit, calibration=calibration, split_phi=True)
        raw, sent = map(sampler.to_qiskit, (circuit, corrected))
        micros = [1e6 * own.estimate_duration(cloud.target) for own in (original, sent)]
        print(
            f"  {len(cloud.jobs)} job(s), {cloud.seconds:.0f} s; infidelity "
            f"{chip.infidelity(raw, original):.3f} to {chip.infidelity(sent, original):.4f}; "
            f"{micros[0]:.2f} to {micros[1]:.2f} us; "
            f"{len(calibration.diagnostics.problems)} problems",
            flush=True,
        )


def fez_noise(pairs, seed):
    """Fez's own lifetimes, readout and gate errors, with random errors in the angles."""
    published = cfr.ProcessorNoiseModel.from_processor(fake("Fez"), gate_errors=True)
    return published.with_random_gates(pairs, seed=seed)


def seconds_to_submit(experiment, cloud):
    """Builds, checks and submits the jobs, which fail because no simulator could run them."""
    cloud.failing, start = range(1000), time.process_time()
    with contextlib.suppress(Exception):
        experiment.run(cloud.sampler())
    return time.process_time() - start


def all_couplers(trials):
    """Every working coupler, from a plan. Our own simulator takes the shots."""
    for protocol, target in ("plain", 1e-3), ("plain", 5e-4), ("full", 1e-3):
        cloud = Cloud()
        pairs = cloud.sampler().working_couplers()
        plan = cfr.plan_calibration(
            target=target, processor=fake("Fez"), pairs=pairs, protocol=protocol
        )
        experiment = cfr.FloquetCalibration(
            pairs, gate=cirq.CZ, protocol=protocol, depths=plan.depths, repetitions=plan.repetitions
        )
        local = seconds_to_submit(experiment, cloud)
        cost = experiment.cost(sampler=cloud.sampler())
        print(f"  {protocol} to {target}: {cost}; built in {local:.0f} s", flush=True)
        noise = fez_noise(pairs, 0)
        limits = cfr.JobLimits(max_duration=cirq.Duration(millis=1))
        result = experiment.run(cfr.SubspaceSimulator(noise=noise, seed=0), limits=limits)
        kept, names = [p for p in pairs if result.is_reliable(*p)], ("zeta", "gamma", "phi")
        found, truth, stderr = (
            np.array([[getattr(source(*pair), name) for name in names] for pair in kept])
            for source in (result.gate, noise.gate, result.stderr)
        )
        errors = np.angle(np.exp(1j * (found - truth)))
        print(
            f"    {len(kept)} of {len(pairs)} reliable; of {', '.join(names)}: median stderr "
            f"{np.median(stderr, 0).round(5)}, rms error {rms(errors, 0).round(5)}, coverage "
            f"{coverage(errors, stderr).round(3)}",
            flush=True,
        )


class WholeRing(Service, cirq.Sampler):
    """Evolves a ring's whole density matrix, once for all depths. Pairs go to our simulator."""

    def __init__(self, ring, noise, seed):
        super().__init__(self)
        self.ring, self.noise, self.rng = ring, noise, np.random.default_rng(seed)
        self.pairs, self.chances = cfr.SubspaceSimulator(noise=noise, seed=seed), {}

    def run_sweep(self, program, params, repetitions=1):
        return self.pairs.run_sweep(program, params, repetitions)

    def _service_(self):
        return self

    def limits(self, schedule):
        return cfr.JobLimits(durations=self.noise.durations, max_duration=cirq.Duration(millis=1))

    def prepare(self, pieces, name):
        ((program, depth, _), _, shots), *_ = pieces
        if len(program.depths) == 1:
            return super().prepare(pieces, name)
        if program not in self.chances:
            self.chances[program] = dict(self._chances(program))

        async def results():
            return [[self._sample(own, program, shots) for own in self.chances[program][depth]]]

        async def submit():
            return RunningJob("", results)

        return submit

    def _channel(self, moments, qubits):
        own = [cirq.Moment(op for op in m if set(op.qubits) <= set(qubits)) for m in moments]
        noisy = cirq.Circuit(self.noise.noisy_moments(own, qubits))
        size, channel = len(qubits), np.eye(4 ** len(qubits), dtype=complex)
        for op in noisy.all_operations():
            terms = [
                cirq.Circuit(_Matrix(kraus).on(*op.qubits)).unitary(qubits, qubits)
                for kraus in cirq.kraus(op)
            ]
            channel = cirq.kraus_to_superoperator(terms) @ channel
        # The state keeps each qubit's row and column next to each other.
        order = np.arange(2 * size).reshape(2, size).T.ravel()
        paired = channel.reshape((2,) * 4 * size).transpose([*order, *order + 2 * size])
        return paired.reshape(4**size, -1).astype(np.complex64)

    def _chances(self, program):
        qubits, points = self.ring.qubits, list(program.sweep(range(program.points)))
        opening, cycle = (
            [cirq.resolve_parameters(moment, points[0]) for moment in part]
            for part in (program.opening, program.cycle)
        )
        middle = [i for i, m in enumerate(cycle) if any(op.gate == cirq.CZ for op in m)][1] + 1
        first = {frozenset(op.qubits) for op in cycle[middle - 1]}
        halves = [(cycle[:middle], 0), (cycle[middle:], 1)]
        shift = int(frozenset(self.ring.links[0]) not in first)
        steps = [
            [self._channel(moments, link) for link in self.ring.links[parity ^ shift :: 2]]
            for moments, parity in halves
        ]
        closings = [
            self._channel([cirq.resolve_parameters(m, point) for m in program.closing], qubits[:1])
            for point in points
        ]
        state = np.ones(1, np.complex64)
        for qubit in qubits:
            state = np.kron(state, self._channel(opening, [qubit])[:, 0])
        for depth in range(max(program.depths) + 1):
            block = state.reshape((4,) * len(qubits))[:, *[slice(0, 4, 3)] * (len(qubits) - 1)]
            yield depth, [(own[::3] @ block.reshape(4, -1)).real.ravel() for own in closings]
            for channels, (_, parity) in zip(steps, halves):
                # Each product moves a link to the end, and the odd links begin one qubit on.
                state = state.reshape(4, -1).T if parity ^ shift else state
                for channel in channels:
                    state = state.reshape(16, -1).T @ channel.T
                state = state.reshape(-1, 4).T.ravel() if parity ^ shift else state

    def _sample(self, chances, program, shots):
        chances = np.maximum(chances.astype(float), 0)
        outcomes = self.rng.choice(len(chances), shots, p=chances / chances.sum())
        bits = outcomes[:, None] >> np.arange(len(program.measured))[::-1] & 1
        flips = np.array([self.noise.readout_errors[qubit] for qubit in program.measured])
        bits ^= self.rng.random(bits.shape) < np.where(bits, flips[:, 1], flips[:, 0])
        return cirq.ResultDict(measurements={"m": bits})


class _Matrix(cirq.Gate):
    def __init__(self, matrix):
        self.matrix = matrix

    def _num_qubits_(self):
        return len(self.matrix).bit_length() - 1

    def _unitary_(self):
        return self.matrix


def ring_of_12(trials):
    """The best 12-ring, calibrated and measured as the manual does it, to 5e-3 rad."""
    backend = fake("Fez")
    ring = cfr.RingDevice.on_processor(backend, 12)
    links = cfr.plan_calibration(target=2e-4, processor=backend, pairs=ring.links, echo=True)
    lines = cfr.plan_spectroscopy(12, target=3.2e-3, processor=backend)
    exact, _ = cfr.theory.uniform_lines(12)
    for seed in trials(3):
        sampler = WholeRing(ring, fez_noise(ring.links, seed), seed)
        calibration = cfr.calibrate_ring(
            sampler,
            ring,
            link_depths=links.depths,
            link_repetitions=links.repetitions,
            flux_depths=lines.depths,
            flux_repetitions=lines.repetitions,
        )
        spectrum = cfr.RingSpectroscopy(
            ring, calibration=calibration, depths=lines.depths, repetitions=lines.repetitions
        ).run(sampler)
        problems = calibration.diagnostics.problems + spectrum.diagnostics.problems
        runs = calibration.links, calibration.spectroscopy, spectrum
        seconds = [
            round(run.experiment.cost(sampler=Cloud().sampler()).qpu_seconds) for run in runs
        ]
        print(
            f"  {' + '.join(map(str, seconds))} s; {len(spectrum.energies)} of {len(exact)} lines, "
            f"rms level error {spectrum.rms_error:.1e}, reported {rms(spectrum.stderr):.1e}; "
            f"{len(problems)} problems",
            *problems,
            sep="\n    ",
            flush=True,
        )


if __name__ == "__main__":
    main(trotter_circuit, all_couplers, ring_of_12)
