"""Names on both sides: Cirq's keys and symbols, and Qiskit's registers and parameters.

A register that is measured whole and last is one key with its name. Otherwise bit i of register c
is the key "c[i]". Where the keys cannot tell the registers' order and sizes, a tag on the circuit
does.
"""

import collections
import functools
import json
import operator
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import cirq
import sympy
from qiskit import circuit as qk

from cirq_floquet_ring.gates import blocks

QUBIT_REGISTER = "q"

_TAG = "Qiskit registers: "
_ELEMENT = re.compile(r"(.+)\[(\d{1,5})\]")
_FUNCTIONS = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "Abs": "abs"} | {
    name: name for name in ("sin", "cos", "tan", "exp", "log")
}


class ClassicalBits(NamedTuple):
    """A circuit's registers, and the bits that each of its measurements writes."""

    registers: list[qk.ClassicalRegister]
    targets: list[list[qk.Clbit]]


def measurements_of(moments: Iterable[cirq.Moment]) -> list[cirq.Operation]:
    """Returns the measurements of flat moments, in order."""
    found = blocks.walk(
        moments, lambda moment: [op for op in moment if isinstance(op.gate, cirq.MeasurementGate)]
    )
    return [op for own in found for op in own]


def numbered(measurements: Sequence[cirq.Operation]) -> ClassicalBits:
    """Returns the register "m{i}" for measurement i."""
    own = [qk.ClassicalRegister(len(op.qubits), f"m{i}") for i, op in enumerate(measurements)]
    return ClassicalBits(own, list(map(list, own)))


def tag_for(sizes: Mapping[str, int]) -> str:
    """Returns the tag that lists these registers."""
    return _TAG + json.dumps(sizes)


def named(measurements: Sequence[cirq.Operation], tags: Iterable[Hashable]) -> ClassicalBits:
    """Returns registers that are named after the keys.

    Raises:
        ValueError: A measurement inverts its bits, which Qiskit's cannot.
    """
    listed = (tag for tag in tags if isinstance(tag, str) and tag.startswith(_TAG))
    sizes: dict[str, int] = json.loads(next(listed, tag_for({})).removeprefix(_TAG))
    places, whole = [], {QUBIT_REGISTER}
    for op in measurements:
        assert isinstance(op.gate, cirq.MeasurementGate)
        if any(op.gate.invert_mask):
            raise ValueError(f"{op} inverts bits, which a Qiskit measurement cannot. Use X gates.")
        if len(op.qubits) == 1 and (element := _ELEMENT.fullmatch(op.gate.key)):
            name, bits = element[1], [int(element[2])]
        else:
            name = op.gate.key if op.gate.key in sizes else _identifier(op.gate.key)
            while name in whole:  # Each instance of a repeated key gets a register.
                name += "_"
            whole.add(name)
            bits = list(range(len(op.qubits)))
        sizes[name] = max(sizes.get(name, 0), bits[-1] + 1)
        places.append((name, bits))
    own = {name: qk.ClassicalRegister(size, name) for name, size in sizes.items()}
    return ClassicalBits(list(own.values()), [own[name][bits] for name, bits in places])


def _identifier(key: str) -> str:
    """Returns a name that IBM's sampler accepts for a register."""
    name = re.sub(r"\W", "_", key)
    return name if name.isidentifier() else f"m_{name}"


def parameters(names: Iterable[str]) -> dict[str, qk.Parameter]:
    """Returns a parameter for each symbol. Those named as "x[3]" are of a vector, for its order."""
    elements = {name: _ELEMENT.fullmatch(name) for name in names}
    lengths: dict[str, int] = collections.defaultdict(int)
    for element in filter(None, elements.values()):
        lengths[element[1]] = max(lengths[element[1]], int(element[2]) + 1)
    vectors = {name: qk.ParameterVector(name, length) for name, length in lengths.items()}
    return {
        name: vectors[element[1]][int(element[2])] if element else qk.Parameter(name)
        for name, element in elements.items()
    }


def as_expression(
    value: sympy.Expr, known: Mapping[str, qk.Parameter]
) -> qk.ParameterExpression | float:
    """Returns a formula in Qiskit's parameters.

    Raises:
        ValueError: It has a function that Qiskit lacks.
    """
    if not value.free_symbols:
        return float(value)
    if isinstance(value, sympy.Symbol):
        return known[value.name]
    terms = [as_expression(term, known) for term in value.args]
    kind = type(value).__name__
    if combine := {"Add": operator.add, "Mul": operator.mul, "Pow": operator.pow}.get(kind):
        return functools.reduce(combine, terms)
    if kind not in _FUNCTIONS:
        raise ValueError(f"Qiskit has no parameter expression for {value}. Resolve it first.")
    return getattr(terms[0], _FUNCTIONS[kind])()
