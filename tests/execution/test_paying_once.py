"""Jobs are submitted together, and a run that dies at any point pays for no shot twice."""

import itertools
import os
import pickle
import warnings

import attrs
import cirq
import cirq_google
import numpy as np
import pytest
from cirq_google.engine import EngineException, SimulatedLocalEngine, SimulatedLocalProcessor
from helpers import PAIR, Spy, simulator
from ibm_stand_ins import MONDAY, Cloud, Sampler
from qiskit.primitives import StatevectorSampler

import cirq_floquet_ring as cfr

Q = cirq.LineQubit.range(4)
READOUT = cfr.ReadoutCalibration(Q[:2], repetitions=20)
ONE_CIRCUIT_A_JOB = cfr.JobLimits(max_shots=20)
ON_CZ = cfr.FloquetCalibration([Q[:2]], gate=cirq.CZ, depths=[1, 2, 3], repetitions=20)


class Killed(BaseException):
    pass


class EngineAccount(SimulatedLocalProcessor):
    """Cirq's local processor. Its jobs run once, and it reports a missing one as Engine does."""

    def __init__(self):
        super().__init__(processor_id="chip", sampler=simulator())
        SimulatedLocalEngine([self])
        self.jobs, self.events = [], []
        self.on_event = self.events.append

    def sampler(self):
        return self.get_sampler()

    @property
    def shots(self):
        return sum(result.repetitions for results in self.jobs for result in results)

    def get_program(self, program_id):
        try:
            return super().get_program(program_id)
        except KeyError:
            raise EngineException("not found", code=404) from None

    async def run_sweep_async(self, program, **options):
        self.on_event("before run")
        job = await super().run_sweep_async(program, **options)
        self.jobs.append(results := await job.results_async())

        async def results_async():
            self.on_event("before result")
            self.on_event("after result")
            return results

        job.results_async = results_async
        self.on_event("after run")
        return job


def killed_at(point, service, path, patch, run):
    """Runs until that event or write, and returns the file as it then was; or None at the end."""
    events, fsync, left = itertools.count(), os.fsync, []

    def event(name, lost_bytes=0):
        if not left and next(events) == point:
            content = path.read_bytes()
            left.append(content[: len(content) - lost_bytes])
            raise Killed

    def sync(descriptor):
        event("half written", lost_bytes=9)
        fsync(descriptor)
        event("written")

    service.on_event = event
    with patch.context() as context:
        context.setattr(os, "fsync", sync)
        try:
            run()
        except Killed:
            service.on_event = service.events.append
            path.write_bytes(*left)  # A dead process cleans nothing up.
    return bool(left)


def at_every_point(new_service, tmp_path, monkeypatch):
    """Yields the service and the warnings, after a run was killed at each point and resumed."""
    for point in itertools.count():
        service, path = new_service(), tmp_path / str(point)

        def run(service=service, path=path):
            return READOUT.run(service.sampler(), path, limits=ONE_CIRCUIT_A_JOB)

        if not killed_at(point, service, path, monkeypatch, run):
            assert point > 25
            return
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = run()
        np.testing.assert_array_equal(result.matrix, np.eye(4, 3))
        assert cfr.load(path).analyze() == result
        assert not result.diagnostics.notes
        yield service, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("new_service", [Cloud, EngineAccount])
def test_a_kill_at_any_point_costs_nothing(new_service, tmp_path, monkeypatch):
    for service, messages in at_every_point(new_service, tmp_path, monkeypatch):
        assert (service.shots, messages) == (60, [])


@pytest.mark.parametrize("lacking", ["can_fetch", "can_tag"])
def test_a_job_is_sent_again_only_after_a_warning(lacking, tmp_path, monkeypatch):
    outcomes = list(at_every_point(lambda: Cloud(**{lacking: False}), tmp_path, monkeypatch))
    for cloud, messages in outcomes:
        named = sum(m.count("job0") + m.count("job1") + m.count("job2") for m in messages)
        unconfirmed = sum(m.count("floquet-") for m in messages)
        assert named <= len(cloud.jobs) - 3 <= named + unconfirmed <= 3
        assert lacking == "can_fetch" or not named
    assert any(cloud.shots > 60 for cloud, _ in outcomes)


def interrupted(cloud, experiment, *arguments, at="before result", **options):
    def interrupt(event):
        if event == at:
            raise KeyboardInterrupt

    cloud.on_event = interrupt
    with pytest.raises(KeyboardInterrupt) as caught:
        experiment.run(cloud.sampler(), *arguments, **options)
    cloud.on_event = cloud.events.append
    return caught.value.partial_run


def test_the_ids_are_named_before_anything_is_sent_again(tmp_path):
    cloud = Cloud(can_fetch=False)
    interrupted(cloud, ON_CZ, tmp_path / "run")
    with pytest.raises(UserWarning, match="cannot fetch these: job0"):
        ON_CZ.run(cloud.sampler(), tmp_path / "run")
    assert len(cloud.jobs) == 1
    assert cfr.load(tmp_path / "run").job_ids == ("job0",)


