"""The noise model's crowded chip, and the transformers' correction of it."""

import attrs
import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from crowded_oracle import CrowdedChip, infidelity, lattice, trotter_circuit
from helpers import REFERENCE, density_matrix

import cirq_floquet_ring as cfr

GATE, KHZ = cirq.SQRT_ISWAP_INV, 2e-6 * np.pi
(A, B, C, D), LAYERS = lattice(1, 4)
COUPLERS = [pair for layer in LAYERS for pair in layer]
WITH_ZZ = cfr.ProcessorNoiseModel().with_random_gates(COUPLERS, theta=0, phi=0, seed=0)
WITH_ZZ = WITH_ZZ.with_crowding(COUPLERS, seed=0)
CHIP = attrs.evolve(WITH_ZZ, zz_khz=None)


def played(circuit, noise=CHIP):
    return circuit.with_noise(noise).unitary(qubit_order=[A, B, C, D])


def test_the_noise_model_is_the_oracles_chip_in_both_simulators():
    circuit = trotter_circuit(2, 2, GATE, seed=0, steps=2)
    circuit.insert(2, cirq.Moment(cirq.wait(A, nanos=70)))
    chip = CrowdedChip.random(sorted(circuit.all_qubits()), GATE, seed=0)
    noise = cfr.ProcessorNoiseModel(
        gates={pair: cirq.PhasedFSimGate(*angles) for pair, angles in chip.gates.items()},
        idle_detuning_khz={qubit: rate / KHZ for qubit, rate in chip.detunings.items()},
        zz_khz={pair: rate / KHZ for pair, rate in chip.zz.items()},
        neighbor_phases={
            c: {q: x for (p, q), x in chip.shifts.items() if p == c} for c in chip.gates
        },
        t1=REFERENCE["t1"],
        t_phi=REFERENCE["t_phi"],
    )
    exact = chip.density_matrix(circuit)
    np.testing.assert_allclose(density_matrix(circuit, noise), exact, atol=3e-5)
    found = cfr.SubspaceSimulator(noise=noise).probabilities(circuit)
    np.testing.assert_allclose(found, exact.diagonal().real, atol=3e-5)
    assert cirq.read_json(json_text=cirq.to_json(noise)) == noise


def test_the_qubits_of_a_gate_idle_for_the_rest_of_its_moment():
    noise = cfr.ProcessorNoiseModel(idle_detuning_khz={A: 100}, zz_khz={(A, B): 50})
    moment = cirq.Circuit(cirq.Moment(cirq.CZ(A, B), cirq.wait(C, D, nanos=1032)))
    phases = np.angle(played(moment, noise).diagonal()[[8, 12]] * [1, -1])
    np.testing.assert_allclose(phases, -1000 * KHZ * np.array([100, 150]))


@pytest.mark.parametrize(
    ("phases", "words"),
    [({(A, B): 0.1}, "must be"), ({(A, B): {A: 0.1}}, "belong in gates"), ({A: {C: 0.1}}, "pair")],
)
def test_bad_neighbor_phases_are_refused(phases, words):
    with pytest.raises((TypeError, ValueError), match=words):
        cfr.ProcessorNoiseModel(neighbor_phases=phases)


def random_moment(rng):
    operations = [GATE(*pair) for pair in LAYERS[rng.integers(2)] if rng.random() < 0.6]
    for qubit in sorted({A, B, C, D} - cirq.Moment(operations).qubits):
        physical = cirq.T(qubit).with_tags(cirq_google.PhysicalZTag())
        options = [
            cirq.rx(rng.random())(qubit),
            cirq.wait(qubit, nanos=90),
            cirq.S(qubit),
            physical,
        ]
        operations += options[rng.integers(7) :][:1]
    return cirq.Moment(operations)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("correct", [cfr.compensate, cfr.resynthesize])
