"""IBM's service as it is documented, over Aer. Only what the real classes offer is public."""

import datetime
import functools
import itertools
import math
import types

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BitArray, DataBin, SamplerPubResult
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.exceptions import RuntimeJobFailureError, RuntimeJobNotFound

import cirq_floquet_ring as cfr

MONDAY = datetime.datetime(2026, 1, 5, tzinfo=datetime.UTC)


@functools.cache
def fake(name):
    return getattr(fake_provider, f"Fake{name}")()


def instructions_of(circuit):
    return {
        (step.name, tuple(circuit.find_bit(qubit).index for qubit in step.qubits))
        for step in circuit.data
        if step.name != "barrier"
    }


def trotter(size, steps, has_barriers=False):
    circuit = QuantumCircuit(size)
    for _ in range(steps):
        circuit.rx(0.3, range(size))
        for parity in 0, 1:
            for first in range(parity, size - 1, 2):
                circuit.rzz(0.4, first, first + 1)
            if has_barriers:
                circuit.barrier()
    circuit.measure_all()
    return circuit


class Chip:
    """Coherent errors along a path of Fez's qubits, in NumPy alone, and timed by its target.

    Each CZ has phases of 0.03 rad rms, and each qubit a detuning of 100 kHz rms. With `has_zz`, a
    CZ's conditional phase is off by 0.01 rad rms, and each idle coupler has a ZZ of 5 kHz rms.
    """

    def __init__(self, path, seed, has_zz=True):
        rng, self.places = np.random.default_rng(seed), {q: i for i, q in enumerate(path)}
        self.links = list(itertools.pairwise(range(len(path))))
        self.of_gates = rng.normal(0, [0.03, 0.03, 0.01 * has_zz], (len(self.links), 3))
        self.detunings = 2 * np.pi * rng.normal(0, 100e3, len(path))
        self.zz = 2 * np.pi * rng.normal(0, 5e3 * has_zz, len(self.links))
        self.bits = np.arange(2 ** len(path))[:, None] >> np.arange(len(path)) & 1
        self._moment = functools.cache(self._moment)

    def sample(self, circuit, shots, rng):
        """With a readout error of 1%. It measures last, and into one register."""
        chances, (register,) = np.abs(self.state(circuit)) ** 2, circuit.cregs
        measured = [step.qubits[0] for step in circuit.data[-len(register) :]]
        columns = [self.places[circuit.find_bit(qubit).index] for qubit in measured]
        bits = self.bits[rng.choice(len(chances), shots, p=chances)][:, columns]
        array = BitArray.from_bool_array(bits != (rng.random(bits.shape) < 0.01), order="little")
        return SamplerPubResult(DataBin(**{register.name: array}))

    def infidelity(self, circuit, ideal):
        """That of the final state."""
        return 1 - abs(np.vdot(self.state(circuit), self.state(ideal, strength=0))) ** 2

    def state(self, circuit, strength=1):
        indices = {qubit: index for index, qubit in enumerate(circuit.qubits)}
        state = np.eye(1, len(self.bits), dtype=complex)[0]
        for is_barrier, group in itertools.groupby(circuit.data, lambda s: s.name == "barrier"):
            steps = () if is_barrier else group
            key = tuple((s.name, tuple(map(indices.get, s.qubits)), *s.params) for s in steps)
            for place, factor in self._moment(key, strength) if key else ():
                state = factor * state if place is None else factor @ state.reshape(-1, 2, 2**place)
                state = state.ravel()
        return state

    def _moment(self, steps, strength):
        """Pulses as (place, matrix), and what lies between them as (None, diagonal)."""
        target, bits, factors = fake("Fez").target, self.bits, []
        seconds, is_idle = np.zeros(len(self.places)), np.ones(len(self.links))
        phases, pairs = np.zeros(len(bits)), bits[:, :-1] * bits[:, 1:]
        for name, physical, *angles in steps:
            place = min(own := [self.places[index] for index in physical])
            if name == "delay":
                seconds[own] += angles[0] * target.dt
            elif name != "measure":
                seconds[own] += target[name][physical].duration
            if name == "rz":
                phases += angles[0] * bits[:, place]
            elif name == "cz":
                errors, is_idle[place] = strength * self.of_gates[place], 0
                phases += bits[:, place : place + 2] @ errors[:2]
                phases += (np.pi + errors[2]) * pairs[:, place]
            elif name in ("sx", "x"):
                matrix = target.operation_from_name(name).to_matrix()
                factors += [(None, np.exp(1j * phases))] * bool(phases.any()) + [(place, matrix)]
                phases = np.zeros(len(bits))
        stray = strength * seconds.max() / 2 * (bits @ self.detunings + pairs @ (is_idle * self.zz))
        return [(None, np.exp(1j * stray)), *factors, (None, np.exp(1j * (phases + stray)))]


