"""Several calibrations as one."""

import collections
import functools
from collections.abc import Sequence

import attrs
import numpy as np
import pandas as pd

from cirq_floquet_ring import _records
from cirq_floquet_ring.execution import provenance
from cirq_floquet_ring.experiments import base
from cirq_floquet_ring.experiments.calibration.table import GateTable
from cirq_floquet_ring.gates import matching, pairs
from cirq_floquet_ring.gates.phased_sqrt_iswap import ANGLE_NAMES
from cirq_floquet_ring.transformers.known_gates import HasKnownGates, KnownGate


@attrs.frozen(eq=False, repr=False, slots=False)
class MergedCalibration(_records.Report, GateTable):
    """What `merge_calibrations` returns. Pass it as `calibration=`, or export its gates.

    Attributes:
        parts: Oldest first, each with all its counts.
    """

    parts: tuple[HasKnownGates, ...]

    def measured_gates(self) -> Sequence[KnownGate]:
        """What the transformers read.

        :meta private:
        """
        return self._entries

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each result that counts, with the position in `parts` that it came from."""
        rows = []
        for (part, entry), layer in zip(self._winners, self._layer_of_entry):
            angles = [getattr(entry.actual, name) for name in ANGLE_NAMES]
            rows.append(
                {"pair": pairs.pair_label(entry.pair), "layer": layer, "part": part}
                | {"gate": entry.asked.label}
                | dict(zip(ANGLE_NAMES, np.where(np.isinf(entry.stderr), np.nan, angles)))
                | {f"{name}_stderr": error for name, error in zip(ANGLE_NAMES, entry.stderr)}
                | {"reliable": not entry.problem, "problem": entry.problem or ""}
            )
        return pd.DataFrame(rows)

    @functools.cached_property
    def _winners(self) -> list[tuple[int, KnownGate]]:
        kept: list[tuple[int, KnownGate]] = []
        for index, part in enumerate(self.parts):
            newer = collections.defaultdict(list)
            for entry in part.measured_gates():
                newer[entry.pair].append(entry.asked)
            kept = [(i, e) for i, e in kept if not matching.best_match(newer[e.pair], e.asked)]
            kept += [(index, entry) for entry in part.measured_gates()]
        return kept

    @functools.cached_property
    def _entries(self) -> list[KnownGate]:
        return [entry for _, entry in self._winners]

    @functools.cached_property
    def _layer_of_entry(self) -> list[int]:
        # The same pairs may have run together more than once, with different gates.
        visits: collections.Counter[object] = collections.Counter()
        numbers: dict[object, int] = {}
        found = []
        for part, entry in self._winners:
            visits[part, entry.layer, entry.pair] += 1
            key = part, entry.layer, visits[part, entry.layer, entry.pair]
            found.append(numbers.setdefault(key, len(numbers)))
        return found

    def _headline(self) -> str:
        unreliable = sum(bool(entry.problem) for entry in self._entries)
        gates, parts = len(self._entries), len(self.parts)
        return f"{gates} gate(s) from {parts} calibration(s), {unreliable} unreliable"

    def __str__(self) -> str:
        table = base.format_table(self.to_dataframe())
        places = (line for part in self.parts for line in provenance.summary(_provenance(part)))
        return "\n".join([self._headline(), table, *dict.fromkeys(places)])


def merge_calibrations(*calibrations: HasKnownGates) -> MergedCalibration:
    """Joins calibrations. Where several measured the same gate on a pair, the newest counts.

    It counts even if it is unreliable: a coupler that has gone bad does not get its old angles
    back.

    Args:
        *calibrations: Results of `FloquetCalibration`, `ChainCalibration`, `calibrate_ring` or
            this function. They are ordered by the times that they record. If any has none, or
            the times are equal, later arguments are the newer ones.

    Raises:
        TypeError: There is none, or one is no such result.
    """
    if not calibrations or not all(isinstance(c, HasKnownGates) for c in calibrations):
        kinds = ", ".join(type(calibration).__name__ for calibration in calibrations) or "nothing"
        raise TypeError(f"merge_calibrations takes the results of calibrations, got {kinds}.")
    parts = [
        part
        for calibration in calibrations
        for part in (
            calibration.parts if isinstance(calibration, MergedCalibration) else [calibration]
        )
    ]
    if all(map(_finished, parts)):
        parts.sort(key=_finished)
    return MergedCalibration(tuple(parts))


def _provenance(calibration: HasKnownGates) -> Sequence[provenance.Provenance]:
    # A ring's calibration keeps the record of its runs in its links.
    return getattr(getattr(calibration, "links", calibration), "provenance", ())


def _finished(calibration: HasKnownGates) -> str:
    return max((part.finished for part in _provenance(calibration)), default="")
