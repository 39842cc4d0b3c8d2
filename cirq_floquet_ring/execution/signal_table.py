"""Reading a table of depth, X, Y and shots, as laboratories and spreadsheets save it."""

import csv
import json
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring import _checks
from cirq_floquet_ring.estimation import spectrum
from cirq_floquet_ring.execution import files

ROLES = ("depth", "x", "y", "shots")

_COUNT = r"(n|num|number|no|nr)?(of)?"
_MEAN = "exp|ev|expval|expectation(value)?|mean|avg|average"
_QUADRATURE = f"({_MEAN}|e|s|sigma|\u03c3|pauli)?{{}}({_MEAN}|value)?"
_HEADINGS = {
    "depth": rf"d|(circuit|cycle)?depths?|{_COUNT}(cycles?|steps?)(count|number|index)?",
    "x": _QUADRATURE.format("x") + "|re|real",
    "y": _QUADRATURE.format("y") + "|im|imag|imaginary",
    "shots": rf"{_COUNT}(shots?|repetitions?|reps|samples)(count|perdepth|perpoint)?",
}
# Patterns for runs of blanks come last, because any of the others may be padded with blanks.
_SEPARATORS = ("\t", ";", ",", "|", r"\s{2,}", r"\s+(?![\s(\[])")
_COMMENT = re.compile(r"""\s*["']?(#|%|//|!)+""")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_LOOKALIKES = str.maketrans(
    {chr(0xFF01 + i): chr(0x21 + i) for i in range(94)}
    | dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
    | {"\u2019": "'"}
)
_LONGEST_LINE = 100_000
_MOST_LINES_ABOVE_HEADER = 1_000


class SignalTable(NamedTuple):
    """The arguments of `fit_spectrum`, and the headings of the columns that were not used."""

    depths: np.ndarray
    signal: np.ndarray
    shots: np.ndarray | None
    unused: tuple[str, ...]


class _Cell(NamedTuple):
    text: str
    row: int
    column: int
    heading: str

    def error(self, problem: str) -> ValueError:
        return ValueError(f"row {self.row}, column {self.column} ({self.heading}): {problem}")


def read_signal_table(path: files.PathLike, columns: Sequence[str] | None = None) -> SignalTable:
    """Reads the file, or says at which row and column it is unclear.

    Args:
        path: A text file.
        columns: The role of each column, for a file whose header is missing or not understood.
    """
    content = files.read_bounded(path, _checks.MAX_TABLE_BYTES)
    try:
        return _parse(_lines(content), columns)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}.") from None


def _lines(content: bytes) -> list[str]:
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError:
        # Digits and separators are the same in every legacy code page, so which is no matter.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError("this is not a text file, or is cut short. Save a spreadsheet as CSV")
    lines = re.split(r"\r*\n|\r", text.translate(_LOOKALIKES))
    if len(lines) > _checks.MAX_TABLE_ROWS or max(map(len, lines)) > _LONGEST_LINE:
        raise ValueError(
            f"the limit is {_checks.MAX_TABLE_ROWS:,} rows of {_LONGEST_LINE:,} characters"
        )
    return lines


def _split(line: str, separator: str) -> list[str]:
    if len(separator) > 1:
        cells = re.split(separator, line.strip())
    else:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _role(heading: str) -> str | None:
    name = unicodedata.normalize("NFKC", heading).casefold()
    # With a unit in brackets, or without: "depth (cycles)", but also "E(X)".
    for candidate in (name, re.sub(r"[(\[].*[)\]]", "", name)):
        letters = re.sub(r"[\W_]", "", candidate)
        for role, pattern in _HEADINGS.items():
            if re.fullmatch(pattern, letters):
                return role
    return None


def _is_skipped(line: str) -> bool:
    return bool(_COMMENT.match(line)) or not line.strip(" \t;,|\"'-:=`")


def _is_data(line: str) -> bool:
    numbers = re.findall(r"(?<![\w.])\d[\d.]*(?:e[+-]?\d+)?(?!\w)", line, re.IGNORECASE)
    return not _is_skipped(line) and len(numbers) >= 3 and not re.search(r"[^\W\deE]|:|\d-\d", line)


def _find_header(lines: list[str]) -> tuple[int, list[str], str]:
    """Its position, its cells and its separator. A comment serves only if no other line does."""
    commented, closest = None, (0, 0, {"depth", "x", "y"})
    for index, line in enumerate(lines[:_MOST_LINES_ABOVE_HEADER]):
        mark = _COMMENT.match(line)
        if commented and _is_data(line):
            break
        for separator in _SEPARATORS:
            cells = _split(line[mark.end() :] if mark else line, separator)
            missing = {"depth", "x", "y"}.difference(map(_role, cells))
            if not missing:
                following = next((l for l in lines[index + 1 :] if not _is_skipped(l)), "")
                # A title may mention all three names, but no numbers come right below it.
                if not mark and (len(separator) == 1 or _is_data(following)):
                    return index, cells, separator
                commented = index, cells, separator
                break
            closest = max(closest, (3 - len(missing), index, missing), key=lambda c: c[0])
    if commented:
        return commented
    found, index, missing = closest
    problem = f"row {index + 1} has no column for {' or '.join(sorted(missing))}"
    raise ValueError(
        f"{problem if found else 'no row names the columns depth, X and Y'}. Name them in a "
        "header, or give their order, as in --columns depth,x,y,shots"
    )


