import itertools

import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from helpers import PAIR, A, B, angles_of, random_gate

import cirq_floquet_ring as cfr
from cirq_floquet_ring.gates.native import Native

Q = cirq.LineQubit.range(4)
LINKS = list(itertools.pairwise(Q))
T = sympy.Symbol("t")


def phase_errors(native=Native.SQRT_ISWAP_INV, seed=0):
    rng = np.random.default_rng(seed)
    return {
        link: random_gate(rng, angles_of(native.ideal), (0, 0.3, 0.3, 0.3, 0)) for link in LINKS
    }


def assert_cancels(circuit, gates, compensated):
    on_hardware = compensated.with_noise(cfr.ProcessorNoiseModel(gates=gates))
    actual, ideal = (
        cirq.resolve_parameters(c, {T: 0.37}).unitary() for c in (on_hardware, circuit)
    )
    cirq.testing.assert_allclose_up_to_global_phase(actual, ideal, atol=1e-10)


@pytest.mark.parametrize("native", Native)
@pytest.mark.parametrize("seed", range(4))
def test_random_circuits_come_out_ideal_in_no_more_time(native, seed):
    spellings = native.gate, native.ideal, cirq.FSimGate(native.ideal.theta, native.ideal.phi)
    domain = dict.fromkeys([*spellings, cirq.CNOT], 2)
    domain |= dict.fromkeys([cirq.H, cirq.T, cirq.rz(0.3), cirq.Z**T, cirq.X**T], 1)
    circuit = cirq.testing.random_circuit(Q, 14, 0.7, domain, random_state=seed)
    gates = phase_errors(native, seed) | {
        (Q[i], Q[j]): phase_errors(native, i + j)[LINKS[0]] for i, j in [(0, 2), (3, 0), (1, 3)]
    }
    compensated = cfr.compensate(circuit, calibration=gates)
    assert_cancels(circuit, gates, compensated)
    assert cfr.GateDurations().of(compensated) == cfr.GateDurations().of(circuit)

    def timed(moments):
        return [
            m for m in moments if not m or not all(isinstance(op.gate, cirq.ZPowGate) for op in m)
        ]

    assert timed(compensated) == timed(circuit)


def test_z_layers_merge_but_tagged_ones_stay():
    gate, physical = (
        cirq.Moment(cirq.SQRT_ISWAP_INV(*Q[:2])),
        cirq.Z(Q[0]).with_tags(cirq_google.PhysicalZTag()),
    )
    circuit = cirq.Circuit(gate, gate, cirq.Moment(cirq.Z(Q[1]) ** T), gate, cirq.Moment(physical))
    compensated = cfr.compensate(circuit, calibration=phase_errors())
    assert [moment == gate for moment in compensated] == [False, True] * 3 + [False, False]
    assert compensated[-1] == circuit[-1]
    assert_cancels(circuit, phase_errors(), compensated)


@pytest.mark.parametrize("repetitions", [3, -2])
def test_blocks_are_corrected_for_the_qubits_they_really_use(repetitions):
    body = cirq.FrozenCircuit(cirq.SQRT_ISWAP_INV(*Q[:2]), cirq.X(Q[0]) ** T)
    block = cirq.CircuitOperation(
        body, repetitions=repetitions, qubit_map={Q[0]: Q[2]}, param_resolver={T: 0.2}
    )
    circuit = cirq.Circuit(
        cirq.CircuitOperation(cirq.FrozenCircuit(block.with_tags("kept"))), cirq.SQRT_ISWAP(*Q[:2])
    )
    compensated = cfr.compensate(circuit, calibration=phase_errors())
    assert_cancels(circuit, phase_errors(), compensated)
    assert compensated[0].operations[0].circuit[0].operations[0].tags == ("kept",)


def test_ignored_tags_and_uncalibrated_kinds_are_left_alone():
    circuit = cirq.Circuit(cirq.SQRT_ISWAP_INV(*Q[:2]).with_tags("skip"), cirq.CZ(*Q[1:3]))
    context = cirq.TransformerContext(tags_to_ignore=("skip",))
    assert cfr.compensate(circuit, calibration=phase_errors(), context=context) == circuit


def test_a_missing_pair_is_never_passed_over_silently():
    circuit = cirq.Circuit(cirq.SQRT_ISWAP_INV(A, B))
    for calibration in (phase_errors(), {}):
        with pytest.raises(ValueError, match=r"q\(4, 4\)-q\(4, 5\) is missing"):
            cfr.compensate(circuit, calibration=calibration)
    with pytest.warns(UserWarning, match="Left uncompensated"):
        assert (
            cfr.compensate(circuit, calibration=phase_errors(), on_uncalibrated="warn") == circuit
        )


def test_theta_and_phi_are_reported():
    noise = cfr.ProcessorNoiseModel(
        gates={PAIR: cfr.PhasedSqrtISwap(theta=np.pi / 4 + 0.02, phi=0.13)}
    )
    circuit, logger = cirq.Circuit([cirq.SQRT_ISWAP_INV(B, A)] * 2), cirq.TransformerLogger()
    (row,) = cfr.residual_errors(circuit, calibration=noise).itertuples()
    assert (row.theta_error, row.phi_error) == pytest.approx((0.02, 0.13))
    messages = []
    logger.log = messages.append
    cfr.compensate(circuit, calibration=noise, context=cirq.TransformerContext(logger=logger))
    assert "+0.02000 in theta, +0.13000 in phi" in messages[0]


def test_an_experiment_is_not_a_calibration():
    with pytest.raises(TypeError, match="result of running"):
        cfr.compensate(cirq.Circuit(), calibration=cfr.FloquetCalibration([PAIR]))


def test_blocks_side_by_side_stay_in_step():
    blocks = [
        cirq.CircuitOperation(cirq.FrozenCircuit(gate, tags=["mine"]), repetitions=20)
        for gate in (cirq.SQRT_ISWAP_INV(*Q[:2]), cirq.CZ(*Q[2:]))
    ]
    compensated = cfr.compensate(cirq.Circuit(blocks), calibration=phase_errors())
    assert cfr.GateDurations().of(compensated) == cirq.Duration(nanos=20 * 32)
    assert compensated[0].operations[0].circuit.tags == ("mine",)
    assert_cancels(cirq.Circuit(blocks), phase_errors(), compensated)


def test_classically_controlled_gates_are_not_passed_over_silently():
    circuit = cirq.Circuit(cfr.PhasedSqrtISwap()(*Q[:2]).with_classical_controls("k"))
    with pytest.raises(ValueError, match="classically controlled"):
        cfr.compensate(circuit, calibration=phase_errors())
    with pytest.raises(ValueError, match="classically controlled"):
        cfr.lower_to_native(circuit)
