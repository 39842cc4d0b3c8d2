"""Circuits compiled to runs of steps: one step for each distinct moment with its noise."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import cirq
import numpy as np

from cirq_floquet_ring.gates import moments as moment_tools
from cirq_floquet_ring.noise.decoherence import DecoherenceNoiseModel
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.simulation.cache import Cache

T = TypeVar("T")

ROUNDING = 1e-14
_LONGEST_PERIOD = 64


class Channel:
    """A gate or a noise channel, as Kraus operators with shape (count, 2^n, 2^n)."""

    def __init__(self, kraus: np.ndarray) -> None:
        self.kraus = kraus

    @functools.cached_property
    def superoperator(self) -> np.ndarray:
        """The map on density matrices flattened row by row."""
        size = self.kraus.shape[-1] ** 2
        return np.einsum("kab,kcd->acbd", self.kraus, self.kraus.conj()).reshape(size, size)

    @functools.cached_property
    def is_plain(self) -> bool:
        """Whether it is a number-preserving unitary, or a mix of Z, damping and dephasing."""
        count, size, _ = self.kraus.shape
        if size == 2:
            allowed = np.eye(4, dtype=bool)
            allowed[0, 3] = True
            return bool(np.abs(self.superoperator[~allowed]).max() < ROUNDING)
        number = np.bitwise_count(np.arange(size))
        return count == 1 and np.abs(self.kraus[0][number[:, None] != number]).max() < ROUNDING


class Instruction(NamedTuple):
    """One operation. A measurement has no channel."""

    operation: cirq.Operation
    qubits: tuple[cirq.Qid, ...]
    channel: Channel | None


class Step:
    """Instructions in order. Steps compare by identity, which makes them cheap cache keys."""

    def __init__(self, instructions: Iterable[Instruction]) -> None:
        self.instructions = tuple(instructions)

    @functools.cached_property
    def links(self) -> frozenset[tuple[cirq.Qid, ...]]:
        """The qubits of each instruction that can correlate them."""
        return frozenset(i.qubits for i in self.instructions if i.channel and len(i.qubits) > 1)

    @functools.cached_property
    def qubits(self) -> frozenset[cirq.Qid]:
        return frozenset(qubit for instruction in self.instructions for qubit in instruction.qubits)

    @functools.cached_property
    def measurements(self) -> tuple[cirq.Operation, ...]:
        return tuple(i.operation for i in self.instructions if i.channel is None)

    @functools.cached_property
    def rotated(self) -> frozenset[cirq.Qid]:
        """The qubits of single-qubit instructions that can create an excitation."""
        lone = (i for i in self.instructions if len(i.qubits) == 1)
        return frozenset(i.qubits[0] for i in lone if i.channel and not i.channel.is_plain)

    def on(self, qubits: Iterable[cirq.Qid]) -> list[Instruction]:
        """The instructions, in order, of one cluster."""
        positions = sorted(p for qubit in qubits for p in self._positions.get(qubit, ()))
        return [self.instructions[position] for position in positions]

    @functools.cached_property
    def _positions(self) -> dict[cirq.Qid, list[int]]:
        positions: dict[cirq.Qid, list[int]] = {}
        for position, instruction in enumerate(self.instructions):
            positions.setdefault(instruction.qubits[0], []).append(position)
        return positions


Run = tuple[tuple[Step, ...], int]


class Compiler:
    """Applies a noise model and compiles the result, each distinct moment once."""

    def __init__(self, noise: cirq.NoiseModel) -> None:
        self._noise = noise
        # Any other model, subclasses included, may depend on more than the moment at hand.
        self._is_per_moment = noise == cirq.NO_NOISE or type(noise) in (
            DecoherenceNoiseModel,
            ProcessorNoiseModel,
        )
        self._channels = Cache(20_000)
        self._steps = Cache(4_000)
        self._surveys = Cache(4_000)

    def compile(
        self, circuit: cirq.AbstractCircuit, resolvers: Sequence[cirq.ParamResolver]
    ) -> Iterator[list[Run]]:
        """The circuit at each point of a sweep."""
        listed, is_per_moment = list(circuit), self._is_per_moment
        if is_per_moment:
            try:
                listed = moment_tools.unrolled(listed)
            except ValueError:  # A block's length may be a symbol; any other fault recurs below.
                is_per_moment = False
        surveys = {id(m): self._survey(m) for m, _ in moment_tools.distinct_moments(listed)}
        distinct = set(surveys.values())
        qubits = frozenset().union(*(survey.moment.qubits for survey in distinct))
        sequence = [surveys[key] for key in map(id, listed)]
        runs = find_runs(sequence) if is_per_moment else []
        for resolver in resolvers:
            if is_per_moment:
                steps = {survey: self._step(survey, resolver, qubits) for survey in distinct}
                yield [(tuple(steps[s] for s in period), count) for period, count in runs]
            else:
                resolved = {survey: survey.resolved(resolver) for survey in distinct}
                moments = [resolved[survey] for survey in sequence]
                yield find_runs(self._steps_under_any_noise(moments, sorted(qubits)))

    def _survey(self, moment: cirq.Moment) -> "_Survey":
        return self._surveys.recall(_ordered(moment), lambda: _Survey(moment))

    def _step(
        self, survey: "_Survey", resolver: cirq.ParamResolver, qubits: frozenset[cirq.Qid]
    ) -> Step:
        def build() -> Step:
            noisy = self._noise.noisy_moment(survey.resolved(resolver), sorted(qubits))
            parts = map(self._plain_step, cirq.Circuit(noisy))
            return Step(instruction for part in parts for instruction in part.instructions)

        return self._steps.recall((survey, survey.values(resolver), qubits), build)

    def _steps_under_any_noise(
        self, moments: list[cirq.Moment], qubits: list[cirq.Qid]
    ) -> list[Step]:
        trees = self._noise.noisy_moments(cirq.Circuit.from_moments(*moments), qubits)
        parts = [
            part if isinstance(part, cirq.Moment) else cirq.Moment.from_ops(part)
            for part in cirq.ops.op_tree.flatten_to_ops_or_moments(trees)
        ]
        flat = moment_tools.unrolled(parts)
        steps = {id(m): self._plain_step(m) for m, _ in moment_tools.distinct_moments(flat)}
        return [steps[key] for key in map(id, flat)]

    def _plain_step(self, moment: cirq.Moment) -> Step:
        return self._steps.recall(
            _ordered(moment), lambda: Step(i for op in moment for i in self._instructions(op))
        )

    def _instructions(self, op: cirq.Operation) -> list[Instruction]:
        gate = op.gate
        if any(qubit.dimension != 2 for qubit in op.qubits):
            raise ValueError(f"SubspaceSimulator takes qubits only, not the qudits of {op}.")
        if isinstance(gate, cirq.MeasurementGate):
            return [Instruction(op, op.qubits, None)]
        if cirq.is_measurement(op) or cirq.control_keys(op):
            raise ValueError(
                f"SubspaceSimulator cannot run {op}: it takes final measurements in the "
                "computational basis, and no classical control."
            )
        if not op.qubits:  # A global phase.
            return []
        if isinstance(gate, cirq.WaitGate | cirq.IdentityGate):  # These correlate nothing.
            return [i for qubit in op.qubits for i in self._with_channel(cirq.I(qubit))]
        return self._with_channel(op)

    def _with_channel(self, op: cirq.Operation) -> list[Instruction]:
        def build() -> Channel:
            kraus = cirq.kraus(op.gate or op, None) if len(op.qubits) <= 10 else None
            if kraus is None:
                raise ValueError(f"SubspaceSimulator cannot run {op}: it has no small matrix.")
            return Channel(np.array(kraus, dtype=complex))

        return [Instruction(op, op.qubits, self._channels.recall(op.gate or op, build))]


def _ordered(moment: cirq.Moment) -> tuple[cirq.Moment, tuple[tuple[cirq.Qid, ...], ...]]:
    """A cache key. Equal moments may order their measurements differently, and results too."""
    return moment, tuple(op.qubits for op in moment.operations)


class _Survey:
    """A moment and its symbols."""

    def __init__(self, moment: cirq.Moment) -> None:
        self.moment = moment
        self._names = sorted({name for op in moment for name in _symbol_names(op)})

    def values(self, resolver: cirq.ParamResolver) -> tuple[object, ...]:
        return tuple(resolver.value_of(name) for name in self._names)

    def resolved(self, resolver: cirq.ParamResolver) -> cirq.Moment:
        if not self._names:
            return self.moment
        missing = cirq.parameter_names(self.values(resolver))
        if missing:
            raise ValueError(f"The sweep gives no value for {', '.join(sorted(missing))}.")
        return cirq.Moment.from_ops(*(cirq.resolve_parameters(op, resolver) for op in self.moment))


def _symbol_names(op: cirq.Operation) -> set[str]:
    if isinstance(op.gate, cirq.PhasedFSimGate):  # It does not report its own.
        gate = op.gate
        return set(cirq.parameter_names((gate.theta, gate.zeta, gate.chi, gate.gamma, gate.phi)))
    return set(cirq.parameter_names(op))


def find_runs(items: Sequence[T]) -> list[tuple[tuple[T, ...], int]]:
    """Rewrites a sequence as (period, count) runs, greedily from its start."""
    codes = np.fromiter(map(id, items), dtype=np.int64, count=len(items))
    runs: list[tuple[tuple[T, ...], int]] = []
    start = 0
    while start < len(codes):
        period, count = 1, 1
        ahead = codes[start + 1 : start + 1 + _LONGEST_PERIOD]
        for length in (np.flatnonzero(ahead == codes[start]) + 1).tolist():
            differs = np.append(codes[start + length :] != codes[start:-length], True)
            repeats = 1 + int(differs.argmax()) // length
            if repeats > 1 and length * repeats > period * count:
                period, count = length, repeats
                if count > 2 * _LONGEST_PERIOD // period:
                    break
        runs.append((tuple(items[start : start + period]), count))
        start += period * count
    return runs
