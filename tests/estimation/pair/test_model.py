"""The likelihood's model of any circuits, against brute force on the circuits that are sent."""

import cirq
import cirq_google
import numpy as np
import pytest
from helpers import PAIR, A, B
from oracle import Chip

import cirq_floquet_ring as cfr
from cirq_floquet_ring.estimation.pair.circuits import PairCircuit, PairRun, Repeat, Step, StepKind
from cirq_floquet_ring.estimation.pair.model import channels
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import model_of
from cirq_floquet_ring.experiments.calibration.reading import CircuitReader
from cirq_floquet_ring.gates import moments, requested_gate

DEPTHS = [1, 2, 7, 30]
TOOLS = {
    "z_gain": (0.02, -0.01),
    "idle_khz": (200, -100),
    "pair_zz_khz": 50,
    "crosstalk": (0.01 + 0.005j, -0.02j),
    "skew": (0.01, -0.02),
}
TAIL = {"tail": (0.02, -0.01), "tail_nanos": 200}
CASES = [
    (cirq.SQRT_ISWAP_INV, "plain", TAIL),
    (cirq.SQRT_ISWAP, "echo", {}),
    (cirq_google.SYC, "plain", {}),
    (cirq.PhasedFSimGate(0.5, 0.3, -1, 0.2, 2), "full", TOOLS),
    (cirq.CZ, "plain", {"slip": 0.7}),
    (cirq.CZ, "plain", {"virtual_z": True}),
    (cirq.CZ**0.5, "echo", {"slip": -0.3, "virtual_z": True}),
]


def chip_and_values(model, hardware, errors=(0.05, 0.2, -0.1, 0.3, 0.15)):
    """The oracle, and the parameters that describe it."""
    angles, noise = model.chart.ideal + errors, {"t1": 3, "t_phi": 5, "t2_star": 2}
    chip = Chip({PAIR: angles}, depolarizing=0.01, over_rotation=(0.02, -0.01), **noise | hardware)
    values, (a, b) = np.zeros(len(p.NAMES)), chip.tail
    values[p.GATE] = model.chart.coordinates(angles + np.array([0, b - a, 0, a + b, 0]) / 2)
    values[p.DECAY], values[p.DEPHASING] = 0.032 / 3, 0.032 / 5
    values[p.VARIANCE] = 2 * (0.032 / chip.t2_star) ** 2
    values[p.DEPOLARIZING] = -np.log1p(-0.16 / 15)
    # The model counts decay during the last pulse as readout error.
    values[p.FALSE_ONE], values[p.FALSE_ZERO] = 0.01, 0.99 - 0.94 * np.exp(-0.025 / 3)
    values[p.OVER_ROTATION], values[p.SKEW] = chip.over_rotation, chip.skew
    values[p.PULSE_DURATION], values[p.WAIT_DURATION] = 25 / 32, 1
    values[p.SLIP], values[p.VIRTUAL_Z], values[p.Z_GAIN] = chip.slip, chip.virtual_z, chip.z_gain
    detunings, zz = (2e-6 * np.pi * np.array(x) for x in (chip.idle_khz, chip.pair_zz_khz))
    values[p.IDLE_DETUNING], values[[p.IDLE_ZZ, p.PULSE_ZZ]] = 32 * detunings, (32 * zz, 25 * zz)
    values[p.TILT] = values[p.SPECTATOR] = -25 * detunings
    values[p.FRAME] = -25 * detunings * 4 / np.pi
    values[p.CROSSTALK] = [*np.real(chip.crosstalk), *np.imag(chip.crosstalk)]
    values[p.TAIL], values[p.LOG_TAIL_GATES] = np.negative(chip.tail), np.log(chip.tail_nanos / 32)
    return chip, values


def designed(gate, protocol):
    experiment = cfr.FloquetCalibration([PAIR], gate=gate, protocol=protocol, depths=DEPTHS)
    (run,) = experiment._runs()
    return experiment, run, model_of(run)


