"""Signatures that `help` can show in a few lines. Their types and defaults stay the real ones."""

import inspect
import re
from collections.abc import Callable, Iterable
from typing import Any

import attrs
from numpy.typing import ArrayLike

# Longer unions are named by their first member, which is the usual one.
_LONGEST_TYPE = 45
_LONGEST_DEFAULT = 24


class _BriefParameter(inspect.Parameter):
    __slots__ = ()

    def __str__(self) -> str:
        if self.annotation is self.empty or self.kind is self.VAR_KEYWORD:
            return super().__str__()
        star = "*" * (self.kind is self.VAR_POSITIONAL)
        text = f"{star}{self.name}: {_brief_type(self.annotation)}"
        if self.default is self.empty:
            return text
        default = repr(self.default)
        is_opaque = self.default is attrs.NOTHING or len(default) > _LONGEST_DEFAULT
        return f"{text} = {'...' if is_opaque else default}"


def _brief_type(annotation: object) -> str:
    text = "ArrayLike" if annotation == ArrayLike else inspect.formatannotation(annotation)
    text = re.sub(r"\b(cirq\.)(?:\w+\.)+", r"\1", text)
    text = re.sub(r"(?<![\w.])(?!cirq\.)(?:\w+\.)+(?=[A-Za-z])", "", text)
    text = re.sub(r"^Optional\[(.*)\]$", r"\1 | None", text)
    text = text.replace("tuple[cirq.Qid, cirq.Qid]", "Pair")
    if len(text) > _LONGEST_TYPE:
        bare = text.removeprefix("Union[")
        first = re.match(r"[\w.]+", bare)
        return f"{first[0]} | ..." if first and ("|" in text or bare != text) else text
    return text


def make_brief(function: Callable[..., Any]) -> None:
    """Changes how the function's signature prints."""
    signature = inspect.signature(function)
    parameters = [
        _BriefParameter(own.name, own.kind, default=own.default, annotation=own.annotation)
        for own in signature.parameters.values()
    ]
    function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]


def make_all_brief(values: Iterable[object]) -> None:
    """Makes the signatures of these functions brief, and those of these classes' constructors."""
    for value in values:
        function = vars(value).get("__init__") if isinstance(value, type) else value
        if inspect.isfunction(function):
            make_brief(function)
