"""Rewriting five-angle gates as native gates between Z gates."""

import math
import warnings
from typing import Any

import cirq

from cirq_floquet_ring.gates import native
from cirq_floquet_ring.gates.pairs import sorted_pair
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap, as_phased_gate, z_dressing
from cirq_floquet_ring.transformers import dressing


@cirq.transformer
def lower_to_native(
    circuit: cirq.AbstractCircuit,
    *,
    context: cirq.TransformerContext | None = None,
    atol: float = native.ANGLE_TOLERANCE,
) -> cirq.Circuit:
    """Makes every `PhasedSqrtISwap` and `cirq.PhasedFSimGate` something that Engine accepts.

    Each becomes a native gate in sorted qubit order, between untagged Z gates. Other spellings
    of the native gates become the native spelling. Zeta, chi and gamma may be symbols.

    Args:
        circuit: The circuit. Blocks are entered whatever `context.deep` says.
        context: Operations with one of its `tags_to_ignore` are left alone.
        atol: The largest difference in theta or phi from a native gate that may be dropped.
            Dropping more than rounding error warns.

    Raises:
        ValueError: A theta or phi is symbolic, or is not that of a native gate.
    """

    def tailor(op: cirq.Operation, layers: dressing.Layers) -> dressing.Dressing | None:
        if isinstance(op.without_classical_controls().gate, PhasedSqrtISwap | cirq.PhasedFSimGate):
            target, phases = _native_and_phases(op, atol)
        elif found := native.recognise(op.gate):
            target, phases = found, (0.0, 0.0, 0.0)
        else:
            return None
        before, after = z_dressing(*phases)
        lowered = target.gate.on(*sorted_pair(op.qubits)).with_tags(*op.tags)
        return dressing.Dressing(before, lowered, after)

    return dressing.dress(circuit, tailor, context.tags_to_ignore if context else ())


def _native_and_phases(op: cirq.Operation, atol: float) -> tuple[native.Native, tuple[Any, ...]]:
    if op.classical_controls:
        raise ValueError(f"Cannot lower {op}: it is classically controlled.")
    gate = as_phased_gate(op.gate)
    if cirq.is_parameterized((gate.theta, gate.phi)):
        raise ValueError(f"Cannot lower {op}: hardware cannot sweep theta or phi.")
    bare = PhasedSqrtISwap(theta=gate.theta, phi=gate.phi)
    errors = {option: native.entangling_errors(bare, option) for option in native.Native}
    target = min(
        native.Native,
        key=lambda n: (round(math.hypot(*errors[n]), 9), abs(n.ideal.theta - gate.theta)),
    )
    theta_error, phi_error = errors[target]
    difference = f"differs from {target.gate} by {theta_error:.3g} in theta, {phi_error:.3g} in phi"
    if max(map(abs, errors[target])) > atol:
        raise ValueError(
            f"Cannot lower {op}: it {difference}, which Z gates cannot supply. Raise atol to "
            "drop the difference."
        )
    if max(map(abs, errors[target])) > native.ANGLE_TOLERANCE:
        warnings.warn(f"{op} {difference}; that is dropped.", stacklevel=2)
    branch = native.nearest_branch(bare, target)
    return target, (gate.zeta + branch.zeta, gate.chi + branch.chi, gate.gamma + branch.gamma)
