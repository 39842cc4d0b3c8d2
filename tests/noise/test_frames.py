"""Virtual Z gates and a slipping swap, against circuits that move the Z gates by hand."""

import cirq
import cirq_google
import numpy as np
import pytest
from helpers import PAIR, A, B, density_matrix, micros

import cirq_floquet_ring as cfr

LEAKY_CZ = {"theta": 0.1, "zeta": 0.03, "chi": 0.4, "gamma": -0.05, "phi": np.pi - 0.04}
C = cirq.GridQubit(4, 6)
GATES = dict.fromkeys([PAIR, (B, C)], cfr.PhasedSqrtISwap(**LEAKY_CZ))


def pulse(x, axis, z=0):
    return cirq.PhasedXZGate(x_exponent=x, z_exponent=z, axis_phase_exponent=axis)


def as_on_hardware(circuit, slip, virtual_z):
    """Untagged Z gates turn the axes of later pulses, and are played at the very end."""
    frames, uses, played = dict.fromkeys(circuit.all_qubits(), 0), {}, []
    for op in circuit.all_operations():
        gate, qubit = op.gate, op.qubits[0]
        if gate == cirq.CZ:
            pair = tuple(sorted(op.qubits))
            uses[pair] = uses.get(pair, -1) + 1
            angles = LEAKY_CZ | {"chi": LEAKY_CZ["chi"] + slip * uses[pair]}
            played.append(cirq.PhasedFSimGate(**angles)(*pair))
        elif not virtual_z or op.tags:
            played.append(op)
        elif isinstance(gate, cirq.ZPowGate):
            frames[qubit] += gate.exponent
        else:
            played.append(pulse(gate.x_exponent, gate.axis_phase_exponent - frames[qubit])(qubit))
            frames[qubit] += gate.z_exponent
    return cirq.Circuit(played, [cirq.Z(q) ** turn for q, turn in frames.items()])


CYCLES = {
    "probe": [cirq.CZ(B, A), [cirq.Z(A) ** 0.3, cirq.Z(B) ** -0.1]],
    "physical probe": [cirq.CZ(A, B), (cirq.Z(A) ** 0.3).with_tags(cirq_google.PhysicalZTag())],
    "echo": [cirq.CZ(A, B), [pulse(1, 0)(A), pulse(1, 0.25)(B)]],
    "chain": [cirq.CZ(A, B), cirq.Z(B) ** 0.2, cirq.CZ(B, C)],
    "links": [cirq.CZ(A, B), pulse(0.3, 0.1, z=0.7).on_each(A, B), cirq.CZ(B, C)],
}


@pytest.mark.parametrize("name", CYCLES)
@pytest.mark.parametrize(("slip", "virtual_z"), [(0, True), (0.7, True), (0.7, False)])
def test_cirq_and_our_simulator_run_what_hardware_runs(name, slip, virtual_z):
    noise = cfr.ProcessorNoiseModel(gates=GATES, virtual_z=virtual_z, swap_slip=slip)
    sampler, cycle = cfr.SubspaceSimulator(noise=noise), list(map(cirq.Moment, CYCLES[name]))
    for depth in (9, 4, 1, 13):
        opening, closing = pulse(0.6, 0.2, z=0.4)(A), pulse(0.5, 0.3).on_each(A, B)
        circuit = cirq.Circuit.from_moments(opening, *cycle * depth, closing)
        expected = as_on_hardware(circuit, slip, virtual_z).unitary()
        cirq.testing.assert_allclose_up_to_global_phase(
            circuit.with_noise(noise).unitary(), expected, atol=1e-9
        )
        found = sampler.probabilities(circuit)
        np.testing.assert_allclose(found, np.abs(expected[:, 0]) ** 2, atol=1e-9)


def test_a_virtual_probe_does_not_detune_the_swap():
    truth = cfr.PhasedSqrtISwap(theta=0.02, phi=np.pi)
    circuit = cirq.Circuit.from_moments(cirq.X(A), *[cirq.CZ(A, B), cirq.Z(A) ** 0.5] * 40)

    def swapped(**options):
        noise = cfr.ProcessorNoiseModel(gates={PAIR: truth}, **options)
        return cfr.SubspaceSimulator(noise=noise).probabilities(circuit)[1]

    assert swapped(virtual_z=True) == pytest.approx(np.sin(0.8) ** 2)
    assert max(swapped(), swapped(virtual_z=True, swap_slip=0.7)) < 0.01


@pytest.mark.parametrize("name", ["probe", "echo"])
def test_frames_combine_with_other_noise(name):
    noise = cfr.ProcessorNoiseModel(gates=GATES, virtual_z=True, swap_slip=0.7, t1=micros(2))
    noise = noise.with_setting("harsh").frozen(1)
    circuit = cirq.Circuit.from_moments(cirq.H(A), *CYCLES[name] * 8, cirq.H(B))
    found = cfr.SubspaceSimulator(noise=noise).probabilities(circuit)
    np.testing.assert_allclose(found, density_matrix(circuit, noise).diagonal(), atol=1e-9)


def test_sqrt_iswap_plays_the_pending_z_gates():
    others = {cirq.SQRT_ISWAP_INV(A, B): cfr.PhasedSqrtISwap(chi=0.1)}
    circuit = cirq.Circuit(cirq.Z(A) ** 0.3, cirq.SQRT_ISWAP_INV(A, B), cirq.CZ(A, B))
    plain, framed = (
        circuit.with_noise(cfr.ProcessorNoiseModel(gates=GATES, other_gates=others, virtual_z=flag))
        for flag in (False, True)
    )
    assert plain == framed


def test_a_slip_is_given_as_it_acts_on_its_pair():
    assert cfr.ProcessorNoiseModel(swap_slip={(B, A): 0.7}).swap_slip == {PAIR: -0.7}


def test_a_frame_cannot_depend_on_a_measurement():
    circuit = cirq.Circuit(cirq.measure(A, key="k"), cirq.Z(B).with_classical_controls("k"))
    with pytest.raises(ValueError, match="cannot be controlled"):
        circuit.with_noise(cfr.ProcessorNoiseModel(virtual_z=True))


def test_frames_that_cirq_may_have_cut_off_get_a_warning():
    noise = cfr.ProcessorNoiseModel(gates=GATES, virtual_z=True)
    circuit = cirq.Circuit(cirq.Z(A) ** 0.3, cirq.M(A, key="early"), cirq.CZ(A, B), cirq.M(B))
    with pytest.warns(UserWarning, match="with_noise"):
        cirq.DensityMatrixSimulator(noise=noise).run(circuit)
    cirq.DensityMatrixSimulator().run(circuit.with_noise(noise))
