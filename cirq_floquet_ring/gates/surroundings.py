"""What a chip does in a moment besides its operations: detunings, neighbors' phases and ZZ."""

import collections
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol, Self, TypeVar

import cirq
import numpy as np

from cirq_floquet_ring._records import FrozenMap
from cirq_floquet_ring.gates import blocks, layers, moments
from cirq_floquet_ring.gates.layers import Layer
from cirq_floquet_ring.gates.pairs import Pair

K = TypeVar("K")

# The phase that a frequency of 1 kHz gives in 1 ns.
RAD_PER_KHZ_NANO = 2e-6 * math.pi


class StrayPhases(NamedTuple):
    """Phases that act half before a moment and half after it.

    Attributes:
        qubits: For each, the x of the phase exp(-i x) on its excited state.
        couplers: For each sorted pair, the z of the phase exp(-i z) on |11>.
    """

    qubits: Mapping[cirq.Qid, float] = FrozenMap()
    couplers: Mapping[Pair, float] = FrozenMap()

    def plus(self, other: "StrayPhases", factor: float = 1.0) -> "StrayPhases":
        """Returns these phases, and `factor` times the others."""
        return StrayPhases(
            _sum(self.qubits, other.qubits, factor), _sum(self.couplers, other.couplers, factor)
        )

    def over(self, other: "StrayPhases") -> "StrayPhases":
        """Returns these phases, and the other ones of the qubits and couplers that these lack."""
        return StrayPhases({**other.qubits, **self.qubits}, {**other.couplers, **self.couplers})

    def among(self, qubits: Collection[cirq.Qid]) -> "StrayPhases":
        """Returns the phases that act if all other qubits stay in |0>."""
        return StrayPhases(
            {qubit: x for qubit, x in self.qubits.items() if qubit in qubits},
            {(a, b): z for (a, b), z in self.couplers.items() if a in qubits and b in qubits},
        )

    def shared_zz(self) -> "StrayPhases":
        """Returns the Z phases nearest to the couplers': half of each, on both of its qubits."""
        shares: dict[cirq.Qid, float] = collections.defaultdict(float)
        for pair, z in self.couplers.items():
            for qubit in pair:
                shares[qubit] += z / 2
        return StrayPhases(shares)


class Stray(NamedTuple):
    """A moment's stray phases, and a clause for each way in which they are not known."""

    phases: StrayPhases
    caveats: Sequence[str] = ()


class Surroundings(Protocol):
    """What a calibration or a noise model knows of stray phases."""

    @property
    def durations(self) -> moments.GateDurations:
        """How long operations take."""

    def stray(self, moment: cirq.Moment, qubits: Collection[cirq.Qid]) -> Stray:
        """Returns the stray phases of a moment, on a chip that uses these qubits.

        Raises:
            ValueError: The moment's length is unknown.
        """

    def redrawn(self, rng: np.random.Generator) -> Self:
        """Returns other phases that the measurements allow as well."""


class MeasuredPhases(NamedTuple):
    """The phases that were measured in one kind of moment, and their standard errors."""

    value: StrayPhases
    stderr: StrayPhases

    def redrawn(self, rng: np.random.Generator) -> "MeasuredPhases":
        """Returns values that differ from these by random errors of the stated size."""
        qubits = {qubit: rng.normal(0, error) for qubit, error in self.stderr.qubits.items()}
        couplers = {pair: rng.normal(0, error) for pair, error in self.stderr.couplers.items()}
        return self._replace(value=self.value.plus(StrayPhases(qubits, couplers)))

    def over(self, older: "MeasuredPhases") -> "MeasuredPhases":
        """Returns these phases, and the older ones of the qubits and couplers that these lack."""
        return MeasuredPhases(self.value.over(older.value), self.stderr.over(older.stderr))


