"""The result of a Floquet calibration."""

import functools
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import cirq
import numpy as np
import pandas as pd

from cirq_floquet_ring.estimation.pair import fit as pair_fit
from cirq_floquet_ring.estimation.pair import model as pair_model
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.experiments import base
from cirq_floquet_ring.gates import moments, native, pairs
from cirq_floquet_ring.gates.phased_sqrt_iswap import ANGLE_NAMES, PhasedSqrtISwap
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.theory import cycle
from cirq_floquet_ring.transformers import known_gates

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class AngleErrors(NamedTuple):
    """The standard errors of the five angles, in radians. Infinite means undetermined."""

    theta: float
    zeta: float
    chi: float
    gamma: float
    phi: float


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class FloquetCalibrationResult(base.ExperimentResult):
    """The five angles of each pair, with standard errors and a verdict on each.

    A pair that ran in several layers has several results. Methods then take `layer`, an index
    into `experiment.layers`; without it they give the first, provided that all agree.
    """

    _fits: tuple[pair_fit.PairFit, ...]

    def gate(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> PhasedSqrtISwap:
        """The measured gate as it acts on (a, b). Check `is_reliable` before you trust it.

        An `undetermined` angle is left at 0.
        """
        return pairs.oriented(self._entries[self._index(a, b, layer)].actual, a, b)

    def stderr(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> AngleErrors:
        """The standard errors, from the Fisher information, widened by any misfit."""
        return AngleErrors(*self._entries[self._index(a, b, layer)].stderr)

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
        """The standard errors, from refitting `samples` resamplings of the shots."""
        index = self._index(a, b, layer)
        spread = pair_fit.bootstrap_stderr(
            self._data[index], self._fits[index], samples=samples, seed=seed, executor=executor
        )
        return AngleErrors(*spread.tolist())

    def is_reliable(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> bool:
        """Whether the pair passed every check, in every layer or in the one given."""
        return self.problem(a, b, layer=layer) is None

    def problem(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> str | None:
        """Why the pair is unreliable, or None."""
        problems = (self._entries[index].problem for index in self._indices(a, b, layer))
        return next(filter(None, problems), None)

    def undetermined(
        self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None
    ) -> tuple[str, ...]:
        """The names of the angles that were not measured: chi for CZ, and zeta for SYC."""
        errors = self.stderr(a, b, layer=layer)
        return tuple(name for name, error in zip(ANGLE_NAMES, errors) if np.isinf(error))

    def goodness_of_fit(
        self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None
    ) -> GoodnessOfFit:
        """How well one noisy gate explains the pair's counts."""
        return self._fits[self._index(a, b, layer)].goodness_of_fit

    def to_dataframe(self) -> pd.DataFrame:
        """One row for each sorted pair in each layer. Undetermined angles are NaN.

        theta_error and phi_error are what compensation cannot remove.
        """
        rows = []
        for layer, entry, fit in zip(self._layer_of_entry, self._entries, self._fits):
            angles = np.where(np.isinf(fit.stderr), np.nan, fit.angles)
            row = {
                "pair": pairs.pair_label(entry.pair),
                "layer": layer,
                "gate": str(entry.asked.gate),
            }
            row |= dict(zip(ANGLE_NAMES, angles))
            row |= {f"{name}_stderr": error for name, error in zip(ANGLE_NAMES, fit.stderr)}
            row["theta_error"] = angles[0] - entry.asked.ideal.theta
            row["phi_error"] = float(cycle.wrap(angles[4] - entry.asked.ideal.phi))
            row["reduced_chi_square"] = fit.goodness_of_fit.reduced
            rows.append(row | {"reliable": not fit.problem, "problem": fit.problem or ""})
        return pd.DataFrame(rows)

    def to_phased_fsim_gates(
        self, *, layer: int | None = None, skip_unreliable: bool = False
    ) -> dict[pairs.Pair, cirq.PhasedFSimGate]:
        """{sorted pair: its gate}, as `cirq.experiments.calibrate_z_phases` returns.

        Raises:
            ValueError: A pair is unreliable and not to be skipped, or its layers disagree.
        """
        chosen = self._chosen(layer, skip_unreliable)
        return {self._entries[i].pair: self._entries[i].actual.to_phased_fsim() for i in chosen}

    def to_zphase_data(
        self, *, layer: int | None = None, skip_unreliable: bool = False
    ) -> dict[str, dict[str, dict[pairs.Pair, float]]]:
        """The `zphase_data` of `cirq_google.noise_properties_from_calibration`.

        Pairs are sorted; SYC's undetermined zeta is left out. Raises as `to_phased_fsim_gates`.
        """
        data: dict[str, dict[str, dict[pairs.Pair, float]]] = {}
        for entry in (self._entries[index] for index in self._chosen(layer, skip_unreliable)):
            angles = data.setdefault(entry.asked.family, {"zeta": {}, "gamma": {}})
            for name in angles.keys() - {entry.asked.hidden_angle}:
                angles[name][entry.pair] = getattr(entry.actual, name)
        return data

    def to_noise_model(
        self,
        *,
        layer: int | None = None,
        skip_unreliable: bool = False,
        durations: moments.GateDurations | None = None,
    ) -> ProcessorNoiseModel:
        """A model with the measured gates, and the T1, T_phi and readout errors fitted with them.

        A qubit gets the mean over its pairs. Fitted depolarising error and heating are left
        out. `durations` converts rates per gate into times. Raises as `to_phased_fsim_gates`.
        """
        chosen, durations = (
            self._chosen(layer, skip_unreliable),
            durations or moments.GateDurations(),
        )
        if len({self._entries[index].asked.family for index in chosen}) != 1:
            raise ValueError("A noise model holds one kind of gate; choose a layer with only one.")
        kinds = pair_model.DECAY, pair_model.DEPHASING, pair_model.FALSE_ONE, pair_model.FALSE_ZERO
        samples: dict[cirq.Qid, list[np.ndarray]] = {}
        for index in chosen:
            rates = np.array([self._fits[index].parameters[kind] for kind in kinds])
            for qubit, own in zip(self._entries[index].pair, rates.T):
                samples.setdefault(qubit, []).append(own)
        means = {qubit: np.mean(rows, axis=0).tolist() for qubit, rows in samples.items()}

        def times(kind: int) -> dict[cirq.Qid, cirq.Duration]:
            nanos = durations.two_qubit.total_nanos()
            return {
                q: cirq.Duration(nanos=nanos / m[kind]) for q, m in means.items() if m[kind] > 1e-12
            }

        return ProcessorNoiseModel(
            gates={self._entries[index].pair: self._entries[index].actual for index in chosen},
            native_gate=self._entries[chosen[0]].asked,
            t1=times(0),
            t_phi=times(1),
            readout_errors={qubit: mean[2:] for qubit, mean in means.items()},
            durations=durations,
        )

    def plot(self, ax: "Axes | None" = None, *, angle: str = "zeta") -> "Axes":
        """A heat map of the chip: the error in `angle` on `ax`, or in all five in a new figure."""
        from cirq_floquet_ring.plotting import calibration

        if angle not in ANGLE_NAMES:
            raise ValueError(f"angle must be one of {ANGLE_NAMES}, got {angle!r}.")
        table = self.to_dataframe()
        errors = {
            name: table.get(f"{name}_error", table[name]).where(table.reliable).to_numpy()
            for name in ANGLE_NAMES
        }
        return calibration.chip_maps(ax, [entry.pair for entry in self._entries], errors, angle)

    def plot_fit(
        self, a: cirq.Qid, b: cirq.Qid, ax: "Axes | None" = None, *, layer: int | None = None
    ) -> "Axes":
        """One pair's data and fit against depth: the first setting on `ax`, or all five."""
        from cirq_floquet_ring.plotting import calibration

        index = self._index(a, b, layer)
        data, fit = self._data[index], self._fits[index]
        counts = data.counts.sum(axis=1)
        depths = np.union1d(np.arange(min(max(data.depths), 40)), data.depths)
        model = pair_model.PairModel(data.design, depths)
        curves = model.predict(fit.parameters, len(model.row_depths), False)[0]
        verdict = fit.problem or fit.goodness_of_fit
        shape = -1, len(data.design.probes), len(data.design.settings)
        return calibration.pair_fit(
            ax,
            title=f"{pairs.pair_label(pairs.sorted_pair((a, b)))}: {verdict}",
            settings=data.design.settings,
            probes=data.design.probes,
            depths=np.array(data.depths),
            measured=(counts[:, 2:].sum(axis=1) / counts.sum(axis=1)).reshape(shape),
            repetitions=self.experiment.repetitions,
            model_depths=depths,
            model=curves[:, 2:].sum(axis=1).reshape(shape),
        )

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
                asked=native.Native(gate),
                actual=PhasedSqrtISwap(**dict(zip(ANGLE_NAMES, fit.angles))),
                layer=frozenset(coupling[:2] for coupling in layer),
                stderr=tuple(fit.stderr.tolist()),
                problem=fit.problem,
            )
            for ((a, b, gate), layer), fit in zip(couplings, self._fits, strict=True)
        ]

    @functools.cached_property
    def _layer_of_entry(self) -> list[int]:
        return [index for index, layer in enumerate(self.experiment.layers) for _ in layer]

    @functools.cached_property
    def _data(self) -> list[pair_fit.PairData]:
        return list(self.experiment._pair_data(self.counts))

    def _in_layer(self, layer: int | None) -> Iterable[int]:
        if layer is not None and layer not in self._layer_of_entry:
            raise ValueError(f"layer must be from 0 to {self._layer_of_entry[-1]}, got {layer!r}.")
        return (i for i, own in enumerate(self._layer_of_entry) if layer in (None, own))

    def _indices(self, a: cirq.Qid, b: cirq.Qid, layer: int | None) -> list[int]:
        pair = pairs.sorted_pair((a, b))
        found = [index for index in self._in_layer(layer) if self._entries[index].pair == pair]
        if not found:
            where = "" if layer is None else f" in layer {layer}"
            raise ValueError(f"{pairs.pair_label(pair)} was not calibrated{where}.")
        return found

    def _index(self, a: cirq.Qid, b: cirq.Qid, layer: int | None) -> int:
        found = self._indices(a, b, layer)
        if not known_gates.agree([self._entries[index] for index in found]):
            layers = [self._layer_of_entry[index] for index in found]
            raise ValueError(
                f"{pairs.pair_label((a, b))} has different results in layers {layers}. Choose "
                "one with layer=."
            )
        return found[0]

    def _chosen(self, layer: int | None, skip_unreliable: bool) -> list[int]:
        chosen = []
        for pair in dict.fromkeys(self._entries[index].pair for index in self._in_layer(layer)):
            if (problem := self.problem(*pair, layer=layer)) is None:
                chosen.append(self._index(*pair, layer))
            elif not skip_unreliable:
                raise ValueError(
                    f"{pairs.pair_label(pair)} is unreliable: {problem}. Pass "
                    "skip_unreliable=True to leave such pairs out."
                )
        return chosen

    def _headline(self) -> str:
        unreliable = sum(bool(fit.problem) for fit in self._fits)
        layers = len(self.experiment.layers)
        return f"{len(self._fits)} gate(s) in {layers} layer(s), {unreliable} unreliable"

    def _table(self) -> pd.DataFrame:
        table = self.to_dataframe()
        columns: dict[str, Any] = {"pair": table.pair, "layer": table.layer}
        for name in ANGLE_NAMES:
            columns[name] = list(map(_with_error, table[name], table[f"{name}_stderr"]))
        return pd.DataFrame(columns | {"chi2/dof": table.reduced_chi_square.map("{:.2f}".format)})

    def _notes(self) -> list[str]:
        notes = ["Angles in rad; (n) is the standard error in the last digits."]
        unreliable = (entry for entry in self._entries if entry.problem)
        return notes + [
            f"{pairs.pair_label(e.pair)} is unreliable: {e.problem}." for e in unreliable
        ]


def _with_error(value: float, error: float) -> str:
    if np.isinf(error):
        return "undetermined"
    digits = max(int(1 - np.floor(np.log10(error))), 0)
    return f"{value:.{digits}f}({error * 10**digits:.0f})"
