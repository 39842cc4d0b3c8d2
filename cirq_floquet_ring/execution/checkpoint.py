"""A file that receives each job's counts as soon as they arrive.

It holds one JSON document on each line: a header, the experiment, then one for each job.
Lines are only ever appended, so a kill can damage no more than the last.
"""

import contextlib
import json
import os
import pathlib
import sys
from collections.abc import Callable, Iterator
from typing import IO, Any

import cirq
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.execution.schedule import Ledger, Schedule
from cirq_floquet_ring.storage import files

MAGIC = b'{"cirq_floquet_ring_checkpoint":'

Save = Callable[[range, int, np.ndarray], None]


@contextlib.contextmanager
def open_checkpoint(
    path: files.PathLike, experiment: _records.Record, schedule: Schedule
) -> Iterator[tuple[Ledger, Save]]:
    """Yields what the file already holds, and a function that appends to it.

    Raises:
        ValueError: The file is something else, is damaged, or is in use. It is left as it is.
    """
    header = (
        MAGIC + f" {_records.FORMAT_VERSION}}}\n{cirq.to_json(experiment, indent=None)}\n".encode()
    )
    with pathlib.Path(path).open("ab") as file:
        _lock(file, path)
        content = files.read_stored(path)
        if header.startswith(content):  # New, or killed before its first job.
            file.write(header[len(content) :])
            content = header
        elif read_experiment(content, path) != experiment:
            raise ValueError(
                f"{path} is the checkpoint of a different experiment, and was left as it is. "
                "Choose another path."
            )
        ledger = read_ledger(content, schedule, path)
        whole = _whole_lines(content)
        file.write(whole[len(content) :])
        file.flush()
        file.truncate(len(whole))

        def save(rows: range, shots: int, counts: np.ndarray) -> None:
            entry = {"row": rows.start, "shots": shots, "counts": _records.encode(counts)}
            file.write(json.dumps(entry).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())

        yield ledger, save


def read_experiment(content: bytes, path: files.PathLike) -> Any:
    """The experiment that a checkpoint belongs to."""
    if not content.startswith(MAGIC):
        raise ValueError(f"{path} is not a checkpoint of cirq_floquet_ring, and was left as it is.")
    lines = content.split(b"\n", 2)
    if len(lines) < 3:
        raise ValueError(f"The checkpoint {path} is truncated before its first job.")
    version = lines[0].removeprefix(MAGIC).strip(b" }\r")
    _records.check_version(int(version) if version.isdigit() else None, f"The checkpoint {path}")
    return files.parse(lines[1], path)


def read_ledger(content: bytes, schedule: Schedule, path: files.PathLike) -> Ledger:
    """The sum of a checkpoint's complete lines."""
    ledger = Ledger.empty(schedule)
    for number, line in enumerate(_whole_lines(content).split(b"\n")[2:], start=3):
        if not line.strip():
            continue
        try:
            entry = json.loads(line)
            counts = _records.decode(entry["counts"])
            rows = range(entry["row"], entry["row"] + len(counts))
            if rows.start < 0 or ledger.counts[rows.start : rows.stop].shape != counts.shape:
                raise ValueError("its counts do not fit the experiment")
            ledger.add(rows, entry["shots"], counts)
            if ledger.shots[rows.start : rows.stop].max() > schedule.repetitions:
                raise ValueError("it repeats an earlier job")
        except (ValueError, TypeError, KeyError, AttributeError) as error:
            raise ValueError(
                f"Line {number} of the checkpoint {path} is damaged: {error}"
            ) from None
    return ledger


def _whole_lines(content: bytes) -> bytes:
    """Drops a torn last line, but finishes one that lacks only its newline."""
    last = content.rpartition(b"\n")[2]
    try:
        json.loads(last)
    except ValueError:
        return content.removesuffix(last)
    return content + b"\n"


def _lock(file: IO[bytes], path: files.PathLike) -> None:
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ValueError(f"The checkpoint {path} is in use by another run.") from None
    except OSError:  # Some network file systems have no locks.
        pass
