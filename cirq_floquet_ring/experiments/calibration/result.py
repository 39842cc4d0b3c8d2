"""The result of a Floquet calibration."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import attrs
import cirq
import numpy as np
import pandas as pd

from cirq_floquet_ring.estimation.pair import curves, swap
from cirq_floquet_ring.estimation.pair.fit import PairData, PairFit, bootstrap_stderr
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.experiments import base
from cirq_floquet_ring.experiments.calibration import noise_export
from cirq_floquet_ring.experiments.calibration.table import AngleErrors, GateTable
from cirq_floquet_ring.gates import moments, pairs
from cirq_floquet_ring.gates.phased_sqrt_iswap import ANGLE_NAMES, PhasedSqrtISwap
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.theory import cycle
from cirq_floquet_ring.transformers import known_gates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from cirq_floquet_ring.experiments.calibration.experiment import FloquetCalibration  # noqa: F401

_SWAP_PHASES = {
    swap.FOLLOWS_Z: "Z gates only turn the frames, so the phase of the leftover swap follows them",
    swap.SLIPS: "the phase of the leftover swap slips from gate to gate",
}


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class FloquetCalibrationResult(base.ExperimentResult["FloquetCalibration"], GateTable):
    """The five angles of each pair, with standard errors and a verdict on each.

    A pair that ran in several layers has several results. Methods then take `layer`, an index
    into `experiment.layers`; without it they give the first, provided that all agree.
    """

    _fits: tuple[PairFit, ...]

    def bootstrap_stderr(
        self,
        a: cirq.Qid,
        b: cirq.Qid,
        *,
        layer: int | None = None,
        samples: int = 200,
        seed: int | None = 0,
        executor: base.Executor = None,
    ) -> AngleErrors:
        """The standard errors, from refitting `samples` runs drawn from the fit, with wander."""
        index = self._index(a, b, layer)
        if np.isinf(self._fits[index].stderr).all():
            return self.stderr(a, b, layer=layer)
        spread = bootstrap_stderr(self._data[index], samples=samples, seed=seed, executor=executor)
        return AngleErrors(*spread.tolist())

    def goodness_of_fit(
        self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None
    ) -> GoodnessOfFit:
        """How well one noisy gate explains the pair's counts, with wander counted as noise."""
        return self._fits[self._index(a, b, layer)].goodness_of_fit

    def notes(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> tuple[str, ...]:
        """The faults that showed in the pair's data and that the model lacks, such as leakage.

        They have widened the error bars, and do not make the pair unreliable.
        """
        found = (self._fits[index].notes for index in self._indices(a, b, layer))
        return tuple(dict.fromkeys(note for notes in found for note in notes))

    def slow_noise(self, *, durations: moments.GateDurations | None = None) -> pd.DataFrame:
        """Each qubit's T2* and wander, as each of its pairs saw them.

        Args:
            durations: They turn gates into time; by default, Google's published ones.

        Returns:
            The columns qubit, pair and layer; t2_star_micros, the time of the Gaussian part of
            dephasing; and wander, in rad per 32 ns. The last two have a stderr each. Where none
            is seen, T2* is infinite and the wander is 0. A fit that failed, or that release 1.0
            made, gives NaN.
        """
        tables = (
            {"qubit": entry.pair, "pair": pairs.pair_label(entry.pair), "layer": layer}
            | noise_export.slow_noise(fit, entry, durations)
            for entry, fit, layer in zip(self._entries, self._fits, self._layer_of_entry)
        )
        return pd.concat(map(pd.DataFrame, tables), ignore_index=True)

    def swap_phase(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> str:
        """Whether the phase of the swap, chi, stands still.

        Returns:
            "still", as always for a gate that is meant to swap. For a diagonal gate such as CZ
            also "follows Z", if untagged Z gates move it; "slips", if it moves with each gate;
            or "unknown", if the swap is too small to tell.
        """
        return self._swap_phase(self._indices(a, b, layer)[0])

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each sorted pair in each layer. Undetermined angles are NaN.

        theta_error and phi_error are what Z gates cannot remove.
        """
        rows = []
        for index, (entry, fit) in enumerate(zip(self.measured_gates(), self._fits)):
            angles = np.where(np.isinf(fit.stderr), np.nan, fit.angles)
            row: dict[str, object] = {
                "pair": pairs.pair_label(entry.pair),
                "layer": self._layer_of_entry[index],
                "gate": entry.asked.label,
            }
            row |= dict(zip(ANGLE_NAMES, angles))
            row |= {f"{name}_stderr": error for name, error in zip(ANGLE_NAMES, fit.stderr)}
            row["theta_error"] = float(cycle.wrap(angles[0] - entry.asked.ideal.theta))
            row["phi_error"] = float(cycle.wrap(angles[4] - entry.asked.ideal.phi))
            row["reduced_chi_square"] = fit.goodness_of_fit.reduced
            row |= {"reliable": not fit.problem, "problem": fit.problem or ""}
            rows.append(
                row | {"swap_phase": self._swap_phase(index), "notes": "; ".join(fit.notes)}
            )
        return pd.DataFrame(rows)

    def to_noise_model(
        self,
        *,
        layer: int | None = None,
        skip_unreliable: bool = False,
        durations: moments.GateDurations | None = None,
        slow_noise: bool = False,
    ) -> ProcessorNoiseModel:
        """A model with the measured gates, and the T1, T_phi and readout errors fitted with them.

        A qubit gets the mean over its pairs. Fitted depolarizing error and heating are left out.

        Args:
            layer: Takes the results of this layer alone.
            skip_unreliable: Leaves out such pairs, instead of raising.
            durations: They turn rates per gate into times; by default, Google's published ones.
            slow_noise: Adds T2* and wander. Cirq's own simulators then need a `frozen` draw.

        Raises:
            ValueError: As for `to_phased_fsim_gates`, or the gates are of several kinds.
        """
        chosen = self._chosen(layer, skip_unreliable)
        results = [(self.measured_gates()[index], self._fits[index]) for index in chosen]
        return noise_export.noise_model(results, durations, slow_noise)

    def plot(self, ax: "Axes | None" = None, *, angle: str = "zeta") -> "Axes":
        """A heat map of the chip: the error in `angle` on `ax`, or in all five in a new figure."""
        from cirq_floquet_ring.plotting import calibration

        if angle not in ANGLE_NAMES:
            raise ValueError(f"angle must be one of {ANGLE_NAMES}, got {angle!r}.")
        entries = self.measured_gates()
        ideal = np.array([[getattr(e.asked.ideal, name) for name in ANGLE_NAMES] for e in entries])
        errors = cycle.wrap([fit.angles for fit in self._fits] - ideal)
        stderr = np.array([np.full(5, np.inf) if e.problem else e.stderr for e in entries])
        panels = dict(zip(ANGLE_NAMES, zip(errors.T, stderr.T)))
        return calibration.chip_maps(ax, [entry.pair for entry in entries], panels, angle)

    def plot_fit(
        self, a: cirq.Qid, b: cirq.Qid, ax: "Axes | None" = None, *, layer: int | None = None
    ) -> "Axes":
        """One pair's data and fit against depth: the first setting on `ax`, or all of them.

        The error bars hold shot noise and wander.
        """
        from cirq_floquet_ring.plotting import calibration

        index = self._index(a, b, layer)
        fit = self._fits[index]
        title = (
            f"{pairs.pair_label(pairs.sorted_pair((a, b)))}: {fit.problem or fit.goodness_of_fit}"
        )
        return calibration.pair_fit(ax, title, curves.panels(self._data[index], fit))

    def measured_gates(self) -> Sequence[known_gates.KnownGate]:
        """What the transformers read.

        :meta private:
        """
        return self._entries

    @functools.cached_property
    def _entries(self) -> list[known_gates.KnownGate]:
        couplings = [(c, layer) for layer in self.experiment.layers for c in layer]
        return [
            known_gates.KnownGate(
                pair=(a, b),
                asked=gate,
                actual=PhasedSqrtISwap(**dict(zip(ANGLE_NAMES, fit.angles))),
                layer=frozenset(coupling[:2] for coupling in layer),
                stderr=tuple(fit.stderr.tolist()),
                problem=fit.problem,
                covariance=fit.covariance,
                detuning=fit.detuning,
                wander=fit.wander,
                gate_error=fit.gate_error,
                pulse_error=noise_export.pulse_error(fit, gate),
                swap_stands_still=not self.experiment.designs[gate].is_diagonal
                or bool(fit.swap_phase == swap.STILL and np.isfinite(fit.stderr[p.CHI])),
            )
            for ((a, b, gate), layer), fit in zip(couplings, self._fits, strict=True)
        ]

    def _swap_phase(self, index: int) -> str:
        design = self.experiment.designs[self._entries[index].asked]
        return self._fits[index].swap_phase or (swap.UNKNOWN if design.is_diagonal else swap.STILL)

    @functools.cached_property
    def _layer_of_entry(self) -> list[int]:
        return [index for index, layer in enumerate(self.experiment.layers) for _ in layer]

    @functools.cached_property
    def _data(self) -> list[PairData]:
        return list(self.experiment._pair_data(self.counts))

    def _headline(self) -> str:
        unreliable = sum(bool(fit.problem) for fit in self._fits)
        layers = len(self.experiment.layers)
        return f"{len(self._fits)} gate(s) in {layers} layer(s), {unreliable} unreliable"

    def _table(self) -> pd.DataFrame:
        table = self.to_dataframe()
        columns: dict[str, object] = {"pair": table.pair, "layer": table.layer}
        for name in ANGLE_NAMES:
            columns[name] = list(map(_with_error, table[name], table[f"{name}_stderr"]))
        return pd.DataFrame(columns | {"chi2/dof": table.reduced_chi_square.map("{:.2f}".format)})

    def _notes(self) -> list[str]:
        notes = ["Angles in rad; (n) is the standard error in the last digits."]
        slow = self.slow_noise().dropna()
        if len(slow) and np.isfinite(time := slow.t2_star_micros.median()):
            notes.append(
                f"Slow noise, median over qubits: T2* {time:.2g} us, wander "
                f"{slow.wander.median():.0e} rad per 32 ns."
            )
        affected: dict[str, list[str]] = {}
        for entry, fit in zip(self._entries, self._fits):
            label = pairs.pair_label(entry.pair)
            if fit.problem:
                notes.append(f"{label} is unreliable: {fit.problem}.")
            elif fit.swap_phase in _SWAP_PHASES:
                affected.setdefault(_SWAP_PHASES[fit.swap_phase], []).append(label)
            for note in fit.notes:
                affected.setdefault(f"{note}; the errors are widened", []).append(label)
        return notes + [f"On {', '.join(labels)}: {note}." for note, labels in affected.items()]


def _with_error(value: float, error: float) -> str:
    if np.isinf(error):
        return "undetermined"
    digits = max(int(1 - np.floor(np.log10(error))), 0)
    return f"{value:.{digits}f}({error * 10**digits:.0f})"
