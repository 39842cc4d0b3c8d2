import copy
import pickle

import cirq
import duet
import numpy as np
import pytest
import sympy

import cirq_floquet_ring as cfr

pytestmark = pytest.mark.plugin
RING = cfr.RingDevice.on_sycamore(4)
A, B, C, _ = RING.qubits
T = sympy.Symbol("t")
GATE = cfr.PhasedSqrtISwap(zeta=0.1, chi=-0.2, gamma=0.3)
TIME = cirq.Duration(micros=1)
MODELS = [
    cfr.DecoherenceNoiseModel(t1=TIME, t_phi={A: TIME}),
    cfr.ProcessorNoiseModel(gates={(A, B): GATE}, t1=TIME, readout_errors=(0.1, 0.2)),
]
TRANSFORMERS = [
    (cfr.lower_to_native, {}),
    (cfr.compensate, {"calibration": {(A, B): GATE}}),
    (cfr.resynthesize, {"calibration": {(A, B): GATE}}),
]


def test_nothing_that_plugs_into_cirq_is_left_untested():
    bases = cirq.Gate, cirq.Device, cirq.NoiseModel, cirq.Sampler
    public = [getattr(cfr, name) for name in cfr.__all__]
    # QiskitSampler needs its extra, and has its tests in tests/execution.
    tested = {*map(type, [GATE, RING, *MODELS]), cfr.SubspaceSimulator, cfr.QiskitSampler}
    assert {c for c in public if isinstance(c, type) and issubclass(c, bases)} == tested
    transformers = {cfr.regroup_layers, *(f for f, _ in TRANSFORMERS)}
    assert {f for f in public if hasattr(f, "__wrapped__")} == transformers


@pytest.mark.filterwarnings("ignore:Skipped assert_qasm_is_consistent_with_unitary")
@pytest.mark.parametrize(
    "gate",
    [
        cfr.PhasedSqrtISwap(),
        GATE,
        cfr.PhasedSqrtISwap(theta=-2, phi=3),
        cfr.PhasedSqrtISwap(theta=T, chi=2 * T + sympy.pi / 3),
    ],
)
def test_gate(gate):
    setup = "import cirq, cirq_floquet_ring, sympy"
    cirq.testing.assert_implements_consistent_protocols(gate, setup_code=setup)
    assert cirq.parameter_names(gate) == ({"t"} if cirq.is_parameterized(gate) else set())
    assert pickle.loads(pickle.dumps(gate)) == copy.deepcopy(gate) == gate


def test_device():
    metadata = RING.metadata
    assert metadata.qubit_set == set(RING.qubits)
    assert set(map(frozenset, metadata.nx_graph.edges)) == set(map(frozenset, RING.links))
    assert metadata.gate_durations[cirq.GateFamily(cirq.SQRT_ISWAP_INV)] == cirq.Duration(nanos=32)
    routed = cirq.RouteCQC(metadata.nx_graph)(
        cirq.Circuit(cirq.CNOT(A, C), cirq.CNOT(A, B), cirq.CNOT(B, C))
    )
    compiled = cirq.optimize_for_target_gateset(
        routed, gateset=cirq.SqrtIswapTargetGateset(use_sqrt_iswap_inv=True)
    )
    RING.validate_circuit(compiled)
    assert metadata.gateset.validate(compiled)
    with pytest.raises(ValueError, match="No link"):
        RING.validate_moment(cirq.Moment(cirq.SQRT_ISWAP(A, C)))


@pytest.mark.parametrize("model", MODELS)
def test_noise_model(model):
    circuit = cirq.Circuit(cirq.H(A), cirq.SQRT_ISWAP_INV(A, B), cirq.measure(A, B))
    noisy = circuit.with_noise(model)
    assert noisy == cirq.Circuit(model.noisy_moment(moment, [A, B]) for moment in circuit)
    assert cirq.Circuit(model.noisy_operation(cirq.H(A))) == cirq.Circuit(cirq.H(A)).with_noise(
        model
    )
    channels = [op for op in noisy.all_operations() if cirq.VirtualTag() in op.tags]
    assert channels
    for channel in channels:
        cirq.testing.assert_consistent_channel(channel)
    result = cirq.DensityMatrixSimulator(noise=model, seed=0).run(circuit, repetitions=20_000)
    seen = np.bincount(result.data.iloc[:, 0], minlength=4) / 20_000
    np.testing.assert_allclose(
        seen, cfr.SubspaceSimulator(noise=model).probabilities(circuit), atol=0.015
    )


def test_sampler():
    circuit = cirq.FrozenCircuit(
        cirq.X(A) ** T, cirq.CNOT(A, B), cirq.measure(A, key="a"), cirq.measure(B, C, key="bc")
    )
    ours, theirs, sweep = cfr.SubspaceSimulator(), cirq.Simulator(), cirq.Points(T, [0, 1])
    assert ours.run_sweep(circuit, sweep, 3) == theirs.run_sweep(circuit, sweep, 3)
    assert ours.run_batch([circuit] * 2, [sweep, {T: 1}], [1, 2]) == theirs.run_batch(
        [circuit] * 2, [sweep, {T: 1}], [1, 2]
    )
    assert duet.run(ours.run_async, circuit, {T: 1}, 2) == theirs.run(circuit, {T: 1}, 2)
    assert ours.sample(circuit, params=sweep).equals(theirs.sample(circuit, params=sweep))
    assert ours.sample_expectation_values(circuit[:1], cirq.Z(A), num_samples=5, params=sweep) == [
        [1],
        [-1],
    ]
    assert ours.run(circuit, {T: 1}, 0).records["bc"].shape == (0, 1, 2)
    first, second = (
        cfr.SubspaceSimulator(seed=np.random.RandomState(1)).run(circuit, {T: 0.5}, 99)
        for _ in range(2)
    )
    assert first == second
    cirq.testing.assert_json_roundtrip_works(first)


def test_regrouping_is_a_transformer(capsys):
    a, b, c, d = cirq.LineQubit.range(4)
    block = cirq.CircuitOperation(cirq.FrozenCircuit(cirq.X(a), cirq.Y(a))).with_tags("keep")
    circuit = cirq.FrozenCircuit(block, cirq.CZ(a, b), cirq.CZ(c, d), tags=["mine"])
    context = cirq.TransformerContext(logger=cirq.TransformerLogger(), tags_to_ignore=("keep",))
    expected = cirq.Circuit.from_moments(block, [cirq.CZ(a, b), cirq.CZ(c, d)], tags=["mine"])
    assert cfr.regroup_layers(circuit, context=context) == expected
    context.logger.show()
    assert "regroup_layers" in capsys.readouterr().out


@pytest.mark.parametrize(("transformer", "options"), TRANSFORMERS)
def test_transformer(transformer, options, capsys):
    op = cirq.FSimGate(np.pi / 4, 0)(A, B)
    circuit = cirq.Circuit(
        op, cirq.CircuitOperation(cirq.FrozenCircuit(op)), op.with_tags("keep"), tags=["mine"]
    )
    before, logger = circuit.copy(), cirq.TransformerLogger()
    context = cirq.TransformerContext(logger=logger, tags_to_ignore=("keep",), deep=True)
    result = transformer(circuit, context=context, **options)
    assert circuit == before != result == transformer(circuit.freeze(), context=context, **options)
    assert (result[-1], result.tags) == (circuit[-1], ("mine",))
    assert circuit[1] not in result
    logger.show()
    assert transformer.__name__ in capsys.readouterr().out
