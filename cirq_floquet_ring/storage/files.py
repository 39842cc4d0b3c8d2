"""Writing files so that a crash loses nothing, and reading them with clear errors."""

import json
import os
import pathlib
import secrets
import shutil
from typing import Any

import cirq

from cirq_floquet_ring import _checks, _records

PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes, *, overwrite: bool) -> None:
    """Afterwards the file holds all of `content` or, if anything failed, what it held before."""
    target = pathlib.Path(path)
    if not overwrite and target.exists():
        raise FileExistsError(f"{target} already exists, and overwriting it was not asked for.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: there is no folder {target.parent}.")
    target = target.resolve()  # Through a link, not over it.
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with scratch.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def read_bounded(path: PathLike, most_bytes: int) -> bytes:
    """A file's content, refusing before reading if it is too large."""
    with open(path, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        # A pipe reports no size, so the read is capped as well.
        content = file.read(most_bytes + 1 if size == 0 else -1) if size <= most_bytes else b""
    if max(size, len(content)) > most_bytes:
        raise ValueError(f"{path} is over the size limit of {most_bytes // 10**6:,} MB.")
    return content


def read_stored(path: PathLike) -> bytes:
    """The content of a result or a checkpoint."""
    return read_bounded(path, _checks.MAX_JSON_BYTES)


def parse(content: bytes, path: PathLike) -> Any:
    """Rebuilds one of our values from Cirq's JSON, in any of JSON's encodings."""
    text = content.decode(json.detect_encoding(content), errors="replace")
    foreign = f"{path} was not written by cirq_floquet_ring"
    if not text.strip():
        raise ValueError(f"{path} is empty.")
    try:
        plain = json.loads(text)
    except (json.JSONDecodeError, RecursionError) as error:
        ours = f'{{"cirq_type":"{_records.NAMESPACE}.'
        start = "".join(text[:200].split())[: len(ours)]
        if ours.startswith(start):
            raise ValueError(f"{path} is truncated or damaged: {error}.") from None
        raise ValueError(f"{foreign}: it is not JSON.") from None
    kind = plain.get("cirq_type") if isinstance(plain, dict) else None
    if not str(kind).startswith(f"{_records.NAMESPACE}."):
        raise ValueError(f"{foreign}: it holds {kind or 'other JSON'}.")
    _records.check_version(plain.get("format_version"), str(path))
    if kind not in _records.STORED_TYPES:
        raise ValueError(f"{path} holds {kind}, which only a newer release knows.")
    try:
        return cirq.read_json(json_text=text)
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise ValueError(f"{path} is damaged: {error}") from error
