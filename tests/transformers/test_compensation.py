import itertools
import types

import cirq
import cirq_google
import numpy as np
import pytest
import sympy
from helpers import PAIR, A, B, angles_of, density_matrix, random_gate

import cirq_floquet_ring as cfr
from cirq_floquet_ring.gates import requested_gate
from cirq_floquet_ring.gates.known_gate import KnownGate
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.table import GateTable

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
    domain = dict.fromkeys(spellings, 2)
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
    with pytest.warns(UserWarning, match=r"^Left uncompensated: CZ on q\(1\)-q\(2\) [^;]*$"):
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
    with pytest.warns(UserWarning, match="CZ on"):
        compensated = cfr.compensate(cirq.Circuit(blocks), calibration=phase_errors())
    assert cfr.GateDurations().of(compensated) == cirq.Duration(nanos=20 * 32)
    assert compensated[0].operations[0].circuit.tags == ("mine",)
    assert_cancels(cirq.Circuit(blocks), {LINKS[0]: phase_errors()[LINKS[0]]}, compensated)


def measured(op, actual, **details):
    """A calibration that has measured `actual` for the operation's gate, on its sorted pair."""
    entry = KnownGate(tuple(sorted(op.qubits)), requested_gate.identify(op), actual, **details)
    return types.SimpleNamespace(measured_gates=lambda: GateTable([entry]))


def played(circuit, actual):
    """The unitary, with every two-qubit gate replaced by `actual` on the sorted pair."""
    ops = circuit.all_operations()
    return cirq.Circuit(actual(*PAIR) if len(op.qubits) == 2 else op for op in ops).unitary()


def infidelity(first, second):
    return 1 - (4 + abs(np.trace(first.conj().T @ second)) ** 2) / 20


VIA_MODEL = cirq_google.FSimViaModelTag()
ASYMMETRIC = cirq.PhasedISwapPowGate(phase_exponent=0.2, exponent=0.3)


@pytest.mark.parametrize(
    "op",
    [
        cirq_google.WILLOW(B, A),
        cirq.ISWAP(A, B) ** 1.3,
        cirq.CZ(A, B) ** -0.3,
        cirq.ZZ(A, B) ** 0.2,
        cirq.FSimGate(0.3, 2)(A, B).with_tags(VIA_MODEL),
        ASYMMETRIC(A, B),
        ASYMMETRIC(B, A),
    ],
)
def test_any_conserving_gate_is_compensated_and_still_sent(op):
    z = [cirq.Z(A) ** 0.1, cirq.Z(B) ** -0.2], [cirq.Z(A) ** 0.03, cirq.Z(B) ** 0.07]
    matrix = cirq.Circuit(z[0], op, z[1]).unitary()
    actual = cfr.PhasedSqrtISwap.from_phased_fsim(cirq.PhasedFSimGate.from_matrix(matrix))
    compensated = cfr.compensate(cirq.Circuit(op), calibration=measured(op, actual))
    assert infidelity(played(compensated, actual), cirq.Circuit(op).unitary()) < 1e-14
    assert op in compensated.all_operations()


@pytest.mark.parametrize(
    "gate", [cirq.FSimGate(0.7854, 0), cirq.givens(np.pi / 4), cirq.PhasedFSimGate(np.pi / 4, 0.3)]
)
def test_what_z_gates_make_of_a_calibrated_gate_is_compensated(gate):
    actual = cfr.PhasedSqrtISwap(zeta=0.5, chi=0.2, gamma=-0.1)
    circuit, calibration = cirq.Circuit(gate(B, A)), measured(cirq.SQRT_ISWAP_INV(A, B), actual)
    compensated = cfr.compensate(circuit, calibration=calibration)
    assert infidelity(played(compensated, actual), circuit.unitary()) < 1e-11
    assert len(cfr.residual_errors(circuit, calibration=calibration)) == 1


@pytest.mark.parametrize(
    ("op", "reason"),
    [
        (cirq.FSimGate(np.pi / 4, np.pi / 24)(A, B), "the calibration there is of ISWAP"),
        (cirq.FSimGate(np.pi / 4, 0)(A, B).with_tags(VIA_MODEL), "FSimViaModelTag"),
        (cirq_google.WILLOW(A, B), "WILLOW"),
        (cirq.FSimGate(0.7854, 0)(*Q[:2]), "is missing"),
        (cirq.CNOT(A, B), "does not conserve"),
        (cirq.ISWAP(A, B) ** T, "holds symbols"),
        (cirq.CCZ(*Q[:3]), "two qubits"),
    ],
)
def test_what_is_left_is_named_once(op, reason):
    calibration = measured(cirq.SQRT_ISWAP_INV(A, B), cfr.PhasedSqrtISwap(zeta=0.5))
    circuit = cirq.Circuit([op] * 3)
    with pytest.warns(UserWarning) as caught:
        assert cfr.compensate(circuit, calibration=calibration) == circuit
        assert cfr.residual_errors(circuit, calibration=calibration).empty
    assert [str(warning.message).count(reason) for warning in caught] == [1, 1]
    assert {warning.filename for warning in caught} == {__file__}


def test_a_swap_that_slips_is_left_alone():
    op, circuit = cirq.CZ(A, B), cirq.Circuit(cirq.CZ(A, B))
    angles = {"theta": 0.02, "zeta": 0.03, "gamma": -0.05, "phi": 3.1}
    slipping = measured(op, cfr.PhasedSqrtISwap(chi=0.4, **angles), swap_may_move=True)
    without_chi = measured(op, cfr.PhasedSqrtISwap(**angles))
    assert cfr.compensate(circuit, calibration=slipping) == cfr.compensate(
        circuit, calibration=without_chi
    )


