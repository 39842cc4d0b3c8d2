"""One view of everything that can be passed as `calibration=`."""

import functools
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import attrs
import cirq
import numpy as np

from cirq_floquet_ring.gates import matching, native, pairs
from cirq_floquet_ring.gates.asked import Asked, require_gate, same_gate
from cirq_floquet_ring.gates.phased_sqrt_iswap import ANGLE_NAMES, PhasedSqrtISwap
from cirq_floquet_ring.noise import frames, settings
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.theory import cycle

_AGREEMENT_SIGMAS = 5
# With about this error in its phase, cancelling an amplitude does as much harm as good.
_USELESS_STDERR = 1.0


class KnownGate(NamedTuple):
    """What one coupler applied when it was asked for `asked`.

    Attributes:
        pair: Sorted.
        asked: The gate that was sent, with the tags that choose its pulse.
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
        pulse_error: The average infidelity that T1 and T_phi add to the pair during one layer of
            microwave pulses.
    """

    pair: pairs.Pair
    asked: Asked
    actual: PhasedSqrtISwap
    layer: frozenset[pairs.Pair] = frozenset()
    stderr: tuple[float, ...] = (0.0,) * 5
    problem: str | None = None
    covariance: np.ndarray | None = None
    detuning: tuple[float, float] = (0.0, 0.0)
    wander: tuple[float, float] = (0.0, 0.0)
    gate_error: float | None = None
    swap_stands_still: bool = True
    pulse_error: float = 0.0

    @property
    def knows_swap_phase(self) -> bool:
        """Whether chi may be relied on."""
        return self.swap_stands_still and self.stderr[2] < _USELESS_STDERR

    def dependable_gate(self) -> tuple[PhasedSqrtISwap, float]:
        """The part of the gate that is known in every use, and the average infidelity of the rest.

        A leftover amplitude x of unknown phase is left out, and costs 2 x^2 / 5. That is the swap
        of a gate like CZ, or what stays behind in a gate like SYC.

        Raises:
            UncalibratedPairError: The unknown phase is that of more than a leftover.
        """
        theta, ideal = self.actual.theta, self.asked.ideal.theta
        if not self.knows_swap_phase:
            offset = 0.0
        elif self.stderr[1] >= _USELESS_STDERR:
            offset = math.pi / 2
        else:
            return self.actual, 0.0
        if abs(math.sin(ideal - offset)) > matching.SMALL_ANGLE:
            angle = "zeta" if offset else "chi"
            raise UncalibratedPairError(
                f"the {angle} of {pairs.pair_label(self.pair)} is unknown or does not stand still"
            )
        leftover = math.remainder(theta - offset, math.pi)
        return attrs.evolve(self.actual, theta=theta - leftover), 0.4 * leftover**2


@runtime_checkable
class HasKnownGates(Protocol):
    """A result that has measured gates."""

    def measured_gates(self) -> Sequence[KnownGate]: ...


Calibration = HasKnownGates | ProcessorNoiseModel | Mapping[pairs.Pair, cirq.Gate]


class UncalibratedPairError(ValueError):
    """A pair has no usable result."""


def check_on_uncalibrated(choice: str) -> None:
    """Checks the transformers' argument of that name."""
    if choice not in ("raise", "warn"):
        raise ValueError(f"on_uncalibrated must be 'raise' or 'warn', got {choice!r}.")


