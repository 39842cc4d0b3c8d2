"""Google's calibration metrics, under their older names and under today's."""

import math
import numbers
from collections.abc import Collection, Iterator
from typing import TYPE_CHECKING

import cirq

from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.pairs import Pair, sorted_pair

if TYPE_CHECKING:
    import cirq_google

# Where a quantity has several names, the later one wins.
T1_MICROS = ("single_qubit_idle_t1_micros",)
FALSE_ONE = "single_qubit_p00_error", "zero_error"
FALSE_ZERO = "single_qubit_p11_error", "one_error"
PULSE_ERROR = "single_qubit_rb_pauli_error_per_gate", "sq_rb_pauli_error"
INCOHERENT_PULSE_ERROR = ("single_qubit_rb_incoherent_error_per_gate",)

_GATE_NAMES = {"sqrt_iswap": "sqrt_iswap", "syc": "sycamore", "cz": "cz"}


def xeb_names(native: Native, what: str) -> tuple[str, ...]:
    """Returns the older names of a benchmark: of isolated gates, and of gates in parallel."""
    gate = _GATE_NAMES[native.family]
    return tuple(f"two_qubit_{mode}{gate}_gate_xeb_{what}_per_cycle" for mode in ("", "parallel_"))


def gate_error_names(native: Native) -> tuple[str, ...]:
    """Returns the names of a gate's Pauli error."""
    inferred = f"{_GATE_NAMES[native.family]}_inferred_gate_error_pauli"
    return (*xeb_names(native, "pauli_error"), inferred)


class Metrics:
    """Reads a calibration. Entries that are no finite number, or not about qubits, are skipped.

    Args:
        calibration: None if there is none.
        qubits: If given, entries about other qubits are skipped too.
    """

    def __init__(
        self,
        calibration: "cirq_google.Calibration | None",
        qubits: Collection[cirq.Qid] | None = None,
    ) -> None:
        self._calibration, self._qubits = calibration, qubits
        self.names = tuple(calibration or ())

    def per_qubit(self, *names: str, most: float = 1.0) -> dict[cirq.Qid, float]:
        """Returns the values from 0 to `most`."""
        return {key[0]: value for key, value in self._entries(names, 1) if 0 <= value <= most}

    def per_pair(self, *names: str, least: float = -math.inf) -> dict[Pair, float]:
        """Returns the values from `least` up, by sorted pair."""
        return {sorted_pair(key): value for key, value in self._entries(names, 2) if value >= least}

    def gates(self) -> tuple[Native, ...]:
        """Returns the gates that some metric is named after."""
        return tuple(
            native
            for native in Native
            if any(f"_{_GATE_NAMES[native.family]}_" in f"_{name}" for name in self.names)
        )

    def couplers(self) -> list[Pair]:
        """Returns the pairs that have a metric of a gate or, failing that, any metric."""
        of_gates = [
            name
            for name in self.names
            if name.startswith("two_qubit") or name.startswith(tuple(_GATE_NAMES.values()))
        ]
        return sorted(self.per_pair(*of_gates) or self.per_pair(*self.names))

    def _entries(
        self, names: tuple[str, ...], size: int
    ) -> Iterator[tuple[tuple[cirq.Qid, ...], float]]:
        for name in names:
            if self._calibration is None or name not in self.names:
                continue
            for key, values in self._calibration[name].items():
                qubits = tuple(target for target in key if isinstance(target, cirq.GridQubit))
                if not len(set(qubits)) == len(key) == size:
                    continue
                if self._qubits is not None and not all(q in self._qubits for q in qubits):
                    continue
                if values and isinstance(values[0], numbers.Real) and math.isfinite(values[0]):
                    yield qubits, float(values[0])
