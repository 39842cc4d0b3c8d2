"""Histograms in, a tidy table out, and results in any order."""

import collections
import io

import cirq
import numpy as np
import pandas as pd
import pytest
from helpers import PAIR, Spy, line_ring, sample_jobs, simulator, small_experiments

import cirq_floquet_ring as cfr

Q = cirq.LineQubit.range(4)
ON_CZ = cfr.RingSpectroscopy(
    cfr.RingDevice(Q, two_qubit_gates=[cirq.CZ]), depths=range(8), repetitions=200
)
EXPERIMENTS = [*small_experiments(), ON_CZ]
SPECTRUM = cfr.RingSpectroscopy(line_ring(4), potentials=[0.4] * 4, depths=range(20))


def histograms(results):
    return [[result.histogram(key="m") for result in job] for job in results]


def through_csv(table):
    return pd.read_csv(io.StringIO(table.sample(frac=1, random_state=0).to_csv(index=False)))


@pytest.mark.parametrize("experiment", EXPERIMENTS, ids=lambda own: type(own).__name__)
def test_histograms_and_the_table_give_the_counts_of_the_shots(experiment):
    results = sample_jobs(experiment, simulator(readout_errors=(0.02, 0.05)))
    whole, counted = experiment.analyze(results), experiment.analyze(histograms(results))
    np.testing.assert_array_equal(counted.counts.sum(axis=1), whole.counts.sum(axis=1))
    assert len(counted.diagnostics.problems) <= len(whole.diagnostics.problems)
    assert experiment.analyze(through_csv(whole.counts_table())) == whole


def test_the_table_of_a_circuits_calibration_says_what_was_counted():
    circuit = cirq.Circuit(cirq.SQRT_ISWAP_INV(*Q[:2]), cirq.X(Q[2]))
    experiment = cfr.CircuitCalibration.for_circuit(circuit, shots=100_000)
    result = experiment.analyze(histograms(sample_jobs(experiment, simulator())))
    table = result.counts_table()
    assert experiment.analyze(through_csv(table)) == result
    of_all_shots = table[~table.outcome.str.contains("neighbors")].groupby(["circuit", "qubits"])
    assert (of_all_shots["count"].sum() == of_all_shots.shots.first()).all()


def test_the_table_names_the_qubits_and_outcomes_that_cirq_counts():
    experiment = cfr.FloquetCalibration([Q[:2], Q[2:]], depths=[1, 3], repetitions=50)
    results = sample_jobs(experiment, cirq.Simulator(seed=0))
    table = experiment.analyze(results).counts_table()
    deepest = max(zip(experiment.jobs(), results), key=lambda job: len(job[0].circuit))[1]
    for point, result in enumerate(deepest):
        rows = table.query(f"depth == 3 and point == {point} and qubits == 'q(2) q(3)'")
        found = {k: n for k, n in rows.groupby("outcome")["count"].sum().items() if n}
        assert found == result.histogram(key="m", fold_func=lambda b: f"|{b[2]}{b[3]}>")


def test_histograms_that_are_short_of_shots_give_the_true_gate():
    noise = cfr.ProcessorNoiseModel().with_random_gates([PAIR], seed=1)
    experiment = cfr.FloquetCalibration([PAIR], depths=[1, 2, 5, 13, 40], repetitions=500)
    rng, sampler = np.random.default_rng(0), cfr.SubspaceSimulator(noise=noise, seed=0)
    short = [
        sampler.run_sweep(job.circuit, job.sweep, job.repetitions - int(rng.integers(1, 200)))
        for job in experiment.jobs()
    ]
    as_text = [[{f"{k:02b}": n for k, n in h.items()} for h in job] for job in histograms(short)]
    result = experiment.analyze(as_text)
    assert result.is_reliable(*PAIR)
    assert "short of shots" in str(result)
    assert abs(result.gate(*PAIR).zeta - noise.gate(*PAIR).zeta) < 4 * result.stderr(*PAIR).zeta
    assert experiment.analyze(through_csv(result.counts_table())) == result


def test_a_huge_histogram_is_not_listed_shot_by_shot():
    experiment = cfr.ReadoutCalibration(Q[:2], repetitions=10**9)
    limits = cfr.JobLimits(max_shots=10**10, max_bits=10**11)
    result = experiment.analyze([[{0: 10**9}, {2: 10**9 - 7, 0: 7}, {1: 10**9}]], limits=limits)
    assert result.counts[1, 0].tolist() == [7, 10**9 - 7, 0, 0]


@pytest.mark.parametrize(
    ("histogram", "message"),
    [
        ({0: 0.4, 1: 0.6}, "not probabilities"),
        ({0: -1}, "between 0"),
        ({2: 5}, "outcome 2"),
        ({"01": 5}, "string of 1 bit"),
        ({(0,): 5}, "big-endian"),
        ({}, "no shots"),
        (type("Counts", (dict,), {"__module__": "qiskit.result"})({"0": 1}), "Reverse its keys"),
        ([3, 4], "Result or a histogram"),
    ],
)
def test_a_wrong_histogram_is_refused(histogram, message):
    results = [[collections.Counter({0: 1}), histogram]] * 20
    with pytest.raises((TypeError, ValueError), match=message):
        SPECTRUM.analyze(results)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda table: table.drop(columns="shots"), "lacks the columns"),
        (lambda table: table[1:], "rows"),
        (lambda table: table.assign(depth=1), "'depth' differs"),
        (lambda table: table.assign(qubits="q(9)"), "'qubits' differs"),
        (lambda table: table.assign(circuit=0), "'circuit' differs"),
        (lambda table: table.assign(count=0.5), "whole numbers"),
        (lambda table: table.assign(count=99), "more often"),
        (lambda table: table.assign(shots=range(len(table))), "one number of shots"),
    ],
)
def test_a_damaged_or_foreign_table_is_refused(edit, message):
    experiment = cfr.ReadoutCalibration(Q[:2], repetitions=20)
    with pytest.raises(ValueError, match=message):
        experiment.analyze(edit(experiment.run(simulator()).counts_table()))


def test_results_are_placed_by_their_parameters():
    results = sample_jobs(SPECTRUM, simulator())
    expected = SPECTRUM.analyze(results)
    assert SPECTRUM.analyze([job[::-1] for job in results]) == expected
    assert SPECTRUM.run(Spy(simulator(), tamper=lambda job: job[::-1])) == expected
    assert expected.energies.mean() == pytest.approx(0.4, abs=1e-3)


def test_the_results_of_other_jobs_are_refused():
    experiment = cfr.FloquetCalibration([PAIR], protocol="echo", depths=[1, 2, 4], repetitions=9)
    with pytest.raises(ValueError, match=r"results\[i\] must be those of|needs a list"):
        experiment.analyze(sample_jobs(experiment, simulator())[::-1])
    ours, theirs = (cfr.FluxSweep(line_ring(4), fluxes=[0, f], depths=range(6)) for f in (1, 2))
    with pytest.raises(ValueError, match="do not have the values of its sweep"):
        ours.analyze(sample_jobs(theirs, simulator()))
    with pytest.raises(ValueError, match="'flux' differs"):
        ours.analyze(theirs.run(simulator()).counts_table())
