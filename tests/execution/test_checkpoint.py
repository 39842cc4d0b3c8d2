import codecs
import gzip
import pathlib

import attrs
import cirq
import duet
import pytest
from helpers import PAIR, Spy, failing_at, line_ring, simulator

import cirq_floquet_ring as cfr
from cirq_floquet_ring.experiments.calibration import experiment as calibration

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures" / "v1"
EXPERIMENT = cfr.FloquetCalibration([PAIR], depths=[1, 2, 3, 5, 8, 13], repetitions=200)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.checkpoint"


@pytest.mark.parametrize("error", [RuntimeError("job failed"), KeyboardInterrupt()])
@pytest.mark.parametrize("with_file", [True, False])
def test_a_resumed_run_repeats_nothing(error, with_file, path):
    sampler, checkpoint = simulator(), path if with_file else None
    with pytest.raises(type(error)) as caught:
        EXPERIMENT.run(failing_at(4, error, sampler), checkpoint)
    partial = cirq.read_json(json_text=cirq.to_json(caught.value.partial_run))
    assert partial.shots.sum() == 4 * 10 * 200
    with pytest.raises(ValueError, match="Resume"):
        partial.analyze()
    if with_file:
        assert cfr.load(path) == partial
    spy = Spy(sampler)
    assert EXPERIMENT.run(spy, checkpoint, resume=None if with_file else partial) == EXPERIMENT.run(
        simulator()
    )
    assert len(spy.calls) == 2


def test_a_kill_at_any_byte_costs_at_most_one_job(path):
    EXPERIMENT.run(simulator(), path)
    content = path.read_bytes()
    for length in [*range(0, len(content), 257), len(content) - 2, len(content)]:
        path.write_bytes(content[:length])
        spy = Spy(simulator())
        result = EXPERIMENT.run(spy, path)
        assert len(spy.calls) == 6 - max(content[:length].count(b"\n") - 2, 0)
        assert (result.counts.sum(axis=(1, 2)) == 200).all()
        assert cfr.load(path).analyze() == result


@pytest.mark.parametrize("ending", [b"", b"\r\n", b"\n\n \n"])
def test_an_editors_line_ending_costs_no_job(path, ending):
    with pytest.raises(OSError, match="quota"):
        EXPERIMENT.run(failing_at(4, OSError("quota"), simulator()), path)
    path.write_bytes(path.read_bytes().rstrip() + ending)
    spy = Spy(simulator())
    result = EXPERIMENT.run(spy, path)
    assert len(spy.calls) == 2
    assert cfr.load(path).analyze() == result


def test_resuming_with_smaller_jobs(path):
    with pytest.raises(OSError, match="quota"):
        EXPERIMENT.run(
            failing_at(7, OSError("quota"), simulator()), path, limits=cfr.JobLimits(max_shots=130)
        )
    spy = Spy(simulator())
    result = EXPERIMENT.run(spy, path, limits=cfr.JobLimits(max_shots=900))
    assert sum(len(sweep) * shots for _, sweep, shots in spy.calls) == 12_000 - 7 * 130
    assert (result.counts.sum(axis=2) == 50).all()


@pytest.mark.parametrize(
    ("change", "experiment", "message"),
    [
        (lambda text: text, attrs.evolve(EXPERIMENT, repetitions=201), "different experiment"),
        (lambda text: text[:-9], attrs.evolve(EXPERIMENT, shuffle_seed=1), "different experiment"),
        (lambda text: b"my notes", EXPERIMENT, "not a checkpoint"),
        (lambda text: text.replace(b": 3}", b": 4}", 1), EXPERIMENT, "newer"),
        (lambda text: text.replace(b'"shots"', b"garbage", 1), EXPERIMENT, "Line 3"),
        (lambda text: text + text.splitlines(True)[-1], EXPERIMENT, "repeats an earlier job"),
    ],
)
def test_other_files_are_refused_and_left_intact(change, experiment, message, path):
    EXPERIMENT.run(simulator(), path)
    path.write_bytes(content := change(path.read_bytes()))
    spy = Spy(simulator())
    with pytest.raises(ValueError, match=message):
        experiment.run(spy, path)
    assert path.read_bytes() == content
    assert not spy.calls


def test_two_runs_cannot_share_a_checkpoint(path):
    with pytest.raises(ValueError, match="in use"):
        EXPERIMENT.run(Spy(choose=lambda call: EXPERIMENT.run(simulator(), path)), path)