def assert_jacobian_is_right(model, values, seed):
    """Along random directions, each of which tries every derivative at once."""
    varied = [i for i in range(len(values)) if i not in (p.VIRTUAL_Z, p.ECHO_VARIANCE)]
    rows = len(model.row_depths)
    jet = model.jet(values, rows, varied)
    for direction in np.random.default_rng(seed).normal(size=(2, len(varied))):
        step = np.zeros(len(values))
        step[varied] = 1e-7 * direction
        change = model.jet(values + step, rows, []) - model.jet(values - step, rows, [])
        np.testing.assert_allclose(np.tensordot(direction, jet[1:], 1), change[0] / 2e-7, atol=2e-4)


@pytest.mark.parametrize(("gate", "protocol", "hardware"), CASES)
def test_probabilities_and_their_derivatives(gate, protocol, hardware):
    experiment, run, model = designed(gate, protocol)
    chip, values = chip_and_values(model, hardware)
    by_time = [chip.probabilities(j.circuit, list(j.sweep))[PAIR] for j in experiment.jobs()]
    chances = model.jet(values, len(run.circuits), [])[0, run.rows]
    # The model takes the ZZ in a pulse to second order, about the ideal pulse.
    limit = 4e-4 if hardware is TOOLS else 1.5e-4
    np.testing.assert_allclose(chances, np.vstack(by_time)[run.times], atol=limit)
    assert_jacobian_is_right(model, values, 0)


@pytest.mark.parametrize("protocol", ["plain", "full"])
def test_derivatives_where_one_qubit_has_no_slow_noise(protocol):
    _, run, model = designed(cirq.CZ, protocol)
    _, values = chip_and_values(model, {})
    values[p.VARIANCE[0]], rows = 0, len(run.circuits)
    chances, *derivatives = model.jet(values, rows, p.VARIANCE)
    for step, derivative in zip(1e-9 * np.eye(len(values))[p.VARIANCE], derivatives):
        change = model.jet(values + step, rows, [])[0] - chances
        np.testing.assert_allclose(derivative, change / 1e-9, atol=0.01 * abs(derivative).max())


def random_circuit(rng, gate):
    """Repeated blocks of gates, pulses on one qubit or both, Z gates and waits."""

    def layer():
        qubits = [(A,), (B,), PAIR][rng.integers(3)]
        return [
            cirq.Moment(gate(A, B)),
            cirq.Moment(gate(A, B)),
            cirq.Moment(moments.pulse(*rng.uniform(-1, 1, 2)).on(qubit) for qubit in qubits),
            cirq.Moment(cirq.Z(qubit) ** rng.uniform(-1, 1) for qubit in qubits),
            cirq.Moment(cirq.wait(*PAIR, nanos=int(rng.integers(10, 90)))),
        ][rng.integers(5)]

    body = []
    for _ in range(rng.integers(1, 4)):
        body += [layer() for _ in range(rng.integers(1, 4))] * rng.integers(1, 7)
    ends = [cirq.Moment(moments.pulse(0.5, rng.random()).on_each(PAIR)) for _ in range(2)]
    return cirq.Circuit.from_moments(ends[0], *body, ends[1], cirq.measure(*PAIR, key="m"))


@pytest.mark.parametrize(
    ("gate", "hardware"),
    [(cirq.SQRT_ISWAP_INV, TOOLS), (cirq.CZ, {"slip": 0.4, "virtual_z": True})],
    ids=["tools", "frames"],
)
def test_random_circuits(gate, hardware):
    rng, wanted = np.random.default_rng(1), requested_gate.require_gate(gate)
    circuits = [random_circuit(rng, gate) for _ in range(25)]
    reader = CircuitReader(PAIR, wanted, cfr.GateDurations())
    ideal = [getattr(wanted.ideal, name) for name in p.ANGLES]
    run = PairRun.of(ideal, [reader.read(circuit)[0] for circuit in circuits])
    model = model_of(run)
    chip, values = chip_and_values(model, hardware | {"t2_star": 4})
    exact = [chip.probabilities(circuit, [cirq.ParamResolver()])[PAIR][0] for circuit in circuits]
    chances = model.jet(values, len(run.circuits), [])[0, run.rows]
    # The model lumps the shot-to-shot detuning of all opening and closing pulses together.
    np.testing.assert_allclose(chances, exact, atol=2e-3)
    values[p.TAIL] = 0.01, -0.02
    assert_jacobian_is_right(model, values, 1)


