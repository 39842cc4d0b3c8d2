"""What goes to standard error. The package's advice names arguments; here it must name flags."""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator

_FLAGS = {
    r"Use smaller depths": "Lower --max-depth",
    r"pass limits=JobLimits\(max_(duration|moments)=\.\.\.\)": r"raise --max-\1",
    r"resume_elsewhere=True": "--resume-elsewhere",
    r"Start a new run,": "Start a new run with another --output,",
    r"Repeat the call that began it, or start a new run under another path": (
        "Repeat the flags that began it, or start a new run with another --output"
    ),
    r"overwrite=True": "--overwrite",
    r"echo=True": "--echo",
    r'protocol="(\w+)"': r"--protocol \1",
    r"Ask for a shorter one, or pass its qubits to RingDevice": "Lower --size",
    r"; the attribute links holds the pair calibration alone": "",
    r"(is unreliable: .*)\.$": r"\1. --avoid-qubit keeps a ring off a qubit.",
    r"^repetitions\b": "The repetitions, --shots,",
    r"^The ring size\b": "The ring size, --size,",
    r"damping, cz_error and processor": "--damping, --cz-error and --processor",
    r"^(target|damping|flux|wander|depolarizing|pairs|t1)\b": r"--\1",
    r"^(t|t2|readout|shot|cz)_(phi|star|errors?|rate)\b": r"--\1-\2",
}


def tell(text: str) -> None:
    """Prints progress or a note, which are no part of a command's output."""
    print(text, file=sys.stderr, flush=True)


def with_flags(text: str) -> str:
    """Rewrites advice for Python as advice for the command line."""
    for pattern, replacement in _FLAGS.items():
        text = re.sub(pattern, replacement, text)
    return text


def describe(error: BaseException) -> str:
    """Returns an exception in one line."""
    if isinstance(error, KeyboardInterrupt):
        return "interrupted."
    if isinstance(error, OSError) and error.filename:
        return f"error: {error.filename}: {error.strerror}."
    kind = "" if isinstance(error, ValueError | OSError) else f"{type(error).__name__}: "
    return f"error: {kind}{with_flags(str(error))}"


@contextlib.contextmanager
def warnings_as_notes() -> Iterator[None]:
    """Prints each of our warnings once, without a file name or a line of source."""
    seen: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            tell(f"Note: {with_flags(str(message))}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show
        yield