def test_a_failed_analysis_keeps_the_counts(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(calibration, "fit_pair", lambda data: 1 / 0)
        with pytest.raises(ZeroDivisionError) as caught:
            EXPERIMENT.run(simulator())
    assert caught.value.partial_run.analyze() == EXPERIMENT.run(simulator())


class Remote(cirq.Sampler):
    """Takes several jobs at once, finishes them out of order, and fails one."""

    max_concurrent_jobs = 4

    def __init__(self, error):
        self.error, self.started, self.finished, self.sampler = error, 0, 0, simulator()

    async def run_sweep_async(self, program, params, repetitions=1):
        number = self.started = self.started + 1
        await duet.sleep(0.01 * (4 - number % 4))
        if number == 2 and self.error:
            raise self.error
        self.finished += 1
        return self.sampler.run_sweep(program, params, repetitions)


@pytest.mark.parametrize("error", [RuntimeError("job failed"), KeyboardInterrupt()])
def test_jobs_in_flight_survive_the_failure_of_one(error, path):
    remote = Remote(error)
    with pytest.raises(type(error)):
        EXPERIMENT.run(remote, path)
    assert remote.finished >= (3 if isinstance(error, Exception) else 1)
    assert cfr.load(path).shots.sum() == remote.finished * 2000
    result = EXPERIMENT.run(Remote(None), path)
    assert cirq.approx_eq(result.gate(*PAIR), cfr.PhasedSqrtISwap(), atol=0.06)


def test_shots_that_finish_out_of_order_still_fill_their_chunks(path):
    limits = cfr.JobLimits(max_shots=100)
    experiment = attrs.evolve(EXPERIMENT, depths=[1, 2])
    with pytest.raises(RuntimeError):
        experiment.run(Remote(RuntimeError()), path, limits=limits)
    assert (experiment.run(simulator(), path, limits=limits).counts.sum(axis=2) == 50).all()


def test_calibrate_ring_resumes_in_its_second_stage(path):
    options = {
        "link_depths": [1, 2, 5],
        "flux_depths": range(12),
        "flux_repetitions": 1000,
        "checkpoint": path,
    }
    with pytest.raises(TimeoutError):
        cfr.calibrate_ring(failing_at(10, TimeoutError(), simulator()), line_ring(4), **options)
    spy = Spy(simulator())
    assert abs(cfr.calibrate_ring(spy, line_ring(4), **options).residual_flux) < 0.1
    assert len(spy.calls) == 6 + 12 - 10


def test_progress_goes_to_stderr_on_request(capsys):
    EXPERIMENT.run(simulator())
    assert capsys.readouterr() == ("", "")
    EXPERIMENT.run(simulator(), progress=True)
    assert "0/6" in capsys.readouterr().err


def test_a_version_1_checkpoint_killed_at_any_byte_resumes(path):
    content = (FIXTURES / "checkpoint.jsonl").read_bytes()
    experiment = cfr.load(FIXTURES / "checkpoint.jsonl").experiment
    header = content.index(b"\n", content.index(b"\n") + 1)
    for length in 10, 34, 35, 36, 200, header - 1, header, header + 9, len(content) - 9:
        path.write_bytes(content[:length])
        spy, kept = Spy(simulator()), max(content[:length].count(b"\n") - 2, 0)
        result = experiment.run(spy, path)
        assert len(spy.calls) == len(experiment.jobs()) - kept
        assert cfr.load(path).analyze() == result
        assert ("unrecorded" in str(result)) == bool(kept)


def test_a_run_that_was_allowed_to_begin_may_finish(path):
    experiment = cfr.FloquetCalibration([PAIR], gate=cirq.CZ, depths=[1, 2, 1200], repetitions=10)
    as_released = cfr.JobLimits(durations=cfr.GateDurations())
    with pytest.raises(TimeoutError):
        experiment.run(failing_at(1, TimeoutError(), simulator()), path, limits=as_released)
    with pytest.warns(UserWarning, match="limit of 40 us"):
        assert experiment.run(simulator(), path).counts.sum() == 300


@pytest.mark.parametrize(
    ("change", "can_grow"),
    [
        (lambda content: codecs.BOM_UTF8 + content.replace(b"\n", b"\r\n"), True),
        (lambda content: content.replace(b"\n", b"\r"), True),
        (lambda content: content.decode().encode("utf-16"), False),
        (gzip.compress, False),
    ],
)
def test_a_checkpoint_that_was_saved_again_still_opens(change, can_grow, path):
    with pytest.raises(TimeoutError) as caught:
        EXPERIMENT.run(failing_at(4, TimeoutError(), simulator()), path)
    path.write_bytes(content := change(path.read_bytes()))
    assert cfr.load(path) == caught.value.partial_run
    if can_grow:
        assert EXPERIMENT.run(simulator(), path) == cfr.load(path).analyze()
    else:
        with pytest.raises(ValueError, match="Convert it back"):
            EXPERIMENT.run(simulator(), path)
    assert path.read_bytes().startswith(content)
