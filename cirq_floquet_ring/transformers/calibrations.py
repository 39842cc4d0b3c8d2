"""What can be passed as `calibration=`, and the table of gates behind each kind."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import cirq

from cirq_floquet_ring.gates import pairs
from cirq_floquet_ring.gates.table import GateTable
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel


@runtime_checkable
class HasMeasuredGates(Protocol):
    """The result of running a calibration."""

    def measured_gates(self) -> GateTable: ...


Calibration = HasMeasuredGates | ProcessorNoiseModel | Mapping[pairs.Pair, cirq.Gate]


def checked_calibration(calibration: Calibration) -> Calibration:
    """Returns a calibration in a form that is immutable and can be stored."""
    if isinstance(calibration, Mapping):
        return pairs.checked_gates(calibration)
    if not isinstance(calibration, HasMeasuredGates | ProcessorNoiseModel):
        raise TypeError(
            "calibration must be the result of running a calibration, a ProcessorNoiseModel, or "
            f"a map from qubit pairs to gates; got {type(calibration).__name__}."
        )
    return calibration


def table_of(calibration: Calibration) -> GateTable:
    """Returns the gates that a calibration of any kind knows."""
    if isinstance(calibration, Mapping):
        return GateTable.of_given(pairs.checked_gates(calibration))
    checked_calibration(calibration)
    if isinstance(calibration, ProcessorNoiseModel):
        return calibration._known_gates
    return calibration.measured_gates()


def check_on_uncalibrated(choice: str) -> None:
    """Checks the transformers' argument of that name."""
    if choice not in ("raise", "warn"):
        raise ValueError(f"on_uncalibrated must be 'raise' or 'warn', got {choice!r}.")
