"""Levels against flux: gaps, persistent currents, curvature and what they say of disorder."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks, _diagnostics, _records
from cirq_floquet_ring._diagnostics import Diagnostics
from cirq_floquet_ring._warning import warn
from cirq_floquet_ring.estimation.lines.spectrum import SpectrumFit
from cirq_floquet_ring.estimation.ring import crossing as crossing_fits
from cirq_floquet_ring.estimation.ring import discriminant
from cirq_floquet_ring.estimation.ring.budget import ErrorBudget
from cirq_floquet_ring.estimation.ring.crossing import AvoidedCrossing
from cirq_floquet_ring.estimation.ring.levels import Levels
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, Measured, pooled
from cirq_floquet_ring.experiments import arguments, base, hopping
from cirq_floquet_ring.experiments.ring import base as ring
from cirq_floquet_ring.experiments.ring.return_signal import ReturnExperiment
from cirq_floquet_ring.theory import transport, uniform

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WINDOW = np.pi / 2 + 1e-9
# In rad. The edges of a uniform ring are pi apart, and follow the flux as lone levels do.
_CLOSE_EDGES = np.pi / 2
_GAP_CAVEAT = (
    "A gap gives the size of the disorder, but neither where its pattern sits, nor whether it is "
    "in the potentials or in the swap angles. The amplitudes are first order in the disorder."
)


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class FluxSweepResult(base.ExperimentResult["FluxSweep"]):
    """A ring's levels at each flux.

    `energies`, `stderr` and `resolved` have shape (fluxes, N). Column l follows the momentum
    2 pi l / N straight through every crossing, open or not. Elsewhere a "level" is a position
    in ascending order, from 0. Gaps, currents and curvatures rest on resolved levels alone.

    Energies lie on a circle. They are numbered and listed so that the ideal ones add up to the sum
    of the potentials, and so they may pass +-pi.

    Attributes:
        spectra: The lines at each flux, before the shift of slow noise is removed and the
            calibration's errors are added.
    """

    spectra: tuple[SpectrumFit, ...] = attrs.field(converter=tuple[SpectrumFit, ...])
    _budgets: tuple[ErrorBudget, ...] | None = None

    @property
    def energies(self) -> np.ndarray:
        """In rad per cycle. Levels that are not `resolved` sit at the center of their line."""
        return self._by_momentum("energies")

    @property
    def stderr(self) -> np.ndarray:
        """For levels not `resolved`, it covers the splitting that their line could hide."""
        return self._by_momentum("stderr")

    @property
    def resolved(self) -> np.ndarray:
        """Whether a level has a line to itself, in a spectrum whose fit has not failed."""
        return self._by_momentum("resolved")

    @property
    def goodness_of_fit(self) -> GoodnessOfFit:
        """Of all spectra together."""
        return pooled(fit.goodness_of_fit for fit in self.spectra if fit.goodness_of_fit)

    def crossing(self, level: int, *, flux: float = 0.0) -> AvoidedCrossing:
        """Returns the fit of `level` and the one it meets at `flux`, a multiple of pi.

        It gives their gap, persistent currents and curvatures, from the fluxes within pi / 2
        at which both are resolved.

        Raises:
            ValueError: The level meets none there, or too few fluxes resolve the two.
        """
        fit = self._fit_crossing(self._crossing_of(level, flux).levels, flux)
        if fit is None:
            raise ValueError(
                f"Level {level} is resolved from its partner at fewer than "
                f"{crossing_fits.MIN_FLUX_COUNT} fluxes within pi / 2 of {flux:g}. If diagnostics "
                "shows no problem, add fluxes there, or depths, or shots."
            )
        return fit

    def gaps(self) -> pd.DataFrame:
        """Returns every crossing within the swept range, and the disorder that its gap implies.

        Spatial harmonic h, a pattern A cos(2 pi h j / N + any phase), opens two gaps: at flux 0
        if h is even, at pi if it is odd. potential_amplitude is A if the pattern is all in the
        potentials, and swap_amplitude if it is all in the swap angles. A gap cannot tell these
        apart, nor give the phase. Both are first order, so they need gaps well below the
        spacing of the crossings. Crossings that too few fluxes resolve get NaN. If strong
        potentials make the last level meet the first, that crossing is listed with harmonic 0.
        """
        rows = []
        for flux, crossing, fit in self._crossings:
            gap = np.array(fit.gap if fit else (np.nan, np.inf))
            # The alternating pattern is its own mirror image, so it acts twice as strongly.
            amplitude = gap / (2 if 2 * crossing.harmonic == self.experiment._size else 1)
            coupling = uniform.potential_coupling(crossing.kappa, theta=self._theta)
            where = [flux, crossing.levels[0], crossing.energy, crossing.harmonic]
            is_open = bool(fit and fit.is_open)
            amplitude = amplitude if crossing.harmonic else np.array([np.nan, np.inf])
            rows.append([*where, *gap, is_open, *amplitude / coupling, *amplitude / 2])
        columns = ["flux", "lower_level", "ideal_energy", "harmonic", "gap", "gap_stderr", "open"]
        columns += [
            f"{kind}_amplitude{s}" for kind in ("potential", "swap") for s in ("", "_stderr")
        ]
        return pd.DataFrame(rows, columns=columns)

    def currents(self, flux: ArrayLike) -> Measured:
        """Returns the persistent current d omega / d flux of each level, with shape (..., N).

        One equation, which holds for any disorder, is fitted to all levels at all fluxes. A current
        is NaN where its level is not told apart from the next, and everywhere if fewer than four
        fluxes resolve that level.

        Args:
            flux: One or more, in rad, anywhere within the swept range.

        Raises:
            ValueError: A flux is outside that range.
        """
        return self._currents(flux, np.eye(self.experiment._size))

    def total_current(self, flux: ArrayLike, *, occupations: _checks.Occupations) -> Measured:
        """Returns sum_a p_a d omega_a / d flux, with the shape of `flux`.

        Its error allows for the correlations between levels. Two levels that are not told apart
        give NaN, unless both are equally occupied.

        Args:
            flux: As in `currents`.
            occupations: The p of each level, in ascending order.
        """
        weights = _checks.occupations(occupations, self.experiment._size)
        value, stderr = self._currents(flux, weights[None])
        return Measured(value[..., 0][()], stderr[..., 0][()])

    def curvatures(self) -> Measured:
        """Returns d^2 omega / d flux^2 of each level at zero flux, or NaN at an unresolved gap."""
        size = self.experiment._size
        return Measured(*np.array([self._weighted_curvature(unit) for unit in np.eye(size)]).T)

    def thouless_conductance(self) -> Measured:
        """Returns |curvature| of each level over the mean level spacing, 4 theta / N."""
        value, stderr = self.curvatures()
        spacing = transport.level_spacing(self.experiment._size, theta=self._theta)
        return Measured(np.abs(value) / spacing, stderr / spacing)

    def drude_weight(self, occupations: _checks.Occupations) -> Measured:
        """Returns N sum_a p_a omega_a'' at zero flux, for occupations p of the ascending levels.

        A pair whose gap is not resolved gives NaN, unless both are equally occupied.
        """
        size = self.experiment._size
        value, stderr = self._weighted_curvature(_checks.occupations(occupations, size))
        return Measured(size * value, size * stderr)

    def to_dataframe(self) -> pd.DataFrame:
        """Returns a row for each flux and momentum, with the level that perfect gates give."""
        experiment, size = self.experiment, self.experiment._size
        ideal = [experiment._ideal_modes(setting)[0] for setting in experiment._settings()]
        return pd.DataFrame(
            {
                "flux": np.repeat(experiment.fluxes, size),
                "momentum": np.tile(ring.signed_momenta(size), len(ideal)),
                "level": self._level_of_momentum.ravel(),
                "energy": self.energies.ravel(),
                "stderr": self.stderr.ravel(),
                "resolved": self.resolved.ravel(),
                "ideal": np.take_along_axis(np.array(ideal), self._level_of_momentum, 1).ravel(),
            }
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws the levels against flux, over the exact curves for perfect gates."""
        from cirq_floquet_ring.plotting import transport as plots

        experiment = self.experiment
        fluxes = np.linspace(min(experiment.fluxes), max(experiment.fluxes), 161)
        settings = (experiment._setting(flux, experiment.potentials) for flux in fluxes)
        exact = np.array([experiment._ideal_modes(setting)[0] for setting in settings])
        return plots.flux_spectrum(ax, self.to_dataframe(), fluxes, exact)

    def plot_current(self, level: int, ax: "Axes | None" = None, *, flux: float = 0.0) -> "Axes":
        """Draws the persistent currents of a `crossing` on `ax`, or its levels and currents."""
        from cirq_floquet_ring.plotting import transport as plots

        fit, pair = self.crossing(level, flux=flux), list(self._crossing_of(level, flux).levels)
        table = self.to_dataframe()
        table = table[table.level.isin(pair) & ((table.flux - flux).abs() <= _WINDOW)]
        # An even number of points misses the crossing itself, where no current may be defined.
        fluxes = flux + np.linspace(-1, 1, 120) * (table.flux - flux).abs().max()
        exact = self._ideal_currents(fluxes)[:, pair]
        return plots.avoided_crossing(ax, fit, table, fluxes, exact)

    def plot_currents(
        self, ax: "Axes | None" = None, *, occupations: _checks.Occupations | None = None
    ) -> "Axes":
        """Draws each level's current against flux, or their total for these `occupations`.

        The grey curves are those of perfect gates.
        """
        from cirq_floquet_ring.plotting import transport as plots

        size, swept = self.experiment._size, np.unique(self.experiment.fluxes)
        weights = np.eye(size)
        if occupations is not None:
            weights = _checks.occupations(occupations, size)[None]
        fluxes = np.linspace(swept[0], swept[-1], 160)
        exact = self._ideal_currents(fluxes) @ weights.T
        return plots.currents(ax, swept, self._currents(swept, weights), fluxes, exact)

    def _ideal_currents(self, fluxes: np.ndarray) -> np.ndarray:
        ring = {
            "theta": self.experiment._ideal_theta,
            "potentials": self.experiment.potentials or 0,
        }
        return np.array(
            [
                transport.currents(flux=flux, **ring)[transport.level_order(flux=flux, **ring)]
                for flux in fluxes
            ]
        )

    def _currents(self, flux: ArrayLike, weights: np.ndarray) -> Measured:
        fluxes, swept = _checks.real_array(flux, "flux"), self.experiment.fluxes
        if np.any((fluxes < min(swept) - 1e-9) | (fluxes > max(swept) + 1e-9)):
            raise ValueError(
                f"flux must lie within the sweep, from {min(swept):.4g} to {max(swept):.4g}."
            )
        fit, shape = self._discriminant, (*fluxes.shape, len(weights))
        if fit is None:
            raise ValueError(
                f"No level is resolved at {crossing_fits.MIN_FLUX_COUNT} fluxes, which a current "
                "needs. If diagnostics shows no problem, add fluxes, or depths, or shots."
            )
        if not fit.has_converged:
            warn(f"The currents are unknown: {_diagnostics.NOT_CONVERGED}.")
        elif not fit.goodness.is_acceptable:
            warn(
                f"The levels do not follow the flux as those of a ring do ({fit.goodness}), which "
                "has widened the errors of the currents."
            )
        found = [fit.currents(at, weights) for at in fluxes.ravel()]
        return Measured(*(np.reshape([own[part] for own in found], shape) for part in (0, 1)))

    @functools.cached_property
    def _discriminant(self) -> discriminant.DiscriminantFit | None:
        experiment = self.experiment
        if self.resolved.sum() < crossing_fits.MIN_FLUX_COUNT:
            return None
        spectra = [
            self._at_flux(index, np.flatnonzero(levels.resolved))
            for index, levels in enumerate(self._levels)
        ]
        ideal, _ = experiment._ideal_modes(experiment._setting(np.pi / 2, experiment.potentials))
        fit = discriminant.fit_discriminant(spectra, ideal, experiment._ideal_theta)
        return fit if fit.is_measured.any() else None

    def _at_flux(self, index: int, wanted: np.ndarray) -> discriminant.LevelsAtFlux:
        levels, lines = self._levels[index], self._levels[index].lines[wanted]
        return discriminant.LevelsAtFlux(
            self.experiment.fluxes[index],
            wanted,
            levels.energies[wanted],
            self.spectra[index].covariance[np.ix_(lines, lines)],
            self._shared_errors[index][:, lines],
        )

    @property
    def _theta(self) -> float:
        return float(self.experiment._ideal_theta.mean())

    @functools.cached_property
    def _levels(self) -> list[Levels]:
        experiment, found = self.experiment, []
        for fit, setting, budget in zip(self.spectra, experiment._settings(), self._budget_list):
            levels = experiment._levels(fit, setting, budget)
            is_usable = experiment._failure(fit) is None
            found.append(levels._replace(resolved=levels.resolved & is_usable))
        return found

    @property
    def _budget_list(self) -> Sequence[ErrorBudget | None]:
        return self._budgets or [None] * len(self.spectra)

    @functools.cached_property
    def _crossings(self) -> list[tuple[float, uniform.Crossing, AvoidedCrossing | None]]:
        """Each crossing within the swept range: its flux, and its fit if it has one."""
        fluxes = self.experiment.fluxes
        first, last = np.ceil(min(fluxes) / np.pi - 1e-9), np.floor(max(fluxes) / np.pi + 1e-9)
        return [
            (flux, crossing, self._fit_crossing(crossing.levels, flux))
            for flux in np.pi * np.arange(first, last + 1) + 0.0
            for crossing in self._meeting_at(flux)
        ]

    def _meeting_at(self, flux: float) -> list[uniform.Crossing]:
        """Returns the uniform ring's crossings, and that of the band's edges if they come close.

        Strong potentials can spread the levels around the whole circle, so that the last level
        meets the first. No harmonic and no ideal energy belong to that crossing.
        """
        experiment, size = self.experiment, self.experiment._size
        found = uniform.crossings(size, flux=flux, theta=self._theta)
        if round(flux / np.pi) % 2 or not any(experiment.potentials or ()):
            return found
        ideal, _ = experiment._ideal_modes(experiment._setting(flux, experiment.potentials))
        if 2 * np.pi - np.ptp(ideal) < _CLOSE_EDGES:
            found.append(uniform.Crossing((size - 1, 0), np.nan, np.nan, 0))
        return found

    @functools.cached_property
    def _shared_errors(self) -> list[np.ndarray]:
        """For each flux, shape (sources, lines). A source acts at all fluxes alike."""
        if self._budgets is None:
            return [np.zeros((0, len(fit.energies))) for fit in self.spectra]
        settings = self.experiment._settings()
        return [effects.rows for effects in map(self.experiment._effects, self.spectra, settings)]

    @functools.cached_property
    def _level_of_momentum(self) -> np.ndarray:
        return np.argsort([self.experiment._momentum_order(f) for f in self.experiment.fluxes])

    def _by_momentum(self, name: str) -> np.ndarray:
        ascending = np.array([getattr(levels, name) for levels in self._levels])
        return np.take_along_axis(ascending, self._level_of_momentum, axis=1)

    def _crossing_of(self, level: int, flux: float) -> uniform.Crossing:
        size = self.experiment._size
        level = _checks.whole_number(level, "level", 0, size - 1)
        for crossing in self._meeting_at(_checks.per_item(flux, "flux", 1)[0]):
            if level in crossing.levels:
                return crossing
        raise ValueError(
            f"Level {level} is at the edge of the band, and meets none at flux {flux:g}."
        )

    def _usable(self, wanted: tuple[int, ...], flux: float) -> list[np.ndarray] | None:
        """Returns the nearby fluxes that resolve these levels, if enough do, as the fits take them.

        Returns:
            The fluxes, energies (fluxes, levels), covariances (fluxes, levels, levels) and
            shared errors (fluxes, sources, levels).
        """
        rows = [
            self._at_flux(index, np.array(wanted))
            for index, (at, levels) in enumerate(zip(self.experiment.fluxes, self._levels))
            if abs(at - flux) <= _WINDOW and levels.resolved[list(wanted)].all()
        ]
        if len({row.flux for row in rows}) < crossing_fits.MIN_FLUX_COUNT:
            return None
        fluxes, _, *others = map(np.array, zip(*rows))
        return [fluxes, *others]

    def _fit_crossing(self, pair: tuple[int, int], flux: float) -> AvoidedCrossing | None:
        if (usable := self._usable(pair, flux)) is None:
            return None
        fluxes, energies, covariances, shared = usable
        energies[:, 1] += 2 * np.pi * (pair[1] < pair[0])
        return crossing_fits.fit_avoided_crossing(
            fluxes, energies, covariances, near=flux, shared_errors=shared
        )

    def _lone_curvature(self, level: int) -> Measured:
        if (usable := self._usable((level,), 0)) is None:
            return Measured(np.nan, np.inf)
        fluxes, energies, variances, shared = usable
        stderr = np.sqrt(variances.ravel())
        return crossing_fits.lone_curvature(fluxes, energies.ravel(), stderr, shared[..., 0])

    def _weighted_curvature(self, weights: np.ndarray) -> Measured:
        terms = [Measured(0.0, 0.0)]
        pairs = [crossing.levels for crossing in self._meeting_at(0.0)]
        for level in sorted(set(np.flatnonzero(weights).tolist()).difference(*pairs)):
            value, stderr = self._lone_curvature(level)
            terms.append(Measured(weights[level] * value, weights[level] * stderr))
        for pair in pairs:
            if (own := weights[list(pair)]).any():
                fit = self._fit_crossing(pair, 0.0)
                terms.append(fit.curvature(*own) if fit else Measured(np.nan, np.inf))
        values, errors = np.array(terms).T
        return Measured(float(values.sum()), float(np.linalg.norm(errors)))

    def _headline(self) -> str:
        return (
            f"{self.experiment._size} levels at {len(self.spectra)} fluxes, "
            f"{np.count_nonzero(~self.resolved)} points not resolved, {self.goodness_of_fit}"
        )

    def _details(self) -> list[str]:
        table = base.format_table(self._notebook_table())
        return [table, _GAP_CAVEAT, *self.experiment._captions(self._budget_list)]

    def _notebook_table(self) -> pd.DataFrame:
        return self.gaps().iloc[:, :8]

    def _findings(self) -> Diagnostics:
        return self._of_fits() + self.experiment._link_diagnostics(self._budget_list)

    def _of_fits(self) -> Diagnostics:
        """Returns the diagnostics of the spectra and of the crossings."""
        spectra = map(
            self.experiment._spectrum_diagnostics, self.spectra, self.experiment._settings()
        )
        fluxes = (f"{flux:.4g}" for flux in self.experiment.fluxes)
        crossings = (
            (f"level {crossing.levels[0]} at flux {flux:.4g}", fit.diagnostics)
            for flux, crossing, fit in self._crossings
            if fit
        )
        of_crossings = _diagnostics.collected("In the crossing of", crossings)
        return _diagnostics.collected("At flux", zip(fluxes, spectra)) + of_crossings


@attrs.frozen(eq=False, repr=False, slots=False)
class FluxSweep(ReturnExperiment[FluxSweepResult]):
    """`RingSpectroscopy` at many fluxes, with one Cirq sweep for each depth.

    The arguments are those of `RingSpectroscopy`, but for:

    Attributes:
        fluxes: In rad. The default, 25 from -pi / 2 to 3 pi / 2, covers every crossing once.
        repetitions: By default 30,000, as in the paper.
    """

    repetitions: int = arguments.repetitions_field(30_000)
    fluxes: base.Numbers = _records.checked_field(
        _checks.real_tuple, tuple((np.pi * np.arange(-6, 19) / 12).tolist())
    )
    potentials: base.Numbers | None = _records.dependent_field(ring.one_for_each_site, None)

    def _settings(self) -> list[hopping.RingSetting]:
        return [self._setting(flux, self.potentials) for flux in self.fluxes]

    def _analyze(self, taken: base.RunCounts, executor: base.Executor) -> FluxSweepResult:
        spectra, budgets = self._fit_spectra(taken, executor)
        return FluxSweepResult(
            experiment=self, counts=taken.counts, spectra=spectra, budgets=budgets
        )
