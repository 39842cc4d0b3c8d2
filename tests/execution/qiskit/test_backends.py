"""A backend describes itself, and whatever it would refuse is refused before it is paid for."""

import copy

import cirq
import numpy as np
import pytest
from helpers import angles_of
from ibm_stand_ins import Cloud, fake, instructions_of
from qiskit.circuit import Delay, Measure, Parameter
from qiskit.circuit.library import CPhaseGate, CZGate, RGate, RZZGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties, Target
from qiskit_aer import noise as aer_noise
from qiskit_aer.primitives import SamplerV2
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler

import cirq_floquet_ring as cfr

Q = cirq.LineQubit.range(156)


def listed(backend, is_broken):
    errors = {tuple(sorted(pair)): own.error for pair, own in backend.target["cz"].items()}
    return sorted((Q[i], Q[j]) for (i, j), error in errors.items() if (error == 1) == is_broken)


def r_and_cz(size=4):
    """The gates of IQM's backends."""
    target, qubits = Target(num_qubits=size), [(i,) for i in range(size)]
    for gate, nanos in (RGate(Parameter("a"), Parameter("b")), 20), (Measure(), 500):
        target.add_instruction(gate, {q: InstructionProperties(nanos * 1e-9) for q in qubits})
    target.add_instruction(Delay(Parameter("t")), dict.fromkeys(qubits))
    couplers = [(i, (i + 1) % size) for i in range(size)]
    target.add_instruction(CZGate(), {pair: InstructionProperties(60e-9) for pair in couplers})
    return target


def test_working_couplers_leave_out_the_broken_ones():
    fez = fake("Fez")
    couplers = cfr.QiskitSampler(RuntimeSampler(mode=fez)).working_couplers()
    assert couplers == listed(fez, is_broken=False)
    assert len(couplers) == 176 - 7
    a, b, c = cirq.NamedQubit.range(3, prefix="n")
    assert Cloud().sampler(layout={a: 1, b: 0, c: 9}).working_couplers() == [(a, b)]
    with pytest.raises(ValueError, match="lists no couplers"):
        cfr.QiskitSampler(SamplerV2()).working_couplers()


@pytest.mark.parametrize(("name", "size"), [("Fez", 12), ("Torino", 12), ("Fez", 20)])
def test_a_ring_is_placed_on_working_couplers_of_a_heavy_hex(name, size):
    backend = fake(name)
    ring = cfr.RingDevice.on_processor(backend, size, avoid_couplers=listed(backend, True)[:1])
    assert {tuple(sorted(link)) for link in ring.links} <= set(listed(backend, False))
    assert (len(ring.qubits), ring.two_qubit_gates) == (size, (cirq.CZ,))
    cfr.RingSpectroscopy(ring).check(sampler=Cloud(backend.target).sampler())


def test_a_ring_is_placed_under_a_samplers_layout():
    loop = [qubit.x for qubit in cfr.RingDevice.on_processor(fake("Torino"), 12).qubits]
    layout = dict(zip(cirq.NamedQubit.range(12, prefix="n"), loop))
    sampler = Cloud(fake("Torino").target).sampler(layout=layout)
    assert set(cfr.RingDevice.on_processor(sampler, 12).qubits) == set(layout)
    with pytest.raises(ValueError, match="no ring of 6"):
        cfr.RingDevice.on_processor(fake("Torino"), 6)


def test_durations_and_limits_are_the_backends():
    sampler, cz = Cloud().sampler(), fake("Fez").target["cz"]
    slow = next(pair for pair, own in cz.items() if own.duration > 1e-7 and own.error < 1)
    for (i, j), nanos in ((0, 1), 84), (slow, 104):
        deep = cfr.FloquetCalibration([(Q[i], Q[j])], gate=cirq.CZ, depths=[1, 2, 2000])
        deep.check(sampler=sampler)  # Engine would refuse it.
        assert deep.cost(sampler=sampler).longest_duration.total_nanos() == 2000 * nanos + 96
    shallow = cfr.FloquetCalibration([Q[:2]], gate=cirq.CZ, depths=[1, 2], repetitions=20)
    durations = shallow.run(sampler, limits=cfr.JobLimits(max_moments=100)).durations
    for gate, nanos in (cirq.X, 24), (cirq.H, 24), (cirq.X**0.3, 48), (cirq.CZ, 84):
        circuit = cirq.Circuit(gate(*Q[: gate.num_qubits()]))
        assert durations.of(circuit).total_nanos() == nanos
        seconds = sampler.to_qiskit(circuit).estimate_duration(fake("Fez").target)
        assert seconds == pytest.approx(nanos * 1e-9)


