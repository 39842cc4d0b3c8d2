"""Saving and loading anything that this package stores."""

from typing import Any

import cirq

from cirq_floquet_ring import _records
from cirq_floquet_ring.execution import checkpoint
from cirq_floquet_ring.experiments.base import Experiment, PartialRun
from cirq_floquet_ring.storage import files


def save(value: Any, path: files.PathLike, *, overwrite: bool = False) -> None:
    """Writes Cirq's JSON atomically: after a crash the file is either whole or as it was.

    Raises:
        FileExistsError: The file exists, and `overwrite` is false.
    """
    if not isinstance(value, _records.Record):
        raise TypeError(
            f"save takes this package's values; use cirq.to_json for {type(value).__name__}."
        )
    files.write_atomically(path, cirq.to_json(value).encode() + b"\n", overwrite=overwrite)


def load(path: files.PathLike) -> Any:
    """Reads what `save` or `cirq.to_json` wrote. A checkpoint gives its `PartialRun`.

    Raises:
        ValueError: The file is truncated, damaged, foreign, too large or from a newer release.
    """
    content = files.read_stored(path)
    if not content.startswith(checkpoint.MAGIC):
        return files.parse(content, path)
    experiment = checkpoint.read_experiment(content, path)
    if not isinstance(experiment, Experiment):
        raise ValueError(f"The checkpoint {path} is damaged: it holds no experiment.")
    ledger = checkpoint.read_ledger(content, experiment.schedule, path)
    return PartialRun(experiment=experiment, counts=ledger.counts, shots=ledger.shots)