def test_without_a_checkpoint_the_exception_holds_the_ids(tmp_path):
    cloud = Cloud()
    partial = cirq.read_json(json_text=cirq.to_json(interrupted(cloud, ON_CZ)))
    assert partial.job_ids == ("job0",)
    interrupted(cloud, ON_CZ, tmp_path / "run", resume=partial)
    assert ON_CZ.run(cloud.sampler(), tmp_path / "run").counts.sum() == cloud.shots == 600


def test_a_run_is_one_job_in_the_order_of_its_jobs():
    cloud = Cloud()
    experiment = attrs.evolve(ON_CZ, protocol="full", depths=[1, 2, 4], repetitions=2)
    interrupted(cloud, experiment)
    (job,) = cloud.jobs
    listed = [job for job in experiment.jobs() for _ in job.sweep]
    assert [c.count_ops()["barrier"] + 1 for c in job._circuits] == [len(j.circuit) for j in listed]
    cost = experiment.cost(sampler=cloud.sampler())
    assert (cost.jobs, cost.qpu_seconds) == (1, pytest.approx(cloud.seconds))
    assert experiment.cost().qpu_seconds == cost.qpu_seconds
    assert job.tags[0] == "mine"


@pytest.mark.parametrize(("shots", "twirls", "jobs"), [(10**6, False, 3), (10**6 - 9, True, 6)])
def test_a_large_run_takes_as_few_jobs_as_ibm_allows(shots, twirls, jobs):
    cloud, experiment = Cloud(), attrs.evolve(ON_CZ, repetitions=shots)
    cloud.failing = range(jobs)
    with pytest.raises(Exception, match="job0 has failed"):
        experiment.run(cloud.sampler(twirls))
    assert len(cloud.jobs) == experiment.cost(sampler=cloud.sampler(twirls)).jobs == jobs


@pytest.mark.parametrize("new_service", [Cloud, EngineAccount])
def test_all_jobs_are_submitted_before_the_first_is_awaited(new_service):
    service = new_service()
    ON_CZ.run(service.sampler(), limits=cfr.JobLimits(max_shots=40))
    assert service.events[:30] == ["before run", "after run"] * 15


def test_a_batch_of_a_users_circuits_is_one_job():
    cloud = Cloud()
    circuits = [cirq.Circuit(cirq.X(q), cirq.measure(*Q, key="m")) for q in Q]
    results = cloud.sampler().run_batch(circuits, repetitions=[3, 3, 5, 3])
    assert results == cirq.Simulator().run_batch(circuits, repetitions=[3, 3, 5, 3])
    assert [len(job._circuits) for job in cloud.jobs] == [3, 1]


def test_a_failed_job_is_the_only_one_that_runs_again(tmp_path):
    cloud, options = Cloud(), {"checkpoint": tmp_path / "run", "limits": ONE_CIRCUIT_A_JOB}
    cloud.failing = [1]
    with pytest.raises(Exception, match="job1 has failed"):
        READOUT.run(cloud.sampler(), **options)
    READOUT.run(cloud.sampler(), **options)
    assert (len(cloud.jobs), cloud.shots) == (4, 60)


@pytest.mark.parametrize("fate", ["have failed", "does not know these"])
def test_a_job_that_was_lost_meanwhile_is_named_and_sent_again(fate, tmp_path):
    cloud = Cloud()
    interrupted(cloud, READOUT, tmp_path / "run")
    cloud.failing, cloud.jobs = ([0], cloud.jobs) if fate == "have failed" else ([], [])
    with pytest.warns(UserWarning, match=f"{fate}: job0"):
        assert READOUT.run(cloud.sampler(), tmp_path / "run").counts.sum() == cloud.shots == 60


@pytest.mark.parametrize("at", ["after run", "before result", "fetch"])
def test_a_lost_connection_sends_nothing_twice(at, tmp_path):
    cloud = Cloud()
    if at == "fetch":
        interrupted(cloud, READOUT, tmp_path / "run")

    def disconnect(event):
        if event == at:
            raise ConnectionError

    cloud.on_event = disconnect
    with pytest.raises(ConnectionError):
        READOUT.run(cloud.sampler(), tmp_path / "run")
    cloud.on_event = cloud.events.append
    assert READOUT.run(cloud.sampler(), tmp_path / "run").counts.sum() == cloud.shots == 60


