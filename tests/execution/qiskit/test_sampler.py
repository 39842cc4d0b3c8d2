import sys

import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from helpers import angles_of, brute_cycle, failing_at
from ibm_stand_ins import fake
from qiskit.primitives import BackendSamplerV2, StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator
from qiskit_aer import noise as aer_noise
from qiskit_aer.primitives import SamplerV2

import cirq_floquet_ring as cfr
from cirq_floquet_ring import QiskitSampler

A, B, C = cirq.LineQubit.range(3)
UNEVEN = {A: 5, B: 2, C: 7}
HIDDEN = cfr.PhasedSqrtISwap(theta=0, zeta=0.05, gamma=-0.08, phi=np.pi - 0.04)


class Recorder:
    """Offers only what IBM's sampler does. It keeps its jobs, and may pass them on."""

    class SentError(Exception):
        pass

    def __init__(self, backend=None, inner=None):
        self.backend, self.inner, self.jobs = lambda: backend, inner, []

    def run(self, pubs, *, shots=None):
        self.jobs.append([pub[0] for pub in pubs])
        if self.inner is None:
            raise self.SentError
        return self.inner.run(pubs, shots=shots)


def sent(circuit, sweep=None, *, layout=UNEVEN, backend=None):
    recorder = Recorder(backend)
    with pytest.raises(Recorder.SentError):
        QiskitSampler(recorder, layout=layout).run_sweep(circuit, sweep)
    (job,) = recorder.jobs
    return job


def aer(hidden=HIDDEN, seed=1):
    """Its CZ on physical qubits (5, 2) is really `hidden`, as it acts on (A, B)."""
    model = aer_noise.NoiseModel()
    error = cirq.Circuit(cirq.CZ(A, B), hidden(A, B)).unitary([B, A])
    model.add_quantum_error(aer_noise.coherent_unitary_error(error), "cz", [5, 2])
    return SamplerV2(seed=seed, options={"backend_options": {"noise_model": model}})


@pytest.fixture(scope="module")
def heron():
    return fake("Torino")


def test_translation_keeps_the_matrix():
    rng = np.random.default_rng(0)
    one = [cirq.H, cirq.X, cirq.Y**-1, cirq.X**-0.5, cirq.Y**0.3, cirq.T, cirq.rx(7.0), cirq.I]
    one += [cirq.PhasedXPowGate(phase_exponent=0.2, exponent=0.5)]
    one += [
        cirq.PhasedXZGate(x_exponent=x, z_exponent=0.3, axis_phase_exponent=-0.7)
        for x in (0, 0.5, -1, 1.3)
    ]
    two = [cirq.CZ, cirq.CNOT, cirq.CZ**0.3, cirq.SQRT_ISWAP_INV, cirq.ZZ**0.2, cirq.SWAP]
    two += [
        cirq.PhasedFSimGate(0.3, 0.2, 0.1, 0.4, 0.5),
        cirq.MatrixGate(cirq.testing.random_unitary(4, random_state=0)),
    ]
    for gate in one + two:
        circuit = cirq.Circuit(gate(*rng.permutation([A, B, C])[: gate.num_qubits()]))
        (out,) = sent(circuit + cirq.measure(A, B, C), layout={A: 2, B: 0, C: 1})
        matrix = Operator(out.remove_final_measurements(inplace=False)).data
        assert cirq.allclose_up_to_global_phase(matrix, circuit.unitary([A, C, B]), atol=1e-9), gate


def test_a_pulse_keeps_its_sense_and_is_played_once():
    pulses = [
        cirq.PhasedXZGate(x_exponent=x, z_exponent=0, axis_phase_exponent=0) for x in (1, -1, 0)
    ]
    (out,) = sent(cirq.Circuit([pulse(A) for pulse in pulses], cirq.measure(A)))
    names = [step.name for step in out.data if step.name != "barrier"]
    assert names == ["x", "rz", "x", "rz", "measure"]


def test_a_sweep_is_one_job_and_bits_keep_their_places():
    recorder, t = Recorder(inner=SamplerV2(seed=0)), sympy.Symbol("t")
    circuit = cirq.Circuit(
        cirq.X(A) ** t,
        cirq.measure(C, A, B, key="all of them", invert_mask=(False, False, True)),
        cirq.X(C),
        cirq.measure(C, A, B, key="all of them"),
    )
    sweep = cirq.Points("t", [1, 0])
    results = QiskitSampler(recorder, layout=UNEVEN).run_sweep(circuit, sweep, 3)
    assert results == cirq.Simulator().run_sweep(circuit, sweep, 3)
    assert len(recorder.jobs) == 1


def test_shots_keep_their_order():
    def inner():
        return StatevectorSampler(seed=3)

    recorder = Recorder(inner=inner())
    circuit = cirq.Circuit(cirq.H.on_each(A, B), cirq.measure(A, B, key="m"))
    bits = (
        QiskitSampler(recorder, layout={A: 1, B: 0}).run(circuit, repetitions=50).measurements["m"]
    )
    strings = inner().run(recorder.jobs[0], shots=50).result()[0].data.m0.get_bitstrings()
    assert ["".join(map(str, shot[::-1])) for shot in bits] == strings


@pytest.mark.parametrize(("echo", "shots"), [(False, 400), (True, 100)])
def test_a_hidden_gate_error_is_recovered_from_aer(echo, shots):
    experiment = cfr.FloquetCalibration(
        [(A, B)], gate=cirq.CZ, echo=echo, depths=[1, 2, 5, 13], repetitions=shots
    )
    result = experiment.run(QiskitSampler(aer(), layout=UNEVEN))
    error = np.angle(np.exp(1j * (angles_of(result.gate(A, B)) - angles_of(HIDDEN))))
    stderr = angles_of(result.stderr(A, B))
    assert (np.abs(error) < 4 * stderr)[[1, 3, 4]].all()
    assert stderr[[1, 3, 4]].max() < 0.01
    assert "Simulated by aer_simulator on Qiskit" in str(result)


