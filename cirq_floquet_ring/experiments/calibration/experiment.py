"""The Floquet calibration experiment."""

import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import attrs
import cirq
import numpy as np
import sympy

from cirq_floquet_ring import _checks
from cirq_floquet_ring.estimation.pair import fit as pair_fit
from cirq_floquet_ring.estimation.pair import model as pair_model
from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.execution.schedule import Program, Schedule, count_ones
from cirq_floquet_ring.experiments import base
from cirq_floquet_ring.experiments.calibration import packing
from cirq_floquet_ring.experiments.calibration.result import FloquetCalibrationResult
from cirq_floquet_ring.gates import asked, moments, native  # noqa: F401
from cirq_floquet_ring.gates.layers import Layer, layers_of
from cirq_floquet_ring.gates.pairs import Pair, sorted_pair

DEPTH_COUNT = 12
SETTINGS_PER_DEPTH = 10
_CHUNKS = 4
_MAX_PAIRS = 5_000


def _distinct_pairs(pairs: Iterable[Pair]) -> tuple[Pair, ...]:
    listed = _checks.bounded_tuple(pairs, "pairs", _MAX_PAIRS)
    if not listed:
        raise ValueError("There are no pairs to calibrate.")
    # Sets have no order of their own, and a checkpoint needs the same one in every process.
    if isinstance(pairs, set | frozenset):
        listed = tuple(sorted(map(sorted_pair, listed)))
    first: dict[Pair, Pair] = {}
    for pair in listed:
        key = sorted_pair(pair)
        first.setdefault(key, key if isinstance(pair, set | frozenset) else (pair[0], pair[1]))
    return tuple(first.values())


