"""What the ring experiments share: their arguments, their circuits and their ideal levels."""

import abc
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
from cirq_floquet_ring.estimation.ring import budget, levels, response
from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.execution.schedule import Program, Schedule, count_ones
from cirq_floquet_ring.experiments import base, hopping
from cirq_floquet_ring.experiments.ring import link_errors
from cirq_floquet_ring.gates import moments
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.theory import pulses, uniform
from cirq_floquet_ring.transformers import known_gates, synthesis

R = TypeVar("R", bound=base.ExperimentResult)

# On CZ, the excitations that errors create shift the lines by about this share of their damping.
_HEATING_SHIFT = 0.006
# On CZ, every site gets this potential, which the analysis takes off again. It moves the band
# away from the vacuum, to which pulse errors and detunings couple it. Stored counts depend on it.
_CZ_POTENTIAL = 2.9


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
    depths: Sequence[int] = base.depths_field(range(81))
    repetitions: int = base.repetitions_field(100_000)
    calibration: known_gates.Calibration | None = attrs.field(
        default=None, converter=hopping.optional_calibration, kw_only=True
    )
    correct_swap_angles: bool = base.flag_field()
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
        return np.exp(1j * _CZ_POTENTIAL * self._is_from_cz * np.array(self.depths))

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
            settings = [hopping.Setting(f - flux, nu + _CZ_POTENTIAL) for f, nu in settings]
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
                "not measured. The errors allow for the worst case, that it stands still."
            )
        return notes


@attrs.frozen(eq=False, repr=False, slots=False)
class ReturnExperiment(RingExperiment[R]):
    """A ring experiment that reads only the site it excited, at one or more settings."""

    swap_angles: base.Numbers | None = _records.dependent_field(one_for_each_site, None)

    @abc.abstractmethod
    def _settings(self) -> list[hopping.Setting]:
        """The flux and potentials of each spectrum."""

    def _build_schedule(self) -> Schedule:
        qubits = self.device.qubits
        source = qubits[self.source]
        if not self._is_from_cz:
            return self._schedule_of([self._program(self._settings(), [source])])
        # An error inside a link can create excitations, whose signal has lines of its own.
        # Shots in which the other qubits read 0 are free of them. The share of such shots
        # varies with depth, so readout bias is no constant, and opposite axes must cancel it.
        program = self._program(self._settings(), [source], both_signs=True)
        measured = [source, *(qubit for qubit in qubits if qubit != source)]
        return self._schedule_of([attrs.evolve(program, measured=measured)], _count_alone, 2)

    def _signals(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """X + iY, and the plain shots that would be as precise: each (settings, depths)."""
        if not self._is_from_cz:
            x, y = 1 - 2 * counts.reshape(len(self.depths), -1, 2).T / self.repetitions
            return x + 1j * y, np.full(x.shape, self.repetitions)
        zeros, ones = counts.reshape(len(self.depths), -1, 4, 2).T / (2 * self.repetitions)
        kept = (zeros + ones).sum(axis=0) / 2 + 1 / self.repetitions
        signals = np.tensordot([1, 1j, -1, -1j], zeros - ones, 1) * self._frame
        return signals, 2 * self.repetitions / kept

    @property
    def _built_angles(self) -> tuple[float, ...] | None:
        return super()._built_angles if self.swap_angles is None else tuple(self.swap_angles)

    def _fit_spectra(
        self, counts: np.ndarray, executor: base.Executor
    ) -> tuple[tuple[spectrum.SpectrumFit, ...], tuple[budget.ErrorBudget, ...]]:
        fit = functools.partial(_fit_spectrum, self.depths)
        fits = tuple(likelihood.map_over(executor, fit, zip(*self._signals(counts))))
        if self._is_from_cz:
            held = (self._levels(*pair).lines for pair in zip(fits, self._settings()))
            fits = tuple(map(levels.without_strays, fits, held))
        return fits, tuple(e.budget() for e in map(self._effects, fits, self._settings()))

    def _effects(self, fit: spectrum.SpectrumFit, setting: hopping.Setting) -> budget.Effects:
        modes = response.ring_modes(self._expected_theta, *setting)
        lines = levels.as_lines(fit, self._levels(fit, setting).lines, modes, self.source)
        heating = self._is_from_cz * _HEATING_SHIFT * np.median(fit.dampings if lines else 0)
        seen = budget.Seen(fit.widths**2, fit.wander, heating)
        return budget.effects(modes, lines, self._link_errors, seen)

    @property
    def _ideal_theta(self) -> np.ndarray:
        return np.array(self.swap_angles or [hopping.GATE.ideal.theta] * self._size)

    def _ideal_modes(self, setting: hopping.Setting) -> tuple[np.ndarray, np.ndarray]:
        """The levels that perfect gates would give, and their weights at the source."""
        energies, vectors, _ = response.ring_modes(self._ideal_theta, *setting)
        weights = np.abs(vectors[self.source]) ** 2
        # How a degenerate pair shares its weight is a matter of basis, so share it equally.
        group = np.cumsum(np.diff(energies, prepend=-np.inf) > 1e-9) - 1
        return energies, (np.bincount(group, weights) / np.bincount(group))[group]

    def _levels(
        self,
        fit: spectrum.SpectrumFit,
        setting: hopping.Setting,
        errors: budget.ErrorBudget | None = None,
    ) -> levels.Levels:
        found = levels.assign_levels(fit, *self._ideal_modes(setting))
        return found if errors is None else found.with_budget(errors)


def _fit_spectrum(
    depths: Sequence[int], signal_and_shots: tuple[np.ndarray, np.ndarray]
) -> spectrum.SpectrumFit:
    signal, shots = signal_and_shots
    return levels.without_blurred_splits(spectrum.fit_spectrum(depths, signal, repetitions=shots))


def _count_alone(bits: np.ndarray) -> np.ndarray:
    """A tally: how often the first qubit read 0, and 1, while all others read 0."""
    first = bits[~bits[:, 1:].any(axis=1), 0]
    return np.bincount(first, minlength=2)


def signed_momenta(size: int) -> np.ndarray:
    """The momenta 2 pi l / N, brought into [-pi, pi)."""
    return 2 * np.pi * np.fft.fftfreq(size)
