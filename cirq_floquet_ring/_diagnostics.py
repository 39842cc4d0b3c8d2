"""What is wrong with a result, and the one way in which results print."""

import abc
import html
from collections.abc import Iterable
from typing import Any

import attrs

from cirq_floquet_ring import _records

# Every fit that stops short of its optimum reports this clause.
NOT_CONVERGED = "the fit did not converge"
_MOST_NOTEBOOK_ROWS = 120


def _distinct(sentences: Iterable[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(sentences))


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class Diagnostics(_records.Record):
    """What to know before using a result. Both tuples are empty if all is well.

    Attributes:
        problems: Sentences that each say why some of its numbers must not be trusted.
        notes: Sentences that each qualify numbers which can still be used.
    """

    problems: tuple[str, ...] = attrs.field(default=(), converter=_distinct)
    notes: tuple[str, ...] = attrs.field(default=(), converter=_distinct)

    def __add__(self, other: "Diagnostics") -> "Diagnostics":
        return Diagnostics(problems=self.problems + other.problems, notes=self.notes + other.notes)

    def _lines(self) -> list[str]:
        problems = [f"Problem: {problem}" for problem in self.problems]
        return problems + [f"Note: {note}" for note in self.notes]

    def __str__(self) -> str:
        return "\n".join(self._lines()) or "No problems or notes."


def unreliable(subject: str, problem: str | None) -> Diagnostics:
    """Returns the diagnostics of a `problem` clause. `subject` has its verb: "The lines are"."""
    return Diagnostics(problems=[f"{subject} unreliable: {problem}."] if problem else [])


def places_of(sentences: Iterable[tuple[str, str]]) -> dict[str, list[str]]:
    """Returns the distinct places of each sentence, from pairs of a place and a sentence."""
    places: dict[str, list[str]] = {}
    for place, sentence in dict.fromkeys(sentences):
        places.setdefault(sentence, []).append(place)
    return places


def collected(preposition: str, parts: Iterable[tuple[str, Diagnostics]]) -> Diagnostics:
    """Returns the diagnostics of named parts as one, as in "At flux 0, 0.5: The lines are ..."."""
    listed = list(parts)

    def placed(kind: str) -> list[str]:
        places = places_of((name, text) for name, part in listed for text in getattr(part, kind))
        return [f"{preposition} {', '.join(names)}: {text}" for text, names in places.items()]

    return Diagnostics(problems=placed("problems"), notes=placed("notes"))


class Result(_records.Report):
    """Base of every result. It prints its headline, its details, its diagnostics and its origin."""

    @property
    @abc.abstractmethod
    def diagnostics(self) -> Diagnostics:
        """The problems and notes of this result and of all its parts."""

    def _details(self) -> list[str]:
        """Returns the result's table, and the captions that say how to read it."""
        return []

    def _origin(self) -> list[str]:
        """Returns lines that say where the result's data came from."""
        return []

    def __str__(self) -> str:
        lines = self._headline(), *self._details(), *self.diagnostics._lines(), *self._origin()
        return "\n".join(lines)

    def _repr_html_(self) -> str | None:
        """Returns the table for a notebook, which otherwise shows the printed form."""
        if not hasattr(self, "to_dataframe"):
            return None
        table = self._notebook_table().to_html(
            index=False, max_rows=_MOST_NOTEBOOK_ROWS, na_rep="-", float_format="{:.6g}".format
        )
        lines = self.diagnostics._lines(), self._details()[1:], self._origin()
        above, *below = ("".join(f"<p>{html.escape(text)}</p>" for text in own) for own in lines)
        headline = f"<p><strong>{html.escape(self._headline())}</strong></p>"
        # These classes keep a $ in a qubit's name from being read as TeX.
        classes = "tex2jax_ignore mathjax_ignore"
        return f'<div class="{classes}">{headline}{above}{table}{"".join(below)}</div>'

    def _notebook_table(self) -> Any:
        """Returns the result's DataFrame, or the part of it that is worth a glance."""
        return self.to_dataframe()  # type: ignore[attr-defined]
