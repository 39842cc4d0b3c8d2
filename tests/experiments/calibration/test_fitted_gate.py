"""fit_gate on circuits of other designs, with counts from the oracle and from Cirq's simulator."""

import itertools

import cirq
import numpy as np
import pytest
from helpers import PAIR, A, B, angles_of, gate_from
from oracle import REALISTIC, Chip

import cirq_floquet_ring as cfr
from cirq_floquet_ring.gates.moments import pulse

GATE = cirq.SQRT_ISWAP_INV
TRUTH = 0.8, 0.1, -0.2, 0.25, 0.13
CZ_TRUTH = 0.0, -0.1, 0.0, 0.15, np.pi - 0.09
X, Y, IDLE = pulse(0.5, 0), pulse(0.5, 0.5), pulse(0, 0)
MEASURE = cirq.measure(A, B, key="m")


def circuit(*layers):
    return cirq.Circuit.from_moments(*layers, MEASURE)


def sampled(circuits, truth=TRUTH, shots=2000, seed=0, **hardware):
    chip = Chip({PAIR: truth}, seed=seed, **hardware)
    sizes = np.broadcast_to(shots, len(circuits)).tolist()
    return [chip.run(c, repetitions=n).histogram(key="m") for c, n in zip(circuits, sizes)]


def scores(result, truth=TRUTH):
    misses = np.angle(np.exp(1j * (angles_of(result.gate(A, B)) - truth)))
    return np.abs(misses) / result.stderr(A, B)


def tomography():
    """Germs of gates and pulses, between fiducials."""
    fiducials = [[X(A), Y(B)], [Y(A), IDLE(B)], [IDLE(A), X(B)]]
    germs = [[GATE(A, B)], [GATE(A, B), X(A)], [GATE(A, B), Y(B), GATE(A, B), X(A)]]
    return [
        circuit(first, *germ * repeats, last)
        for repeats, germ in itertools.product((1, 2, 4, 8), germs)
        for first, last in itertools.product(fiducials, repeat=2)
    ]


def phase_estimation(depths=(1, 2, 4, 8, 16, 32)):
    """A Ramsey experiment on one qubit, for a state of the other; one depth after another."""
    return [
        circuit(first(probe), *[X(other)] * flips, *[cirq.CZ(A, B)] * depth, *[Y(probe)] * 3)
        for probe, other, flips in ((B, A, 0), (B, A, 2), (A, B, 2))
        for depth in depths
        for first in (X, Y)
    ]


@pytest.fixture(scope="module")
def estimated():
    circuits = phase_estimation()
    counts = sampled(circuits, CZ_TRUTH, 950, t1=3, over_rotation=(0.03, -0.02))
    return circuits, counts, cfr.fit_gate(circuits, counts, gate=cirq.CZ)


def test_gate_set_tomography_with_unequal_shots_gives_all_five_angles():
    circuits = tomography()
    shots = np.random.default_rng(0).integers(0, 3000, len(circuits)) + 1
    result = cfr.fit_gate(circuits, sampled(circuits, shots=shots, depolarizing=0.01), gate=GATE)
    assert result.is_reliable(A, B)
    assert max(result.stderr(A, B)) < 5e-3
    assert scores(result).max() < 4
    assert result.goodness_of_fit(A, B).p_value > 1e-4


def test_phase_estimation_measures_three_angles_and_says_so(estimated):
    *_, result = estimated
    assert result.is_reliable(A, B)
    assert result.undetermined(A, B) == ("chi",)
    assert max(np.take(result.stderr(A, B), [1, 3, 4])) < 3e-3
    assert scores(result, CZ_TRUTH).max() < 4


def test_our_own_circuits_give_what_their_experiment_does():
    experiment = cfr.FloquetCalibration([PAIR], echo=True, depths=[1, 2, 6, 20])
    chip, circuits, counts, results = Chip({PAIR: TRUTH}), [], [], []
    for job in experiment.jobs():
        results.append(chip.run_sweep(job.circuit, job.sweep, job.repetitions))
        circuits += [cirq.resolve_parameters(job.circuit, point) for point in job.sweep]
        counts += [result.histogram(key="m") for result in results[-1]]
    own, fitted = experiment.analyze(results), cfr.fit_gate(circuits, counts, gate=GATE)
    assert scores(fitted, angles_of(own.gate(A, B))).max() < 0.3
    np.testing.assert_allclose(fitted.stderr(A, B), own.stderr(A, B), rtol=0.1)