class MeasuredSurroundings(NamedTuple):
    """The `Surroundings` that a calibration of a circuit has measured.

    Attributes:
        layers: Each layer of gates, with the phases of its idle qubits and unused couplers. What a
            layer does to the qubits of its gates is part of those gates.
        wait: For each ns.
        pulses: In a moment of pulses, for qubits that get none.
        half_pulse: In such a moment, for a qubit that turns by pi / 2.
        durations: They tell by how much a moment outlasts its gates or pulses.
    """

    layers: tuple[tuple[Layer, MeasuredPhases], ...]
    wait: MeasuredPhases
    pulses: MeasuredPhases
    half_pulse: MeasuredPhases
    durations: moments.GateDurations

    def stray(self, moment: cirq.Moment, qubits: Collection[cirq.Qid]) -> Stray:
        """Returns a moment's stray phases. What was not measured in its kind is as in a wait."""
        gates, weights = [op for op in moment if layers.is_entangling(op)], _pulse_weights(moment)
        nanos = self.nanos(moment)
        if gates:
            covered, (measured, caveats) = self.nanos(gates), self._beside(gates)
        elif weights:
            covered, measured, caveats = self._pulse_nanos, self.pulses.value, []
        else:
            covered, measured, caveats = nanos, self._waiting(nanos), []
        found = measured.over(self._waiting(covered, gates))
        idle = set(qubits).difference(*(op.qubits for op in gates)) if nanos else set()
        if lacking := idle - found.qubits.keys():
            caveats.append(f"the phases of {_named(lacking)} are unknown")
        elif not caveats and (assumed := idle - measured.qubits.keys()):
            caveats.append(f"the phases of {_named(assumed)} were measured only in waits")
        found = found.plus(self._from_driving(weights)).plus(self.wait.value, nanos - covered)
        return Stray(found.among(qubits), caveats)

    def redrawn(self, rng: np.random.Generator) -> "MeasuredSurroundings":
        """Returns other phases that the measurements allow as well."""
        return self._replace(
            layers=tuple((layer, own.redrawn(rng)) for layer, own in self.layers),
            wait=self.wait.redrawn(rng),
            pulses=self.pulses.redrawn(rng),
            half_pulse=self.half_pulse.redrawn(rng),
        )

    def over(self, older: "MeasuredSurroundings") -> "MeasuredSurroundings":
        """Returns these surroundings, and whatever of the older ones they do not measure."""
        kept, renewed = list(older.layers), []
        for layer, own in self.layers:
            same = [entry for entry in kept if layers.is_same(entry[0], layer)]
            kept = [entry for entry in kept if entry not in same]
            renewed.append((layer, own.over(same[0][1]) if same else own))
        return self._replace(
            layers=(*kept, *renewed),
            wait=self.wait.over(older.wait),
            pulses=self.pulses.over(older.pulses),
            half_pulse=self.half_pulse.over(older.half_pulse),
        )

    def nanos(self, operations: Iterable[cirq.Operation]) -> float:
        """Returns the duration of a moment with these operations."""
        return float(self.durations.of([cirq.Moment(operations)]).total_nanos())

    @property
    def _pulse_nanos(self) -> float:
        return float(self.durations.microwave.total_nanos())

    def _waiting(self, nanos: float, gates: Sequence[cirq.Operation] = ()) -> StrayPhases:
        """Returns the phases of a wait, on the qubits and couplers that these gates do not use."""
        busy, used = {q for op in gates for q in op.qubits}, {frozenset(op.qubits) for op in gates}
        of_qubits, of_couplers = self.wait.value
        return StrayPhases(
            {qubit: nanos * x for qubit, x in of_qubits.items() if qubit not in busy},
            {pair: nanos * z for pair, z in of_couplers.items() if frozenset(pair) not in used},
        )

    def _from_driving(self, weights: Mapping[cirq.Qid, float]) -> StrayPhases:
        """Returns what pulses of these weights add to the phases of their qubits."""
        driven = self.half_pulse.value.qubits
        idle = self.pulses.value.over(self._waiting(self._pulse_nanos)).qubits
        known = [qubit for qubit in weights if qubit in driven and qubit in idle]
        return StrayPhases(
            {qubit: weights[qubit] * (driven[qubit] - idle[qubit]) for qubit in known}
        )

    def _beside(self, gates: list[cirq.Operation]) -> tuple[StrayPhases, list[str]]:
        """Returns what was measured beside these gates, and any caveat."""
        own = layers.layer_in(gates)
        index = layers.containing(own, [layer for layer, _ in self.layers])
        if index is None or len(own) < len(gates):
            return StrayPhases(), ["some layers of gates were not calibrated, and count as waits"]
        layer, measured = self.layers[index]
        if len(layer) > len(own):
            return measured.value, ["some layers of gates were calibrated only within larger ones"]
        return measured.value, []


def _named(qubits: Iterable[cirq.Qid]) -> str:
    return layers.listed(list(map(str, sorted(qubits))))


def _sum(first: Mapping[K, float], second: Mapping[K, float], factor: float) -> dict[K, float]:
    return {**first, **{key: first.get(key, 0.0) + factor * x for key, x in second.items()}}


def _pulse_weights(moment: cirq.Moment) -> dict[cirq.Qid, float]:
    """Returns, for each qubit with a pulse, its power as a share of a half pulse's, up to 1."""
    weights = {}
    for op in map(blocks.uncontrolled, filter(moments.is_pulse, moment)):
        matrix = cirq.unitary(op, None)
        angle = math.pi / 2 if matrix is None else 2 * math.asin(min(abs(matrix[1, 0]), 1))
        weights[op.qubits[0]] = min(angle / (math.pi / 2), 1) ** 2
    return weights