def test_nothing_is_sent_if_a_later_circuit_would_fail(tmp_path):
    cloud, broken = Cloud(), listed(fake("Fez"), True)[0]
    for pair, message in ((Q[1], Q[3]), "no coupler"), (broken, "as broken"):
        experiment = cfr.FloquetCalibration([Q[:2], Q[1:3], pair], gate=cirq.CZ)
        with pytest.raises(ValueError, match=message):
            experiment.run(cloud.sampler(), tmp_path / "run", limits=cfr.JobLimits(max_shots=5000))
    with pytest.raises(ValueError, match="no coupler"):
        cfr.calibrate_ring(cloud.sampler(), cfr.RingDevice(Q[:4], two_qubit_gates=[cirq.CZ]))
    good, bad = (cirq.Circuit(cirq.CZ(Q[0], q), cirq.measure(q)) for q in Q[1:3])
    with pytest.raises(ValueError, match="no coupler"):
        cloud.sampler().run_batch([good, bad], repetitions=[1, 2])
    assert not cloud.events
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(("angle", "is_taken"), [(0.3, 1), (np.pi / 2, 1), (-0.3, 0), (2.0, 0)])
def test_rzz_is_sent_only_with_the_angles_that_ibm_takes(angle, is_taken):
    target = copy.deepcopy(fake("Torino").target)
    target.add_instruction(RZZGate(Parameter("t")), {(0, 1): None})
    circuit, sampler = cirq.Circuit(cirq.ZZ(*Q[:2]) ** (angle / np.pi)), Cloud(target).sampler()
    if is_taken:
        assert sampler.to_qiskit(circuit).data[0].params == [pytest.approx(angle)]
    else:
        with pytest.raises(ValueError, match="only 0 to pi / 2"):
            sampler.to_qiskit(circuit)


def test_a_wait_must_keep_the_pulses_on_their_grid():
    sampler = Cloud(fake("Sherbrooke").target).sampler()
    assert sampler.to_qiskit(cirq.Circuit(cirq.wait(Q[0], nanos=32))).data[0].params == [144]
    with pytest.raises(
        ValueError, match=r"ticks every 3\.55556 ns.* 7\.111111111 or 10\.66666667 ns"
    ):
        sampler.to_qiskit(cirq.Circuit(cirq.wait(Q[0], nanos=10)))  # That is 45 dt.
    assert sampler.to_qiskit(cirq.Circuit(cirq.wait(Q[0], nanos=7.111111111))).data[0].params == [
        32
    ]


def test_z_gates_go_into_the_pulses_of_a_backend_without_rz():
    sampler, gates = Cloud(r_and_cz(3)).sampler(), [cirq.H, cirq.T, cirq.Y**0.3, cirq.X**-0.5]
    for seed in range(10):
        domain = dict.fromkeys(gates, 1) | {cirq.CZ: 2}
        circuit = cirq.testing.random_circuit(Q[:3], 8, 1, domain, random_state=seed)
        out = sampler.to_qiskit(circuit)
        assert {name for name, _ in instructions_of(out)} <= {"r", "cz"}
        assert Operator(out).equiv(circuit.unitary(Q[2::-1], Q[:3]))


@pytest.mark.parametrize("protocol", ["plain", "full"])
def test_a_hidden_error_is_recovered_with_r_and_cz(protocol):
    model = aer_noise.NoiseModel(basis_gates=["r", "cz"])
    error = aer_noise.coherent_unitary_error(CPhaseGate(0.06).to_matrix())
    model.add_all_qubit_quantum_error(error, "cz")
    experiment = cfr.FloquetCalibration(
        [Q[:2]], gate=cirq.CZ, protocol=protocol, depths=[1, 3, 8], repetitions=200
    )
    result = experiment.run(Cloud(r_and_cz(), noise_model=model).sampler())
    errors = angles_of(result.gate(*Q[:2])) - [0, 0, 0, 0, np.pi - 0.06]
    assert (np.abs(errors) < np.minimum(4.5 * angles_of(result.stderr(*Q[:2])), 0.03))[
        [1, 3, 4]
    ].all()
    assert result.durations.microwave == cirq.Duration(nanos=20)


def test_all_couplers_are_planned_within_two_minutes():
    sampler = Cloud().sampler()
    pairs = sampler.working_couplers()
    plan = cfr.plan_calibration(target=1e-3, processor=sampler, pairs=pairs)
    experiment = cfr.FloquetCalibration(
        pairs, gate=cirq.CZ, depths=plan.depths, repetitions=plan.repetitions
    )
    assert plan.is_reachable
    assert plan.qpu_seconds == experiment.cost(sampler=sampler).qpu_seconds < 120
    assert plan.qpu_seconds == pytest.approx(2 + 0.35e-3 * 3 * plan.shots)
    assert f"{plan.qpu_seconds:.0f} QPU seconds" in str(plan)


def test_a_noise_model_takes_a_backends_lifetimes():
    fez = fake("Fez")
    noise, own = cfr.ProcessorNoiseModel.from_processor(fez), fez.target.qubit_properties[0]
    t1, t_phi = (times[Q[0]].total_nanos() * 1e-9 for times in (noise.t1, noise.t_phi))
    assert (t1, 1 / (0.5 / t1 + 1 / t_phi)) == pytest.approx((own.t1, own.t2))