def test_blocks_waits_and_any_one_qubit_gate_on_cirqs_simulator():
    actual, circuits, counts = gate_from(TRUTH), [], []
    for depth, probe, start, last in itertools.product(
        (1, 2, 5, 14, 40, 120), (0.25, -0.25), (cirq.I, cirq.X), (cirq.H, cirq.X**0.5)
    ):
        tail = [cirq.Z(A) ** probe, cirq.Z(B) ** -probe], cirq.wait(A, B, nanos=20)
        cycles = (cirq.FrozenCircuit.from_moments(gate(A, B), *tail) for gate in (GATE, actual))
        sent, played = (
            circuit([cirq.H(A), start(B)], cirq.CircuitOperation(c, depth), last.on_each(PAIR))
            for c in cycles
        )
        circuits.append(sent)
        chances = np.abs(cirq.unitary(played[:-1])[:, 0]) ** 2
        counts.append(dict(enumerate(np.random.default_rng(len(counts)).multinomial(999, chances))))
    result = cfr.fit_gate(circuits, counts, gate=GATE)
    assert result.is_reliable(A, B)
    assert scores(result).max() < 4
    # Every cycle has the same wait, so its phases cannot be told from the gate's.
    assert result.stderr(A, B).theta < 1e-3 < result.stderr(A, B).gamma


@pytest.mark.parametrize(
    ("layers", "hidden"),
    [(([pulse(1)(A)], []), ("zeta", "chi", "gamma", "phi")), (([Y(A)], [Y(A)]), ("chi", "phi"))],
    ids=["populations", "one excitation"],
)
def test_angles_that_the_circuits_hide_are_undetermined(layers, hidden):
    first, last = layers
    ends = [last, [X(A)]] if last else [[IDLE(A)]]
    circuits = [
        circuit(first, *[GATE(A, B)] * depth, end) for depth in (1, 2, 3, 5, 8, 13) for end in ends
    ]
    result = cfr.fit_gate(circuits, sampled(circuits, shots=20_000), gate=GATE)
    assert result.is_reliable(A, B)
    assert result.undetermined(A, B) == hidden
    assert f"leave {', '.join(hidden)} undetermined" in result.diagnostics.notes[-1]
    assert scores(result).max() < 4


def test_outcomes_follow_the_order_of_measurement_in_any_form(estimated):
    circuits, counts, result = estimated
    backwards = [c[:-1] + cirq.measure(B, A, key="m", invert_mask=(True,)) for c in circuits]
    words = [{f"{1 - k % 2}{k // 2}": float(n) for k, n in own.items()} for own in counts]
    assert cfr.fit_gate([*backwards, circuits[0]], [*words, {}], gate=cirq.CZ) == result


def test_leaked_shots_are_left_out_and_a_readout_outage_is_refused(estimated):
    circuits, counts, result = estimated
    some = cfr.fit_gate(
        circuits, [own | {"20": 9, "12": 3} for own in map(dict, counts)], gate=cirq.CZ
    )
    assert some.gate(A, B) == result.gate(A, B)
    assert "leaked in 1.25%" in some.diagnostics.notes[-1]
    outage = cfr.fit_gate(circuits, [own | {"02": 200} for own in map(dict, counts)], gate=cirq.CZ)
    assert "readout has failed" in outage.problem(A, B)


def test_a_few_spoiled_circuits_widen_the_errors_and_are_not_called_drift(estimated):
    circuits, counts, clean = estimated
    spoiled = [
        {0: 300, 1: 250, 2: 200, 3: 200} if i in (2, 20) else n for i, n in enumerate(counts)
    ]
    result = cfr.fit_gate(circuits, spoiled, gate=cirq.CZ)
    assert result.is_reliable(A, B)
    assert "does not fit" in str(result.diagnostics)
    assert "drift" not in str(result)
    assert result.stderr(A, B).zeta > 2 * clean.stderr(A, B).zeta
    assert scores(result, CZ_TRUTH).max() < 3


def test_circuits_that_are_all_deep_are_refused():
    circuits = phase_estimation([16, 32])
    result = cfr.fit_gate(circuits, sampled(circuits, CZ_TRUTH, **REALISTIC), gate=cirq.CZ)
    assert "alias" in result.problem(A, B)


def test_the_result_is_a_calibration_like_any_other(estimated, tmp_path):
    *_, result = estimated
    cfr.save(result, tmp_path / "fit.json")
    loaded = cfr.load(tmp_path / "fit.json")
    assert loaded == result == loaded.reanalyze()
    assert cfr.merge_calibrations(loaded).gate(B, A) == result.gate(B, A)
    assert "36 circuits" in str(result)
    corrected = cfr.compensate(cirq.Circuit(cirq.CZ(A, B)), calibration=result)
    chip = cfr.ProcessorNoiseModel(gates={PAIR: gate_from(CZ_TRUTH)}, native_gate=cirq.CZ)
    wanted = cirq.unitary(cirq.FSimGate(0, CZ_TRUTH[4]))
    np.testing.assert_allclose(corrected.with_noise(chip).unitary(), wanted, atol=0.02)


