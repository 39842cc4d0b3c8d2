"""Which column of a table is which, by its heading."""

import re
import unicodedata
from collections.abc import Sequence

REQUIRED = frozenset({"depth", "x", "y"})

_COUNT = "(n|num|number|no|nr)?(of)?"
_MEAN = "exp|ev|expval|expectation(value)?|mean|avg|average"
_QUADRATURE = f"({_MEAN}|e|pauli)?{{}}({_MEAN}|value|meas|measured)?"
_HEADINGS = {
    "depth": f"d|(circuit|cycle)?depths?|{_COUNT}(cycles?|steps?)(count|number|index)?",
    "x": _QUADRATURE.format("x") + "|re|real",
    "y": _QUADRATURE.format("y") + "|im|imag|imaginary",
    "shots": f"{_COUNT}(shots?|repetitions?|reps|samples)(count|perdepth|perpoint)?",
}
# Only these are dropped from a heading: "X (fit)" and "X (err)" are not X.
_UNIT = re.compile(
    r"[(\[]\s*(cycles?|steps?|counts?|shots|a\.? ?u\.?|arb\.?( ?u(nits?|\.)?)?|[#1-]|"
    r"dimensionless|unitless|none)?\s*[)\]]"
)
# A Pauli operator, or else an error bar.
_SIGMA = re.compile("(?:s|sigma|\N{GREEK SMALL LETTER SIGMA})([xy])")


def roles_of(headings: Sequence[str]) -> list[str | None]:
    """For each column: "depth", "x", "y", "shots", or None if it is something else."""
    names = [unicodedata.normalize("NFKC", heading).casefold() for heading in headings]
    words = [re.sub(r"[\W_]", "", _UNIT.sub("", name)) for name in names]
    roles = [
        next((r for r, p in _HEADINGS.items() if re.fullmatch(p, word)), None) for word in words
    ]
    sigmas = [_SIGMA.fullmatch(word) for word in words]
    # A bare sigma_x is the signal only if no other column could be.
    alone = all(
        sigma or role in ("depth", "shots") or not word
        for sigma, role, word in zip(sigmas, roles, words)
    )
    return [
        sigma[1] if sigma and (alone or name[0] in "<\N{MATHEMATICAL LEFT ANGLE BRACKET}") else role
        for sigma, role, name in zip(sigmas, roles, names)
    ]
