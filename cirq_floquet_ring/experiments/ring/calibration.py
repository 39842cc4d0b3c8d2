"""Calibrating a whole ring: every link, then the flux that pairs cannot amplify."""

import math
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import cirq
import numpy as np
import pandas as pd

from cirq_floquet_ring import _records
from cirq_floquet_ring.devices.ring_device import RingDevice
from cirq_floquet_ring.estimation.ring import flux as ring_flux
from cirq_floquet_ring.estimation.ring import response
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, Measured
from cirq_floquet_ring.execution.limits import JobLimits
from cirq_floquet_ring.experiments import base, hopping
from cirq_floquet_ring.experiments.calibration.experiment import FloquetCalibration
from cirq_floquet_ring.experiments.calibration.result import FloquetCalibrationResult
from cirq_floquet_ring.experiments.calibration.table import AngleErrors
from cirq_floquet_ring.experiments.ring import link_errors
from cirq_floquet_ring.experiments.ring.spectroscopy import RingSpectroscopy, RingSpectroscopyResult
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap
from cirq_floquet_ring.storage import files
from cirq_floquet_ring.transformers import known_gates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The spectrum is even in the flux, so only an offset like this one keeps the residual's sign.
_APPLIED_FLUX = math.pi / 2
_LARGEST_RESIDUAL = 1.2
_STAGES = "links", "flux"


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class RingCalibration(_records.Report):
    """The gates of a ring, with each chi shifted so that their sum is the measured flux.

    No angle of CZ stands for the flux. Its gates stay as measured, and the ring experiments
    take the residual flux off the one that they apply.

    Attributes:
        spectroscopy: The run at flux pi / 2, compensated with `links`.
        residual_flux: What was left after that compensation, in rad. It combines `ring_flux`
            with what the links say, as far as the two agree.
        residual_flux_stderr: Its standard error.
        goodness_of_fit: Of the flux fit.
    """

    _upgrades = {
        2: lambda old: (
            old
            | {"own_flux": (old["residual_flux"], old["residual_flux_stderr"]), "deviations": ()}
        )
    }

    spectroscopy: RingSpectroscopyResult
    residual_flux: float
    residual_flux_stderr: float
    goodness_of_fit: GoodnessOfFit
    _own_flux: tuple[float, float] = attrs.field(
        default=attrs.Factory(
            lambda self: (self.residual_flux, self.residual_flux_stderr), takes_self=True
        )
    )
    _deviations: tuple[float, ...] = ()

    @property
    def ring_flux(self) -> Measured:
        """The residual flux from the ring's signal alone, as (value, stderr)."""
        return Measured(*self._own_flux)

    def reanalyze(self, *, executor: base.Executor = None) -> "RingCalibration":
        """Fits the flux again, with this release's methods.

        The links stay as they are, since the flux was measured with their compensation.
        """
        return _analyzed(self.spectroscopy.reanalyze(executor=executor))

    @property
    def links(self) -> FloquetCalibrationResult:
        """The calibration of the pairs."""
        links = self.spectroscopy.experiment.calibration
        assert isinstance(links, FloquetCalibrationResult)
        return links

    def gate(self, a: cirq.Qid, b: cirq.Qid) -> PhasedSqrtISwap:
        """The gate of a link, as it acts on (a, b)."""
        measured = self.links.gate(a, b)
        if self.spectroscopy.experiment._is_from_cz:
            return measured
        direction = 1 if (a, b) in self._device.links else -1
        share = direction * self.residual_flux / len(self._device.links)
        return attrs.evolve(measured, chi=measured.chi + share)

    def stderr(self, a: cirq.Qid, b: cirq.Qid) -> AngleErrors:
        """The standard errors of a link. Only the sum of the chi has become more precise."""
        return self.links.stderr(a, b)

    def is_reliable(self, a: cirq.Qid, b: cirq.Qid) -> bool:
        """Whether both the link and the flux can be trusted."""
        return self.problem(a, b) is None

    def problem(self, a: cirq.Qid, b: cirq.Qid) -> str | None:
        """Why they cannot, or None."""
        return self.links.problem(a, b) or self._flux_problem

    def to_dataframe(self) -> pd.DataFrame:
        """The table of `links`, with the shifted chi."""
        entries = self.measured_gates()
        return self.links.to_dataframe().assign(
            chi=[entry.actual.chi for entry in entries],
            reliable=[not entry.problem for entry in entries],
            problem=[entry.problem or "" for entry in entries],
        )

    def plot(self, ax: "Axes | None" = None, *, angle: str = "zeta") -> "Axes":
        """The heat map of `links`."""
        return self.links.plot(ax, angle=angle)

    @property
    def _device(self) -> RingDevice:
        return self.spectroscopy.experiment.device

    @property
    def _flux_problem(self) -> str | None:
        if not self.goodness_of_fit.is_acceptable:
            return (
                f"the ring does not behave as its links predict ({self.goodness_of_fit}), so its "
                "flux is unknown; the attribute links holds the pair calibration alone"
            )
        if abs(self.residual_flux) > _LARGEST_RESIDUAL:
            return f"a residual flux of {self.residual_flux:.2f} rad is too large to be unique"
        return None

    def measured_gates(self) -> Sequence[known_gates.KnownGate]:
        """What the transformers read.

        :meta private:
        """
        return [
            entry._replace(actual=self.gate(*entry.pair), problem=self.problem(*entry.pair))
            for entry in self.links.measured_gates()
        ]

    def ring_test(self) -> link_errors.RingTest:
        """What the ring experiments read.

        :meta private:
        """
        deviations = ring_flux.Deviations(*self._deviations)
        return link_errors.RingTest(self.residual_flux, self.residual_flux_stderr, deviations)

    def _headline(self) -> str:
        return (
            f"{len(self._device.links)} links, residual flux {self.residual_flux:.5f} +- "
            f"{self.residual_flux_stderr:.5f} rad, {self.goodness_of_fit}"
        )

    def __str__(self) -> str:
        verdict = [f"Unreliable: {self._flux_problem}."] if self._flux_problem else []
        return "\n".join([str(self.links), self._headline(), *verdict])


