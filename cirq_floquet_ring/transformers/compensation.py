"""Cancelling the measured Z phases of two-qubit gates."""

import warnings
from collections.abc import Callable
from typing import Literal, TypeVar, cast

import cirq
import pandas as pd

from cirq_floquet_ring.gates import native, pairs
from cirq_floquet_ring.gates.phased_sqrt_iswap import z_dressing
from cirq_floquet_ring.transformers import dressing, known_gates

F = TypeVar("F")
# Cirq's annotations allow a transformer no required keyword, though Cirq itself does.
_transformer = cast(Callable[[F], F], cirq.transformer)

Residuals = dict[tuple[str, str, float, float], None]


@_transformer
def compensate(
    circuit: cirq.AbstractCircuit,
    *,
    calibration: known_gates.Calibration,
    context: cirq.TransformerContext | None = None,
    on_uncalibrated: Literal["raise", "warn"] = "raise",
) -> cirq.Circuit:
    """Cancels zeta, chi and gamma of every calibrated gate with untagged Z gates.

    It finds native gates by their matrix, so every spelling and both qubit orders work. Gates
    of a kind that the calibration does not cover are left alone, and so are two-qubit gates
    that hold symbols. Every moment stays; the new Z gates take no time, and merge with
    neighbouring Z layers. The result holds up to a global phase.

    Errors in theta and phi remain. They go to the context's logger, and `residual_errors`
    lists them.

    Args:
        circuit: The circuit. Blocks are entered whatever `context.deep` says. Symbolic
            repetitions count as positive: resolve first any that will be negative.
        calibration: The result of a `FloquetCalibration`, a `ChainCalibration` or
            `calibrate_ring`; a `ProcessorNoiseModel`; or {(a, b): the gate as it acts on (a, b)}.
        context: Operations with one of its `tags_to_ignore` are left alone.
        on_uncalibrated: For a pair that is missing or unreliable, "raise", or "warn" and leave
            its gates as they are.

    Raises:
        ValueError: A pair is missing or unreliable.
    """
    if on_uncalibrated not in ("raise", "warn"):
        raise ValueError(f"on_uncalibrated must be 'raise' or 'warn', got {on_uncalibrated!r}.")
    context = context or cirq.TransformerContext()
    compensated, residuals, problems = _compensated(circuit, calibration, context)
    if problems and on_uncalibrated == "raise":
        raise ValueError(
            f"Cannot compensate: {problems}. Pass on_uncalibrated='warn' to leave such gates "
            "as they are."
        )
    if problems:
        warnings.warn(f"Left uncompensated: {problems}.", stacklevel=3)
    for pair, gate, theta, phi in residuals:
        context.logger.log(
            f"{gate} on {pair} keeps errors of {theta:+.5f} in theta, {phi:+.5f} in phi"
        )
    return compensated


def residual_errors(
    circuit: cirq.AbstractCircuit,
    *,
    calibration: known_gates.Calibration,
    context: cirq.TransformerContext | None = None,
) -> pd.DataFrame:
    """The errors in theta and phi that `compensate` leaves in each gate of this circuit.

    Returns:
        A table with the columns pair, gate, theta_error and phi_error, in radians.

    Raises:
        ValueError: A pair is missing or unreliable.
    """
    _, residuals, problems = _compensated(
        circuit, calibration, context or cirq.TransformerContext()
    )
    if problems:
        raise ValueError(f"The residual errors are unknown: {problems}.")
    return pd.DataFrame(list(residuals), columns=["pair", "gate", "theta_error", "phi_error"])


def _compensated(
    circuit: cirq.AbstractCircuit,
    calibration: known_gates.Calibration,
    context: cirq.TransformerContext,
) -> tuple[cirq.Circuit, Residuals, str]:
    known = known_gates.KnownGates(calibration)
    residuals: Residuals = {}
    problems: dict[str, None] = {}

    def tailor(op: cirq.Operation, layers: dressing.Layers) -> dressing.Dressing | None:
        asked = native.recognise(op.without_classical_controls().gate)
        if asked is None or not known.covers(asked):
            return None
        if op.classical_controls:
            problems[f"{op} is classically controlled"] = None
            return None
        try:
            actual = known.find(op.qubits, asked, layers)
        except known_gates.UncalibratedPairError as error:
            problems[str(error)] = None
            return None
        label = pairs.pair_label(pairs.sorted_pair(op.qubits))
        residuals[label, str(asked.gate), *native.entangling_errors(actual, asked)] = None
        before, after = z_dressing(-actual.zeta, -actual.chi, -actual.gamma)
        return dressing.Dressing(before, op, after)

    return dressing.dress(circuit, tailor, context.tags_to_ignore), residuals, "; ".join(problems)