def checked_calibration(calibration: Calibration) -> Calibration:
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
        # A table of true gates answers by its own rule, for the gate that it names or for any.
        self._table: Mapping[pairs.Pair, PhasedSqrtISwap] = {}
        self._named: Asked | None = None
        self._noise = calibration if isinstance(calibration, ProcessorNoiseModel) else None
        listed: list[KnownGate] = []
        if isinstance(calibration, HasKnownGates):
            listed = list(calibration.measured_gates())
        elif isinstance(calibration, ProcessorNoiseModel):
            self._table = {pair: calibration.gate(*pair) for pair in calibration.gates}
            if calibration.native_gate is not None:
                self._named = require_gate(calibration.native_gate)
            for op, actual in calibration.other_gates.items():
                listed.append(self._exact(pairs.sorted_pair(op.qubits), require_gate(op), actual))
        else:
            self._table = pairs.gate_table(calibration)
        self._by_pair: dict[pairs.Pair, list[KnownGate]] = {pair: [] for pair in self._table}
        for entry in listed:
            self._by_pair.setdefault(entry.pair, []).append(entry)
        self._found: dict[tuple[pairs.Pair, Asked], list[KnownGate]] = {}

    def gates_of(self, pair: pairs.Pair | None = None) -> list[Asked]:
        """The gates that were calibrated on a sorted pair, or anywhere."""
        if pair is None:
            return list(dict.fromkeys(g for own in self._by_pair for g in self.gates_of(own)))
        tabled = [self._named or _nearest_native(self._table[pair])] if pair in self._table else []
        return list(dict.fromkeys(tabled + [e.asked for e in self._by_pair.get(pair, ())]))

    def covers(self, asked: Asked) -> bool:
        """Whether this kind of gate was calibrated at all. An empty calibration lacks all."""
        return not self._by_pair or any(self.knows(pair, asked) for pair in self._by_pair)

    def knows(self, pair: pairs.Pair, asked: Asked) -> bool:
        """Whether the sorted pair has a result for this gate, reliable or not."""
        return bool(self._answers(pair, asked))

    def find(
        self, qubits: Sequence[cirq.Qid], asked: Asked, layers: Iterable[frozenset[pairs.Pair]]
    ) -> PhasedSqrtISwap:
        """The actual gate of `entry`, as it acts on `qubits`."""
        return pairs.oriented(self.entry(qubits, asked, layers).actual, *qubits)

    def entry(
        self, qubits: Sequence[cirq.Qid], asked: Asked, layers: Iterable[frozenset[pairs.Pair]]
    ) -> KnownGate:
        """The result that answers for `asked`, with the actual gate's sign made that of `asked`.

        For each of the `layers` that the gate runs in, a result from exactly that layer wins,
        then those from layers that contain it, then any.

        Raises:
            UncalibratedPairError: It is missing or unreliable, or its results disagree.
        """
        pair = pairs.sorted_pair(tuple(qubits))
        label = pairs.pair_label(pair)
        found = self._answers(pair, asked)
        if not found:
            raise UncalibratedPairError(f"{label} is missing from the calibration of {asked.label}")
        rivalled = layers if len(found) > 1 else ()
        own = [layer.intersection(self._by_pair) for layer in rivalled if pair in layer]
        found = [
            entry
            for layer in own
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
        return found[0]

    def _answers(self, pair: pairs.Pair, asked: Asked) -> list[KnownGate]:
        if (pair, asked) not in self._found:
            self._found[pair, asked] = self._search(pair, asked)
        return self._found[pair, asked]

    def _search(self, pair: pairs.Pair, asked: Asked) -> list[KnownGate]:
        entries = self._by_pair.get(pair, [])
        match = matching.best_match((entry.asked for entry in entries), asked)
        found = [entry for entry in entries if match and same_gate(entry.asked, match)]
        if match and not matching.is_other_sign(match, asked):
            return found
        if pair in self._table and (
            gate := matching.table_gate(self._table[pair], self._named, asked)
        ):
            return [self._exact(pair, asked, gate)]
        return [_other_sign(entry, asked) for entry in found]

    def _exact(self, pair: pairs.Pair, asked: Asked, actual: PhasedSqrtISwap) -> KnownGate:
        entry = KnownGate(pair, asked, _aligned(actual, asked), gate_error=0.0)
        if (noise := self._noise) is None:
            return entry
        nanos = noise.durations.of_gate(asked).total_nanos()
        a, b = map(noise.spread, pair)
        slip = settings.value_for(noise.swap_slip, pair)
        has_frames = noise.virtual_z or bool(slip)
        return entry._replace(
            pulse_error=_pulse_error(noise, pair),
            detuning=(a.between_shots * nanos, b.between_shots * nanos),
            wander=(a.between_circuits * nanos, b.between_circuits * nanos),
            gate_error=noise.gate_error(*pair),
            swap_stands_still=not (has_frames and frames.commutes_with_z(asked.ideal)),
        )


def agree(entries: Sequence[KnownGate]) -> bool:
    """Whether results for one pair are of the same pulse, and equal within their errors."""
    for first, second in itertools.combinations(entries, 2):
        if matching.is_other_sign(first.asked, second.asked):
            second = _other_sign(second, first.asked)
        difference = [getattr(first.actual, n) - getattr(second.actual, n) for n in ANGLE_NAMES]
        allowed = _AGREEMENT_SIGMAS * np.hypot(first.stderr, second.stderr)
        is_same_pulse = matching.best_match([first.asked], second.asked) is not None
        if not is_same_pulse or (np.abs(cycle.wrap(difference)) > allowed).any():
            return False
    return True


def _other_sign(entry: KnownGate, asked: Asked) -> KnownGate:
    signs = np.array([-1, 1, 1, 1, 1])
    return entry._replace(
        asked=asked,
        actual=attrs.evolve(entry.actual, theta=-entry.actual.theta),
        covariance=None if entry.covariance is None else entry.covariance * np.outer(signs, signs),
    )


def _pulse_error(noise: ProcessorNoiseModel, pair: pairs.Pair) -> float:
    """The gate error's part that is not depolarizing, over the time of a pulse."""
    depolarizing = settings.value_for(noise.depolarizing, pair) or 0.0
    idle, nanos = max(noise.gate_error(*pair) - 0.8 * depolarizing, 0.0), noise.gate_nanos(*pair)
    return idle * noise.durations.microwave.total_nanos() / nanos if nanos else 0.0


@functools.lru_cache(maxsize=4096)
def _nearest_native(actual: PhasedSqrtISwap) -> native.Native:
    """For sqrt-iSWAP, the sign that `actual` is written with."""
    family = native.nearest_family(actual)
    signs = (option for option in native.Native if option.family == family)
    return next(sign for sign in signs if native.with_sign_of(actual, sign) is actual)


@functools.lru_cache(maxsize=4096)
def _aligned(actual: PhasedSqrtISwap, asked: Asked) -> PhasedSqrtISwap:
    """The same matrix, written with the angles that are nearest to those of `asked`."""
    if isinstance(asked, native.Native):
        return native.nearest_branch(actual, asked)
    errors = zip(ANGLE_NAMES, matching.angle_errors(actual, asked.ideal))
    return PhasedSqrtISwap(**{name: getattr(asked.ideal, name) + error for name, error in errors})
