"""The `floquet-ring` command."""

import os
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from cirq_floquet_ring.cli import arguments, messages

if TYPE_CHECKING:
    from cirq_google.engine import AbstractEngine

__all__ = ["main"]


def main(
    argv: Sequence[str] | None = None,
    *,
    get_engine: "Callable[[str], AbstractEngine] | None" = None,
) -> int:
    """Runs the command, and returns its exit code.

    Args:
        argv: By default, those of the process.
        get_engine: Gives the engine for `--project`; by default a `cirq_google.Engine`.
    """
    options = arguments.parser().parse_args(argv)
    options.get_engine = get_engine
    try:
        with messages.warnings_as_notes():
            options.command(options)
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (Exception, KeyboardInterrupt) as error:
        if options.traceback:
            raise
        messages.tell(f"floquet-ring: {messages.describe(error)}")
        return 130 if isinstance(error, KeyboardInterrupt) else 1
    return 0
