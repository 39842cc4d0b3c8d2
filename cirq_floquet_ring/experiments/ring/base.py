"""What the ring experiments share: their arguments, their circuits and their ideal levels."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import attrs
import cirq
import numpy as np
import sympy

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.devices.ring_device import RingDevice
from cirq_floquet_ring.estimation.lines import spectrum
from cirq_floquet_ring.estimation.ring import budget
from cirq_floquet_ring.execution.schedule import Program, Schedule, count_ones
from cirq_floquet_ring.experiments import arguments, base, hopping
from cirq_floquet_ring.experiments.ring import link_errors
from cirq_floquet_ring.gates import moments
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.theory import pulses, uniform
from cirq_floquet_ring.transformers import known_gates, synthesis

R = TypeVar("R", bound=base.ExperimentResult)

# On CZ, every site gets this potential, which the analysis takes off again. It moves the band
# away from the vacuum, to which pulse errors and detunings couple it. Stored counts depend on it.
CZ_POTENTIAL = 2.9


def _ring(device: RingDevice) -> RingDevice:
    if not isinstance(device, RingDevice):
        raise TypeError(f"device must be a RingDevice, got {type(device).__name__}.")
    hopping.ring_gate(device)
    return device


def _site(site: int, experiment: "RingExperiment", name: str) -> int:
    return _checks.whole_number(site, name, 0, experiment._size - 1)


def one_for_each_site(
    values: base.Numbers | None, experiment: "RingExperiment", name: str
) -> tuple[float, ...] | None:
    """Checks an optional argument that has one number for each site or link."""
    return None if values is None else _checks.real_tuple(values, name, experiment._size)


@attrs.frozen(eq=False, repr=False, slots=False)
class RingExperiment(base.Experiment[R]):
    """Puts one site in |+>, repeats the ring's cycle, and reads X and Y."""

    device: RingDevice = attrs.field(converter=_ring)
    depths: Sequence[int] = arguments.depths_field(range(81))
    repetitions: int = arguments.repetitions_field(100_000)
    calibration: known_gates.Calibration | None = attrs.field(
        default=None, converter=hopping.optional_calibration, kw_only=True
    )
    correct_swap_angles: bool = arguments.flag_field()
    source: int = _records.dependent_field(_site, 0)

    @property
    def _size(self) -> int:
        return len(self.device.qubits)

    @property
    def _is_from_cz(self) -> bool:
        return hopping.ring_gate(self.device) is Native.CZ

    @property
    def _built_angles(self) -> tuple[float, ...] | None:
        """The swap angles, if each link is built from two gates."""
        is_built = self.correct_swap_angles or self._is_from_cz
        return (hopping.GATE.ideal.theta,) * self._size if is_built else None

    @functools.cached_property
    def _links(self) -> list[known_gates.KnownGate]:
        gate = hopping.ring_gate(self.device)
        return hopping.known_links(self.device.links, self.calibration, gate)

    @functools.cached_property
    def _link_errors(self) -> budget.LinkErrors:
        return link_errors.link_errors(self._links, self._built_angles, self._ring_test)

    @property
    def _ring_test(self) -> link_errors.RingTest | None:
        measured = self.calibration
        return measured.ring_test() if isinstance(measured, link_errors.HasRingTest) else None

    @property
    def _frame(self) -> np.ndarray:
        """What takes the potential that CZ's links add off the signal at each depth."""
        return np.exp(1j * CZ_POTENTIAL * self._is_from_cz * np.array(self.depths))

    @property
    def _expected_theta(self) -> np.ndarray:
        """The swap angles that the links have, as far as is known."""
        return np.array(self._built_angles or [link.actual.theta for link in self._links])

    def _setting(self, flux: float, potentials: base.Numbers | None = None) -> hopping.Setting:
        given = 0 if potentials is None else potentials
        return hopping.Setting(flux, _checks.per_item(given, "potentials", self._size))

    def _program(
        self,
        settings: Sequence[hopping.Setting],
        measured: Sequence[cirq.Qid],
        *,
        both_signs: bool = False,
    ) -> Program:
        """Its sweep runs over the settings, then over X and Y, and with `both_signs` -X and -Y."""
        if len(self.depths) < spectrum.MIN_DEPTH_COUNT:
            raise ValueError(f"A spectrum needs at least {spectrum.MIN_DEPTH_COUNT} depths.")
        if (stride := int(np.gcd.reduce(np.diff(self.depths)))) > 1:
            raise ValueError(
                f"The depths step by {stride}, which folds the band onto itself. Use neighbouring "
                "depths too."
            )
        _checks.sweep_size(len(settings))
        if self.correct_swap_angles and self.calibration is None:
            raise ValueError("correct_swap_angles needs a calibration that has measured them.")
        qubits, strength = self.device.qubits, 1.0
        if self._is_from_cz:
            # What the ring showed is owed to pulses, so no angle of CZ can stand for it.
            flux, _, seen = self._ring_test or link_errors.RingTest()
            settings = [hopping.Setting(f - flux, nu + CZ_POTENTIAL) for f, nu in settings]
            strength = 1 / (1 + synthesis.over_rotation(self._links, seen.theta))
        built = hopping.build_cycle(qubits, self._links, settings, self._built_angles, strength)
        (tilt, x_axis), (_, y_axis) = pulses.BASES["X"], pulses.BASES["Y"]
        axes = [x_axis, y_axis, *(x_axis + 1, y_axis + 1) * both_signs]
        values = {name: np.repeat(v, len(axes)).tolist() for name, v in built.values.items()}
        rotation = cirq.Moment(moments.pulse(tilt, sympy.Symbol("axis")).on_each(measured))
        return Program(
            opening=[cirq.Moment(moments.pulse(0.5).on(qubits[self.source])), *built.opening],
            cycle=built.cycle,
            closing=[*built.closing, rotation],
            measured=measured,
            values=values | {"axis": axes * len(settings)},
            depths=self.depths,
        )

    def _schedule_of(
        self,
        programs: Sequence[Program],
        tally: Callable[[np.ndarray], np.ndarray] = count_ones,
        width: int = 1,
    ) -> Schedule:
        return Schedule(
            programs,
            repetitions=self.repetitions,
            shuffle_seed=self.shuffle_seed,
            tally=tally,
            width=width,
        )

    def _momentum_order(self, flux: float) -> np.ndarray:
        """The index l of the momentum 2 pi l / N of each ascending level of the uniform ring."""
        return np.argsort(uniform.band(self._size, flux=flux).round(12), kind="stable")

    def _noise_notes(self, budgets: Sequence[budget.ErrorBudget | None]) -> list[str]:
        """What was done about slow noise, and what the links could not be corrected for."""
        if None in budgets:
            return ["These errors are those of the fit alone; reanalyze() adds the calibration's."]
        removed, doubt = (
            max(np.abs(getattr(b, name)).max(initial=0) for b in budgets)
            for name in ("shift", "shift_stderr")
        )
        notes = []
        if self._is_from_cz:
            notes.append(
                "Errors inside links of CZ create excitations and shift the levels. That is in "
                "the errors, and was not removed."
                + ("" if self._ring_test else " Pulse errors are in them only with calibrate_ring.")
            )
        elif removed:
            notes.append(
                f"The shift of up to {removed:.1e} rad that the calibration's T2* predicts was "
                "removed."
            )
        elif doubt:
            notes.append(
                f"Gaussian envelopes suggest that slow noise shifts the levels by up to "
                f"{doubt:.1e} rad. Without a calibration that measured T2*, that is in the errors, "
                "and was not removed."
            )
        if left := sum(synthesis.relied_on(link) != link.actual for link in self._links):
            notes.append(
                f"{left} links ignore the leftover swap of their CZ, whose phase slips or was "
                "not measured, as it is without echo=True. The errors allow for any phase."
            )
        return notes


def signed_momenta(size: int) -> np.ndarray:
    """The momenta 2 pi l / N, brought into [-pi, pi)."""
    return 2 * np.pi * np.fft.fftfreq(size)
