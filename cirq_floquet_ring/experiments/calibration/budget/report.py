"""The table that `error_budget` returns."""

from collections.abc import Iterable

import attrs
import numpy as np
import pandas as pd

from cirq_floquet_ring import _diagnostics, _records
from cirq_floquet_ring._diagnostics import Diagnostics

SOURCES = "Z phases", "theta", "phi", "stray ZZ", "calibration", "decoherence", "readout", "total"
# In order of effort.
CORRECTIONS = (
    "none",
    "compensate",
    "compensate, split_phi=True",
    "resynthesize",
    "resynthesize, split_phi=False",
)
# A correction that takes more effort must raise the fidelity by this factor, or else lower the
# infidelity by it and by this amount, not counting readout. The estimates cannot tell less.
_WORTHWHILE, _NEGLIGIBLE = 1.02, 3e-4


def _sentences(notes: Iterable[str]) -> tuple[str, ...]:
    return Diagnostics(notes=notes).notes


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class CircuitErrorBudget(_diagnostics.Result):
    """What limits a circuit, without correction and with each.

    Attributes:
        starts_at_zero: Whether the figures are infidelities of the state that the circuit makes
            from all zeros, as they are if it measures. Otherwise they average over input states.
    """

    _infidelities: np.ndarray = _records.array_field()
    starts_at_zero: bool
    _notes: tuple[str, ...] = attrs.field(converter=_sentences)

    @property
    def recommended(self) -> str | None:
        """The column of the correction that is worth using, or None if the circuit cannot run."""
        table = self.to_dataframe()
        fidelity = ((1 - table.loc["total"]) / (1 - table.loc["readout"])).dropna()
        if fidelity.empty:
            return None
        best = fidelity.max()
        is_as_good = (fidelity * _WORTHWHILE >= best) & (
            1 - fidelity <= _WORTHWHILE * (1 - best) + _NEGLIGIBLE
        )
        return str(is_as_good.idxmax())

    @property
    def diagnostics(self) -> Diagnostics:
        """What the figures leave out."""
        problem = "Not every gate of this circuit can be built from calibrated ones."
        return Diagnostics(problems=[] if self.recommended else [problem], notes=self._notes)

    def to_dataframe(self) -> pd.DataFrame:
        """Returns the infidelity for each source of error (rows) and each correction (columns).

        A row has that source alone. The total has all together, and coherent errors may cancel.
        "calibration" is what may hide in the error bars. A column is NaN if it cannot run.
        """
        return pd.DataFrame(self._infidelities, index=SOURCES, columns=CORRECTIONS, copy=True)

    def _headline(self) -> str:
        if self.recommended is None:
            return "the circuit cannot run on the calibrated gates"
        column = self.to_dataframe()[self.recommended]
        return (
            f"best correction: {self.recommended}, with an infidelity of {column['total']:.2g}, "
            f"most of all from {column.drop('total').idxmax()}"
        )

    def _details(self) -> list[str]:
        table = self.to_dataframe()
        table.columns = pd.MultiIndex.from_tuples(name.partition(", ")[::2] for name in CORRECTIONS)
        of = "of the final state" if self.starts_at_zero else "averaged over input states"
        return [
            table.to_string(float_format="{:.4f}".format, na_rep="-", sparsify=False),
            f"Infidelities {of}. Calibration, decoherence and readout are estimates.",
        ]
