"""Tables as CSV files in which a spreadsheet takes no name for a formula, a number or a date."""

import csv
import numbers
import re

import numpy as np
import pandas as pd

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_READ_AS_A_VALUE = re.compile(rf"[\W\d]|(true|false)$|({_MONTHS})[a-z]*\W*\d", re.IGNORECASE)


def csv_of(table: pd.DataFrame) -> bytes:
    """Returns the file. Its byte order mark tells Excel that it is UTF-8."""
    text = table.map(_cell).to_csv(index=False, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    return text.encode("utf-8-sig", errors="backslashreplace")


def _cell(value: object) -> object:
    """Returns a cell that stays text, after the apostrophe that spreadsheets use for that."""
    if isinstance(value, numbers.Number | np.bool_):
        return value
    return f"'{value}" if _READ_AS_A_VALUE.match(str(value)) else str(value)
