"""Samplers give more shots than asked, or fewer, or give them grouped by outcome."""

import collections

import cirq
import numpy as np
import pytest
import qsimcirq
from helpers import PAIR, REFERENCE, Spy, angles_of, line_ring, simulator, small_experiments
from ibm_stand_ins import Cloud

import cirq_floquet_ring as cfr
from cirq_floquet_ring import theory
from cirq_floquet_ring.estimation.statistics import drift


def rearranged(sampler, change):
    def tamper(results):
        return [
            cirq.ResultDict(records={"m": change(r.records["m"][:, 0])[:, None]}) for r in results
        ]

    return Spy(sampler, tamper=tamper)


def by_histogram(bits):
    return np.array(list(collections.Counter(map(tuple, bits)).elements()))


ORDERS = {
    "sorted": lambda bits: bits[np.lexsort(bits.T[::-1])],
    "little-endian, descending": lambda bits: bits[np.lexsort(bits.T)][::-1],
    "as first seen": by_histogram,
    "in three sorted batches": lambda bits: np.vstack(
        [part[np.lexsort(part.T)] for part in np.array_split(bits, 3)]
    ),
}


@pytest.mark.parametrize("order", ORDERS)
def test_grouped_shots_give_what_ordered_ones_do(order):
    pair = cfr.FloquetCalibration([PAIR], depths=[1, 2, 5, 13], repetitions=1000)
    chain = cfr.ChainCalibration(cirq.LineQubit.range(3), depths=[1, 2, 4, 8], repetitions=1000)
    for experiment in pair, chain:
        ordered = experiment.run(simulator(**REFERENCE))
        grouped = experiment.run(rearranged(simulator(**REFERENCE), ORDERS[order]))
        assert not grouped.diagnostics.problems
        assert grouped.to_dataframe().equals(ordered.to_dataframe())
    assert "grouped the shots" in str(grouped.check_drift())


def test_order_is_judged_right_for_few_and_many_shots_and_qubits():
    rng = np.random.default_rng(0)
    for shots, qubits, chance in [(60, 2, 0.5), (200, 2, 0.05), (300, 40, 0.5), (4000, 16, 0.02)]:
        for _ in range(50):
            bits = rng.random((shots, qubits)) < chance
            assert not drift.is_grouped_by_outcome(bits)
            assert drift.is_grouped_by_outcome(ORDERS["sorted"](bits))
            bits[shots // 2 :] = 0  # The readout dies half-way, which is drift.
            assert not drift.is_grouped_by_outcome(bits)


def test_check_drift_says_that_it_cannot_test_grouped_shots():
    circuit = cirq.Circuit(cirq.H.on_each(PAIR), cirq.measure(*PAIR))
    report = cfr.check_drift(qsimcirq.QSimSimulator(seed=0).run(circuit, repetitions=1000))
    assert not report.drifted
    assert "grouped the shots" in report.diagnostics.notes[0]


@pytest.mark.parametrize("protocol", ["plain", "full"])
def test_a_hidden_gate_is_recovered_on_qsim(protocol):
    hidden = cfr.PhasedSqrtISwap(theta=0.8, zeta=0.05, chi=-0.1, gamma=0.08, phi=0.12)
    noise = cfr.ProcessorNoiseModel(gates={PAIR: hidden})
    sampler = Spy(qsimcirq.QSimSimulator(seed=1), edit=lambda circuit: circuit.with_noise(noise))
    experiment = cfr.FloquetCalibration(
        [PAIR], protocol=protocol, depths=[1, 3, 8], repetitions=500
    )
    result = experiment.run(sampler)
    assert not result.diagnostics.problems
    errors = angles_of(result.gate(*PAIR)) - angles_of(hidden)
    assert (np.abs(errors) < np.minimum(4.5 * angles_of(result.stderr(*PAIR)), 0.04)).all()


def test_a_ring_and_a_chain_run_on_qsim():
    sampler, ring = qsimcirq.QSimSimulator(seed=1), line_ring(4)
    options = {"link_depths": [1, 2, 5], "flux_depths": range(13), "flux_repetitions": 2000}
    calibration = cfr.calibrate_ring(sampler, ring, **options)
    experiment = cfr.RingSpectroscopy(
        ring, calibration=calibration, depths=range(16), repetitions=2000
    )
    spectrum = experiment.run(sampler)
    chain = cfr.ChainCalibration(ring.qubits[:3], depths=[1, 2, 4, 8], repetitions=2000).run(
        sampler
    )
    assert not any(result.diagnostics.problems for result in (calibration, spectrum, chain))
    assert (np.abs(spectrum.energies - theory.uniform_lines(4)[0]) < 4.5 * spectrum.stderr).all()
    np.testing.assert_allclose(chain.swap_angles.value, np.pi / 4, atol=0.02)


class Uneven(cirq.Sampler):
    """Gives each circuit between half and twice its shots."""

    def __init__(self):
        self.inner, self.rng, self.shots = simulator(), np.random.default_rng(0), 0

    def run_sweep(self, program, params, repetitions=1):
        counts = self.rng.integers(repetitions // 2, 2 * repetitions, len(params)).tolist()
        self.shots += sum(counts)
        return [self.inner.run(program, point, shots) for point, shots in zip(params, counts)]


ON_CZ = cfr.RingDevice(cirq.LineQubit.range(4), two_qubit_gates=[cirq.CZ])


@pytest.mark.parametrize(
    "experiment",
    [*small_experiments(), cfr.RingSpectroscopy(ON_CZ, depths=range(12), repetitions=400)],
    ids=lambda experiment: type(experiment).__name__,
)
def test_every_experiment_takes_the_shots_that_came(experiment, tmp_path):
    sampler = Uneven()
    result, even = experiment.run(sampler, tmp_path / "run"), experiment.run(simulator())
    assert result.shots.sum() == sampler.shots
    assert "came back short" in str(result)
    assert len(result.diagnostics.problems) <= len(even.diagnostics.problems)
    assert result == cfr.load(tmp_path / "run").analyze() == result.reanalyze()
    assert cirq.read_json(json_text=cirq.to_json(result)).reanalyze() == result
    table, reference = result.to_dataframe(), even.to_dataframe()
    for name in {"energy", "value", "correct", "gamma"}.intersection(table):
        errors = "stderr" if "stderr" in table else f"{name}_stderr"
        bound = 5 * np.hypot(table[errors], reference[errors]) + 1e-9
        assert not (np.abs(table[name] - reference[name]) > bound).any()
    if hasattr(result, "fit"):
        np.testing.assert_allclose(result.fit.signal, even.fit.signal, atol=0.3)


def test_the_shots_that_twirling_adds_are_used():
    cloud, pair = Cloud(), cirq.LineQubit.range(2)
    experiment = cfr.FloquetCalibration([pair], gate=cirq.CZ, depths=[1, 2, 5], repetitions=300)
    result = experiment.run(cloud.sampler(twirls=True))
    assert (result.counts.sum(axis=2) == 80).all()
    assert result.counts.sum() == cloud.shots
    assert "short" not in str(result)