def _parse(lines: list[str], columns: Sequence[str] | None) -> SignalTable:
    if all(map(_is_skipped, lines)):
        raise ValueError("the file holds no data")
    if columns is None:
        header, headings, preferred = _find_header(lines)
    else:
        headings, preferred = list(columns), _SEPARATORS[0]
        header = _line_above_data(lines)
    where = f"row {header + 1}" if columns is None else "--columns"
    roles = [_role(heading) for heading in headings]
    for role in ROLES:
        matches = [f"column {i + 1} ({h})" for i, h in enumerate(headings) if roles[i] == role]
        if len(matches) > 1:
            raise ValueError(f"{where} is ambiguous: {' and '.join(matches)} could each be {role}")
        if not matches and role != "shots":
            raise ValueError(f"{where} has no column for {role}")

    rows = [
        (number, line.split(" #")[0])
        for number, line in enumerate(lines[header + 1 :], start=header + 2)
        if not _is_skipped(line) and (header < 0 or line != lines[header])
    ]
    if rows and not re.search(r"\d|nan", rows[0][1], re.IGNORECASE):  # A row of units.
        rows.pop(0)
    if not rows:
        raise ValueError("there are no rows below the header")
    fitting = (s for s in (preferred, *_SEPARATORS) if len(_split(rows[0][1], s)) == len(headings))
    separator = (
        preferred if columns is None and preferred in rows[0][1] else next(fitting, preferred)
    )

    cells: dict[str, list[_Cell]] = {role: [] for role in roles if role}
    for number, line in rows:
        texts = _split(line, separator)
        if len(texts) > len(headings):
            raise ValueError(
                f"row {number}, column {len(headings) + 1}: there are {len(texts)} values for "
                f"{len(headings)} columns. Decimal commas need another separator, or quotes"
            )
        if len(separator) > 1 and len(texts) < len(headings):
            raise ValueError(
                f"row {number}, column {len(texts) + 1}: a value is missing from this row"
            )
        for index, (known, text) in enumerate(zip(roles, texts + [""] * len(headings))):
            if known:
                cells[known].append(_Cell(text, number, index + 1, headings[index][:30]))
    unused = tuple(heading for heading, role in zip(headings, roles) if heading and not role)
    return _numbers(cells, unused)


def _line_above_data(lines: list[str]) -> int:
    first = next((index for index, line in enumerate(lines) if _is_data(line)), None)
    if first is None:
        raise ValueError("no row holds only numbers")
    return first - 1


def _numbers(cells: dict[str, list[_Cell]], unused: tuple[str, ...]) -> SignalTable:
    # X and Y are fractions, so their marks are decimal ones, and say how to read "100.000".
    marks = (
        mark for cell in cells["x"] + cells["y"] for mark in re.findall("[.,]", cell.text)[-1:]
    )
    decimal = next(marks, ".")
    x, y = (np.array([_fraction(cell, decimal) for cell in cells[role]]) for role in "xy")
    depths = np.array([_whole(cell, decimal, 0, _checks.MAX_DEPTH) for cell in cells["depth"]])
    if "shots" not in cells:
        return SignalTable(depths, x + 1j * y, None, unused)
    shots = np.array([_whole(cell, decimal, 1, _checks.MAX_REPETITIONS) for cell in cells["shots"]])
    for cell, value in zip(cells["x"] + cells["y"], np.append(x, y)):
        if abs(value) > spectrum.LARGEST_MEAN:
            raise cell.error(f"with shots, X and Y must be means of +-1, and {cell.text} is not")
    return SignalTable(depths, x + 1j * y, shots, unused)


def _fraction(cell: _Cell, decimal: str) -> float:
    if not cell.text:
        raise cell.error("the value is missing")
    if not _NUMBER.fullmatch(text := cell.text.replace(",", ".")) or abs(float(text)) > 1e100:
        raise cell.error(f"{cell.text[:30]!r} is not a number")
    if {".": ",", ",": "."}[decimal] in cell.text:
        raise cell.error(
            f"{cell.text[:30]!r} is ambiguous, as other values have the decimal mark {decimal!r}"
        )
    return float(text)


def _whole(cell: _Cell, decimal: str, lowest: int, highest: int) -> int:
    grouping = f"[ '{'.' if decimal == ',' else ','}]"
    if re.fullmatch(rf"[1-9]\d{{0,2}}({grouping}\d{{3}})+([{decimal}]0*)?", cell.text):
        cell = cell._replace(text=re.sub(grouping, "", cell.text))
    value = _fraction(cell, decimal)
    if not value.is_integer() or not lowest <= value <= highest:
        raise cell.error(
            f"{cell.text[:30]} is not a whole number from {lowest} to the limit of {highest:,}"
        )
    return int(value)
