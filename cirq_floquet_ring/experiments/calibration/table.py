"""Looking up and exporting measured gates, from one calibration or from several."""

import abc
import collections
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import cirq
import numpy as np

from cirq_floquet_ring.gates import matching, pairs
from cirq_floquet_ring.gates.phased_sqrt_iswap import ANGLE_NAMES, PhasedSqrtISwap
from cirq_floquet_ring.transformers import known_gates

ZPhaseData = dict[str, dict[str, dict[pairs.Pair, float]]]


class AngleErrors(NamedTuple):
    """The standard errors of the five angles, in radians. Infinite means undetermined."""

    theta: float
    zeta: float
    chi: float
    gamma: float
    phi: float


class GateTable(abc.ABC):
    """Results for pairs, each from a numbered layer."""

    @abc.abstractmethod
    def measured_gates(self) -> Sequence[known_gates.KnownGate]:
        """What the transformers read.

        :meta private:
        """

    @property
    @abc.abstractmethod
    def _layer_of_entry(self) -> list[int]:
        """In the order of `measured_gates`."""

    def gate(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> PhasedSqrtISwap:
        """The measured gate as it acts on (a, b). Check `is_reliable` before you trust it.

        An `undetermined` angle keeps its ideal value.
        """
        return pairs.oriented(self.measured_gates()[self._index(a, b, layer)].actual, a, b)

    def stderr(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> AngleErrors:
        """The standard errors, for the mean gate over the run, widened by any fault."""
        return AngleErrors(*self.measured_gates()[self._index(a, b, layer)].stderr)

    def is_reliable(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> bool:
        """Whether the pair passed every check, in every layer or in the one given."""
        return self.problem(a, b, layer=layer) is None

    def problem(self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None) -> str | None:
        """Why the pair is unreliable, or None."""
        problems = (self.measured_gates()[index].problem for index in self._indices(a, b, layer))
        return next(filter(None, problems), None)

    def undetermined(
        self, a: cirq.Qid, b: cirq.Qid, *, layer: int | None = None
    ) -> tuple[str, ...]:
        """The names of the angles that were not measured: such as chi of CZ without echo."""
        errors = self.stderr(a, b, layer=layer)
        return tuple(name for name, error in zip(ANGLE_NAMES, errors) if np.isinf(error))

    def to_phased_fsim_gates(
        self, *, layer: int | None = None, skip_unreliable: bool = False
    ) -> dict[pairs.Pair, cirq.PhasedFSimGate]:
        """{sorted pair: its gate}, as `cirq.experiments.calibrate_z_phases` returns.

        Raises:
            ValueError: A pair is unreliable and not to be skipped, or its layers disagree.
        """
        chosen = self._chosen(layer, skip_unreliable)
        return {
            self.measured_gates()[i].pair: self.measured_gates()[i].actual.to_phased_fsim()
            for i in chosen
        }

    def to_zphase_data(
        self, *, layer: int | None = None, skip_unreliable: bool = False
    ) -> ZPhaseData:
        """The `zphase_data` of `cirq_google.noise_properties_from_calibration`.

        Cirq needs every pair in both orders, and applies the same numbers to either. Both hold
        the angles on the sorted pair, so write your gates in that order. An undetermined zeta
        is left out.

        Raises:
            ValueError: A pair is unreliable and not to be skipped, its layers disagree, or its
                gate is not sqrt-iSWAP, SYC or CZ.
        """
        data: ZPhaseData = {}
        for index in self._chosen(layer, skip_unreliable, by_kind=True):
            entry = self.measured_gates()[index]
            if (spelled := matching.spelled_native(entry.asked)) is None:
                raise ValueError(
                    f"Cirq's zphase_data has no place for {entry.asked.label}. Use "
                    "to_phased_fsim_gates."
                )
            angles = data.setdefault(spelled.family, {"zeta": {}, "gamma": {}})
            for name, table in angles.items():
                if np.isfinite(entry.stderr[ANGLE_NAMES.index(name)]):
                    table[entry.pair] = table[entry.pair[::-1]] = getattr(entry.actual, name)
        return data

    def _in_layer(self, layer: int | None) -> Iterable[int]:
        if layer is not None and layer not in self._layer_of_entry:
            known = sorted(set(self._layer_of_entry))
            raise ValueError(f"layer must be one of {known}, got {layer!r}.")
        return (i for i, own in enumerate(self._layer_of_entry) if layer in (None, own))

    def _indices(self, a: cirq.Qid, b: cirq.Qid, layer: int | None) -> list[int]:
        pair = pairs.sorted_pair((a, b))
        found = [
            index for index in self._in_layer(layer) if self.measured_gates()[index].pair == pair
        ]
        if not found:
            where = "" if layer is None else f" in layer {layer}"
            raise ValueError(f"{pairs.pair_label(pair)} was not calibrated{where}.")
        return found

    def _index(self, a: cirq.Qid, b: cirq.Qid, layer: int | None) -> int:
        return self._agreed(self._indices(a, b, layer))

    def _agreed(self, found: list[int]) -> int:
        entries = [self.measured_gates()[index] for index in found]
        if not known_gates.agree(entries):
            layers = [self._layer_of_entry[index] for index in found]
            raise ValueError(
                f"{pairs.pair_label(entries[0].pair)} has different results in layers {layers}. "
                "Choose one with layer=."
            )
        return found[0]

    def _chosen(self, layer: int | None, skip_unreliable: bool, by_kind: bool = False) -> list[int]:
        """One result for each pair or, `by_kind`, for each kind of native gate on each pair."""
        entries, groups, chosen = self.measured_gates(), collections.defaultdict(list), []
        for index in self._in_layer(layer):
            spelled = matching.spelled_native(entries[index].asked)
            groups[entries[index].pair, by_kind and spelled and spelled.family].append(index)
        for (pair, _), found in groups.items():
            if not (problem := next(filter(None, (entries[i].problem for i in found)), None)):
                chosen.append(self._agreed(found))
            elif not skip_unreliable:
                raise ValueError(
                    f"{pairs.pair_label(pair)} is unreliable: {problem}. Pass "
                    "skip_unreliable=True to leave such pairs out."
                )
        return chosen
