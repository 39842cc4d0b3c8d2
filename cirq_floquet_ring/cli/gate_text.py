"""Reading a gate and its pulse tags from the command line. The text is parsed, and never run."""

import ast
import math
import operator
from collections.abc import Callable, Hashable, Mapping, Sequence

import cirq

from cirq_floquet_ring.gates import requested_gate
from cirq_floquet_ring.gates.native import Native

GATE_FORMS = "sqrt_iswap_inv, sqrt_iswap, syc, cz, willow, iswap**T, cz**T or fsim(THETA,PHI)"
TAG_FORMS = "fsim-via-model, two-pulse-fsim or calibration:TOKEN"

_LONGEST_TEXT = 200
_ARITHMETIC: Mapping[type, Callable[[float, float], float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
}
_CONSTRUCTORS: Mapping[str, Callable[..., cirq.Gate]] = {
    "fsim": cirq.FSimGate,
    "phasedfsim": cirq.PhasedFSimGate,
    "czpow": cirq.CZPowGate,
    "iswappow": cirq.ISwapPowGate,
}


def parse_gate(text: str | None, tags: Sequence[str] = ()) -> requested_gate.RequestedGate | None:
    """Returns the gate of --gate with the tags of --tag, or None if neither was given."""
    if text is None:
        if tags:
            raise ValueError("--tag needs --gate.")
        return None
    try:
        if len(text) > _LONGEST_TEXT:
            raise ValueError
        gate = _gate(ast.parse(text.strip().replace("^", "**"), mode="eval").body)
    except (SyntaxError, ValueError, TypeError, KeyError, ArithmeticError):
        raise ValueError(
            f"Cannot read --gate {text[:_LONGEST_TEXT]!r}. Write {GATE_FORMS}, with numbers such "
            "as 0.3 or pi/4."
        ) from None
    chosen = [_tag(tag) for tag in tags]
    if len(requested_gate.pulse_tags(gate, chosen)) < len(chosen):
        raise ValueError("Engine reads this --tag only on a --gate written as fsim(THETA,PHI).")
    return requested_gate.require_gate(gate.on(*cirq.LineQubit.range(2)).with_tags(*chosen))


def _gate(node: ast.expr) -> cirq.Gate:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow):
        return cirq.pow(_gate(node.left), _number(node.right))
    if isinstance(node, ast.Call):
        named = {str(keyword.arg): _number(keyword.value) for keyword in node.keywords}
        build = _CONSTRUCTORS[_name(node.func).removesuffix("gate")]
        return build(*map(_number, node.args), **named)
    if _name(node) == "willow":
        import cirq_google

        return cirq_google.WILLOW
    return cirq.ISWAP if _name(node) == "iswap" else Native(_name(node)).gate


def _name(node: ast.expr) -> str:
    """Returns a node's name in lower case, and without a module such as cirq."""
    if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
        return node.attr.lower()
    if isinstance(node, ast.Name):
        return node.id.lower()
    raise ValueError


def _number(node: ast.expr) -> float:
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        value = float(node.value)
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        value = _number(node.operand) * (-1 if isinstance(node.op, ast.USub) else 1)
    elif isinstance(node, ast.BinOp):
        value = _ARITHMETIC[type(node.op)](_number(node.left), _number(node.right))
    else:
        value = {"pi": math.pi, "π": math.pi}[_name(node)]
    if not math.isfinite(value):
        raise ValueError
    return value


def _tag(text: str) -> Hashable:
    import cirq_google

    kind, _, token = text.partition(":")
    name = "".join(filter(str.isalpha, kind.lower())).removesuffix("tag")
    if name == "calibration" and token:
        return cirq_google.CalibrationTag(token)
    if name == "fsimviamodel" and not token:
        return cirq_google.FSimViaModelTag()
    if name == "twopulsefsim" and not token:
        return cirq_google.TwoPulseFSimTag()
    raise ValueError(f"Cannot read --tag {text!r}. Write {TAG_FORMS}.")
