import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from helpers import PAIR, A, B, angles_of, density_matrix, micros

import cirq_floquet_ring as cfr

TRUTH = cfr.PhasedSqrtISwap(theta=0.8, zeta=0.1, chi=0.2, gamma=0.3, phi=0.4)
C = cirq.GridQubit(5, 5)


def test_an_idle_qubit_follows_the_lindblad_equation():
    noise = cfr.DecoherenceNoiseModel(t1={A: micros(1)}, t_phi=micros(2))
    moments = [cirq.H(A), cirq.Z(B), cirq.CZ(B, C), cirq.wait(B, nanos=100), cirq.X(C)]
    rho = density_matrix(cirq.Circuit(map(cirq.Moment, moments)), noise)
    rho, t = cirq.partial_trace(rho.reshape(2, 4, 2, 4), [0]), 0.025 + 0.032 + 0.1 + 0.025
    assert rho[1, 1] == pytest.approx(np.exp(-t) / 2, abs=1e-12)
    assert rho[0, 1] == pytest.approx(np.exp(-t / 2 - t / 2) / 2, abs=1e-12)


def test_durations_are_adjustable():
    noise = cfr.DecoherenceNoiseModel(
        t1=micros(1), durations=cfr.GateDurations(microwave=micros(1))
    )
    assert density_matrix(cirq.Circuit(cirq.X(A)), noise)[1, 1] == pytest.approx(np.exp(-1))


def test_blocks_get_the_noise_of_their_content():
    noise = cfr.ProcessorNoiseModel(gates={PAIR: TRUTH}, t1=micros(1), t_phi=micros(1))
    body = cirq.FrozenCircuit(cirq.SQRT_ISWAP_INV(A, B), cirq.Z(A))
    nested = cirq.Circuit(cirq.H(A), cirq.CircuitOperation(body, repetitions=5).with_tags("t"))
    flat = cirq.Circuit(cirq.H(A), *[body.moments] * 5)
    np.testing.assert_allclose(
        density_matrix(nested, noise), density_matrix(flat, noise), atol=1e-12
    )


@pytest.mark.parametrize(
    "ending",
    [
        [cirq.Moment(cirq.measure(A, B, key="m"))],
        [cirq.Moment(cirq.measure(A, key="a"), cirq.measure(B, key="b"))],
        [cirq.Moment(cirq.measure(A, B, key="m"), cirq.X(C))],
    ],
)
def test_both_ways_of_plugging_in_sample_alike(ending):
    noise = cfr.ProcessorNoiseModel(gates={PAIR: TRUTH}, t1=micros(0.1), readout_errors=(0.1, 0.2))
    circuit = cirq.Circuit(cirq.X(A) ** sympy.Symbol("x"), cirq.SQRT_ISWAP_INV(A, B), ending)
    first, second = (
        cirq.DensityMatrixSimulator(noise=model, seed=1, dtype=np.complex128).run(
            program, {"x": 0.8}, 5000
        )
        for model, program in ((noise, circuit), (None, circuit.with_noise(noise)))
    )
    assert first == second


@pytest.mark.parametrize("flips", [(0.1, 0.3), (0.0, 0.575), (0.6, 0.7)])
def test_readout_flips(flips):
    noise = cfr.ProcessorNoiseModel(readout_errors={A: flips})
    for bit in (0, 1):
        noisy = cirq.Circuit(cirq.X(A) ** bit, cirq.measure(A)).with_noise(noise)
        assert density_matrix(noisy[:-1])[1 - bit, 1 - bit] == pytest.approx(flips[bit])


@pytest.mark.parametrize(
    "gate", [cirq.SQRT_ISWAP_INV, cirq.FSimGate(np.pi / 4, 0), cfr.PhasedSqrtISwap()]
)
@pytest.mark.parametrize("order", [(A, B), (B, A)])
def test_the_true_gate_belongs_to_the_coupler(gate, order):
    noise = cfr.ProcessorNoiseModel(gates={(B, A): TRUTH})
    actual = cirq.Circuit(gate(*order)).with_noise(noise).unitary()
    np.testing.assert_allclose(actual, cirq.Circuit(TRUTH(B, A)).unitary(), atol=1e-12)
    assert noise.gate(B, A) == TRUTH
    assert (noise.gate(A, B).zeta, noise.gate(A, B).chi) == (-0.1, -0.2)


