"""Saving and loading anything that this package stores."""

from collections.abc import Mapping, Sequence
from typing import Any

import cirq

from cirq_floquet_ring import _records
from cirq_floquet_ring.execution import checkpoint
from cirq_floquet_ring.experiments import base
from cirq_floquet_ring.storage import files

Savable = _records.Record | Sequence["Savable"] | Mapping[str, "Savable"]


def save(value: Savable, path: files.PathLike, *, overwrite: bool = False) -> None:
    """Writes Cirq's JSON atomically: after a crash the file is either whole or as it was.

    Args:
        value: One of this package's values, or a list or dict of them.
        path: The file.
        overwrite: Whether to replace a file that exists.

    Raises:
        FileExistsError: The file exists, or appeared meanwhile, and `overwrite` is false.
    """
    if not _is_ours(value):
        raise TypeError(
            f"save takes this package's values; use cirq.to_json for {type(value).__name__}."
        )
    files.write_atomically(path, cirq.to_json(value).encode() + b"\n", overwrite=overwrite)


def _is_ours(value: object) -> bool:
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return bool(value) and all(map(_is_ours, value))
    return isinstance(value, _records.Record)


def load(path: files.PathLike) -> Any:
    """Reads what `save`, `cirq.to_json` or `cirq.to_json_gzip` wrote.

    Returns:
        The stored value, or list or dict of values. A checkpoint gives its `PartialRun`.

    Raises:
        ValueError: The file is truncated, damaged, foreign, too large or from a newer release.
    """
    text = files.decode(files.read_stored(path), path)
    if not checkpoint.is_checkpoint(text):
        return files.parse(text, path)
    contents = checkpoint.Contents(text, path)
    if contents.experiment is None:
        raise ValueError(f"The checkpoint {path} is truncated before its first job.")
    if not isinstance(contents.experiment, base.Experiment):
        raise ValueError(f"The checkpoint {path} is damaged: it holds no experiment.")
    return base.partial_run_of(contents.experiment, contents.ledger(contents.experiment.schedule))
