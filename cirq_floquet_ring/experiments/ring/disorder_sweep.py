"""Thouless conductance against the strength of disorder."""

import functools
from typing import TYPE_CHECKING

import attrs
import numpy as np
import pandas as pd

from cirq_floquet_ring import _checks, _diagnostics, _records
from cirq_floquet_ring._diagnostics import Diagnostics
from cirq_floquet_ring.estimation.lines.spectrum import SpectrumFit
from cirq_floquet_ring.estimation.ring.budget import ErrorBudget
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, pooled
from cirq_floquet_ring.experiments import arguments, base, hopping
from cirq_floquet_ring.experiments.ring.flux_sweep import FluxSweep, FluxSweepResult
from cirq_floquet_ring.experiments.ring.return_signal import ReturnExperiment
from cirq_floquet_ring.theory import transport

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class DisorderSweepResult(base.ExperimentResult["DisorderSweep"]):
    """The curvature and conductance of each level at each strength of disorder."""

    _spectra: tuple[SpectrumFit, ...] = attrs.field(converter=tuple[SpectrumFit, ...])
    _budgets: tuple[ErrorBudget, ...] | None = None

    @functools.cached_property
    def sweeps(self) -> tuple[FluxSweepResult, ...]:
        """The flux sweep at each strength."""
        experiment, count = self.experiment, len(self.experiment.fluxes)
        shared = {
            k: v for k, v in experiment._fields().items() if k not in ("pattern", "strengths")
        }
        counts = np.split(experiment._by_setting(self.counts), len(experiment.strengths), axis=1)
        surplus = self._ledger().surplus.reshape(len(experiment.depths), len(counts), -1)
        return tuple(
            FluxSweepResult(
                experiment=FluxSweep(
                    **shared, potentials=np.multiply(strength, experiment.pattern)
                ),
                counts=counts[index].reshape(-1, *self.counts.shape[1:]),
                spectra=self._spectra[index * count : (index + 1) * count],
                budgets=self._budgets and self._budgets[index * count : (index + 1) * count],
                provenance=self.provenance,
                durations=self.durations,
                surplus=surplus[:, index].ravel() if surplus[:, index].any() else None,
            )
            for index, strength in enumerate(experiment.strengths)
        )

    @property
    def goodness_of_fit(self) -> GoodnessOfFit:
        """Of all spectra together."""
        return pooled(sweep.goodness_of_fit for sweep in self.sweeps)

    def to_dataframe(self) -> pd.DataFrame:
        """Returns one row for each strength and level. NaN marks a gap too small to resolve.

        The conductance is |curvature| at zero flux over the mean level spacing, 4 theta / N.
        """
        tables = []
        for strength, sweep in zip(self.experiment.strengths, self.sweeps):
            columns = {"strength": strength, "level": np.arange(self.experiment._size)}
            columns |= dict(zip(("curvature", "curvature_stderr"), sweep.curvatures()))
            columns |= dict(
                zip(("conductance", "conductance_stderr"), sweep.thouless_conductance())
            )
            tables.append(pd.DataFrame(columns | {"ideal_conductance": self._ideal(strength)}))
        return pd.concat(tables, ignore_index=True)

    def plot(self, ax: "Axes | None" = None, *, level: int | None = None) -> "Axes":
        """Draws one level's conductance against strength, over the curve for perfect gates.

        By default it is the level whose conductance is measured best among those that cross.
        """
        from cirq_floquet_ring.plotting import transport as plots

        table, size = self.to_dataframe(), self.experiment._size
        if level is None:
            precision = (table.conductance / table.conductance_stderr).fillna(0)
            level = int(precision.groupby(table.level).sum().iloc[1:-1].idxmax())
        level = _checks.whole_number(level, "level", 0, size - 1)
        strengths = np.linspace(table.strength.min(), table.strength.max(), 80)
        exact = np.array([self._ideal(strength)[level] for strength in strengths])
        return plots.conductance(ax, table[table.level == level], strengths, exact)

    def _ideal(self, strength: float) -> np.ndarray:
        potentials = np.multiply(strength, self.experiment.pattern)
        theta = self.experiment._ideal_theta
        order = transport.level_order(theta, potentials=potentials)
        return transport.thouless_conductance(theta, potentials=potentials)[order]

    def _headline(self) -> str:
        strengths = len(self.experiment.strengths)
        return f"{self.experiment._size} levels at {strengths} strengths, {self.goodness_of_fit}"

    def _details(self) -> list[str]:
        return super()._details() + self.experiment._captions(self._budgets or [None])

    def _findings(self) -> Diagnostics:
        strengths = (f"{strength:.4g}" for strength in self.experiment.strengths)
        sweeps = zip(strengths, (sweep._of_fits() for sweep in self.sweeps))
        of_links = self.experiment._link_diagnostics(self._budgets or [None])
        return _diagnostics.collected("At strength", sweeps) + of_links


@attrs.frozen(eq=False, repr=False, slots=False)
class DisorderSweep(ReturnExperiment[DisorderSweepResult]):
    """A `FluxSweep` around zero flux for each strength of a pattern of potentials.

    The arguments are those of `RingSpectroscopy`, but for:

    Attributes:
        pattern: One number for each site. The potentials are strength x pattern.
        strengths: In rad per cycle.
        fluxes: In rad; by default 9 from -1.5 to 1.5.
        repetitions: By default 30,000.
    """

    repetitions: int = arguments.repetitions_field(30_000)
    pattern: base.Numbers = _records.dependent_field(
        lambda values, self, name: _checks.for_each_site(values, name, self.device.qubits),
        attrs.NOTHING,
    )
    strengths: base.Numbers = _records.checked_field(_checks.real_tuple)
    fluxes: base.Numbers = _records.checked_field(
        _checks.real_tuple, tuple(np.linspace(-1.5, 1.5, 9).tolist())
    )

    def _settings(self) -> list[hopping.RingSetting]:
        pattern = np.array(self.pattern)
        _checks.sweep_size(len(self.strengths) * len(self.fluxes))
        return [self._setting(f, s * pattern) for s in self.strengths for f in self.fluxes]

    def _settings_by_row(self) -> dict[str, np.ndarray]:
        strengths = np.repeat(self.strengths, len(self.fluxes) * self._links.AXES)
        return {"strength": np.tile(strengths, len(self.depths))} | super()._settings_by_row()

    def _analyze(self, taken: base.RunCounts, executor: base.Executor) -> DisorderSweepResult:
        spectra, budgets = self._fit_spectra(taken, executor)
        return DisorderSweepResult(
            experiment=self, counts=taken.counts, spectra=spectra, budgets=budgets
        )
