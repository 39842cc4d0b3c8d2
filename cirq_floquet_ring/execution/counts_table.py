"""The counts of a run as a tidy table, and back."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from cirq_floquet_ring import _checks
from cirq_floquet_ring.execution.ledger import Ledger
from cirq_floquet_ring.execution.schedule import Schedule

# Further columns, with a value for each row of the counts.
Settings = Mapping[str, np.ndarray]

_PLACE = "circuit", "chunk", "outcome_index"


def table_of(ledger: Ledger, schedule: Schedule, settings: Settings) -> pd.DataFrame:
    """Returns the table that `ExperimentResult.counts_table` describes."""
    parts, first_row = [], 0
    for program in schedule.programs:
        outcomes = schedule.tally_of(program).outcomes(tuple(program.measured))
        used = [index for index, (qubits, _) in enumerate(outcomes) if qubits]
        rows = first_row + np.arange(program.points * len(program.depths))
        grid = np.meshgrid(rows, range(schedule.shape[1]), used, indexing="ij")
        row, chunk, column = (axis.ravel() for axis in grid)
        labels = np.array([(" ".join(map(str, qubits)), state) for qubits, state in outcomes])
        columns = {
            "circuit": row,
            "depth": np.array(program.depths)[(row - first_row) // program.points],
            "point": (row - first_row) % program.points,
            **{name: values[row] for name, values in settings.items()},
            "chunk": chunk,
            "qubits": labels[column, 0],
            "outcome": labels[column, 1],
            "outcome_index": column,
            "count": ledger.counts[row, chunk, column],
            "shots": (ledger.shots + ledger.surplus)[row],
        }
        parts.append(pd.DataFrame(columns))
        first_row += len(rows)
    table = pd.concat(parts, ignore_index=True)
    if np.isfinite(ledger.ran_at).any():
        table["ran_at"] = ledger.ran_at[table.circuit]
    return table


def ledger_of(table: pd.DataFrame, schedule: Schedule, settings: Settings) -> Ledger:
    """Returns the run that `table_of` described. Its rows may have been sorted.

    Raises:
        ValueError: The table is incomplete, or a column shows it to be that of another experiment.
    """
    if missing := [name for name in (*_PLACE, "count", "shots") if name not in table]:
        raise ValueError(f"The table lacks the columns {missing}, which counts_table() gives.")
    ledger = Ledger(schedule)
    expected = table_of(ledger, schedule, settings)
    given = table.assign(**{name: _whole(table, name) for name in (*_PLACE, "count", "shots")})
    given = given.reset_index(drop=True).sort_values(list(_PLACE), ignore_index=True)
    if len(given) != len(expected):
        raise ValueError(
            f"The table has {len(given):,} rows, but this experiment's has {len(expected):,}."
        )
    for name in *_PLACE, "depth", "outcome", "qubits", *settings:
        if name in given and not _are_alike(given[name], expected[name]):
            raise ValueError(f"The table is another experiment's: its column {name!r} differs.")
    row, chunk, column = (given[name].to_numpy() for name in _PLACE)
    ledger.counts[row, chunk, column] = given["count"]
    shots = np.zeros(schedule.shape[0], dtype=np.int64)
    shots[row] = given.shots
    if (shots[row] != given.shots).any() or not shots.all():
        raise ValueError("Each circuit of the table needs one number of shots, above 0.")
    if (ledger.counts.sum(axis=1) > shots[:, None]).any():
        raise ValueError("The table counts an outcome more often than its circuit has shots.")
    ledger.shots[:], ledger.surplus[:] = schedule.repetitions, shots - schedule.repetitions
    ledger.ran_at[row] = given.get("ran_at", math.nan)
    return ledger


def _whole(table: pd.DataFrame, name: str) -> np.ndarray:
    values = _checks.real_array(table[name], f"The column {name!r}")
    if np.any((values < 0) | (values > _checks.MAX_TOTAL_SHOTS) | (values % 1 != 0)):
        raise ValueError(f"The column {name!r} must hold whole numbers from 0.")
    return values.astype(np.int64)


def _are_alike(given: pd.Series, expected: pd.Series) -> bool:
    """Returns whether two columns agree, though a CSV file turns a name like "007" into 7."""
    if pd.api.types.is_numeric_dtype(given):
        numbers = pd.to_numeric(expected, errors="coerce")
        return np.allclose(given, numbers, rtol=0, atol=1e-6, equal_nan=True)
    return bool((given.isna() | (given == expected)).all())
