"""From the results of a job to counts, after checking that they have the right form."""

import itertools
import math
from collections.abc import Iterable, Sequence

import cirq
import numpy as np

from cirq_floquet_ring.estimation.statistics import drift
from cirq_floquet_ring.execution.ledger import Delivery
from cirq_floquet_ring.execution.schedule import MEASUREMENT_KEY, Piece, Schedule


def counted(
    schedule: Schedule,
    answers: Iterable[tuple[Piece, Sequence[cirq.Result]]],
    answered: np.ndarray,
    ran_at: float = math.nan,
) -> list[Delivery]:
    """Returns the counts of each piece, with as many shots as came.

    Args:
        schedule: The experiment's.
        answers: Each piece, and its results.
        answered: The shots of each row that came earlier, in whatever order jobs happen to finish.
        ran_at: As in `Delivery`.

    Raises:
        ValueError: The number or the shape of the results is wrong.
    """
    deliveries, earlier = [], answered.copy()
    for piece, results in answers:
        if isinstance(results, cirq.Result) or len(results) != len(piece.rows):
            given = "a bare Result" if isinstance(results, cirq.Result) else len(results)
            raise ValueError(
                f"The job of depth {piece.task.depth} needs a list of {len(piece.rows)} results, "
                f"one for each sweep point; got {given}."
            )
        counts = np.zeros((len(results), *schedule.shape[1:]), dtype=np.int64)
        surplus = np.zeros(len(results), dtype=np.int64)
        for index, (row, result) in enumerate(zip(piece.rows, results)):
            bits = _checked_bits(result, piece)
            _count_by_chunk(counts[index], bits, schedule, piece, int(earlier[row]))
            surplus[index] = len(bits) - piece.shots
            earlier[row] += piece.shots
        deliveries.append(Delivery(piece.rows.start, piece.shots, counts, surplus, ran_at))
    return deliveries


def _count_by_chunk(
    out: np.ndarray, bits: np.ndarray, schedule: Schedule, piece: Piece, earlier: int
) -> None:
    """Shots that are not in time order all go to one chunk, so that they cannot show drift."""
    chunks, tally = len(out), schedule.tally_of(piece.task.program)
    edges = -(-np.arange(chunks + 1) * schedule.repetitions // chunks)
    cuts = np.clip(edges - earlier, 0, piece.shots) * len(bits) // piece.shots
    if chunks > 1 and drift.is_grouped_by_outcome(bits):
        cuts = np.where(cuts > 0, len(bits), 0)
    for chunk, (start, stop) in zip(out, itertools.pairwise(cuts.tolist())):
        tallied = tally(bits[start:stop])
        chunk[: len(tallied)] = tallied


def _checked_bits(result: cirq.Result, piece: Piece) -> np.ndarray:
    subject = f"A result of depth {piece.task.depth}"
    if MEASUREMENT_KEY not in result.records:
        raise ValueError(f"{subject} lacks the measurement key {MEASUREMENT_KEY!r}.")
    record = np.asarray(result.records[MEASUREMENT_KEY])
    expected = piece.shots, 1, len(piece.task.program.measured)
    if record.shape[1:] != expected[1:] or not len(record):
        raise ValueError(
            f"{subject} has shape {record.shape}, not (shots, instances, qubits) = {expected}."
        )
    # Engine gives bools, and simulators give small integers.
    if record.dtype.itemsize == 1 and record.view(np.uint8).max() <= 1:
        return record[:, 0].view(bool)
    if not np.isin(record, (0, 1)).all():
        raise ValueError(f"{subject} holds values other than 0 and 1.")
    return record[:, 0].astype(bool)
