"""A fault at every write to a checkpoint, which may strike once or last."""

import errno
import io
import itertools
import os
import pathlib

import cirq
import duet
import pytest
from helpers import simulator

import cirq_floquet_ring as cfr

EXPERIMENT = cfr.ReadoutCalibration(cirq.LineQubit.range(4), repetitions=20)
LIMITS = cfr.JobLimits(max_shots=20)
JOBS = 5


class Counting(cirq.Sampler):
    def __init__(self, in_flight):
        self.max_concurrent_jobs, self.finished, self.sampler = in_flight, 0, simulator()

    def run_sweep(self, program, params, repetitions=1):
        self.finished += 1
        return self.sampler.run_sweep(program, params, repetitions)

    async def run_sweep_async(self, program, params, repetitions=1):
        await duet.sleep(0.001)
        return self.run_sweep(program, params, repetitions)


def break_disk(patch, fault, first, lasts):
    """From call number `first`, a write stops half-way or a sync fails."""
    calls, open_path, fsync = itertools.count(), pathlib.Path.open, os.fsync

    def strikes(kind):
        number = next(calls) if kind == fault else -1
        return number == first or (lasts and number > first)

    class File(io.FileIO):
        def write(self, content):
            if strikes("write"):
                super().write(content[: len(content) // 2])
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(content)

    def sync(descriptor):
        if strikes("sync"):
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    def opening(path, mode="r", *rest, **options):
        return File(path, "r+") if "+" in mode else open_path(path, mode, *rest, **options)

    patch.setattr(pathlib.Path, "open", opening)
    patch.setattr(os, "fsync", sync)


@pytest.mark.parametrize("fault", ["write", "sync"])
@pytest.mark.parametrize("lasts", [False, True])
@pytest.mark.parametrize("in_flight", [1, 3])
def test_no_finished_job_is_lost(fault, lasts, in_flight, tmp_path, monkeypatch):
    for first in range(JOBS + 1):
        path, sampler = tmp_path / str(first), Counting(in_flight)
        with monkeypatch.context() as patch:
            break_disk(patch, fault, first, lasts)
            with pytest.raises(OSError, match=f"No space.*{first}'") as caught:
                EXPERIMENT.run(sampler, path, limits=LIMITS)
        partial = caught.value.partial_run
        assert partial.shots.sum() == 20 * sampler.finished >= 20 * first
        if not lasts:
            assert cfr.load(path) == partial
        result = EXPERIMENT.run(sampler, path, limits=LIMITS, resume=partial if lasts else None)
        assert sampler.finished == JOBS
        assert cfr.load(path).analyze() == result
        assert cfr.load(path).provenance[-1].is_simulated


def test_the_partial_run_of_another_attempt_is_not_mixed_in(tmp_path):
    noisy = {"readout_errors": (0.3, 0.3)}
    for seed in 0, 1:
        EXPERIMENT.run(simulator(seed, **noisy), tmp_path / str(seed))
    with pytest.raises(ValueError, match="different runs"):
        EXPERIMENT.run(simulator(**noisy), tmp_path / "0", resume=cfr.load(tmp_path / "1"))