def test_which_gates_an_entry_replaces():
    def applied(gate, truth, **options):
        noise = cfr.ProcessorNoiseModel(gates={PAIR: truth}, **options)
        return next(cirq.Circuit(gate(A, B)).with_noise(noise).all_operations()).gate

    near_cz = cfr.PhasedSqrtISwap(theta=0.01, phi=3.0)
    with pytest.warns(UserWarning, match="ideal"):
        assert applied(cirq.CZ, TRUTH) == cirq.CZ
    assert applied(cirq.CZ, near_cz) == applied(cirq.SQRT_ISWAP_INV, near_cz) == near_cz
    with pytest.warns(UserWarning, match="describes CZ"):
        assert applied(cirq.SQRT_ISWAP_INV, near_cz, native_gate=cirq.CZ) == cirq.SQRT_ISWAP_INV
    assert applied(cirq.SQRT_ISWAP, TRUTH).theta == -TRUTH.theta


def test_channels_are_virtual_and_get_no_further_noise():
    noise = cfr.DecoherenceNoiseModel(t1=micros(1), t_phi=micros(1))
    added = cirq.Circuit(cirq.X(A)).with_noise(noise)[1:]
    assert len(added) == 2
    assert all(map(noise.is_virtual_moment, added))
    assert added.with_noise(noise) == added


@pytest.mark.parametrize("name", ["weber", "rainbow"])
def test_published_data_are_loaded_whole(name):
    noise = cfr.ProcessorNoiseModel.from_processor(name)
    for angle, values in cirq_google.engine.load_sample_device_zphase(name)["sqrt_iswap"].items():
        assert {pair: getattr(noise.gate(*pair), angle) for pair in values} == values
    theirs = cirq_google.engine.load_device_noise_properties(name)
    for pair, gate in noise.gates.items():
        error = theirs.fsim_errors[cirq.OpIdentifier(cirq.ISwapPowGate, *pair)]
        assert (gate.theta - np.pi / 4, gate.phi) == pytest.approx((error.theta, error.phi))
    for qubit, t_phi in theirs.tphi_ns.items():
        assert noise.t_phi.get(qubit, micros(1e7)).total_nanos() == pytest.approx(t_phi)
        assert noise.t1[qubit].total_nanos() == pytest.approx(theirs.t1_ns[qubit])
        assert list(noise.readout_errors[qubit]) == theirs.readout_errors[qubit]


def test_a_coupler_without_z_phases_has_ideal_ones():
    gate = cfr.ProcessorNoiseModel.from_processor("weber").gate(
        cirq.GridQubit(6, 1), cirq.GridQubit(6, 2)
    )
    assert gate.zeta == gate.gamma == 0 != gate.phi


def test_random_gates_are_seeded_and_have_their_widths():
    pairs = [tuple(cirq.LineQubit.range(i, i + 2)) for i in range(1000)]
    noise = cfr.ProcessorNoiseModel().with_random_gates(pairs, chi=0.3, seed=1)
    assert noise == cfr.ProcessorNoiseModel().with_random_gates(pairs[::-1], chi=0.3, seed=1)
    spread = np.std([angles_of(gate) for gate in noise.gates.values()], axis=0)
    np.testing.assert_allclose(spread, [0.01, 0.1, 0.3, 0.1, 0.02], rtol=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"t1": 20}, "cirq.Duration"),
        ({"t_phi": micros(0)}, "longer than zero"),
        ({"t1": {0: micros(1)}}, "must be qubits"),
        ({"readout_errors": (0.1, 1.5)}, "probabilities"),
        ({"gates": {PAIR: cirq.CNOT}}, "number of excitations"),
        ({"gates": {(A, B): TRUTH, (B, A): TRUTH}}, "disagree"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cfr.ProcessorNoiseModel(**options)
