"""Warnings that point at the user's own line."""

import inspect
import warnings

_LIBRARIES = ("cirq", "cirq_google", "cirq_floquet_ring", "duet", "contextlib", "attr", "functools")


def warn(*sentences: str) -> None:
    """Warns at the user's line, however many frames of Cirq and of this package lie between."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        level, frame = level + 1, frame.f_back
    for sentence in sentences:
        warnings.warn(sentence, stacklevel=level)
