"""The ring experiments that fit lines to the signal that returns to one site."""

import abc
import functools
from collections.abc import Sequence

import attrs
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.estimation.lines import spectrum
from cirq_floquet_ring.estimation.ring import budget, cleaning, levels, response
from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.execution.schedule import Schedule
from cirq_floquet_ring.experiments import base, hopping
from cirq_floquet_ring.experiments.ring import base as ring

# On CZ, the excitations that errors create shift the lines by about this share of their damping.
_HEATING_SHIFT = 0.006


@attrs.frozen(eq=False, repr=False, slots=False)
class ReturnExperiment(ring.RingExperiment[ring.R]):
    """A ring experiment that reads only the site it excited, at one or more settings."""

    swap_angles: base.Numbers | None = _records.dependent_field(ring.one_for_each_site, None)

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
        signals, shots = self._signals(counts)
        fit = functools.partial(_fit_spectrum, self.depths, ring.CZ_POTENTIAL * self._is_from_cz)
        # As measured, no level of a ring from CZ can be mistaken for the constant offset.
        fits = tuple(likelihood.map_over(executor, fit, zip(signals / self._frame, shots)))
        held = (self._levels(*pair).lines for pair in zip(fits, self._settings()))
        fits = tuple(map(cleaning.without_strays, fits, held))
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
    depths: Sequence[int], potential: float, signal_and_shots: tuple[np.ndarray, np.ndarray]
) -> spectrum.SpectrumFit:
    signal, shots = signal_and_shots
    fit = spectrum.fit_ring_signal(depths, signal, shots)
    return cleaning.without_blurred_splits(
        cleaning.without_potential(fit, potential) if potential else fit
    )


def _count_alone(bits: np.ndarray) -> np.ndarray:
    """A tally: how often the first qubit read 0, and 1, while all others read 0."""
    first = bits[~bits[:, 1:].any(axis=1), 0]
    return np.bincount(first, minlength=2)
