"""Measuring how the vacuum and each single excitation are read."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import cirq
import numpy as np
import pandas as pd
import sympy

from cirq_floquet_ring import _checks
from cirq_floquet_ring._diagnostics import Diagnostics
from cirq_floquet_ring.estimation.chain import readout
from cirq_floquet_ring.estimation.statistics.goodness import Measured
from cirq_floquet_ring.execution import tallies
from cirq_floquet_ring.execution.schedule import Program, Schedule
from cirq_floquet_ring.experiments import arguments, base
from cirq_floquet_ring.gates import moments, pairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# A qubit that reads at random passes this once in 30,000 times.
_SEEN_SIGMAS = 4


def reference_program(qubits: Sequence[cirq.Qid]) -> Program:
    """Returns one sweep over the vacuum and each single excitation."""
    names = [f"flip_{site}" for site in range(len(qubits))]
    flips = cirq.Moment(moments.pulse(sympy.Symbol(name)).on(q) for name, q in zip(names, qubits))
    values = dict(zip(names, np.eye(len(qubits), len(qubits) + 1, k=1).tolist()))
    return Program([flips], [], [], qubits, values)


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ReadoutCalibrationResult(base.ExperimentResult["ReadoutCalibration"]):
    """How each of the N + 1 states is read. Nothing is fitted, so there is no goodness of fit."""

    @property
    def matrix(self) -> np.ndarray:
        """Column m is the distribution of outcomes for the vacuum (m = 0) or qubit m - 1 excited.

        The N + 2 outcomes are: no 1, a lone 1 on each qubit, and several.
        """
        return self.counts[:, 0].T / self.shots

    def correct(self, measured: cirq.Result | np.ndarray, *, key: str | None = None) -> Measured:
        """Returns the populations of the vacuum and of each qubit, with errors that include ours.

        This is for Z-basis data of states with at most one excitation, and for nothing else.

        Args:
            measured: A result, or (shots, qubits) bits, in the order of `experiment.qubits`.
            key: The measurement key, if the result has several.
        """
        _checks.instance(key, "key", str | cirq.MeasurementKey | None, "a measurement key")
        if isinstance(measured, cirq.Result):
            keys = list(measured.measurements)
            if key not in keys and (key is not None or len(keys) != 1):
                raise ValueError(f"Choose key= among the result's measurement keys, {keys}.")
            bits = measured.measurements[key or keys[0]]
        else:
            bits = _checks.numbers_of(measured, "measured")
        size = len(self.experiment.qubits)
        if np.ndim(bits) != 2 or np.shape(bits)[1] != size:
            raise ValueError(f"Expected bits of shape (shots, {size}), got {np.shape(bits)}.")
        return readout.correct_readout(self.counts[:, 0], readout.outcome_counts(bits))

    def to_dataframe(self) -> pd.DataFrame:
        """Returns a row for each prepared state: how often it is read correctly, and not."""
        correct = self.matrix.diagonal()
        return pd.DataFrame(
            {
                "excited": ["none", *map(str, self.experiment.qubits)],
                "correct": correct,
                "stderr": np.sqrt(correct * (1 - correct) / self.shots),
                "read_as_none": self.matrix[0],
                "read_as_several": self.matrix[-1],
            }
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws the matrix, on a logarithmic color scale."""
        from cirq_floquet_ring.plotting import populations

        return populations.readout_matrix(ax, self.matrix, 1 / self.experiment.repetitions)

    def _findings(self) -> Diagnostics:
        in_vacuum, excited = self.matrix[1:-1, 0], self.matrix.diagonal()[1:]
        variance = in_vacuum * (1 - in_vacuum) / self.shots[0]
        variance += excited * (1 - excited) / self.shots[1:]
        is_unseen = excited - in_vacuum <= _SEEN_SIGMAS * np.sqrt(variance)
        unseen = ", ".join(map(str, itertools.compress(self.experiment.qubits, is_unseen)))
        problem = (
            f"An excitation on {unseen} is not told from the vacuum, so readout cannot be "
            "corrected."
        )
        return Diagnostics(problems=[problem] if unseen else [])

    def _headline(self) -> str:
        worst = self.matrix.diagonal().min()
        return f"readout of {len(self.experiment.qubits)} qubits, at worst {worst:.1%} correct"


@attrs.frozen(eq=False, repr=False, slots=False)
class ReadoutCalibration(base.Experiment[ReadoutCalibrationResult]):
    """Prepares the vacuum and each single excitation, and reads all qubits.

    Its N + 1 circuits capture correlated errors too.

    Attributes:
        qubits: In the order in which your own circuits measure them.
        repetitions: Shots of each preparation.
    """

    qubits: tuple[cirq.Qid, ...] = attrs.field(converter=pairs.distinct_qubits)
    repetitions: int = arguments.repetitions_field(50_000)

    def _build_schedule(self) -> Schedule:
        return Schedule(
            [reference_program(self.qubits)],
            repetitions=self.repetitions,
            shuffle_seed=self.shuffle_seed,
            tally=tallies.EXCITATIONS,
            width=len(self.qubits) + 2,
        )

    def _analyze(self, taken: base.RunCounts, executor: base.Executor) -> ReadoutCalibrationResult:
        return ReadoutCalibrationResult(experiment=self, counts=taken.counts)
