"""The incoherent gate errors that a processor's published data imply."""

from cirq_floquet_ring._warning import warn
from cirq_floquet_ring.devices.processors import Processor
from cirq_floquet_ring.gates import moments, pairs, requested_gate
from cirq_floquet_ring.noise import coherence


def depolarizing(
    chip: Processor,
    gate: requested_gate.RequestedGate,
    times: coherence.GivenTimes,
    durations: moments.GateDurations,
) -> dict[pairs.Pair, float]:
    """Returns the part of each coupler's incoherent Pauli error that `times` do not explain."""
    errors = chip.incoherent_gate_errors(gate)
    if missing := [pair for pair in chip.couplers if pair not in errors]:
        warn(
            f"{len(missing)} couplers of {chip.name}, such as {pairs.pair_label(missing[0])}, "
            f"have no published error for {gate.label}, and get no depolarizing error."
        )
    # Where there is a T1, errors are those of a benchmark's cycle: one pulse, and one gate.
    nanos = float((durations.microwave + durations.of_gate(gate)).total_nanos())
    return {pair: max(e - times.pauli_error(pair, nanos), 0.0) for pair, e in errors.items()}
