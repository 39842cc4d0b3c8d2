"""Reading a table of depth, X, Y and shots, as laboratories and spreadsheets save it."""

import csv
import json
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring import _checks
from cirq_floquet_ring.estimation.lines import samples
from cirq_floquet_ring.storage import files
from cirq_floquet_ring.storage.table_headings import REQUIRED, roles_of

# Patterns for runs of blanks come last, because any of the others may be padded with blanks.
_SEPARATORS = ("\t", ";", ",", "|", r"\s{2,}", r"\s+(?![\s(\[])")
# A spreadsheet's error values start with # too.
_COMMENT = re.compile(r"""\s*["']?(?!#(DIV/0|N/A|NAME\?|[A-Z]+!))(#|%|//|!)+""")
_PROSE = {"vs", "vs.", "versus", "against", "and", "as", "for", "at", "is", "are", "the"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
_LOOKALIKES = str.maketrans(
    {chr(0xFF01 + i): chr(0x21 + i) for i in range(94)}
    | dict.fromkeys("\u2212\u2013\u2010\u2011", "-")
    | dict.fromkeys("\u00a0\u202f\u2009\u3000", " ")
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
    | {"\u2019": "'"}
)
_LONGEST_LINE = 100_000
_MOST_LINES_ABOVE_DATA = 1_000
_DECIMAL_COMMAS = "Decimal commas need another separator, or quotes"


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
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _filled(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _is_skipped(line: str) -> bool:
    return bool(_COMMENT.match(line)) or not line.strip(" \t;,|\"'-:=`")


def _is_number(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.replace(",", ".")))


def _fitting_separator(line: str, count: int, preferred: str = "") -> str:
    """The separator that gives `count` cells or, failing that, the most."""
    options = sorted(_SEPARATORS, key=lambda separator: separator != preferred)
    sizes = {separator: len(_filled(_split(line, separator))) for separator in options}
    return max(options, key=lambda separator: (sizes[separator] == count, sizes[separator]))


def _starts_data(line: str, headings: Sequence[str], separator: str) -> bool:
    """Whether a number stands where depth, X or Y belongs, so that this cannot be a title."""
    cells = _split(line, separator)
    wanted = (cell for cell, role in zip(cells, roles_of(headings)) if role in REQUIRED)
    return not _is_skipped(line) and len(cells) >= len(headings) and any(map(_is_number, wanted))


def _find_header(lines: list[str]) -> tuple[int, list[str], str]:
    """The last line above the data that names the columns: its position, cells and separator."""
    header, closest = None, (0, 0, REQUIRED)
    for index, line in enumerate(lines[:_MOST_LINES_ABOVE_DATA]):
        if header and not _is_skipped(line) and any(map(_is_number, re.split(r"[\s;,|\"]+", line))):
            break
        mark = _COMMENT.match(line)
        for separator in _SEPARATORS:
            cells = _filled(_split(line[mark.end() :] if mark else line, separator))
            if _PROSE.intersection(map(str.casefold, cells)):
                continue
            if not (missing := REQUIRED.difference(roles_of(cells))):
                header = index, cells, separator
                break
            closest = max(closest, (len(REQUIRED - missing), index, missing), key=lambda c: c[0])
    if header:
        return header
    found, index, missing = closest
    problem = f"row {index + 1} has no column for {' or '.join(sorted(missing))}"
    raise ValueError(
        f"{problem if found else 'no row names the columns depth, X and Y'}. Name them in a "
        "header, or give their order, as in --columns depth,x,y,shots"
    )


def _checked_roles(headings: Sequence[str], where: str) -> list[str | None]:
    roles = roles_of(headings)
    for role in (*sorted(REQUIRED), "shots"):
        matches = [f"column {i + 1} ({h})" for i, h in enumerate(headings) if roles[i] == role]
        if len(matches) > 1:
            raise ValueError(f"{where} is ambiguous: {' and '.join(matches)} could each be {role}")
        if not matches and role in REQUIRED:
            raise ValueError(f"{where} has no column for {role}")
    return roles


def _parse(lines: list[str], columns: Sequence[str] | None) -> SignalTable:
    if all(map(_is_skipped, lines)):
        raise ValueError("the file holds no data")
    if columns is None:
        header, headings, separator = _find_header(lines)
        roles = _checked_roles(headings, f"row {header + 1}")
    else:
        headings, separator = list(columns), ""
        roles = _checked_roles(headings, "--columns")
        data = (
            index
            for index, line in enumerate(lines[:_MOST_LINES_ABOVE_DATA])
            if _starts_data(line, headings, _fitting_separator(line, len(headings)))
        )
        header = next(data, 0) - 1
    rows = [
        (number, line.split(" #")[0])
        for number, line in enumerate(lines[header + 1 :], start=header + 2)
        if not _is_skipped(line) and (header < 0 or line != lines[header])
    ]
    if rows and not re.search(r"\d|nan|#", rows[0][1], re.IGNORECASE):  # A row of units.
        rows.pop(0)
    if not rows:
        raise ValueError("there are no rows below the header")
    if len(separator) != 1 or separator not in rows[0][1]:
        separator = _fitting_separator(rows[0][1], len(headings), separator)

    cells: dict[str, list[_Cell]] = {role: [] for role in roles if role}
    for number, line in rows:
        for index, text in enumerate(_row_texts(line, number, separator, len(headings))):
            if role := roles[index]:
                cells[role].append(_Cell(text, number, index + 1, headings[index][:30]))
    unused = tuple(heading for heading, role in zip(headings, roles) if heading and not role)
    whole = all(re.fullmatch(r"[+-]?\d+", cell.text) for cell in cells["x"] + cells["y"])
    if whole and separator == "," and len(unused) > 1:
        raise cells["x"][0].error(f"X and Y hold only whole numbers. {_DECIMAL_COMMAS}")
    return _numbers(cells, unused)


def _row_texts(line: str, number: int, separator: str, count: int) -> list[str]:
    texts = _split(line, separator)
    if len(separator) > 1 and len(texts) < count:  # A minus sign may take up a blank.
        texts = _split(line, _SEPARATORS[-1])
    size = len(texts) if len(texts) < count else max(len(_filled(texts)), count)
    if size != count:
        advice = "A value is missing" if size < count else _DECIMAL_COMMAS
        raise ValueError(
            f"row {number}, column {min(size, count) + 1}: there are {size} values for {count} "
            f"columns. {advice}"
        )
    return texts[:count]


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
        if abs(value) > samples.LARGEST_MEAN:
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