GOOD = circuit(X(A), GATE(A, B))


@pytest.mark.parametrize(
    ("circuits", "counts", "message"),
    [
        (GOOD, {0: 1}, "list of circuits"),
        ([GOOD], [], "1 circuits, but counts for 0"),
        ([], [], "one pair"),
        (["X"], [{0: 1}], "must be a cirq.Circuit"),
        ([GOOD + cirq.X(cirq.LineQubit(9))], [{0: 1}], "one pair"),
        ([GOOD, circuit(cirq.CZ(A, B))], [{0: 1}] * 2, "circuit 1: it holds CZ"),
        ([circuit(cirq.CNOT(A, B))], [{0: 1}], "holds CNOT"),
        ([circuit(X(A))], [{0: 1}], "holds the gate"),
        ([GOOD], [{}], "has shots"),
        ([GOOD + cirq.X(A)], [{0: 1}], "follows a measurement"),
        ([GOOD[:-1] + cirq.measure(A)], [{0: 1}], "only one qubit"),
        ([circuit(GATE(A, B), cirq.bit_flip(0.1)(A))], [{0: 1}], "no gate, pulse"),
        ([circuit(GATE(A, B), cirq.reset(A))], [{0: 1}], "after other operations"),
        ([cfr.FloquetCalibration([PAIR]).jobs()[0].circuit], [{0: 1}], "symbols"),
        ([GOOD], [{4: 1}], "outcome 4"),
        ([GOOD], [{"0 1": 1}], "outcome '0 1'"),
        ([GOOD], [{0: 0.5}], "shots of outcome 0"),
        ([GOOD], [{0: -1}], "shots of outcome 0"),
        ([GOOD], [[1, 2, 3, 4]], "map each outcome"),
    ],
)
def test_bad_input_names_its_cause(circuits, counts, message):
    with pytest.raises((TypeError, ValueError), match=message):
        cfr.fit_gate(circuits, counts, gate=GATE)


def ramsey(gate, depths, spectators=(IDLE,)):
    return [
        circuit([Y(A), other(B)], *[gate(A, B)] * depth, last(A))
        for depth, other, last in itertools.product(depths, spectators, (X, Y))
    ]


@pytest.mark.parametrize("seed", range(4))
def test_a_mirror_image_of_theta_is_not_reported_as_measured(seed):
    truth = np.pi / 4 + 0.02, 0.08, 0, 0, 0
    circuits = [circuit(pulse(1)(A), *[GATE(A, B)] * depth) for depth in range(2, 30, 2)]
    result = cfr.fit_gate(circuits, sampled(circuits, truth, seed=seed), gate=GATE)
    assert scores(result, truth).max() < 4
    assert "multiple of 2 gates" in str(result.diagnostics)


@pytest.mark.parametrize("shots", [1000, 100_000])
def test_the_conditional_phase_experiment_gives_phi_alone(shots):
    circuits = ramsey(cirq.CZ, (1, 2, 4, 8, 16), (IDLE, pulse(1)))
    result = cfr.fit_gate(circuits, sampled(circuits, CZ_TRUTH, shots), gate=cirq.CZ)
    assert result.is_reliable(A, B)
    assert {"zeta", "gamma"} <= set(result.undetermined(A, B))
    assert result.stderr(A, B).phi < 0.01
    assert scores(result, CZ_TRUTH).max() < 4


def test_a_partial_fit_warns_in_compensate_and_keeps_older_angles_in_a_merge():
    circuits = [circuit(pulse(1)(A), *[GATE(A, B)] * depth) for depth in (1, 2, 3, 5, 8)]
    partial = cfr.fit_gate(circuits, sampled(circuits), gate=GATE)
    with pytest.warns(UserWarning, match="zeta, chi, gamma, which the fit left undetermined"):
        cfr.compensate(circuits[0], calibration=partial)
    older = cfr.FloquetCalibration([PAIR], depths=[1, 2, 5]).run(Chip({PAIR: TRUTH}))
    merged = cfr.merge_calibrations(older, partial)
    assert merged.gate(A, B).theta == partial.gate(A, B).theta
    assert merged.gate(A, B).gamma == older.gate(A, B).gamma
    assert not merged.undetermined(A, B)


def test_one_circuit_or_one_whose_shots_all_leaked_is_no_crash(estimated):
    circuits, counts, _ = estimated
    assert "phi" in cfr.fit_gate(circuits[:1], counts[:1], gate=cirq.CZ).undetermined(A, B)
    assert cfr.fit_gate(circuits, [*counts[:-1], {"22": 9}], gate=cirq.CZ).is_reliable(A, B)
