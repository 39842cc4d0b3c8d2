"""Which column of a table is which, by its heading."""

import functools
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}

_COUNT = "(n|num|number|no|nr)?(of)?"
_MEAN = "exp|ev|expval|expectation(value)?|mean|avg|average"
_BARE = re.compile(
    f"({_MEAN}|e|pauli)?[xy]({_MEAN}|value|meas|measured)?|re|real|im|imag|imaginary"
)
_WRAPPER = (
    f"({_MEAN}|pauli|values?|meas|measured|raw|np|of|part|signal|sig|s21|data|voltage|channel|ch|"
    "component|quadrature)*"
)
_CHANCE = "(p|prob|probability|pop|population)(?P<outcome>[01])?"
_WAIT = "(delay|wait|waiting|idle|tau|duration|evolution|pulse|ramsey|free)"
_HEADINGS = {
    "depth": f"d|(circuit|cycle)?depths?|{_COUNT}(cycles?|steps?)(count|number|index)?",
    "time": f"ts?|{_WAIT}*(times?|delays?|waits?|taus?|durations?)|pulselength",
    "x": f"ex|{_WRAPPER}(x|re|real){_WRAPPER}",
    "y": f"ey|{_WRAPPER}(y|im|imag|imaginary){_WRAPPER}",
    "shots": f"{_COUNT}(shots?|repetitions?|reps|samples)(count|perdepth|perpoint)?",
    "signal": f"[sz]|(?=.){_WRAPPER}(complex|iq|x[ij]y|x1jy|i[ij]q|i1jq|amplitude)?{_WRAPPER}",
    "i": f"{_WRAPPER}(i|inphase){_WRAPPER}",
    "q": f"{_WRAPPER}q{_WRAPPER}",
}
_PROBABILITY = re.compile(f"(?P<before>[xy])?{_CHANCE}(of|in)?(?P<after>[xy])?(?P<late>[01])?")
_TIME_UNITS = {
    "(nanoseconds?|nsec|ns)": "ns",
    "(microseconds?|usec|us)": "us",
    "(milliseconds?|msec|ms)": "ms",
    "(picoseconds?|psec|ps)": "ps",
    "(seconds?|sec|s)": "s",
}
# Only these are dropped from a signal's heading: "X (fit)" and "X (err)" are not X.
_UNIT = re.compile(
    rf"{'|'.join(_TIME_UNITS)}|[mun]?v|volts?|cycles?|steps?|gates?|counts?|shots|a\.? ?u\.?|"
    r"arb\.?( ?u(nits?|\.)?)?|adc( \w+)?|[#1-]|dimensionless|unitless|none|"
)
_BRACKETED = re.compile(r"(.+?)\s*[(\[]\s*([^()\[\]]*?)\s*[)\]]")
_SUFFIXED = re.compile(r"(.+?)(?:\s+in\s+|\s*[/_, ]\s*)(\w+)")
# A Pauli operator, or else an error bar.
_SIGMA = re.compile("(?:s|sigma|\N{GREEK SMALL LETTER SIGMA})([xy])")
_DERIVED = re.compile("err|std|dev|unc|var|fit|model|theory|resid|^d[xyiq]$|^sigma$|index|unnamed")
# What a depth or a number of shots may count, but not in halves or hundreds.
_COUNTED = re.compile(
    r"(?!.*(half|hundred|thousand|million|log|x ?\d|\d\b))([\w-]+ )*"
    r"(gate|layer|cycle|step|period|round|clifford|rep|repetition)s?|per \w+",
    re.IGNORECASE,
)
_LONGEST = 60


class Heading(NamedTuple):
    """What a heading says.

    Attributes:
        role: "depth", "time", "x", "y", "signal" (real or complex), "shots", or None.
        unit: In lower case, or "".
        is_raw: Whether it names a voltage, which need not be an expectation value.
        outcome: If it names a probability, 0 or 1 for that of which outcome.
    """

    role: str | None = None
    unit: str = ""
    is_raw: bool = False
    outcome: int | None = None


