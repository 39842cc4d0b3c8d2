"""The faults of a calibration's own tools: Z gates, pulses, pauses and flux pulses.

Each is a few physical parameters of the model. They are zero until the counts give evidence for
them, unless the circuits were made to measure them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel
from cirq_floquet_ring.estimation.statistics.likelihood import Parameters


class Fault(NamedTuple):
    """A fault of the calibration's own tools.

    Attributes:
        name: How results list it.
        parameters: Its positions among the model's.
        typical: Their size on a real chip, as far as we know it.
        finding: The clause that reports it.
        assumption: What circuits that cannot see it must take on trust.
        evidence: The Bayes factor that admits it.
    """

    name: str
    parameters: list[int]
    typical: float
    finding: str
    assumption: str
    evidence: float = 40.0


# Part of these pulse errors passes for chi, so admitting one falsely costs chi its precision.
_DECISIVE = 1000.0

Z_GAIN = Fault("Z gain", p.Z_GAIN, 0.01, "the Z gates have a gain error", "exact Z gates")
Z_DURATION = Fault(
    "Z duration", [p.Z_DURATION], 0.5, "the Z gates take time", "Z gates that take no time"
)
IDLE_DETUNING = Fault(
    "idle detuning",
    p.IDLE_DETUNING,
    0.02,
    "the qubits are detuned between gates",
    "no detuning between gates",
)
IDLE_ZZ = Fault("ZZ", [p.IDLE_ZZ], 0.01, "the pair has a ZZ between gates", "no ZZ between gates")
PULSE_ZZ = Fault(
    "ZZ in pulses",
    [p.PULSE_ZZ, p.PADDING_ZZ],
    0.005,
    "the pair's ZZ acts during the pulses",
    "no ZZ during pulses",
)
PULSE_DETUNING = Fault(
    "pulse detuning",
    [*p.FRAME, *p.TILT, *p.SPECTATOR],
    0.03,
    "the pulses are detuned, which offsets the phase between the first and the last",
    "pulses without detuning",
)
PULSE_AXES = Fault(
    "pulse axes",
    [*p.SKEW, *p.IMBALANCE],
    0.01,
    "the pulses about X and Y have axis errors",
    "exact pulse axes",
    _DECISIVE,
)
CROSSTALK = Fault(
    "pulse crosstalk",
    p.CROSSTALK,
    0.01,
    "the pulses have crosstalk",
    "no pulse crosstalk",
    _DECISIVE,
)
FLUX_TAIL = Fault(
    "flux tail",
    p.TAIL,
    0.005,
    "a flux tail makes the first gates of a train differ from the settled one, which is reported",
    "no flux tail",
)
FAULTS = (
    Z_GAIN,
    Z_DURATION,
    IDLE_DETUNING,
    IDLE_ZZ,
    PULSE_ZZ,
    PULSE_DETUNING,
    PULSE_AXES,
    CROSSTALK,
    FLUX_TAIL,
)
# Circuits that measure their tools free these from the start, for every chip has some.
TOOLS = (Z_GAIN, PULSE_ZZ, PULSE_DETUNING, PULSE_AXES, CROSSTALK)

# The decay times of a tail that are tried, in gates.
_TAIL_GATES = (2.0, 6.0, 20.0, 60.0, 200.0)


class Candidate(NamedTuple):
    """A fault that a fit does not have yet.

    Attributes:
        fault: The fault.
        jacobian: Of the probabilities by its parameters, with shape (parameters, circuits, 4).
        tail_gates: For a flux tail, its decay time.
    """

    fault: Fault
    jacobian: np.ndarray
    tail_gates: float | None = None

    def admitted(self, table: Parameters, size: float) -> Parameters:
        """Returns the priors with this fault in them. `size` is what the evidence suggests."""
        table = p.freed(table, _fixed(self.fault, table), size)
        if self.tail_gates is None:
            return table
        timed = p.fixed(table, [p.LOG_TAIL_GATES], np.log(self.tail_gates))
        return p.freed(timed, [p.LOG_TAIL_GATES])


def candidates(model: PairModel, values: np.ndarray, jet: np.ndarray) -> Iterator[Candidate]:
    """Yields the faults that would change some circuit, and are not in the model yet."""
    absent = {f.name: own for f in FAULTS if (own := _fixed(f, model.parameters))}
    varied = [index for own in absent.values() for index in own if index not in p.TAIL]
    jacobian = dict(zip(varied, model.jet(values, len(model.row_depths), varied)[1:]))
    for fault in FAULTS:
        if fault is not FLUX_TAIL and fault.name in absent:
            columns = np.array([jacobian[index] for index in absent[fault.name]])
            if columns.any():
                yield Candidate(fault, columns)
    if FLUX_TAIL.name in absent:
        # To look for a tail, it is enough to give all gates of a circuit their mean phase.
        shares = np.zeros((len(_TAIL_GATES), 1, len(model.row_depths), 1))
        for family in model.families():
            times, _ = family.timing.gate_clock(values, family.counts.max())
            sums = np.exp(-np.outer(1 / np.array(_TAIL_GATES), times)).cumsum(axis=1)
            if len(times):
                gates = model.gate_counts[family.circuits]
                shares[:, 0, family.circuits, 0] = sums[:, gates - 1] / gates
        detunings = model.detuning_jacobian(values, jet)
        yield from (Candidate(FLUX_TAIL, s * detunings, n) for s, n in zip(shares, _TAIL_GATES))


def _fixed(fault: Fault, table: Parameters) -> list[int]:
    return [index for index in fault.parameters if not table.width[index]]
