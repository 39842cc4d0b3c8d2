"""One view of everything that can be passed as `calibration=`."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import attrs
import cirq
import numpy as np

from cirq_floquet_ring.gates import native, pairs
from cirq_floquet_ring.gates.phased_sqrt_iswap import ANGLE_NAMES, PhasedSqrtISwap
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.theory import cycle

_AGREEMENT_SIGMAS = 5


class KnownGate(NamedTuple):
    """What one coupler applied when it was asked for `asked`.

    Attributes:
        pair: Sorted.
        asked: The native gate.
        actual: As it acts on the sorted pair.
        layer: The sorted pairs that ran at the same time, this one included.
        stderr: Of the five angles; zero for exact gates.
        problem: Why the gate must not be used, or None.
        covariance: Of the five angles, 5 x 5, where it is known. Undetermined angles have zeros.
        detuning: Of each qubit, from shot to shot: the standard deviation, in rad per gate.
        wander: Likewise, from circuit to circuit.
        gate_error: The average infidelity that incoherent error adds to one gate, if known.
        swap_stands_still: False if the phase of the swap slips from gate to gate, or moves with
            untagged Z gates, or may. Nothing may then rely on chi.
    """

    pair: pairs.Pair
    asked: native.Native
    actual: PhasedSqrtISwap
    layer: frozenset[pairs.Pair] = frozenset()
    stderr: tuple[float, ...] = (0.0,) * 5
    problem: str | None = None
    covariance: np.ndarray | None = None
    detuning: tuple[float, float] = (0.0, 0.0)
    wander: tuple[float, float] = (0.0, 0.0)
    gate_error: float | None = None
    swap_stands_still: bool = True


@runtime_checkable
class HasKnownGates(Protocol):
    """A result that has measured gates."""

    def measured_gates(self) -> Sequence[KnownGate]: ...


Calibration = HasKnownGates | ProcessorNoiseModel | Mapping[pairs.Pair, cirq.Gate]


class UncalibratedPairError(ValueError):
    """A pair has no usable result."""


def checked_calibration(calibration: Any) -> Any:
    """Returns a calibration in a form that is immutable and can be stored."""
    if isinstance(calibration, Mapping):
        return pairs.gate_table(calibration)
    if not isinstance(calibration, HasKnownGates | ProcessorNoiseModel):
        raise TypeError(
            "calibration must be the result of running a calibration, a ProcessorNoiseModel, or "
            f"a map from qubit pairs to gates; got {type(calibration).__name__}."
        )
    return calibration


class KnownGates:
    """Finds the right result for a gate in a moment."""

    def __init__(self, calibration: Calibration) -> None:
        calibration = checked_calibration(calibration)
        if isinstance(calibration, HasKnownGates):
            self.entries = list(calibration.measured_gates())
        elif isinstance(calibration, ProcessorNoiseModel):
            self.entries = _exact(calibration.gates, native.recognise(calibration.native_gate))
        else:
            self.entries = _exact(calibration, None)
        self._by_pair: dict[pairs.Pair, list[KnownGate]] = {}
        for entry in self.entries:
            self._by_pair.setdefault(entry.pair, []).append(entry)
        self._families = {entry.asked.family for entry in self.entries}

    def covers(self, asked: native.Native) -> bool:
        """Whether this kind of gate was calibrated at all. An empty calibration lacks all."""
        return not self._families or asked.family in self._families

    def find(
        self,
        qubits: Sequence[cirq.Qid],
        asked: native.Native,
        layers: Iterable[frozenset[pairs.Pair]],
    ) -> PhasedSqrtISwap:
        """The actual gate as it acts on `qubits`, with its angles nearest to those of `asked`.

        For each of the `layers` that the gate runs in, a result from exactly that layer wins,
        then those from layers that contain it, then any.

        Raises:
            UncalibratedPairError: It is missing or unreliable, or its results disagree.
        """
        pair = pairs.sorted_pair(tuple(qubits))
        label = pairs.pair_label(pair)
        found = [e for e in self._by_pair.get(pair, ()) if e.asked.family == asked.family]
        if not found:
            raise UncalibratedPairError(f"{label} is missing from the calibration of {asked.gate}")
        found = [entry for entry in found if entry.asked is asked] or found
        found = [
            entry
            for layer in layers
            if pair in layer
            for entry in [e for e in found if e.layer == layer]
            or [e for e in found if e.layer >= layer]
            or found
        ] or found
        for entry in found:
            if entry.problem:
                raise UncalibratedPairError(f"{label} is unreliable: {entry.problem}")
        if not agree(found):
            raise UncalibratedPairError(
                f"{label} was calibrated in several layers with different results, and this "
                "gate does not run in just one of them (unroll blocks that run side by side)"
            )
        actual = found[0].actual
        if found[0].asked is not asked:
            actual = attrs.evolve(actual, theta=-actual.theta)
        return pairs.oriented(actual, *qubits)


def agree(entries: Sequence[KnownGate]) -> bool:
    """Whether results for one pair are of the same gate, and equal within their errors."""
    for first, second in itertools.combinations(entries, 2):
        difference = [getattr(first.actual, n) - getattr(second.actual, n) for n in ANGLE_NAMES]
        allowed = _AGREEMENT_SIGMAS * np.hypot(first.stderr, second.stderr)
        if first.asked is not second.asked or (np.abs(cycle.wrap(difference)) > allowed).any():
            return False
    return True


def _exact(gates: Mapping[pairs.Pair, Any], named: native.Native | None) -> list[KnownGate]:
    entries = []
    for pair, actual in gates.items():
        family = named.family if named else native.nearest_family(actual)
        asked = next(option for option in native.Native if option.family == family)
        aligned = native.nearest_branch(native.with_sign_of(actual, asked), asked)
        entries.append(KnownGate(pair, asked, aligned))
    return entries
