"""Rewriting Cirq circuits in a Qiskit backend's own gates, one for one.

Nothing is transpiled, for that would merge the repeated gates that amplify an error. Importing
this module imports Qiskit.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import cirq
import numpy as np
from qiskit import circuit as qk
from qiskit.circuit import library
from qiskit.transpiler import Target

from cirq_floquet_ring.gates import asked, blocks

Step = tuple[qk.Operation, tuple[cirq.Qid, ...]]

_TOLERANCE = 1e-9


class Translator:
    """Builds circuits for one backend and layout.

    Args:
        layout: The physical index of each qubit.
        target: The backend's gates and couplers, or None if it takes anything.
        name: The backend's, for messages.
    """

    def __init__(self, layout: Mapping[cirq.Qid, int], target: Target | None, name: str) -> None:
        self._layout, self._target, self._name = layout, target, name
        self._register = qk.QuantumRegister(
            max(max(layout.values()) + 1, (target and target.num_qubits) or 0), "q"
        )

    def translate(
        self, moments: Sequence[cirq.Moment], resolver: cirq.ParamResolver
    ) -> tuple[qk.QuantumCircuit, list[cirq.MeasurementGate]]:
        """The circuit, and its measurements. Measurement i writes the register "m{i}"."""
        distinct = blocks.distinct_moments(moments)
        qubits = sorted({qubit for moment in distinct for qubit in moment.qubits})
        if unplaced := [str(qubit) for qubit in qubits if qubit not in self._layout]:
            raise ValueError(f"The layout has no physical index for {', '.join(unplaced)}.")
        barrier = self._placed(qk.Barrier(len(qubits)), qubits)
        gates = {
            id(moment): [
                self._placed(*step)
                for op in moment
                if not isinstance(op.gate, cirq.MeasurementGate)
                for step in self._steps(cirq.resolve_parameters(op, resolver))
            ]
            for moment in distinct
        }
        measuring = {
            id(moment): [op for op in moment if isinstance(op.gate, cirq.MeasurementGate)]
            for moment in distinct
        }
        circuit = qk.QuantumCircuit(self._register)
        measurements: list[cirq.MeasurementGate] = []
        for index, moment in enumerate(moments):
            for instruction in [barrier][:index] + gates[id(moment)]:
                circuit._append(instruction)  # Qiskit's documented path without checks.
            for op in measuring[id(moment)]:
                measurements.append(self._measure(circuit, op, f"m{len(measurements)}"))
        return circuit, measurements

    def _placed(self, gate: qk.Operation, qubits: Sequence[cirq.Qid]) -> qk.CircuitInstruction:
        return qk.CircuitInstruction(gate, [self._register[self._layout[q]] for q in qubits])

    def _measure(
        self, circuit: qk.QuantumCircuit, op: cirq.Operation, name: str
    ) -> cirq.MeasurementGate:
        assert isinstance(op.gate, cirq.MeasurementGate)
        if op.gate.confusion_map:
            raise ValueError(f"{op} has a confusion_map, which {self._name} cannot apply.")
        circuit.add_register(bits := qk.ClassicalRegister(len(op.qubits), name))
        for qubit, bit in zip(op.qubits, bits):
            self._require(qk.Measure(), op, qubit)
            circuit.measure(self._layout[qubit], bit)
        return op.gate

    def _steps(self, op: cirq.Operation) -> list[Step]:
        gate = op.gate
        if cirq.is_parameterized(op):
            raise ValueError(f"The sweep gives no value for the symbols of {op}.")
        if asked.pulse_tags(gate, op.tags) or "PhysicalZTag" in map(_type_name, op.tags):
            raise ValueError(f"{op} has a tag that chooses a pulse, which {self._name} lacks.")
        if isinstance(gate, cirq.IdentityGate | cirq.GlobalPhaseGate):
            return []
        if isinstance(gate, cirq.WaitGate):
            return [self._require(self._delay(gate.duration), op, q) for q in op.qubits]
        if isinstance(gate, cirq.ResetChannel):
            return [self._require(qk.Reset(), op, *op.qubits)]
        if gate is None or len(op.qubits) > 2 or not cirq.has_unitary(gate):
            raise ValueError(
                f"QiskitSampler cannot run {op}: it takes gates on one or two qubits, waits, "
                "resets and measurements."
            )
        if len(op.qubits) == 2:
            return [self._two_qubit_step(op)]
        has_x = self._supports(library.XGate(), op.qubits)
        return [self._require(part, op, *op.qubits) for part in _pulses(gate, has_x)]

    def _delay(self, duration: cirq.Duration) -> qk.Delay:
        nanos = float(duration.total_nanos())
        if self._target is None or not self._target.dt:
            return qk.Delay(nanos, "ns")
        ticks = nanos * 1e-9 / self._target.dt
        if abs(ticks - round(ticks)) > 1e-6:
            raise ValueError(
                f"{self._name} cannot wait {duration}: its clock ticks every "
                f"{self._target.dt * 1e9:g} ns."
            )
        return qk.Delay(round(ticks), "dt")

    def _two_qubit_step(self, op: cirq.Operation) -> Step:
        a, b = op.qubits
        # Qiskit's matrices have their first qubit last.
        matrices = {
            (a, b): cirq.Circuit(op).unitary([b, a]),
            (b, a): cirq.Circuit(op).unitary([a, b]),
        }
        named = [
            (gate, qubits)
            for qubits, matrix in matrices.items()
            for gate in self._candidates(matrix)
            if cirq.allclose_up_to_global_phase(gate.to_matrix(), matrix, atol=_TOLERANCE, rtol=0)
        ]
        options = [*named, (library.UnitaryGate(matrices[a, b], label=str(op.gate)), (a, b))]
        if found := next((step for step in options if self._supports(*step)), None):
            return found
        assert self._target is not None
        names = sorted(set(self._target.operation_names) & {gate.name for gate, _ in options})
        if not names:
            offered = sorted(
                {g.name for g in self._target.operations if getattr(g, "num_qubits", 0) == 2}
            )
            advice = (
                " Pass gate=cirq.CZ to a calibration, or two_qubit_gates=[cirq.CZ] to a RingDevice."
            )
            raise ValueError(
                f"{self._name} has no gate {op.gate}; its two-qubit gates are "
                f"{', '.join(offered) or 'none'}.{advice if 'cz' in offered else ''}"
            )
        raise ValueError(
            f"{self._name} has no coupler with {names[0]} from {a} to {b}, which the layout puts "
            f"on physical qubits {self._layout[a]} and {self._layout[b]}."
        )

    def _candidates(self, matrix: np.ndarray) -> Iterator[qk.Gate]:
        """Named gates that may have this matrix. Noise models and backends know only names."""
        yield from (library.CZGate(), library.CXGate(), library.ECRGate())
        yield from (library.iSwapGate(), library.SwapGate())
        if abs(matrix[0, 0]) > _TOLERANCE:
            relative = matrix / matrix[0, 0]
            yield library.CPhaseGate(float(np.angle(relative[3, 3])))
            yield library.RZZGate(float(np.angle(relative[1, 1])))
            yield library.XXPlusYYGate(2 * math.atan2(-relative[1, 2].imag, relative[1, 1].real))
        for gate in self._target.operations if self._target else ():
            if isinstance(gate, qk.Gate) and gate.num_qubits == 2 and hasattr(gate, "__array__"):
                yield from () if gate.is_parameterized() else (gate,)

    def _supports(self, gate: qk.Operation, qubits: Sequence[cirq.Qid]) -> bool:
        indices = tuple(self._layout[qubit] for qubit in qubits)
        return self._target is None or self._target.instruction_supported(gate.name, indices)

    def _require(self, gate: qk.Operation, op: cirq.Operation, qubit: cirq.Qid) -> Step:
        if not self._supports(gate, [qubit]):
            raise ValueError(
                f"{self._name} has no {gate.name} on physical qubit {self._layout[qubit]}, which "
                f"{op} needs."
            )
        return gate, (qubit,)


def _type_name(tag: object) -> str:
    return type(tag).__name__


def _pulses(gate: cirq.Gate, has_x: bool) -> list[qk.Gate]:
    """The gate as Z^z Z^a X^x Z^-a, with as few pulses as it takes.

    A pulse keeps the axis and the sense that it was written with, since an echo alternates them
    to cancel over-rotation.
    """
    if isinstance(gate, cirq.PhasedXZGate):
        x, z, axis = gate.x_exponent, gate.z_exponent, gate.axis_phase_exponent
    elif isinstance(gate, cirq.PhasedXPowGate):
        x, z, axis = gate.exponent, 0, gate.phase_exponent
    elif isinstance(gate, cirq.XPowGate | cirq.YPowGate):
        x, z, axis = gate.exponent, 0, 0.5 * isinstance(gate, cirq.YPowGate)
    elif isinstance(gate, cirq.ZPowGate):
        x, z, axis = 0, gate.exponent, 0
    else:
        return _pulses(cirq.PhasedXZGate.from_matrix(cirq.unitary(gate)), has_x)
    x = math.remainder(float(x), 2)
    x, z, axis = abs(x), float(z), float(axis) + (x < 0)
    half = library.SXGate()
    if x < _TOLERANCE:
        return _turn(z)
    if abs(x - 0.5) < _TOLERANCE:
        return [*_turn(-axis), half, *_turn(axis + z)]
    if abs(x - 1) < _TOLERANCE:
        return [*_turn(-axis), *([library.XGate()] if has_x else [half, half]), *_turn(axis + z)]
    return [*_turn(0.5 - axis), half, *_turn(x + 1), half, *_turn(axis + z + 0.5)]


def _turn(half_turns: float) -> list[qk.Gate]:
    angle = math.pi * math.remainder(half_turns, 2)
    return [library.RZGate(angle)] if angle else []