class Cloud:
    """The backend, the service and the bill. `on_event(name)` is called around each request."""

    def __init__(self, target=None, *, can_fetch=True, can_tag=True, noise_model=None, chip=None):
        self.target = target or fake("Fez").target
        self.jobs, self.events, self.calibrated = [], [], MONDAY
        self.chip = chip
        self.on_event, self.can_tag = self.events.append, can_tag
        self.failing, self.start_time = (), lambda number: number
        self.aer_options = {"backend_options": {"noise_model": noise_model}}
        self.backend = types.SimpleNamespace(
            name="ibm_stand_in", target=self.target, properties=self._properties
        )
        self._read = None
        if can_fetch:
            self.backend.service = types.SimpleNamespace(job=self._job, jobs=self._jobs)

    def sampler(self, twirls=False, **options):
        """A new one, as after a restart."""
        return cfr.QiskitSampler(Sampler(self, twirls), **options)

    @property
    def shots(self):
        return sum(job._shots * len(job._circuits) for job in self.jobs if job.status() != "ERROR")

    @property
    def seconds(self):
        return 2 * len(self.jobs) + 0.35e-3 * self.shots

    def _properties(self, refresh=False, datetime=None):
        if refresh or self._read is None:
            self._read = types.SimpleNamespace(last_update_date=self.calibrated)
        return self._read

    def _job(self, job_id):
        self.on_event("fetch")
        for job in self.jobs:
            if job.job_id() == job_id:
                return job
        raise RuntimeJobNotFound(f"Job not found: {job_id}")

    def _jobs(self, *, job_tags):
        return [job for job in self.jobs if set(job_tags) <= set(job.tags)]


class Sampler:
    def __init__(self, cloud, twirls=False):
        self._cloud, self.mode = cloud, None
        self.options = types.SimpleNamespace(twirling=types.SimpleNamespace(enable_measure=twirls))
        if cloud.can_tag:
            self.options.environment = types.SimpleNamespace(job_tags=["mine"])

    def backend(self):
        return self._cloud.backend

    def run(self, pubs, *, shots=None):
        cloud, circuits = self._cloud, [circuit for (circuit,) in pubs]
        cloud.on_event("before run")
        if self.options.twirling.enable_measure:
            shots = 64 * math.ceil(shots / 64)
        assert shots * len(circuits) <= 10_000_000
        used = set().union(*map(instructions_of, circuits))
        assert all(cloud.target.instruction_supported(*instruction) for instruction in used)
        tags = list(self.options.environment.job_tags) if cloud.can_tag else []
        cloud.jobs.append(job := Job(cloud, circuits, shots, tags))
        cloud.on_event("after run")
        return job


class Job:
    def __init__(self, cloud, circuits, shots, tags):
        self._cloud, self._circuits, self._shots, self.tags = cloud, circuits, shots, tags
        self._number = len(cloud.jobs)

    def job_id(self):
        return f"job{self._number}"

    def status(self):
        return "ERROR" if self._number in self._cloud.failing else "DONE"

    def metrics(self):
        began = MONDAY + datetime.timedelta(minutes=self._cloud.start_time(self._number))
        return {"timestamps": {"running": began.isoformat().replace("+00:00", "Z")}}

    def result(self):
        self._cloud.on_event("before result")
        if self.status() == "ERROR":
            raise RuntimeJobFailureError(f"Job {self.job_id()} has failed.")
        result = self._result
        self._cloud.on_event("after result")
        return result

    @functools.cached_property
    def _result(self):
        if chip := self._cloud.chip:
            rng = np.random.default_rng(self._number)
            return [chip.sample(circuit, self._shots, rng) for circuit in self._circuits]
        aer = SamplerV2(seed=1_000_003 * self._number, options=self._cloud.aer_options)
        return aer.run(self._circuits, shots=self._shots).result()
