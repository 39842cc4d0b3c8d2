"""What the ring experiments share: their arguments, their circuits and their ideal levels."""

import abc
import functools
from collections.abc import Sequence
from typing import Any, TypeVar

import attrs
import cirq
import numpy as np
import sympy

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.devices.ring_device import RingDevice
from cirq_floquet_ring.estimation.lines import spectrum
from cirq_floquet_ring.estimation.ring import levels
from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.execution.schedule import Program, Schedule, count_ones
from cirq_floquet_ring.experiments import base, hopping
from cirq_floquet_ring.gates import moments
from cirq_floquet_ring.theory import cycle, pulses, uniform

R = TypeVar("R", bound=base.ExperimentResult)


def _ring(device: Any) -> RingDevice:
    if not isinstance(device, RingDevice):
        raise TypeError(f"device must be a RingDevice, got {type(device).__name__}.")
    if hopping.GATE.gate not in device.two_qubit_gates:
        raise ValueError("Ring experiments need sqrt-iSWAP, which this device lacks.")
    return device


def per_site_field() -> Any:
    """An attrs field for one number for each site or link, or None."""

    def check(values: Any, self: Any, name: str) -> tuple[float, ...] | None:
        return None if values is None else _checks.real_tuple(values, name, self._size)

    return _records.dependent_field(check, None)


@attrs.frozen(eq=False, repr=False, slots=False)
class RingExperiment(base.Experiment[R]):
    """Puts one site in |+>, repeats the ring's cycle, and reads X and Y."""

    device: RingDevice = attrs.field(converter=_ring)
    depths: Sequence[int] = base.depths_field(range(81))
    repetitions: int = base.repetitions_field(100_000)
    calibration: Any = hopping.calibration_field()
    correct_swap_angles: bool = base.flag_field()
    source: int = hopping.source_field(lambda self: self._size)

    @property
    def _size(self) -> int:
        return len(self.device.qubits)

    def _setting(self, flux: float, potentials: Any = None) -> hopping.Setting:
        given = 0 if potentials is None else potentials
        return hopping.Setting(flux, _checks.per_item(given, "potentials", self._size))

    def _program(
        self,
        settings: Sequence[hopping.Setting],
        measured: Sequence[cirq.Qid],
        swap_angles: base.Numbers | None = None,
    ) -> Program:
        """Its sweep runs over the settings, then over X and Y."""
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
        if self.correct_swap_angles and swap_angles is None:
            swap_angles = [hopping.GATE.ideal.theta] * self._size
        qubits, links = self.device.qubits, self.device.links
        built = hopping.build_cycle(
            qubits, links, settings, calibration=self.calibration, swap_angles=swap_angles
        )
        (tilt, x_axis), (_, y_axis) = pulses.BASES["X"], pulses.BASES["Y"]
        values = {name: np.repeat(column, 2).tolist() for name, column in built.values.items()}
        rotation = cirq.Moment(moments.pulse(tilt, sympy.Symbol("axis")).on_each(measured))
        return Program(
            opening=[cirq.Moment(moments.pulse(0.5).on(qubits[self.source])), *built.opening],
            cycle=built.cycle,
            closing=[*built.closing, rotation],
            measured=measured,
            values=values | {"axis": [x_axis, y_axis] * len(settings)},
            depths=self.depths,
        )

    def _schedule_of(self, *programs: Program) -> Schedule:
        return Schedule(
            programs,
            repetitions=self.repetitions,
            shuffle_seed=self.shuffle_seed,
            tally=count_ones,
            width=len(programs[0].measured),
        )


@attrs.frozen(eq=False, repr=False, slots=False)
class ReturnExperiment(RingExperiment[R]):
    """A ring experiment that reads only the site it excited, at one or more settings."""

    swap_angles: base.Numbers | None = per_site_field()

    @abc.abstractmethod
    def _settings(self) -> list[hopping.Setting]:
        """The flux and potentials of each spectrum."""

    def _build_schedule(self) -> Schedule:
        measured = [self.device.qubits[self.source]]
        return self._schedule_of(self._program(self._settings(), measured, self.swap_angles))

    def _fit_spectra(
        self, counts: np.ndarray, executor: base.Executor
    ) -> list[spectrum.SpectrumFit]:
        x, y = 1 - 2 * counts.reshape(len(self.depths), -1, 2).T / self.repetitions
        fit = functools.partial(spectrum.fit_spectrum, self.depths, repetitions=self.repetitions)
        return likelihood.map_over(executor, fit, x + 1j * y)

    @property
    def _ideal_theta(self) -> np.ndarray:
        return np.array(self.swap_angles or [hopping.GATE.ideal.theta] * self._size)

    def _ideal_modes(self, setting: hopping.Setting) -> tuple[np.ndarray, np.ndarray]:
        """The levels that perfect gates would give, and their weights at the source."""
        chi = setting.flux / self._size
        unitary = cycle.cycle_unitary(self._ideal_theta, chi=chi, potentials=setting.potentials)
        energies, vectors = cycle.eigenmodes(unitary)
        weights = np.abs(vectors[self.source]) ** 2
        # How a degenerate pair shares its weight is a matter of basis, so share it equally.
        group = np.cumsum(np.diff(energies, prepend=-np.inf) > 1e-9) - 1
        return energies, (np.bincount(group, weights) / np.bincount(group))[group]

    def _levels(self, fit: spectrum.SpectrumFit, setting: hopping.Setting) -> levels.Levels:
        return levels.assign_levels(fit, *self._ideal_modes(setting))

    def _momentum_order(self, flux: float) -> np.ndarray:
        """The index l of the momentum 2 pi l / N of each ascending level of the uniform ring."""
        return np.argsort(uniform.band(self._size, flux=flux).round(12), kind="stable")


def signed_momenta(size: int) -> np.ndarray:
    """The momenta 2 pi l / N, brought into [-pi, pi)."""
    return 2 * np.pi * np.fft.fftfreq(size)
