"""The ring experiments that fit lines to the signal that returns to one site."""

import abc
import functools
from collections.abc import Sequence

import attrs
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring._diagnostics import NOT_CONVERGED, Diagnostics
from cirq_floquet_ring.estimation.lines import fitting, spectrum
from cirq_floquet_ring.estimation.ring import budget, levels, line_edits, response
from cirq_floquet_ring.estimation.statistics import drift, likelihood
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.execution.schedule import Schedule
from cirq_floquet_ring.experiments import base, hopping
from cirq_floquet_ring.experiments.ring import base as ring

# Sound rings misfit by up to twice the shot noise, and the widened errors then hold. Far beyond
# that, the lines follow a fault of the run.
_LARGEST_WIDENING = 3.0


@attrs.frozen(eq=False, repr=False, slots=False)
class ReturnExperiment(ring.RingExperiment[ring.R]):
    """A ring experiment that reads only the site it excited, at one or more settings."""

    swap_angles: base.Numbers | None = _records.dependent_field(ring.one_for_each_link, None)

    @abc.abstractmethod
    def _settings(self) -> list[hopping.RingSetting]:
        """Returns the flux and potentials of each spectrum."""

    def _build_schedule(self) -> Schedule:
        links, qubits = self._links, self.device.qubits
        program = self._program(self._settings(), [qubits[self.source]], links.AXES)
        program = attrs.evolve(program, measured=links.measured(qubits, self.source))
        return self._schedule_of([program], links.TALLY, links.OUTCOMES)

    def _settings_by_row(self) -> dict[str, np.ndarray]:
        rows = self.schedule.shape[0]
        bases = np.array(["X", "Y", "minus X", "minus Y"][: self._links.AXES])
        fluxes = np.repeat([setting.flux for setting in self._settings()], len(bases))
        return {"flux": np.resize(fluxes, rows), "basis": np.resize(bases, rows)}

    def _by_setting(self, counts: np.ndarray) -> np.ndarray:
        """Returns the counts with shape (depths, settings, axes, outcomes)."""
        return counts.reshape(len(self.depths), -1, self._links.AXES, self._links.OUTCOMES)

    def _signals(self, taken: base.RunCounts) -> tuple[np.ndarray, np.ndarray]:
        """Returns X + iY and the shots that would be as precise, each as (settings, depths)."""
        counts = self._by_setting(taken.counts)
        return self._links.signals(counts.T, taken.shots.reshape(counts.shape[:-1]).T)

    @property
    def _built_angles(self) -> Sequence[float] | None:
        return super()._built_angles if self.swap_angles is None else tuple(self.swap_angles)

    def _fit_spectra(
        self, taken: base.RunCounts, executor: base.Executor
    ) -> tuple[tuple[spectrum.SpectrumFit, ...], tuple[budget.ErrorBudget, ...]]:
        signals, shots = self._signals(taken)
        fit = functools.partial(_fit_spectrum, self.depths, self._links.POTENTIAL)
        # As measured, no level of a ring from CZ can be mistaken for the constant offset.
        fits = tuple(likelihood.map_over(executor, fit, zip(signals, shots)))
        held = (self._levels(*pair).lines for pair in zip(fits, self._settings()))
        fits = tuple(map(line_edits.without_strays, fits, held))
        return fits, tuple(e.budget() for e in map(self._effects, fits, self._settings()))

    def _effects(
        self, fit: spectrum.SpectrumFit, setting: hopping.RingSetting
    ) -> budget.ErrorSources:
        modes = response.ring_modes(self._links.expected_theta, *setting)
        lines = levels.as_lines(fit, self._levels(fit, setting).lines, modes, self.source)
        heating = self._links.RETURN_SHIFT * np.median(fit.dampings if lines else 0)
        seen = budget.ObservedNoise(fit.widths**2, fit.wander, heating)
        return budget.error_sources(modes, lines, self._link_errors, seen)

    @property
    def _ideal_theta(self) -> np.ndarray:
        return np.array(self.swap_angles or [hopping.IDEAL_THETA] * self._size)

    def _ideal_modes(self, setting: hopping.RingSetting) -> tuple[np.ndarray, np.ndarray]:
        """Returns the levels that perfect gates would give, and their weights at the source."""
        energies, vectors, _ = response.ring_modes(self._ideal_theta, *setting)
        weights = np.abs(vectors[self.source]) ** 2
        # How a degenerate pair shares its weight is a matter of basis, so share it equally.
        group = np.cumsum(np.diff(energies, prepend=-np.inf) > 1e-9) - 1
        return energies, (np.bincount(group, weights) / np.bincount(group))[group]

    def _levels(
        self,
        fit: spectrum.SpectrumFit,
        setting: hopping.RingSetting,
        errors: budget.ErrorBudget | None = None,
    ) -> levels.Levels:
        found = levels.assign_levels(fit, *self._ideal_modes(setting))
        return (found if errors is None else found.with_budget(errors)).frozen()

    def _is_constant(self, fit: spectrum.SpectrumFit) -> bool:
        """Returns whether the measured signal is the same at all depths, but for shot noise."""
        measured = fit.signal / self._frame
        chi_square = self.repetitions * np.sum(np.abs(measured - measured.mean()) ** 2)
        return GoodnessOfFit(chi_square, 2 * len(measured) - 2).p_value > drift.CERTAIN

    def _failure(self, fit: spectrum.SpectrumFit) -> str | None:
        """Returns why these lines cannot be this ring's at all, or None."""
        if self._is_constant(fit) or not len(fit.energies):
            return "No level was seen: a qubit is dead, or there are too few shots or depths."
        if len(fit.energies) > self._size:
            return "There are more lines than levels, so some of them are false."
        goodness = fit.goodness_of_fit
        if fit.problem == NOT_CONVERGED or (goodness and goodness.widening > _LARGEST_WIDENING):
            return "The fit has failed, so its errors do not cover the levels."
        return None

    def _spectrum_diagnostics(
        self, fit: spectrum.SpectrumFit, setting: hopping.RingSetting
    ) -> Diagnostics:
        """Returns the fit's diagnostics, and what else is wrong with it as this ring's spectrum."""
        if failure := self._failure(fit):
            return fit.diagnostics + Diagnostics(problems=[failure])
        return fit.diagnostics + self._unexpected(fit.energies, setting)


def _fit_spectrum(
    depths: Sequence[int], potential: float, signal_and_shots: tuple[np.ndarray, np.ndarray]
) -> spectrum.SpectrumFit:
    signal, shots = signal_and_shots
    fit = fitting.fit_ring_signal(depths, signal, shots)
    return line_edits.without_potential(fit, potential) if potential else fit