def test_any_mixture_of_moments_and_blocks_is_corrected_exactly(correct, seed):
    rng, noise = np.random.default_rng(seed), attrs.evolve(CHIP, z_gain=0.02 * (seed % 2))
    block = cirq.CircuitOperation(cirq.FrozenCircuit(GATE(A, B), cirq.H(A)), repetitions=3)
    moments = [random_moment(rng) for _ in range(8)]
    circuit = cirq.Circuit(
        *moments, cirq.Moment(block, cirq.wait(C, D, nanos=40)), cirq.Moment(block)
    )
    wanted = circuit.unitary()
    assert infidelity(played(circuit, noise), wanted) > 0.01
    assert infidelity(played(correct(circuit, calibration=noise), noise), wanted) < 1e-9


def test_splitting_cuts_the_infidelity_of_a_zz_threefold():
    noise = cfr.ProcessorNoiseModel(zz_khz={(B, C): 100})
    circuit = cirq.Circuit(cirq.wait(A, B, C, D, nanos=100))
    z = 100 * KHZ * 100
    for split, share in ((False, 3 / 16), (True, 1 / 16)):
        corrected = cfr.compensate(circuit, calibration=noise, split_phi=split)
        assert infidelity(played(corrected, noise), np.eye(16)) == pytest.approx(
            share * z**2, rel=0.01
        )


def test_measurements_stay_final():
    circuit = cirq.Circuit(GATE(A, B), cirq.Moment(cirq.measure(A), cirq.X(C)), cirq.X(C))
    circuit.append(cirq.Moment(cirq.measure(B, C), cirq.X(D)))
    corrected = cfr.compensate(circuit, calibration=CHIP)
    assert corrected.are_all_measurements_terminal()
    assert corrected[-1] == circuit[-1]


def test_ignored_operations_and_blocks_are_left_alone_in_silence():
    block = cirq.CircuitOperation(cirq.FrozenCircuit(GATE(A, B)), repetitions=2).with_tags("no")
    circuit = cirq.Circuit(block, cirq.wait(A, B, nanos=500).with_tags("no"))
    context = cirq.TransformerContext(tags_to_ignore=("no",))
    assert cfr.compensate(circuit, calibration=CHIP, context=context) == circuit


def test_ignored_operations_still_take_their_time():
    noise = cfr.ProcessorNoiseModel(idle_detuning_khz={C: 500, D: -300})
    block = cirq.CircuitOperation(cirq.FrozenCircuit(GATE(A, B)), repetitions=3)
    circuit = cirq.Circuit(
        cirq.H.on_each(C, D),
        cirq.Moment(GATE(A, B).with_tags("no")),
        cirq.Moment(block.with_tags("no")),
    )
    context = cirq.TransformerContext(tags_to_ignore=("no",))
    corrected = cfr.compensate(circuit, calibration=noise, context=context)
    assert infidelity(played(corrected, noise), circuit.unitary()) < 1e-9


@pytest.mark.parametrize(
    ("operations", "words"),
    [
        (cirq.wait(A, nanos=sympy.Symbol("t")), "length is a symbol"),
        (
            cirq.CircuitOperation(cirq.FrozenCircuit(cirq.X(A)), sympy.Symbol("n")),
            "length is a symbol",
        ),
        ([cirq.measure(A), cirq.X(A)], "mid-circuit measurement"),
        ([cirq.measure(A, key="m"), cirq.X(B).with_classical_controls("m")], "taken to run"),
    ],
)
def test_what_cannot_be_undone_is_named(operations, words):
    with pytest.warns(UserWarning, match=f"Stray phases may remain: .*{words}"):
        cfr.compensate(cirq.Circuit(GATE(A, B), operations), calibration=CHIP)


def test_a_calibration_of_pairs_warns_of_the_detunings_that_it_found():
    sampler = cfr.SubspaceSimulator(noise=cfr.ProcessorNoiseModel(idle_detuning_khz=100), seed=0)
    result = cfr.FloquetCalibration([(A, B)], protocol="full", depths=[1, 3, 9, 27]).run(sampler)
    cfr.compensate(cirq.Circuit(GATE(A, B)), calibration=result)
    with pytest.warns(UserWarning, match="calibrate_circuit"):
        cfr.compensate(cirq.Circuit(GATE(A, B), cirq.wait(A, nanos=64)), calibration=result)