def test_splitting_phi_cuts_its_infidelity_threefold():
    actual = cfr.PhasedSqrtISwap(zeta=0.1, chi=0.2, gamma=0.3, phi=0.1)
    circuit = cirq.Circuit(cirq.SQRT_ISWAP_INV(B, A))
    for split_phi, expected in [(False, 3 * 0.1**2 / 20), (True, 0.1**2 / 20)]:
        compensated = cfr.compensate(circuit, calibration={PAIR: actual}, split_phi=split_phi)
        found = infidelity(played(compensated, actual), circuit.unitary())
        assert found == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize("as_block", [False, True])
def test_controlled_gates_are_corrected_only_when_they_run(flag, as_block):
    gates = [cirq.SQRT_ISWAP_INV(A, B)] * 2
    gates = [cirq.CircuitOperation(cirq.FrozenCircuit(gates))] if as_block else gates
    start = [cirq.X(Q[0]) ** flag, cirq.H(A), cirq.measure(Q[0], key="k")]
    circuit = cirq.Circuit(start, [op.with_classical_controls("k") for op in gates])
    table = {PAIR: cfr.PhasedSqrtISwap(zeta=0.5, gamma=0.2)}
    compensated = cfr.compensate(circuit, calibration=table)
    actual = density_matrix(compensated.with_noise(cfr.ProcessorNoiseModel(gates=table)))
    np.testing.assert_allclose(actual, density_matrix(circuit), atol=1e-12)


def test_a_gate_controlled_from_its_own_moment_is_named():
    op = cirq.SQRT_ISWAP_INV(*Q[:2]).with_classical_controls("k")
    circuit = cirq.Circuit.from_moments([cirq.measure(Q[3], key="k"), op])
    with pytest.warns(UserWarning, match="in its own moment"):
        assert cfr.compensate(circuit, calibration=phase_errors()) == circuit


@pytest.mark.parametrize("count", [-3, 0, 2])
def test_symbolic_repetitions_are_right_for_either_sign_and_reach_engine(count):
    body = cirq.FrozenCircuit(cirq.SQRT_ISWAP_INV(A, B), cirq.X(A) ** 0.3)
    circuit = cirq.Circuit(cirq.CircuitOperation(body, repetitions=sympy.Symbol("n")))
    table = {PAIR: cfr.PhasedSqrtISwap(zeta=0.5, chi=0.1, gamma=0.2)}
    stored = cirq.to_json(cfr.compensate(circuit, calibration=table))
    resolved = cirq.resolve_parameters(cirq.read_json(json_text=stored), {"n": count})
    wire = cirq_google.CIRCUIT_SERIALIZER
    noisy = wire.deserialize(wire.serialize(resolved)).with_noise(
        cfr.ProcessorNoiseModel(gates=table)
    )
    expected = np.linalg.matrix_power(body.unitary(), count)
    assert infidelity(noisy.unitary(qubits_that_should_be_present=PAIR), expected) < 1e-10


def test_nested_blocks_of_unknown_direction_do_not_multiply_without_bound():
    op = cirq.SQRT_ISWAP_INV(*Q[:2])
    for _ in range(8):
        op = cirq.CircuitOperation(cirq.FrozenCircuit(op), repetitions=sympy.Symbol("n"))
    with pytest.warns(UserWarning, match="nested too deeply, which matters only if"):
        cfr.compensate(cirq.Circuit(op), calibration=phase_errors())


def test_a_tagged_gate_that_cirq_scopes_apart_from_its_corrections_is_named():
    op = cirq.SQRT_ISWAP_INV(*Q[:2]).with_classical_controls("k").with_tags("mine")
    body = cirq.FrozenCircuit(cirq.measure(Q[3], key="k"), op)
    circuit = cirq.Circuit(cirq.CircuitOperation(body, repetitions=2, use_repetition_ids=True))
    with pytest.warns(UserWarning, match="no repetition id"):
        assert cfr.compensate(circuit, calibration=phase_errors()) == circuit


def test_a_very_long_block_is_not_unrolled():
    block = cirq.CircuitOperation(cirq.FrozenCircuit(cirq.SQRT_ISWAP(*Q[:2])), repetitions=10**9)
    (op,) = cfr.compensate(cirq.Circuit(block), calibration=phase_errors()).all_operations()
    assert (op.repetitions, len(op.circuit)) == (10**9, 3)


@pytest.mark.parametrize(
    "tool",
    [
        lambda circuit: cfr.compensate(circuit, calibration=phase_errors()),
        lambda circuit: cfr.residual_errors(circuit, calibration=phase_errors()),
        lambda circuit: cfr.resynthesize(circuit, calibration=phase_errors()),
        lambda circuit: cfr.DecoherenceNoiseModel().noisy_moments(circuit, Q),
        cfr.lower_to_native,
        cfr.FloquetCalibration.for_circuit,
        cfr.GateDurations().of,
    ],
)
def test_deep_nesting_gets_an_answer_or_a_clear_refusal(tool):
    def nested(depth):
        op = cirq.SQRT_ISWAP_INV(*Q[:2])
        for _ in range(depth):
            op = cirq.CircuitOperation(cirq.FrozenCircuit(op))
        return cirq.Circuit(op)

    tool(nested(130))
    with pytest.raises(ValueError, match="nested too deeply"):
        tool(nested(1000))