def understood(headings: Sequence[str]) -> list[Heading]:
    """Returns each column's meaning. Depth outranks time, and X and Y outrank I, Q and signal."""
    found = [_alone(heading) for heading in headings]
    sigmas = [_SIGMA.fullmatch(_word(heading)) for heading in headings]
    # A bare sigma_x is the signal only if no other column could be.
    is_alone = all(
        sigma or meaning.role in ("depth", "time", "shots") or not _word(heading)
        for sigma, meaning, heading in zip(sigmas, found, headings)
    )
    for index, (sigma, heading) in enumerate(zip(sigmas, headings)):
        if sigma:
            is_pauli = is_alone or heading[0] in "<\N{MATHEMATICAL LEFT ANGLE BRACKET}"
            found[index] = Heading(sigma[1] if is_pauli else None)
    # Beside X, a column such as X_raw or P(X) is something else.
    is_bare = [bool(_BARE.fullmatch(_word(heading))) for heading in headings]
    taken = {meaning.role for meaning, bare in zip(found, is_bare) if bare}
    found = [Heading() if m.role in taken and not bare else m for m, bare in zip(found, is_bare)]
    roles = {meaning.role for meaning in found}
    changes: dict[str | None, str | None] = {"i": None, "q": None}
    if "depth" in roles:
        changes["time"] = None
    if roles & {"x", "y"}:
        changes["signal"] = None
    elif roles >= {"i", "q"}:
        changes |= {"i": "x", "q": "y", "signal": None}
    elif "signal" not in roles:
        changes |= {"i": "signal", "q": "signal"}
    return [m._replace(role=changes.get(m.role, m.role)) for m in found]


def lacking(headings: Sequence[str]) -> list[str]:
    """Returns the roles without which these columns hold no signal."""
    roles = {meaning.role for meaning in understood(headings)}
    axis = [] if roles & {"depth", "time"} else ["depth"]
    return axis + ([] if roles & {"x", "y", "signal"} else ["x", "y"])


def is_derived(heading: str) -> bool:
    """Returns whether a column is surely no quadrature, but an error bar, a fit or an index."""
    return bool(_DERIVED.search(_word(heading))) or _word(heading) in ("", "skip", "i")


def unit_of(text: str) -> str | None:
    """Returns the usual spelling of a known unit."""
    name = _plain(text).strip("()[] ")
    if not _UNIT.fullmatch(name):
        return None
    spellings = _TIME_UNITS | {"volts?": "v"}
    return next((unit for pattern, unit in spellings.items() if re.fullmatch(pattern, name)), name)


def _plain(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")


def _word(text: str) -> str:
    return re.sub(r"[\W_]", "", _plain(text))


@functools.lru_cache(maxsize=1024)
def _alone(heading: str) -> Heading:
    """Returns a heading's meaning, whatever the others are. I and Q have the roles "i" and "q"."""
    if len(heading) > _LONGEST:
        return Heading()
    for match in filter(None, (form.fullmatch(heading) for form in (_BRACKETED, _SUFFIXED))):
        meaning, unit = _named(match[1]), unit_of(match[2])
        if meaning.role == "time" and unit is None and match.re is _BRACKETED:
            unit = match[2]
        if meaning.role in ("depth", "shots") and unit is None and _COUNTED.fullmatch(match[2]):
            unit = ""
        if meaning.role and unit is not None and (meaning.role, unit) != ("signal", "1"):
            return with_unit(meaning, unit)
    return _named(heading)


def with_unit(meaning: Heading, unit: str) -> Heading:
    """Returns the meaning of the same column in a unit that `unit_of` has spelled."""
    is_raw = unit in VOLTS or unit.startswith(("a", "count"))
    return meaning._replace(unit=unit, is_raw=meaning.is_raw or is_raw)


def _named(name: str) -> Heading:
    # S and z stand for the signal in Re(S) and z.imag, but not in "sim".
    tokens = re.findall(r"[^\W_]+", _plain(name))
    word = "".join(token for token in tokens if token not in ("s", "z")) or _word(name)
    if chance := _PROBABILITY.fullmatch(word):
        role = chance["before"] or chance["after"] or "signal"
        return Heading(role, outcome=int(chance["outcome"] or chance["late"] or 0))
    role = next((role for role, form in _HEADINGS.items() if re.fullmatch(form, word)), None)
    return Heading(role, is_raw=role in ("i", "q", "signal"))