def test_resuming_across_a_recalibration_is_refused_and_loses_nothing(tmp_path):
    cloud = Cloud()
    interrupted(cloud, READOUT, tmp_path / "all")
    interrupted(cloud, READOUT, tmp_path / "some", at="after run", limits=ONE_CIRCUIT_A_JOB)
    cloud.calibrated = MONDAY.replace(day=6)
    for name, advice in ("all", "fetches them"), ("some", "mix the two"):
        with pytest.raises(ValueError, match=f"01-05.*01-06.*snapshot differs.*{advice}"):
            READOUT.run(cloud.sampler(), tmp_path / name)
    fetched, mixed = (
        READOUT.run(cloud.sampler(), tmp_path / name, resume_elsewhere=True)
        for name in ("all", "some")
    )
    assert cloud.shots == 120
    assert not fetched.diagnostics.notes
    assert "Mixed data" in str(mixed)


def test_the_fit_is_given_the_order_that_really_ran(tmp_path):
    cloud, planned = Cloud(), ON_CZ.schedule.row_times()
    cloud.start_time = lambda number: -number
    result = ON_CZ.run(cloud.sampler(), tmp_path / "run", limits=cfr.JobLimits(max_shots=200))
    reversed_jobs = 20 - planned // 10 * 10 + planned % 10
    for stored in result, cfr.load(tmp_path / "run").analyze(), result.reanalyze():
        again = cirq.read_json(json_text=cirq.to_json(stored))
        np.testing.assert_array_equal(again._data[0].run.times, reversed_jobs)


def test_the_users_tags_are_left_as_they_were():
    inner = Sampler(Cloud())
    READOUT.run(cfr.QiskitSampler(inner))
    assert inner.options.environment.job_tags == ["mine"]


def test_engine_is_sent_nothing_if_any_coupler_is_missing(tmp_path):
    engine = cirq_google.engine.create_noiseless_virtual_engine_from_latest_templates()
    pairs = [PAIR, (PAIR[0], cirq.GridQubit(6, 5))]
    with pytest.raises(ValueError, match=r"Engine would refuse.*GridQubit\(6, 5\)"):
        cfr.FloquetCalibration(pairs).run(engine.get_sampler("weber"), tmp_path / "run")
    assert not engine.list_programs()
    assert not (tmp_path / "run").exists()


def test_a_sampler_that_wraps_another_is_not_bypassed():
    spy = Spy(inner := Cloud().sampler())
    spy.inner = inner
    result = ON_CZ.run(spy)
    assert len(spy.calls) == 3
    assert result.durations.of_gate(cirq.CZ) == cirq.Duration(nanos=84)


class Counting(cfr.QiskitSampler):
    calls = 0

    def run_sweep(self, program, params, repetitions=1):
        self.calls += 1
        return super().run_sweep(program, params, repetitions)


def test_a_subclass_is_not_bypassed_and_its_cost_is_that_of_its_jobs():
    sampler = Counting(Sampler(cloud := Cloud()))
    ON_CZ.run(sampler)
    assert ON_CZ.cost(sampler=sampler).qpu_seconds == pytest.approx(cloud.seconds)
    sampler.run_batch([cirq.Circuit(cirq.measure(Q[0]))] * 2)
    assert sampler.calls == 3 + 2


def test_a_job_that_went_through_a_subclass_is_not_sent_again_in_silence(tmp_path):
    cloud = Cloud()
    cloud.sampler = lambda: Counting(Sampler(cloud))
    interrupted(cloud, READOUT, tmp_path / "run")
    with pytest.warns(UserWarning, match="may have been paid for will be sent again"):
        READOUT.run(cloud.sampler(), tmp_path / "run")


def test_a_sampler_can_be_sent_to_another_process():
    sampler = cfr.QiskitSampler(StatevectorSampler())
    assert READOUT.run(sampler) == READOUT.run(pickle.loads(pickle.dumps(sampler)))


@pytest.mark.parametrize("fate", ["never sent", "failed at once", "failed later"])
def test_a_run_that_came_to_nothing_begins_anew_after_a_recalibration(fate, tmp_path):
    cloud, path = Cloud(), tmp_path / "run"
    cloud.failing = [] if fate == "never sent" else [0]
    if fate == "failed at once":
        with pytest.raises(Exception, match="has failed"):
            READOUT.run(cloud.sampler(), path)
    else:
        interrupted(cloud, READOUT, path, at="after run" if cloud.failing else "before run")
    cloud.calibrated = MONDAY.replace(day=6)
    with warnings.catch_warnings(action="ignore"):
        result = READOUT.run(cloud.sampler(), path)
    for own in result, cfr.load(path):
        assert [part.snapshot[:10] for part in own.provenance] == ["2026-01-06"]
    cloud.calibrated = MONDAY.replace(day=7)
    with pytest.raises(ValueError, match="It is complete"):
        READOUT.run(cloud.sampler(), path)


def test_a_failed_batch_names_its_jobs():
    cloud = Cloud()
    cloud.failing = [0]
    with pytest.raises(Exception, match="may have results: job0, job1"):
        cloud.sampler().run_batch([cirq.Circuit(cirq.measure(Q[0]))] * 2, repetitions=[1, 2])
