"""`for_circuit` finds more gates than in release 1.0, whose runs must still resume."""

import pathlib
import shutil

import cirq
import cirq_google
import numpy as np
import pytest

import cirq_floquet_ring as cfr

# Written by release 1.0 for `experiment()`, and cut short after two of its eight jobs.
FIXTURE = pathlib.Path(__file__).parents[1] / "fixtures" / "v1-for-circuit.checkpoint"
A, B, C, D = cirq.GridQubit.rect(2, 2, 4, 4)
CIRCUIT = cirq.Circuit.from_moments(
    cirq.CZ(A, B) ** 0.5,
    [cirq.CZ(A, B), cirq.CZ(C, D) ** 0.5],
    cirq.CZ(A, B),
    cirq.FSimGate(np.pi / 4, 0)(A, B).with_tags(cirq_google.FSimViaModelTag()),
    cirq.measure(C, key="m"),
    cirq.CZ(B, D).with_classical_controls("m"),
)
LACKS = r"does not measure CZ\*\*0.5 on .*, CZ on q\(4, 5\)-q\(5, 5\) .*FSimViaModel.* without the"


def experiment(circuit=CIRCUIT, **options):
    return cfr.FloquetCalibration.for_circuit(circuit, depths=[1, 2, 3, 5], **options)


class Counting(cirq.Sampler):
    def __init__(self, most=100):
        self.jobs, self._most = 0, most

    def run_sweep(self, program, params, repetitions=1):
        if self.jobs == self._most:
            raise RuntimeError("offline")
        self.jobs += 1
        return cfr.SubspaceSimulator(seed=self.jobs).run_sweep(program, params, repetitions)


@pytest.fixture
def path(tmp_path):
    return shutil.copy(FIXTURE, tmp_path)


def test_the_checkpoint_resumes_and_says_what_it_does_not_measure(path):
    begun, sampler = cfr.load(path), Counting()
    with pytest.warns(UserWarning, match=LACKS) as caught:
        result = experiment().run(sampler, checkpoint=path)
    assert [warning.filename for warning in caught] == [__file__]
    assert (sampler.jobs, result.experiment) == (6, begun.experiment)
    assert np.array_equal(result.counts[begun.shots > 0], begun.counts[begun.shots > 0])


def test_its_partial_run_resumes_also_through_a_new_checkpoint(tmp_path):
    new = tmp_path / "new"
    for options in ({"resume": cfr.load(FIXTURE)}, {}):
        with pytest.warns(UserWarning, match=LACKS), pytest.raises(RuntimeError) as error:
            experiment().run(Counting(1), checkpoint=new, **options)
    assert error.value.partial_run.shots.sum() == 2 * cfr.load(FIXTURE).shots.sum()


def test_another_call_is_still_refused(path):
    for other in (
        experiment(repetitions=7),
        experiment(echo=True),
        experiment(CIRCUIT + cirq.CZ(C, D)),
        cfr.FloquetCalibration(**experiment()._fields()),
    ):
        with pytest.raises(ValueError, match="different experiment"):
            other.run(Counting(0), checkpoint=path)


def test_a_run_of_this_release_does_not_pass_for_an_older_one(tmp_path):
    with pytest.raises(RuntimeError) as error:
        cfr.load(FIXTURE).experiment.run(Counting(1), checkpoint=tmp_path / "new")
    for options in ({"checkpoint": tmp_path / "new"}, {"resume": error.value.partial_run}):
        with pytest.raises(ValueError, match="different experiment"):
            experiment().run(Counting(0), **options)
