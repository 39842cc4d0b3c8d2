"""Choosing depths and shots for a target precision, from the Cramer-Rao bound."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import attrs
import cirq
import numpy as np

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.estimation.lines import model as line_model
from cirq_floquet_ring.execution.limits import JobLimits
from cirq_floquet_ring.experiments.calibration import forecast
from cirq_floquet_ring.experiments.calibration.experiment import DEPTH_COUNT, default_depths
from cirq_floquet_ring.gates import moments
from cirq_floquet_ring.noise import decoherence, processor
from cirq_floquet_ring.theory import precision

# The paper took 23 x 50,000 shots in about a minute.
SHOT_RATE = 20_000.0
_DAY = 86_400.0
_TWENTY_MICROS = cirq.Duration(micros=20)
_LEAST_REPETITIONS = 200
# The bound describes the fit only once every line stands this clear of its neighbours.
_RESOLVED_SIGMAS = 25
# ...and the faintest line lowers chi-square by several times what it must to be kept.
_FAINTEST_GAIN = 5 * line_model.PENALTY_PER_LINE


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class RunPlan(_records.Report):
    """The cheapest run that reaches a target or, if none does, the best that is in reach.

    Attributes:
        depths: To pass to the experiment.
        repetitions: To pass to the experiment.
        shots: In all; for a calibration, for each layer of pairs.
        seconds: Of processor time, without queueing.
        precision: The predicted rms error, in rad.
        target: The one asked for.
        obstacle: Why the target is out of reach, or None.
    """

    depths: tuple[int, ...]
    repetitions: int
    shots: int
    seconds: float
    precision: float
    target: float
    obstacle: str | None

    @property
    def is_reachable(self) -> bool:
        """Whether this run meets the target."""
        return self.obstacle is None

    def _headline(self) -> str:
        verdict = "reachable" if self.is_reachable else "out of reach"
        return f"{self.target:.1e} rad is {verdict}"

    def __str__(self) -> str:
        dense = self.depths == tuple(range(len(self.depths)))
        rows = {
            "depths": f"0 to {self.depths[-1]}" if dense else ", ".join(map(str, self.depths)),
            "repetitions": f"{self.repetitions:,} for each circuit",
            "shots": f"{self.shots:,}",
            "time": _clock(self.seconds),
            "precision": f"{self.precision:.1e} rad"
            if self.precision < math.inf
            else "lines not resolved",
        }
        ending = f": {self.obstacle}. The best within the limits:" if self.obstacle else ":"
        return "\n".join([self._headline() + ending, *(f"  {k:12}{v}" for k, v in rows.items())])


class _Option(NamedTuple):
    depths: tuple[int, ...]
    circuits: int
    error_of_one_shot: float
    least_repetitions: float


def plan_spectroscopy(
    size: int,
    *,
    target: float,
    damping: float = 0.007,
    flux: float = 0.0,
    readout_errors: tuple[float, float] = (0.0, 0.0),
    correct_swap_angles: bool = False,
    shot_rate: float = SHOT_RATE,
    max_seconds: float = _DAY,
    limits: JobLimits | None = None,
) -> RunPlan:
    """Plans a `RingSpectroscopy` that resolves every distinct level of an ideal ring.

    Args:
        size: The number of qubits.
        target: The rms error of the lines, in rad.
        damping: Per cycle of two layers: t_cycle (1 / 2 T1 + 1 / T_phi).
        flux: Away from multiples of pi there are N lines instead of about N / 2.
        readout_errors: (P(1 given 0), P(0 given 1)).
        correct_swap_angles: Doubles the cycle time, and so the damping.
        shot_rate: Shots per second.
        max_seconds: The most processor time to spend.
        limits: They bound the depth.
    """
    size, limits = _checks.ring_size(size), limits or JobLimits()
    if _checks.real_number(damping, "damping") < 0:
        raise ValueError(f"damping cannot be negative, got {damping}.")
    layers = 4 if correct_swap_angles else 2
    rate = damping * layers / 2
    energies, weights = precision.uniform_lines(size, flux=_checks.real_number(flux, "flux"))
    steps = np.diff(energies, prepend=-np.inf, append=np.inf)
    spacing, contrast = np.minimum(steps[:-1], steps[1:]), _contrast(readout_errors)

    def option(deepest: int) -> _Option:
        depths = tuple(range(deepest + 1))
        errors = precision.spectrum_bound(
            depths,
            energies=energies,
            weights=contrast * weights,
            damping=rate,
            repetitions=1,
            free_offset=True,
        )
        with np.errstate(over="ignore"):
            least = np.max(_RESOLVED_SIGMAS * errors / spacing) ** 2
            gain = np.sum((contrast * weights.min() * np.exp(-rate * np.array(depths))) ** 2)
            error = np.sqrt(np.mean(errors**2))
        return _Option(depths, 2 * len(depths), error, max(least, _FAINTEST_GAIN / gain))

    deepest = min(_deepest(limits, layers), _checks.MAX_DEPTH_COUNT - 1)
    candidates = np.unique(np.geomspace(min(3 * len(energies), deepest), deepest, 16).round())
    return _cheapest(map(option, candidates.astype(int).tolist()), target, shot_rate, max_seconds)


def plan_calibration(
    *,
    target: float,
    t1: cirq.Duration | None = _TWENTY_MICROS,
    t_phi: cirq.Duration | None = _TWENTY_MICROS,
    readout_errors: tuple[float, float] = (0.01, 0.05),
    depolarising: float = 0.0,
    shot_rate: float = SHOT_RATE,
    max_seconds: float = _DAY,
    limits: JobLimits | None = None,
) -> RunPlan:
    """Plans a `FloquetCalibration` of sqrt-iSWAP, for one layer of pairs.

    Args:
        target: The rms error of theta, zeta and gamma, in rad. That of phi is about twice as
            large, and chi is not amplified.
        t1: Of both qubits.
        t_phi: Of both qubits.
        readout_errors: (P(1 given 0), P(0 given 1)).
        depolarising: The Pauli error of each gate.
        shot_rate: Shots per second.
        max_seconds: The most processor time to spend.
        limits: They bound the depth.
    """
    limits = limits or JobLimits()
    _contrast(readout_errors)
    if not 0 <= _checks.real_number(depolarising, "depolarising") < 0.9:
        raise ValueError(f"depolarising must be between 0 and 0.9, got {depolarising}.")
    times = (
        time if time is None else decoherence.checked_lifetime(time, name)
        for name, time in (("t1", t1), ("t_phi", t_phi))
    )
    noise = forecast.PairNoise(*times, None, 0.0, readout_errors, depolarising)  # type: ignore

    def option(deepest: int) -> _Option:
        depths, shots = default_depths(deepest), 10_000
        predicted = forecast.Forecast(
            cirq.SQRT_ISWAP_INV, depths, noise, durations=limits.durations
        )
        error = np.sqrt(shots * np.mean(predicted.stderr(shots)[[0, 1, 3]] ** 2))
        return _Option(depths, predicted.experiment.cost().circuits, error, 0)

    deepest = _deepest(limits, 1)
    candidates = np.unique(np.geomspace(min(DEPTH_COUNT, deepest), deepest, 12).round())
    return _cheapest(map(option, candidates.astype(int).tolist()), target, shot_rate, max_seconds)


def _contrast(readout_errors: tuple[float, float]) -> float:
    contrast = 1 - sum(processor.checked_flip_rates(readout_errors, "readout_errors"))
    if contrast <= 0:
        raise ValueError(f"readout_errors of {readout_errors} leave no signal.")
    return contrast


def _deepest(limits: JobLimits, layers: int) -> int:
    durations: moments.GateDurations = limits.durations
    by_time = (limits.max_duration - 2 * durations.microwave) / (layers * durations.two_qubit)
    deepest = int(min(by_time, (limits.max_moments - 5) / (2 * layers), _checks.MAX_DEPTH))  # type: ignore[arg-type]
    if deepest < 6:
        raise ValueError("These limits leave no room for even six cycles.")
    return deepest


def _cheapest(
    candidates: Iterable[_Option], target: float, shot_rate: float, max_seconds: float
) -> RunPlan:
    target = _checks.positive_number(target, "target")
    rate = _checks.positive_number(shot_rate, "shot_rate")
    budget = min(
        rate * _checks.positive_number(max_seconds, "max_seconds"), _checks.MAX_TOTAL_SHOTS
    )
    options = list(candidates)

    def needed(option: _Option) -> float:
        for_target = min(option.error_of_one_shot / target, 1e100) ** 2
        return max(for_target, min(option.least_repetitions, 1e200), _LEAST_REPETITIONS)

    best = min(options, key=lambda option: option.circuits * needed(option))
    repetitions, obstacle = math.ceil(needed(best)), None
    if repetitions * best.circuits > budget:
        obstacle = f"it would take {_clock(repetitions * best.circuits / rate)}"
        if best.least_repetitions >= needed(best):
            obstacle += " just to resolve all levels, which BandStructure does not need"
        best = min(options, key=lambda option: option.circuits**0.5 * option.error_of_one_shot)
        repetitions = max(int(budget // best.circuits), 1)
    resolved = repetitions >= best.least_repetitions
    return RunPlan(
        depths=best.depths,
        repetitions=repetitions,
        shots=repetitions * best.circuits,
        seconds=repetitions * best.circuits / rate,
        precision=float(best.error_of_one_shot / math.sqrt(repetitions)) if resolved else math.inf,
        target=target,
        obstacle=obstacle,
    )


def _clock(seconds: float) -> str:
    for unit, length in (("years", 365 * _DAY), ("days", _DAY), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"
