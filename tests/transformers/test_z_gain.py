"""Z gain, idle detuning and ZZ in the noise model, and circuits that allow for the gain."""

import cirq
import numpy as np
import pytest
import sympy
from helpers import PAIR, A, B, gate_from

import cirq_floquet_ring as cfr

GATE = cirq.SQRT_ISWAP_INV
GAINS = {A: 0.02, B: -0.01}
CHIP = cfr.ProcessorNoiseModel(
    gates={PAIR: gate_from([np.pi / 4, 0.3, -0.2, 0.25, 0])}, z_gain=GAINS
)
TURN = cirq.PhasedXZGate(x_exponent=0.3, z_exponent=0.8, axis_phase_exponent=0.1)


def played(circuit, chip=CHIP):
    return circuit.with_noise(chip).unitary(qubit_order=PAIR)


def test_a_gain_applies_to_the_angle_as_it_is_written():
    for gate, actual in [
        (cirq.Z**1.5, cirq.Z**1.53),
        (cirq.Z**-0.5, cirq.Z**-0.51),
        (TURN, cirq.PhasedXZGate(x_exponent=0.3, z_exponent=0.816, axis_phase_exponent=0.1)),
    ]:
        np.testing.assert_allclose(
            played(cirq.Circuit(gate(A))), np.kron(cirq.unitary(actual), np.eye(2))
        )
    sampler = cfr.SubspaceSimulator(noise=cfr.ProcessorNoiseModel(z_gain=0.1))
    for turn in (1.5, -0.5):
        ramsey = cirq.Circuit(
            cirq.Y(A) ** 0.5, cirq.Z(A) ** turn, cirq.Y(A) ** -0.5, cirq.measure(A)
        )
        assert sampler.probabilities(ramsey)[1] == pytest.approx(
            np.sin(1.1 * turn * np.pi / 2) ** 2
        )


def test_detuning_and_zz_act_between_gates_alone():
    chip = cfr.ProcessorNoiseModel(idle_detuning_khz={A: 100, B: -30}, zz_khz={(B, A): 50})
    phases = 2 * np.pi * 1e-3 * np.array([0, -30, 100, 120])
    waiting = cirq.Circuit(cirq.wait(A, B, micros=1))
    np.testing.assert_allclose(played(waiting, chip), np.diag(np.exp(-1j * phases)))
    np.testing.assert_allclose(played(cirq.Circuit(GATE(A, B)), chip), cirq.unitary(GATE))
    with pytest.raises(ValueError, match="couplers in gates"):
        cfr.ProcessorNoiseModel(zz_khz=50)


def test_the_full_protocol_finds_what_the_noise_model_was_given():
    chip = cfr.ProcessorNoiseModel(gates=CHIP.gates, z_gain=GAINS, idle_detuning_khz=100, zz_khz=50)
    experiment = cfr.FloquetCalibration([PAIR], protocol="full", depths=[1, 3, 7, 20, 54])
    result = experiment.run(cfr.SubspaceSimulator(noise=chip, seed=0))
    found = result.faults().query("fault in ('Z gain', 'idle detuning', 'ZZ')")
    assert (np.abs(found["size"] - [2, -1, 100, 100, 50]) < 4 * found.stderr).all()
    circuit = cirq.Circuit([GATE(A, B), cirq.Z(A) ** 0.9] * 10)
    corrected = cfr.compensate(circuit, calibration=result)
    cirq.testing.assert_allclose_up_to_global_phase(played(corrected), circuit.unitary(), atol=0.02)


@pytest.mark.parametrize("transform", [cfr.compensate, cfr.resynthesize])
def test_transformers_rescale_every_z_gate(transform):
    body = cirq.FrozenCircuit(GATE(A, B), TURN(A), cirq.Z(B) ** sympy.Symbol("t"))
    circuit = cirq.Circuit(
        cirq.rz(2.5)(A), cirq.CircuitOperation(body, repetitions=3), cirq.Z(B) ** 3.3
    )
    actual, wanted = (
        cirq.resolve_parameters(own, {"t": 0.7})
        for own in (transform(circuit, calibration=CHIP), circuit)
    )
    cirq.testing.assert_allclose_up_to_global_phase(played(actual), wanted.unitary(), atol=1e-6)


def test_an_ignored_z_gate_stays():
    circuit, context = (
        cirq.Circuit(cirq.S(A).with_tags("keep")),
        cirq.TransformerContext(tags_to_ignore=("keep",)),
    )
    assert cfr.compensate(circuit, calibration=CHIP, context=context) == circuit


@pytest.mark.parametrize("gate", [GATE, cirq.CZ], ids=str)
def test_a_rings_links_allow_for_the_gain(gate):
    ring = cfr.RingDevice.on_processor("weber" if gate == GATE else "willow_pink", 4)
    gains = dict(zip(ring.qubits, (0.02, -0.01, 0.015, 0.005)))
    chances = []
    for z_gain in (None, gains):
        chip = cfr.ProcessorNoiseModel(native_gate=gate, z_gain=z_gain).with_random_gates(
            ring.links, seed=0
        )
        experiment = cfr.RingSpectroscopy(ring, flux=1.0, depths=range(20), calibration=chip)
        job = max(experiment.jobs(), key=lambda job: len(job.circuit))
        chances.append(cfr.SubspaceSimulator(noise=chip).probabilities(job.circuit, job.sweep[0]))
    np.testing.assert_allclose(*chances, atol=1e-9)