@pytest.mark.parametrize("times", [1, 3, 4])
def test_pi_pulses_cancel_a_detuning_only_in_twos(times):
    cycle = [cirq.Moment(moments.pulse(1, 0).on_each(PAIR)), cirq.wait(*PAIR, nanos=1000)]
    half = cirq.Moment(moments.pulse(0.5, 0.5).on_each(PAIR))
    circuit = cirq.Circuit.from_moments(half, *cycle * times, half, cirq.measure(*PAIR, key="m"))
    steps = Step(StepKind.PULSE, (1, 1)), Step(StepKind.WAIT, (1000 / 32,) * 2)
    ends = (Step(StepKind.PULSE, (0.5, 0.5), (0.5, 0.5)),)
    model = model_of(
        PairRun.of([np.pi / 4, 0, 0, 0, 0], [PairCircuit(ends, (Repeat(steps, times),), ends)])
    )
    _, values = chip_and_values(model, {})
    values[[p.PULSE_DURATION, *p.FALSE_ONE, *p.FALSE_ZERO, *p.OVER_ROTATION]] = 0
    micros = {"t1": 3, "t_phi": 5, "t2_star": 2}
    noise = cfr.ProcessorNoiseModel(
        **{name: cirq.Duration(micros=time) for name, time in micros.items()},
        durations=cfr.GateDurations(microwave=cirq.Duration()),
    )
    exact = cfr.SubspaceSimulator(noise=noise).probabilities(circuit)
    np.testing.assert_allclose(model.jet(values, 1, [])[0, 0], exact, atol=1e-4)


def test_repeated_blocks_are_found_and_lose_no_step():
    rng = np.random.default_rng(0)
    gate, x, z = Step(StepKind.GATE), Step(StepKind.PULSE, (0.5, 0)), Step(StepKind.Z, (0.1, 0))
    found = PairCircuit.of([x, x, *[gate, z] * 500, x, *[gate] * 300, x, x, x])
    assert [(len(cycle), times) for cycle, times in found.body] == [(2, 500), (1, 1), (1, 300)]
    assert (found.opening, found.closing, found.depth) == ((x, x), (x, x, x), 800)
    for _ in range(200):
        steps = [(gate, x, z)[index] for index in rng.integers(3, size=rng.integers(30))]
        opening, body, closing = PairCircuit.of(steps)
        assert [*opening, *(s for cycle, times in body for s in cycle * times), *closing] == steps


@pytest.mark.parametrize(("protocol", "hardware"), [("plain", TAIL), ("echo", {})])
def test_the_swap_response_sums_to_the_derivative_at_any_slip(protocol, hardware):
    _, run, model = designed(cirq.CZ, protocol)
    _, values = chip_and_values(model, hardware, errors=(0, 0.2, 0, 0.3, 0.15))
    slipping = values + 0.7 * np.eye(len(values))[p.SLIP]
    _, real, imaginary = model.jet(slipping, len(run.circuits), [p.THETA, p.CHI])
    for own, response, _ in model.swap_responses(values, len(run.circuits)):
        summed = response @ np.exp(-0.7j * np.arange(response.shape[-1]))
        np.testing.assert_allclose(summed, (real + 1j * imaginary)[own], atol=1e-4)


@pytest.mark.parametrize("reach", [0, 0.3, 2, 3.5, 5, 12, 60])
def test_the_gaussian_average_has_no_false_revival(reach):
    points, weights = channels.gaussian_nodes(reach)
    k = np.linspace(0, reach, 200)
    np.testing.assert_allclose(
        np.cos(np.outer(k, points)) @ weights, np.exp(-(k**2) / 2), atol=1e-4
    )