@attrs.frozen(eq=False, repr=False, slots=False)
class FloquetCalibration(base.Experiment[FloquetCalibrationResult]):
    """Measures all five angles of the gate on each pair, by repeating it.

    Each depth runs ten circuits as one sweep: two Z probes, each with one population and four
    phase measurements. Disjoint pairs run in parallel.

    Attributes:
        pairs: The qubit pairs.
        gate: Either sign of sqrt-iSWAP, `cirq_google.SYC` or `cirq.CZ`, in any spelling.
        depths: How often the gate is repeated. Start at 1 and grow by factors of 2 or 3; depths
            beyond the coherence time do no harm. By default 12 from 1 to 400.
        repetitions: Shots of each circuit. The defaults take 500,000 in all for each layer.
        layers: The (a, b, gate) that run together. By default, `pairs` packed into few layers.
    """

    pairs: tuple[Pair, ...] = attrs.field(converter=_distinct_pairs)
    _gate: native.Native = attrs.field(
        default=native.Native.SQRT_ISWAP_INV, converter=native.require_native, kw_only=True
    )
    depths: Sequence[int] = base.depths_field(base.geometric_depths(400, DEPTH_COUNT))
    repetitions: int = base.repetitions_field(500_000 // (DEPTH_COUNT * SETTINGS_PER_DEPTH))
    layers: tuple[Layer, ...] = attrs.field(
        default=attrs.Factory(lambda self: packing.pack(self.pairs, self._gate), takes_self=True),
        converter=packing.checked_layers,
        kw_only=True,
    )

    @classmethod
    def for_circuit(
        cls,
        circuit: cirq.AbstractCircuit,
        *,
        tags_to_ignore: Iterable[Hashable] = (),
        **options: Any,
    ) -> "FloquetCalibration":
        """Calibrates each distinct layer of native two-qubit gates just as the circuit runs it.

        Args:
            circuit: It may mix native gates, in any spelling, also in `cirq.CircuitOperation`.
            tags_to_ignore: Operations with these tags are not calibrated.
            **options: `depths`, `repetitions` or `shuffle_seed`.

        Raises:
            ValueError: The circuit has no native two-qubit gate.
        """
        layers = layers_of(circuit, tuple(tags_to_ignore))
        if not layers:
            raise ValueError("The circuit has no sqrt-iSWAP, SYC or CZ gate to calibrate.")
        pairs = [(a, b) for layer in layers for a, b, _ in layer]
        return cls(pairs, gate=layers[0][0][2], layers=layers, **options)

    @property
    def gate(self) -> cirq.Gate:
        """The gate of `pairs`, unless `layers` says otherwise."""
        return self._gate.gate

    def _build_schedule(self) -> Schedule:
        if {c[:2] for layer in self.layers for c in layer} != set(map(sorted_pair, self.pairs)):
            raise ValueError("layers must hold all of pairs, and no other pair.")
        base.check_shallow_start(self.depths)
        return Schedule(
            [self._program(layer) for layer in self.layers],
            repetitions=self.repetitions,
            shuffle_seed=self.shuffle_seed,
            tally=_pair_outcomes,
            width=4 * max(map(len, self.layers)),
            chunks=_CHUNKS,
        )

    def _program(self, layer: Layer) -> Program:
        prepare, probe, rotate = [], [], []
        values: dict[str, list[float]] = {}
        for *pair, gate in layer:
            for side, qubit in enumerate(pair):
                columns = _sweep_columns(_design(gate), side)
                names = [f"{gate.family}_{'ab'[side]}_{column}" for column in columns]
                values.update(zip(names, columns.values()))
                alpha, preparation, tilt, axis = map(sympy.Symbol, names)
                prepare.append(moments.pulse(preparation).on(qubit))
                probe.append(cirq.ZPowGate(exponent=alpha).on(qubit))
                rotate.append(moments.pulse(tilt, axis).on(qubit))
        return Program(
            opening=[cirq.Moment(prepare)],
            cycle=[cirq.Moment(gate.gate.on(a, b) for a, b, gate in layer), cirq.Moment(probe)],
            closing=[cirq.Moment(rotate)],
            measured=[qubit for a, b, _ in layer for qubit in (a, b)],
            values=values,
            depths=self.depths,
        )

    def _pair_data(self, counts: np.ndarray) -> Iterator[pair_fit.PairData]:
        """The share of the counts of each coupling, layer by layer."""
        by_layer = counts.reshape(len(self.layers), -1, _CHUNKS, counts.shape[-1] // 4, 4)
        times = self.schedule.row_times().reshape(len(self.layers), -1)
        for layer, layer_counts, layer_times in zip(self.layers, by_layer, times):
            for index, (a, b, gate) in enumerate(layer):
                own = layer_counts[:, :, index]
                yield pair_fit.PairData(
                    _design(gate), self.depths, own, layer_times, (str(a), str(b))
                )

    def _analyze(self, counts: np.ndarray, executor: base.Executor) -> FloquetCalibrationResult:
        fits = likelihood.map_over(executor, pair_fit.fit_pair, self._pair_data(counts))
        return FloquetCalibrationResult(experiment=self, counts=counts, fits=tuple(fits))


def _design(gate: native.Native) -> pair_model.PairDesign:
    return pair_model.PairDesign.for_gate(gate.ideal.theta, abs(gate.ideal.phi))


def _sweep_columns(design: pair_model.PairDesign, side: int) -> dict[str, list[float]]:
    points = [(alpha, *setting) for alpha in design.probes for setting in design.settings]
    return {
        "probe": [(-1) ** side * alpha / math.pi for alpha, _, _ in points],
        "prepare": [pair_model.PREPARATIONS[state[side]][0] for _, state, _ in points],
        "tilt": [pair_model.BASES[basis[side]][0] for _, _, basis in points],
        "axis": [pair_model.BASES[basis[side]][1] for _, _, basis in points],
    }


def _pair_outcomes(bits: np.ndarray) -> np.ndarray:
    """The counts of 00, 01, 10 and 11 for each pair of columns."""
    first, second = bits[:, ::2], bits[:, 1::2]
    a, b, both = (count_ones(part) for part in (first, second, first & second))
    return np.array([len(bits) - a - b + both, b - both, a - both, both]).T.ravel()
