"""What can be passed as `calibration=`, and the table of gates behind each kind."""

from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import cirq

from cirq_floquet_ring.gates import pairs
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap
from cirq_floquet_ring.gates.table import GateTable
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel


@runtime_checkable
class HasMeasuredGates(Protocol):
    """The result of running a calibration."""

    def measured_gates(self) -> GateTable: ...


Calibration = HasMeasuredGates | ProcessorNoiseModel | Mapping[pairs.Pair, cirq.Gate]


def checked_calibration(
    calibration: Calibration, name: str = "calibration"
) -> HasMeasuredGates | ProcessorNoiseModel | Mapping[pairs.Pair, PhasedSqrtISwap]:
    """Returns a calibration in a form that is immutable and can be stored."""
    if isinstance(calibration, Mapping):
        return pairs.checked_gates(calibration)
    if isinstance(calibration, type) or not isinstance(
        calibration, HasMeasuredGates | ProcessorNoiseModel
    ):
        raise TypeError(
            f"{name} must be the result of running a calibration, a ProcessorNoiseModel, or "
            f"a map from qubit pairs to gates; got {type(calibration).__name__}."
        )
    return calibration


def table_of(calibration: Calibration, name: str = "calibration") -> GateTable:
    """Returns the gates that a calibration of any kind knows."""
    checked = checked_calibration(calibration, name)
    if isinstance(checked, Mapping):
        return GateTable.of_given(checked)
    if isinstance(checked, ProcessorNoiseModel):
        return checked._known_gates
    return checked.measured_gates()


def check_on_uncalibrated(choice: str) -> None:
    """Checks the transformers' argument of that name."""
    if not isinstance(choice, str) or choice not in ("raise", "warn"):
        raise ValueError(f"on_uncalibrated must be 'raise' or 'warn', got {choice!r}.")
