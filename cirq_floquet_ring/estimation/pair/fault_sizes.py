"""The sizes of the faults that a fit found, as numbers and in words."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair import faults
from cirq_floquet_ring.estimation.pair.circuits import WAIT_NANOS
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.solution import Solution
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, with_error

# {parameter: (its value, its standard error)}
Sizes = Mapping[str, tuple[float, float]]

# The chance that noise alone has a fault reported that was fitted in any case.
_FALSE_ALARM = 1e-4
# A note gives the sizes that are this many standard errors from zero, and at least one.
_SHOWN_SIGMAS = 3


class Quantity(NamedTuple):
    """How results show one parameter of a fault.

    Attributes:
        fault: Its name.
        name: What the parameter is.
        unit: Of `factor` times the parameter.
        factor: See `unit`.
    """

    fault: str
    name: str
    unit: str
    factor: float = 1.0


_KILOHERTZ = 1e6 / (2 * np.pi * WAIT_NANOS)
JOB_DETUNING, TAIL_GATES = "job_detuning", "tail_gates"
# By the names of the parameters, without the qubit.
QUANTITIES = {
    "z_gain": Quantity(faults.Z_GAIN.name, "excess angle", "%", 100),
    "z_duration": Quantity(faults.Z_DURATION.name, "duration", "ns", WAIT_NANOS),
    "idle_detuning": Quantity(faults.IDLE_DETUNING.name, "detuning", "kHz", _KILOHERTZ),
    "idle_zz": Quantity(faults.IDLE_ZZ.name, "ZZ", "kHz", _KILOHERTZ),
    "pulse_zz": Quantity(faults.PULSE_ZZ.name, "phase within a pulse", "rad"),
    "padding_zz": Quantity(faults.PULSE_ZZ.name, "phase around a pulse", "rad"),
    "frame": Quantity(faults.PULSE_DETUNING.name, "phase of a half pulse", "rad"),
    "pulse_tilt": Quantity(faults.PULSE_DETUNING.name, "Z angle of a pi pulse", "rad"),
    "spectator": Quantity(faults.PULSE_DETUNING.name, "phase without a pulse", "rad"),
    "skew": Quantity(faults.PULSE_AXES.name, "lean of Y toward X", "rad"),
    "imbalance": Quantity(faults.PULSE_AXES.name, "excess angle about Y", "%", 100),
    "crosstalk_in_phase": Quantity(faults.CROSSTALK.name, "drive in phase", "%", 100),
    "crosstalk_quadrature": Quantity(faults.CROSSTALK.name, "drive in quadrature", "%", 100),
    "tail": Quantity(faults.FLUX_TAIL.name, "extra phase of the first gate", "rad"),
    TAIL_GATES: Quantity(faults.FLUX_TAIL.name, "decay time", "gates"),
    JOB_DETUNING: Quantity("job detuning", "rms phase", "rad per gate"),
}


def quantity_of(parameter: str) -> tuple[Quantity, int | None]:
    """Returns how to show a parameter, and which qubit it belongs to, if only one."""
    if parameter in QUANTITIES:
        return QUANTITIES[parameter], None
    return QUANTITIES[parameter[:-2]], "ab".index(parameter[-1])


def sizes(solution: Solution) -> Sizes:
    """Returns the size of every fault that was fitted, unless the counts say nothing of it."""
    values, covariance = solution.explanation[:2]
    errors, width = np.sqrt(covariance.diagonal()), solution.swap.model.parameters.width
    felt = np.abs(solution.swap.estimate.jet[1:]).max(axis=(1, 2)) > 1e-6
    found = {
        p.NAMES[index]: (float(values[index]), float(errors[index]))
        for fault in faults.FAULTS
        for index in fault.parameters
        if width[index] and felt[index]
    }
    if width[p.LOG_TAIL_GATES]:
        gates = float(np.exp(values[p.LOG_TAIL_GATES]))
        found[TAIL_GATES] = gates, gates * float(errors[p.LOG_TAIL_GATES])
    if by_job := solution.explanation.slow_noise.by_job:
        found[JOB_DETUNING] = by_job
    return found


def notes(solution: Solution, names: tuple[str, str]) -> Iterator[str]:
    """Yields a clause for each fault that was admitted by its evidence, or is clearly there."""
    values, covariance = solution.explanation[:2]
    found = sizes(solution)
    for fault in faults.FAULTS:
        if not (own := [index for index in fault.parameters if p.NAMES[index] in found]):
            continue
        wald = values[own] @ np.linalg.solve(covariance[np.ix_(own, own)], values[own])
        if fault in solution.admitted or GoodnessOfFit(wald, len(own)).p_value < _FALSE_ALARM:
            sigmas = np.abs(values[own]) / np.sqrt(covariance.diagonal()[own])
            clear = np.compress(sigmas >= min(_SHOWN_SIGMAS, sigmas.max()), own)
            shown = [p.NAMES[index] for index in clear]
            shown += [TAIL_GATES] * (fault is faults.FLUX_TAIL)
            yield f"{fault.finding} ({', '.join(_in_words(x, found, names) for x in shown)})"
    if JOB_DETUNING in found:
        yield f"each job has a detuning of its own ({_in_words(JOB_DETUNING, found, names)})"


def _in_words(parameter: str, found: Sizes, names: tuple[str, str]) -> str:
    (_, name, unit, factor), side = quantity_of(parameter)
    size = with_error(*(factor * number for number in found[parameter]))
    return f"{name} {size} {unit}".replace(" %", "%") + (
        "" if side is None else f" on {names[side]}"
    )
