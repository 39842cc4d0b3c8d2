"""Oracles built from Cirq alone, and samplers that misbehave."""

import functools
import itertools

import cirq
import cirq_google
import numpy as np
from cirq_google.api import v2

import cirq_floquet_ring as cfr

ANGLES = ("theta", "zeta", "chi", "gamma", "phi")
A, B = PAIR = cirq.GridQubit(4, 4), cirq.GridQubit(4, 5)


def micros(time):
    return cirq.Duration(micros=time)


REFERENCE = {"t1": micros(20), "t_phi": micros(20), "readout_errors": (0.01, 0.05)}
PAPER_DAMPING = {"t1": micros(16), "t_phi": micros(12.8)}  # 0.007 per cycle of 64 ns.


def angles_of(gate):
    return np.array([getattr(gate, name) for name in ANGLES])


def gate_from(angles):
    return cfr.PhasedSqrtISwap(**dict(zip(ANGLES, angles)))


def random_gate(rng, center=(np.pi / 4, 0, 0, 0, 0), errors=(0.15, 0.3, 0.3, 0.3, 0.3)):
    return gate_from(np.add(center, np.multiply(errors, rng.uniform(-1, 1, 5))))


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def line_ring(size):
    return cfr.RingDevice(cirq.LineQubit.range(size))


def simulator(seed=0, **noise):
    return cfr.SubspaceSimulator(noise=cfr.ProcessorNoiseModel(**noise), seed=seed)


def sample_jobs(experiment, sampler):
    return [sampler.run_sweep(j.circuit, j.sweep, j.repetitions) for j in experiment.jobs()]


def one_excitation_block(circuit, qubits):
    """The circuit's matrix on single excitations, relative to the phase of the vacuum."""
    unitary = circuit.unitary(qubit_order=qubits, qubits_that_should_be_present=qubits)
    states = 1 << np.arange(len(qubits))[::-1]
    return unitary[np.ix_(states, states)] / unitary[0, 0]


def cirq_layers(theta, zeta=0, chi=0, gamma=0, closed=True):
    """The qubits, and the two moments of a cycle of cirq.PhasedFSimGate."""
    qubits = cirq.LineQubit.range(len(theta) + (not closed))
    angles = zip(*np.broadcast_arrays(theta, zeta, chi, gamma))
    gates = [
        cirq.PhasedFSimGate(*four).on(qubits[j], qubits[(j + 1) % len(qubits)])
        for j, four in enumerate(angles)
    ]
    return qubits, [cirq.Moment(gates[::2]), cirq.Moment(gates[1::2])]


def brute_cycle(theta, **options):
    qubits, layers = cirq_layers(theta, **options)
    return one_excitation_block(cirq.Circuit(layers), qubits)


def density_matrix(circuit, noise=None, qubits=None):
    reference = cirq.DensityMatrixSimulator(noise=noise, dtype=np.complex128)
    order = qubits or sorted(circuit.all_qubits())
    return reference.simulate(circuit, qubit_order=order).final_density_matrix


@functools.cache
def local_engine():
    """It validates device, limits and serialisation, and needs no network."""
    return cirq_google.engine.create_noiseless_virtual_engine_from_latest_templates()


class Wire(cirq.Sampler):
    """Sends circuits and sweeps through Engine's protos, and returns bools."""

    def __init__(self, sampler):
        self.sampler = sampler

    def run_sweep(self, program, params, repetitions=1):
        assert type(repetitions) is int
        serializer = cirq_google.CIRCUIT_SERIALIZER
        circuit = serializer.deserialize(serializer.serialize(program))
        sweep = v2.sweep_from_proto(v2.sweep_to_proto(params))
        return [
            cirq.ResultDict(
                params=r.params, records={k: v.astype(bool) for k, v in r.records.items()}
            )
            for r in self.sampler.run_sweep(circuit, sweep, repetitions)
        ]


class Spy(cirq.Sampler):
    """Records its calls. `choose(call number)` gives the sampler for each, or raises."""

    def __init__(self, sampler=None, *, choose=None, edit=None, tamper=None):
        self.choose = choose or (lambda call: sampler)
        self.edit = edit or (lambda circuit: circuit)
        self.tamper = tamper or (lambda results: results)
        self.calls = []

    def run_sweep(self, program, params, repetitions=1):
        sampler = self.choose(len(self.calls))
        self.calls.append((program, params, repetitions))
        return self.tamper(sampler.run_sweep(self.edit(program), params, repetitions))


def failing_at(call, error, sampler):
    def choose(number):
        if number == call:
            raise error
        return sampler

    return Spy(choose=choose)


def rewrite_moments(rewrite):
    """A circuit edit from a function of one moment."""

    def edit(circuit):
        rewritten = {moment: rewrite(moment) for moment in set(circuit)}
        return cirq.Circuit(rewritten[moment] for moment in circuit)

    return edit


def small_experiments():
    """One of each kind, on real couplers of weber, and with NumPy numbers as arguments."""
    ring = cfr.RingDevice.on_processor("weber", 4)
    gates = cfr.ProcessorNoiseModel().with_random_gates(ring.links, seed=0).gates
    size = {"depths": np.arange(8), "repetitions": np.int64(400)}
    shallow = size | {"depths": np.array([1, 2, 4])}
    potentials = np.float32([0.1, 0, -0.1, 0.2])
    return [
        cfr.FloquetCalibration(ring.links[:2], **shallow),
        cfr.FloquetCalibration(ring.links[:1], gate=cirq_google.SYC, **shallow),
        cfr.FloquetCalibration(ring.links[:1], gate=cirq.CZ, **shallow),
        cfr.RingSpectroscopy(
            ring, flux=np.float32(1), calibration=gates, correct_swap_angles=True, **size
        ),
        cfr.FluxSweep(ring, fluxes=np.array([-1.0, 0.0, 40.0]), potentials=potentials, **size),
        cfr.DisorderSweep(ring, pattern=potentials, strengths=[1, 2], fluxes=[0.0, 1.0], **size),
        cfr.BandStructure(ring, flux=0.5, **size),
        cfr.ChainCalibration(ring.qubits[:3], correct_readout=True, **shallow),
        cfr.ReadoutCalibration(ring.qubits, repetitions=np.int32(100)),
    ]


def broken(sampler, fault):
    """A sampler whose readout gives "zeros", "ones" or "noise", or is "stuck" for two jobs."""
    rng, jobs = np.random.default_rng(0), itertools.count()

    def tamper(results):
        if fault == "stuck" and next(jobs) not in (0, 3):
            return results
        chance = {"ones": 1, "noise": 0.5}.get(fault, 0)
        return [
            cirq.ResultDict(
                params=r.params, records={"m": rng.random(r.records["m"].shape) < chance}
            )
            for r in results
        ]

    return Spy(sampler, tamper=tamper)
