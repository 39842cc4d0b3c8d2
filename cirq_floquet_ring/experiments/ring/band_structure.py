"""The band structure from measuring every site."""

from typing import TYPE_CHECKING

import attrs
import cirq
import numpy as np
import pandas as pd
import sympy

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.estimation.ring import budget, projection, response
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.execution.schedule import Program, Schedule
from cirq_floquet_ring.experiments import base, hopping
from cirq_floquet_ring.experiments.ring import base as ring
from cirq_floquet_ring.gates import moments
from cirq_floquet_ring.theory import uniform

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEAST_CONTRAST = 0.05
# On CZ, the excitations that errors create shift the lines by about this share of their damping.
# No shot can be discarded for them here, since all qubits are read in X or Y.
_HEATING_SHIFT = 0.04


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class BandStructureResult(base.ExperimentResult["BandStructure"]):
    """One energy for each momentum.

    Attributes:
        energies: In the order of `momenta`, in rad per cycle, without the shift that the
            calibration's T2* predicts.
        stderr: With the calibration's errors, wander, and the mixing of momenta that disorder
            and unequal qubits cause.
        goodness_of_fit: Of one line for each momentum.
    """

    _upgrades = {2: _records.adding(budget=None)}

    energies: np.ndarray = _records.array_field()
    stderr: np.ndarray = _records.array_field()
    goodness_of_fit: GoodnessOfFit
    _budget: budget.ErrorBudget | None = None

    @property
    def momenta(self) -> np.ndarray:
        """k = 2 pi l / N for l = 0..N-1, brought into [-pi, pi)."""
        return ring.signed_momenta(len(self.energies))

    @property
    def signals(self) -> np.ndarray:
        """X + iY with shape (depths, sites), corrected for each qubit's readout."""
        return self.experiment._signals(self.counts)[0]

    @property
    def rms_error(self) -> float:
        """The rms distance from the band of perfect gates, in rad."""
        table = self.to_dataframe()
        return float(np.sqrt(np.mean((table.energy - table.ideal) ** 2)))

    def fourier_transform(self, energies: np.ndarray) -> np.ndarray:
        """|mean over d of sum over j of signal e^{i (omega d - k j)}|, shape (energies, momenta).

        The cell has two sites, so each momentum shows its energy and also the negative of it.
        """
        phases = np.exp(1j * np.outer(energies, self.experiment.depths))
        return np.abs(phases @ np.fft.fft(self.signals, axis=1)) / phases.shape[1]

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each momentum, with the energy that perfect gates would give."""
        ideal = uniform.band(len(self.energies), flux=self.experiment.flux)
        return pd.DataFrame(
            {
                "momentum": self.momenta,
                "energy": self.energies,
                "stderr": self.stderr,
                "ideal": ideal,
            }
        )

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The Fourier picture on `ax`; or the signals, that picture and the errors."""
        from cirq_floquet_ring.plotting import spectra

        energies, k = np.linspace(-2, 2, 401), np.linspace(-np.pi, np.pi, 201)
        return spectra.band_structure(
            ax,
            np.array(self.experiment.depths),
            self.signals,
            energies,
            self.fourier_transform(energies),
            self.to_dataframe(),
            (k, uniform.dispersion(k - self.experiment.flux / len(self.energies))),
        )

    def _headline(self) -> str:
        error = f"rms error {self.rms_error:.1e} rad"
        return f"{len(self.energies)} momenta, {error}, {self.goodness_of_fit}"

    def _notes(self) -> list[str]:
        notes = self.experiment._noise_notes([self._budget])
        if self.goodness_of_fit.is_acceptable:
            return notes
        if self.experiment._is_from_cz:
            return [
                "Poor fit: each momentum also shows faint lines of created excitations.",
                *notes,
            ]
        return [
            "Poor fit: disorder mixes the momenta, so each energy is a mean over levels.",
            *notes,
        ]


@attrs.frozen(eq=False, repr=False, slots=False)
class BandStructure(ring.RingExperiment[BandStructureResult]):
    """Measures every qubit in X and in Y, and projects the signals on each Bloch wave.

    That gives all N levels however close they are, as long as the ring is uniform. Two more
    circuits, all 0 and all 1, measure each qubit's readout. The arguments are those of
    `RingSpectroscopy`, without `potentials` and `swap_angles`.
    """

    flux: float = _records.checked_field(_checks.real_number, 0.0)

    def _build_schedule(self) -> Schedule:
        qubits = self.device.qubits
        flips = cirq.Moment(moments.pulse(sympy.Symbol("flip")).on_each(qubits))
        references = Program([flips], [], [], qubits, {"flip": [0.0, 1.0]})
        program = self._program([self._setting(self.flux)], qubits)
        return self._schedule_of([program, references], width=self._size)

    def _signals(self, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The corrected signals, and each qubit's readout contrast."""
        means = 1 - 2 * counts[:, 0] / self.repetitions
        contrast, offset = (means[-2] - means[-1]) / 2, means[-2:].mean(axis=0)
        if contrast.min() < _LEAST_CONTRAST:
            raise ValueError(
                f"{self.device.qubits[int(contrast.argmin())]} is dead: it reads 0 and 1 alike, "
                "and projection needs every site."
            )
        corrected = (means[:-2] - offset) / contrast
        return (corrected[::2] + 1j * corrected[1::2]) * self._frame[:, None], contrast

    def _analyze(self, counts: np.ndarray, executor: base.Executor) -> BandStructureResult:
        signals, contrast = self._signals(counts)
        waves = uniform.bloch_vectors(self._size, flux=self.flux)
        # With each wave real at the source, its line has a real weight.
        waves *= np.exp(-1j * np.angle(waves[self.source]))
        noise = np.linalg.norm(waves / contrast[:, None], axis=0) / np.sqrt(self.repetitions)
        channels = [
            projection.Channel(np.array(self.depths), signal, width, width / 2)
            for signal, width in zip((signals @ waves.conj()).T, noise)
        ]
        band = projection.fit_channels(channels, np.abs(waves[self.source]) ** 2, executor)
        errors = self._budget(band)
        return BandStructureResult(
            experiment=self,
            counts=counts,
            energies=band.energies - errors.shift,
            stderr=np.hypot(band.stderr, errors.stderr),
            goodness_of_fit=band.goodness,
            budget=errors,
        )

    def _budget(self, band: projection.Band) -> budget.ErrorBudget:
        theta = np.full(self._size, hopping.GATE.ideal.theta)
        modes = response.ring_modes(theta, *self._setting(self.flux))
        span, lines = float(np.ptp(self.depths)), []
        for level in np.argsort(self._momentum_order(self.flux)):
            distances = modes.energies[level] - modes.energies
            own = np.eye(1, self._size, level)[0]
            lines.append(response.Line(np.abs(distances) * span < 1, own, distances))
        heating = self._is_from_cz * _HEATING_SHIFT * np.median(band.dampings)
        seen = budget.Seen(band.variances, band.wander, heating)
        return budget.effects(modes, lines, self._link_errors, seen, span).budget()