def test_a_checkpoint_resumes_only_on_the_same_backend_and_layout(tmp_path):
    experiment = cfr.FloquetCalibration([(A, B)], gate=cirq.CZ, depths=[1, 2, 3], repetitions=20)
    sampler, path = QiskitSampler(aer(), layout=UNEVEN), tmp_path / "checkpoint"
    failing = failing_at(2, TimeoutError(), sampler)
    failing.inner = sampler
    with pytest.raises(TimeoutError):
        experiment.run(failing, path)
    with pytest.raises(ValueError, match="layout differs"):
        experiment.run(QiskitSampler(aer(), layout={A: 2, B: 5}), path)
    with pytest.raises(ValueError, match="noise model differs"):
        experiment.run(QiskitSampler(aer(cirq.CZ**0.9), layout=UNEVEN), path)
    assert len(experiment.run(QiskitSampler(aer(seed=2), layout=UNEVEN), path).provenance) == 2


def test_a_ring_of_czs_gives_its_signal_on_aer():
    layout = dict(zip(cirq.LineQubit.range(4), [6, 1, 3, 0]))
    ring = cfr.RingDevice(list(layout), two_qubit_gates=[cirq.CZ])
    experiment = cfr.RingSpectroscopy(ring, flux=1.0, depths=range(6), repetitions=300)
    result = experiment.run(QiskitSampler(SamplerV2(seed=0), layout=layout))
    cycle = brute_cycle([np.pi / 4] * 4, chi=1 / 4)
    exact = [np.linalg.matrix_power(cycle, depth)[0, 0] for depth in range(6)]
    np.testing.assert_allclose(result.fit.signal, exact, atol=0.17)


def test_a_heron_target_accepts_every_instruction(heron):
    ring = cfr.RingDevice.on_processor(heron, 12)
    echoed = cfr.FloquetCalibration(ring.links[-1:], gate=cirq.CZ, echo=True, depths=[1, 2, 10])
    for job in *echoed.jobs()[:4], cfr.RingSpectroscopy(ring, depths=range(6)).jobs()[1]:
        circuits = sent(job.circuit, job.sweep, layout=None, backend=heron)
        assert len(circuits) == len(job.sweep)
        for circuit in circuits:
            counts = circuit.count_ops()
            assert counts["cz"] == sum(op.gate == cirq.CZ for op in job.circuit.all_operations())
            assert counts["barrier"] == len(job.circuit) - 1
            steps = {(s.name, tuple(circuit.find_bit(q).index for q in s.qubits)) for s in circuit}
            assert all(heron.target.instruction_supported(*s) for s in steps if s[0] != "barrier")


@pytest.mark.parametrize(
    ("op", "message"),
    [
        (
            cirq.SQRT_ISWAP_INV(A, B),
            r"fake_torino has no gate ISWAP\*\*-0.5.* are cz\..* Pass gate",
        ),
        (cirq.CZ(A, C), r"no coupler with cz from q\(0\) to q\(2\).* 0 and 7"),
        (cirq.X(cirq.LineQubit(9)), r"no physical index for q\(9\)"),
        (cirq.CZ(A, B).with_tags(cirq_google.CalibrationTag("x")), "chooses a pulse"),
        (cirq.depolarize(0.1).on(A), "cannot run depolarize"),
        (cirq.X(A) ** sympy.Symbol("t"), "no value"),
        (cirq.wait(A, nanos=5), "ticks every 4 ns"),
    ],
)
def test_what_the_backend_lacks_is_refused_by_name(heron, op, message):
    sampler = QiskitSampler(Recorder(heron), layout={A: 0, B: 1, C: 7})
    with pytest.raises(ValueError, match=message):
        sampler.run(cirq.Circuit(op, cirq.measure(A)))


def test_each_kind_of_sampler_shows_its_backend():
    backend = GenericBackendV2(3, ["cz", "rz", "sx", "x"], coupling_map=[[0, 1], [1, 2]], seed=0)
    for sampler in (BackendSamplerV2(backend=backend), SamplerV2.from_backend(backend)):
        ours = QiskitSampler(sampler, layout={A: 0, B: 2})
        with pytest.raises(ValueError, match="no coupler"):
            ours.run(cirq.Circuit(cirq.CZ(A, B), cirq.measure(A)))
    with pytest.raises(TypeError, match="Wrap a backend"):
        QiskitSampler(backend, layout={A: 0})


@pytest.mark.parametrize(
    ("layout", "message"),
    [({A: 1, B: 1}, "both on 1"), ({A: 133}, "between 0 and 132"), ([0, 1], "must map")],
)
def test_bad_layouts(heron, layout, message):
    with pytest.raises((TypeError, ValueError), match=message):
        QiskitSampler(Recorder(heron), layout=layout)


@pytest.mark.parametrize(("points", "shots"), [(10**9, 1), (1, 10**9)])
def test_huge_jobs_are_refused_before_they_are_built(points, shots):
    with pytest.raises(ValueError, match="over the limit"):
        QiskitSampler(Recorder(), layout=UNEVEN).run_sweep(
            cirq.Circuit(cirq.measure(A)), cirq.Linspace("t", 0, 1, points), shots
        )


def test_without_qiskit_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit.primitives", None)
    with pytest.raises(ImportError, match=r"cirq-floquet-ring\[qiskit\]"):
        QiskitSampler(Recorder(), layout=UNEVEN)
