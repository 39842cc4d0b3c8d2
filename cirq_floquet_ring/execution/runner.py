"""Submitting jobs, and recording each one's counts as it finishes."""

import collections
from collections.abc import Callable, Sequence

import attrs
import cirq
import duet
import tqdm

from cirq_floquet_ring.execution import provenance
from cirq_floquet_ring.execution.checkpoint import Checkpoint
from cirq_floquet_ring.execution.limits import JobLimits
from cirq_floquet_ring.execution.schedule import Ledger, Piece, Schedule

# Enough to hide a remote sampler's latency, and few enough to keep the shuffled order.
_MOST_IN_FLIGHT = 8


def collect(
    sampler: cirq.Sampler,
    schedule: Schedule,
    limits: JobLimits,
    ledger: Ledger,
    here: provenance.Provenance,
    checkpoint: Checkpoint | None,
    *,
    progress: bool | None,
    title: str,
) -> None:
    """Runs the jobs that the ledger lacks, and adds each to it and to the checkpoint."""
    earlier = list(ledger.provenance)
    if ledger.shots.any() and not earlier:
        earlier.append(provenance.Provenance())

    def record(piece: Piece, results: Sequence[cirq.Result]) -> None:
        counts = schedule.reduce(piece, results, ledger.shots)
        ledger.add(piece.rows, piece.shots, counts)
        ledger.provenance = [*earlier, attrs.evolve(here, finished=provenance.now())]
        if checkpoint:
            checkpoint.add(piece.rows, piece.shots, counts, ledger)

    _submit(sampler, schedule.pieces(limits, ledger.shots), record, progress=progress, title=title)


def _submit(
    sampler: cirq.Sampler,
    pieces: Sequence[Piece],
    record: Callable[[Piece, Sequence[cirq.Result]], None],
    *,
    progress: bool | None,
    title: str,
) -> None:
    """Runs each piece and hands its results to `record`.

    `run_batch` is of no use here, for one failure makes it drop the results of all.
    """
    # Engine's sampler says how many jobs it takes at once. Others are called one at a time.
    in_flight = min(getattr(sampler, "max_concurrent_jobs", 1), _MOST_IN_FLIGHT)
    hidden = None if progress is None else not progress
    with tqdm.tqdm(total=len(pieces), desc=title, unit="job", disable=hidden, leave=False) as bar:
        waiting = collections.deque(pieces)
        failures: list[BaseException] = []

        async def work() -> None:
            # After a failure no job starts, but those under way are awaited and kept.
            while waiting and not failures:
                piece = waiting.popleft()
                job = piece.job()
                try:
                    record(
                        piece,
                        await sampler.run_sweep_async(job.circuit, job.sweep, job.repetitions),
                    )
                except Exception as error:
                    failures.append(error)
                bar.update()

        if in_flight > 1:
            duet.pmap(lambda _: work(), range(in_flight))
            if failures:
                raise failures[0]
            return
        for piece in pieces:
            job = piece.job()
            record(piece, sampler.run_sweep(job.circuit, job.sweep, job.repetitions))
            bar.update()
