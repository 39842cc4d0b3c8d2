"""The `floquet-ring` command."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import Any

from cirq_floquet_ring.cli import arguments

__all__ = ["main"]


def main(
    argv: Sequence[str] | None = None, *, get_engine: Callable[[str], Any] | None = None
) -> int:
    """Runs the command, and returns its exit code.

    Args:
        argv: By default, those of the process.
        get_engine: Gives the engine for `--project`; by default a `cirq_google.Engine`.
    """
    options = arguments.parser().parse_args(argv)
    options.get_engine = get_engine
    try:
        options.command(options)
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Exception, KeyboardInterrupt) as error:
        if options.traceback:
            raise
        print(f"floquet-ring: {_describe(error)}", file=sys.stderr)
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 0


def _describe(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted."
    if isinstance(error, OSError) and error.filename:
        return f"error: {error.filename}: {error.strerror}."
    kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
    return f"error: {kind}{error}"