def calibrate_ring(
    sampler: cirq.Sampler,
    device: RingDevice,
    *,
    echo: bool = False,
    link_depths: Sequence[int] | None = None,
    link_repetitions: int | None = None,
    flux_depths: Sequence[int] = range(81),
    flux_repetitions: int = 100_000,
    checkpoint: files.PathLike | None = None,
    progress: bool | None = None,
    limits: JobLimits | None = None,
    executor: base.Executor = None,
    resume_elsewhere: bool = False,
) -> RingCalibration:
    """Calibrates every link, then measures the ring's residual flux so that it can be cancelled.

    The links' errors in chi matter only through their sum, which the ring amplifies. That
    measurement is combined with what the links say, which counts once they are echoed.

    Args:
        sampler: Any `cirq.Sampler`.
        device: The ring. Its sqrt-iSWAP is calibrated or, if it has none, its CZ.
        echo: Adds the echoed sequences to the links' calibration. CZ always gets them.
        link_depths: The depths of the `FloquetCalibration`, if not its default.
        link_repetitions: Its repetitions, if not its default.
        flux_depths: The depths of the `RingSpectroscopy` at flux pi / 2. They must reach well
            past N, so that the excitation circles the ring.
        flux_repetitions: Its repetitions.
        checkpoint: The two runs are saved to this path with ".links" and ".flux" appended.
        progress: See `Experiment.run`.
        limits: See `Experiment.run`.
        executor: See `Experiment.run`.
        resume_elsewhere: See `Experiment.run`.

    Returns:
        What to pass as `calibration=`, to ring experiments or to the transformers.

    Raises:
        ValueError: A link is unreliable. The exception's `partial_run.analyze()` gives all links.
    """
    spectroscopy = RingSpectroscopy(
        device, flux=_APPLIED_FLUX, depths=flux_depths, repetitions=flux_repetitions
    )
    spectroscopy.check(limits=limits)
    if max(spectroscopy.depths) < len(device.qubits):
        raise ValueError(
            f"flux_depths must reach {len(device.qubits)} at least, and better three times that: "
            "the flux shows only once the excitation has circled the ring."
        )
    gate = hopping.ring_gate(device)
    # Links from CZ are built for its leftover swap, whose phase only the echo measures well.
    calibration = FloquetCalibration(device.links, gate=gate, echo=echo or gate is Native.CZ)
    if link_depths is not None:
        calibration = FloquetCalibration(
            device.links, gate=gate, echo=calibration.echo, depths=link_depths
        )
    if link_repetitions is not None:
        calibration = attrs.evolve(calibration, repetitions=link_repetitions)
    paths = [None if checkpoint is None else f"{os.fspath(checkpoint)}.{s}" for s in _STAGES]

    def run(experiment: base.Experiment[base.R], path: str | None) -> base.R:
        return experiment.run(
            sampler,
            path,
            progress,
            limits=limits,
            executor=executor,
            resume_elsewhere=resume_elsewhere,
        )

    links = run(calibration, paths[0])
    with base.keeping_counts_of(links):
        spectroscopy = attrs.evolve(spectroscopy, calibration=_as_begun(links, paths[1]))
    spectrum = run(spectroscopy, paths[1])
    with base.keeping_counts_of(spectrum):
        return _analyzed(spectrum)


def _as_begun(links: FloquetCalibrationResult, path: str | None) -> FloquetCalibrationResult:
    """A flux run that is under way keeps the analysis of the links that it began with."""
    stored = base.stored_experiment(path)
    earlier = stored.calibration if isinstance(stored, RingSpectroscopy) else None
    if not isinstance(earlier, FloquetCalibrationResult):
        return links
    return earlier if np.array_equal(earlier.counts, links.counts) else links


def _analyzed(spectrum: RingSpectroscopyResult) -> RingCalibration:
    experiment = spectrum.experiment
    errors = experiment._link_errors
    (signal,), (shots,) = experiment._signals(spectrum.counts)
    (flux, stderr), deviations, goodness = ring_flux.fit_ring_flux(
        ring_flux.FluxRun(
            np.array(experiment.depths),
            signal,
            shots,
            experiment.schedule.row_times().reshape(len(signal), -1)[:, 0],
            experiment.source,
            experiment._expected_theta,
            *errors.typical_errors(),
            response.by_qubit(np.linalg.norm(errors.detuning, axis=(2, 3))),
            conserves=not experiment._is_from_cz,
        )
    )
    own = Measured(flux - experiment.flux, stderr)
    residual = ring_flux.combined_residual(own, float(np.linalg.norm(errors.flux)))
    return RingCalibration(
        spectroscopy=spectrum,
        residual_flux=residual.value,
        residual_flux_stderr=residual.stderr,
        goodness_of_fit=goodness,
        own_flux=tuple(own),
        deviations=tuple(deviations),
    )
