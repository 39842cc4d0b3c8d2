"""What a chip does in a moment besides its operations: detunings, neighbors' phases and ZZ."""

import collections
import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple, Protocol, Self, TypeVar

import cirq
import numpy as np

from cirq_floquet_ring._records import FrozenMap
from cirq_floquet_ring.gates import asked, blocks, layers, moments
from cirq_floquet_ring.gates.layers import Layer
from cirq_floquet_ring.gates.pairs import Pair, sorted_pair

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

    def among(self, qubits: Collection[cirq.Qid]) -> "StrayPhases":
        """Returns those that act if all other qubits stay in |0>."""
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


class Surroundings(Protocol):
    """What a calibration or a noise model knows of stray phases."""

    def phases(self, moment: cirq.Moment, qubits: Collection[cirq.Qid]) -> StrayPhases:
        """Returns those of a moment without blocks, on a chip that uses these qubits."""

    def caveats(self, moment: cirq.Moment, qubits: Collection[cirq.Qid]) -> list[str]:
        """Returns a clause for each way in which those phases are not known."""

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
        """Returns these, and the older ones of the qubits and couplers that these lack."""
        value, stderr = (
            StrayPhases({**old.qubits, **new.qubits}, {**old.couplers, **new.couplers})
            for new, old in zip(self, older)
        )
        return MeasuredPhases(value, stderr)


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

    def phases(self, moment: cirq.Moment, qubits: Collection[cirq.Qid]) -> StrayPhases:
        """See `Surroundings`."""
        gates, weights = [op for op in moment if layers.is_entangling(op)], _pulse_weights(moment)
        if gates:
            covered = self.nanos(gates)
            found = self._in_layer(gates, covered)
        else:
            covered = self.durations.microwave.total_nanos() if weights else 0.0
            found = self.pulses.value if weights else StrayPhases()
        driven, idle = self.half_pulse.value.qubits, self.pulses.value.qubits
        excess = {
            q: w * (driven[q] - idle[q]) for q, w in weights.items() if q in driven and q in idle
        }
        found = found.plus(StrayPhases(excess)).plus(self.wait.value, self.nanos(moment) - covered)
        return found.among(qubits)

    def caveats(self, moment: cirq.Moment, qubits: Collection[cirq.Qid]) -> list[str]:
        """See `Surroundings`."""
        gates, found = [op for op in moment if layers.is_entangling(op)], []
        measured, known = self._containing(gates) if gates else ((), self.wait)
        if gates and not measured:
            found.append("some layers of gates were not calibrated, and are taken as waits")
        busy = {qubit for a, b, _ in measured for qubit in (a, b)}
        lacking = set(qubits) - busy - known.value.qubits.keys()
        if lacking and self.nanos(moment):
            found.append(
                f"the phases of {layers.listed(list(map(str, sorted(lacking))))} are unknown"
            )
        return found

    def redrawn(self, rng: np.random.Generator) -> "MeasuredSurroundings":
        """See `Surroundings`."""
        return self._replace(
            layers=tuple((layer, own.redrawn(rng)) for layer, own in self.layers),
            wait=self.wait.redrawn(rng),
            pulses=self.pulses.redrawn(rng),
            half_pulse=self.half_pulse.redrawn(rng),
        )

    def over(self, older: "MeasuredSurroundings") -> "MeasuredSurroundings":
        """Returns these, and whatever of the older ones they do not measure."""
        kept = [
            (layer, own)
            for layer, own in older.layers
            if not any(layers.is_part(layer, newer) for newer, _ in self.layers)
        ]
        return self._replace(
            layers=(*self.layers, *kept),
            wait=self.wait.over(older.wait),
            pulses=self.pulses.over(older.pulses),
            half_pulse=self.half_pulse.over(older.half_pulse),
        )

    def nanos(self, operations: Iterable[cirq.Operation]) -> float:
        """Returns the duration of a moment with these operations."""
        return float(self.durations.of([cirq.Moment(operations)]).total_nanos())

    def _containing(self, gates: list[cirq.Operation]) -> tuple[Layer, MeasuredPhases]:
        """Returns the measured layer of just these gates, or else the first that has them all."""
        own = tuple((*sorted_pair(op.qubits), g) for op in gates if (g := asked.identify(op)))
        found = [entry for entry in self.layers if layers.is_part(own, entry[0])]
        found.sort(key=lambda entry: len(entry[0]) > len(own))
        return found[0] if found and len(own) == len(gates) else ((), self.wait)

    def _in_layer(self, gates: list[cirq.Operation], nanos: float) -> StrayPhases:
        """Returns the phases beside these gates. What was not measured is taken as in a wait."""
        busy, used = {q for op in gates for q in op.qubits}, {frozenset(op.qubits) for op in gates}
        waiting = StrayPhases().plus(self.wait.value, nanos)
        qubits = {qubit: x for qubit, x in waiting.qubits.items() if qubit not in busy}
        couplers = {pair: z for pair, z in waiting.couplers.items() if frozenset(pair) not in used}
        layer, measured = self._containing(gates)
        if not layer:
            return StrayPhases(qubits, couplers)
        # In a part of a layer, an idle qubit keeps the shift by those of its neighbors that run.
        calibrated = {qubit for a, b, _ in layer for qubit in (a, b)}
        shifters: dict[cirq.Qid, list[bool]] = collections.defaultdict(list)
        for a, b in measured.value.couplers:
            shifters[a] += [b in busy] * (b in calibrated)
            shifters[b] += [a in busy] * (a in calibrated)
        for qubit, x in measured.value.qubits.items():
            share = np.mean(shifters[qubit] or [True])
            qubits[qubit] = share * x + (1 - share) * qubits.get(qubit, x)
        return StrayPhases(qubits, {**couplers, **measured.value.couplers})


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
