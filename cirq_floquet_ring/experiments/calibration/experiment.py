"""The Floquet calibration experiment."""

import itertools
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import TypedDict, Unpack

import attrs
import cirq
import numpy as np

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.estimation.pair import catalog
from cirq_floquet_ring.estimation.pair.design import PairDesign, Run
from cirq_floquet_ring.estimation.pair.fit import PairData, fit_pair
from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.execution.schedule import Schedule
from cirq_floquet_ring.experiments import arguments, base
from cirq_floquet_ring.experiments.calibration import circuits, packing
from cirq_floquet_ring.experiments.calibration.result import FloquetCalibrationResult
from cirq_floquet_ring.gates import asked, matching, native
from cirq_floquet_ring.gates.layers import Layer, LeftOut, layers_of, released_layers_of
from cirq_floquet_ring.gates.pairs import Pair, sorted_pair
from cirq_floquet_ring.gates.phased_sqrt_iswap import ANGLE_NAMES

DEPTH_COUNT, ECHO_DEPTH_COUNT = 12, 7
_DEEPEST, _SHOTS = 400, 500_000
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


def default_depths(deepest: int = _DEEPEST, *, echo: bool = False) -> tuple[int, ...]:
    """From 1 to `deepest`. With the echo there are fewer, for each runs several times."""
    return arguments.geometric_depths(deepest, ECHO_DEPTH_COUNT if echo else DEPTH_COUNT)


def design_for(gate: asked.Asked, echo: bool) -> PairDesign:
    """What is run on a pair to measure this gate."""
    ideal = [round(float(getattr(gate.ideal, name)), 12) for name in ANGLE_NAMES]
    if isinstance(gate, native.Native) and not echo:
        return catalog.named_design([*ideal[:4], abs(ideal[4])], gate.hidden_angle)
    return catalog.general_design(ideal, echo)


def _default_repetitions(experiment: "FloquetCalibration") -> int:
    design = design_for(experiment._gate, experiment.echo)
    # Without the echo, other depths leave the shots of each circuit as they are.
    visits = design.visits(experiment.depths if experiment.echo else default_depths())
    return max(_SHOTS // sum(len(design.sweeps[visit.sweep].points) for visit in visits), 1)


def _designs(
    given: Mapping[asked.Asked, PairDesign], experiment: "FloquetCalibration", name: str
) -> Mapping[asked.Asked, PairDesign]:
    """A design is kept only while it suits, so that `attrs.evolve` may change gates and echo."""
    kept = {
        asked.require_gate(gate): design
        for gate, design in given.items()
        if design.is_echoed == experiment.echo
    }
    gates = dict.fromkeys(gate for layer in experiment.layers for _, _, gate in layer)
    return _records.FrozenMap((g, kept.get(g) or design_for(g, experiment.echo)) for g in gates)


def _lacking(older: tuple[Layer, ...], layers: tuple[Layer, ...]) -> str:
    """What `layers` measure, and the `older` ones of release 1.0 do not."""
    measured, lacking = set(itertools.chain(*older)), LeftOut()
    for a, b, gate in itertools.chain(*layers):
        if (a, b, gate) not in measured:
            is_stripped = (a, b, native.recognise(gate.gate)) in measured
            reason = "it runs without the tags" if is_stripped else "it is left out"
            lacking.add(gate.on(a, b), reason)
    return str(lacking) or "the gates in just the layers that the circuit runs"


class _Options(TypedDict, total=False):
    echo: bool
    depths: Sequence[int]
    repetitions: int
    shuffle_seed: int


@attrs.frozen(eq=False, repr=False, slots=False)
class FloquetCalibration(base.Experiment[FloquetCalibrationResult]):
    """Measures all five angles of the gate on each pair, by repeating it.

    Each job is one depth, swept over two cycles and a few ways to prepare and read the pair.
    Disjoint pairs run in parallel.

    Attributes:
        pairs: The qubit pairs.
        gate: Any two-qubit gate that conserves excitations, as it acts on each sorted pair. For
            a gate with tags that choose its pulse, pass a tagged operation on any two qubits.
        echo: Adds sequences with pi pulses between the gates. They amplify chi too, and make
            theta and phi deaf to slow noise. Recommended.
        depths: How often the gate is repeated. Start at 1 and grow by factors of 2 or 3; depths
            beyond the coherence time do no harm. By default from 1 to 400. The echo rounds
            them to even numbers.
        repetitions: Shots of each circuit. The defaults take 500,000 in all for each layer.
        layers: The (a, b, gate) that run together. By default, `pairs` packed into few layers.
        designs: The sequences that measure each gate. They are filled in, and stored.
    """

    _upgrades = {2: _records.adding(echo=False, designs={})}

    pairs: tuple[Pair, ...] = attrs.field(converter=_distinct_pairs)
    _gate: asked.Asked = attrs.field(
        default=native.Native.SQRT_ISWAP_INV, converter=asked.require_gate, kw_only=True
    )
    echo: bool = arguments.flag_field()
    depths: Sequence[int] = _records.checked_field(
        lambda depths, _: _checks.depth_tuple(depths),
        attrs.Factory(lambda self: default_depths(echo=self.echo), takes_self=True),
    )
    repetitions: int = _records.checked_field(
        lambda shots, _: _checks.repetition_count(shots),
        attrs.Factory(_default_repetitions, takes_self=True),
    )
    layers: tuple[Layer, ...] = attrs.field(
        default=attrs.Factory(lambda self: packing.pack(self.pairs, self._gate), takes_self=True),
        converter=packing.checked_layers,
        kw_only=True,
    )
    designs: Mapping[asked.Asked, PairDesign] = _records.dependent_field(
        _designs, attrs.Factory(lambda self: _designs({}, self, "designs"), takes_self=True)
    )
    # Not stored: only the call, which has the circuit, can tell.
    _released: base.Released | None = attrs.field(default=None, init=False)

    @classmethod
    def for_circuit(
        cls,
        circuit: cirq.AbstractCircuit,
        *,
        tags_to_ignore: Iterable[Hashable] = (),
        **options: Unpack[_Options],
    ) -> "FloquetCalibration":
        """Calibrates each distinct layer of two-qubit gates just as the circuit runs it.

        One warning names the gates that cannot be calibrated, each with the reason, and those
        that Engine takes only after `lower_to_native`, which are calibrated as spelled.

        Args:
            circuit: It may mix any gates that conserve excitations, in any spelling, with the
                tags that choose their pulses, also in `cirq.CircuitOperation`.
            tags_to_ignore: Operations with these tags are not calibrated.
            **options: `echo`, `depths`, `repetitions` or `shuffle_seed`.

        Raises:
            ValueError: The circuit has no such gate.
        """
        left_out, unlowered, ignored = LeftOut(), LeftOut(), tuple(tags_to_ignore)
        layers = layers_of(circuit, ignored, left_out)
        if not layers:
            reasons = f" Left out: {left_out}." if left_out else ""
            raise ValueError(f"The circuit has no two-qubit gate to calibrate.{reasons}")
        for a, b, gate in itertools.chain(*layers):
            if matching.needs_lowering(gate):
                unlowered.add(gate.on(a, b), matching.LOWER_FIRST)
        notes = {"Not calibrated": left_out, "Calibrated as spelled": unlowered}
        if message := " ".join(f"{heading}: {ops}." for heading, ops in notes.items() if ops):
            warnings.warn(message, stacklevel=2)
        experiment = cls._of_layers(layers, options)
        older = () if experiment.echo else released_layers_of(circuit, ignored)
        if older and older != layers:
            released = cls._of_layers(older, {**options, "depths": experiment.depths})
            object.__setattr__(
                experiment, "_released", base.Released(released, _lacking(older, layers))
            )
        return experiment

    @classmethod
    def _of_layers(cls, layers: tuple[Layer, ...], options: _Options) -> "FloquetCalibration":
        pairs = [(a, b) for layer in layers for a, b, _ in layer]
        return cls(pairs, gate=layers[0][0][2], layers=layers, **options)

    def _as_released(self) -> base.Released | None:
        return self._released

    @property
    def gate(self) -> cirq.Gate:
        """The gate of `pairs`, unless `layers` says otherwise."""
        return self._gate.gate

    def _build_schedule(self) -> Schedule:
        if {c[:2] for layer in self.layers for c in layer} != set(map(sorted_pair, self.pairs)):
            raise ValueError("layers must hold all of pairs, and no other pair.")
        arguments.check_shallow_start(self.depths)
        shapes = {
            tuple((len(s.points), s.period, s.passes) for s in design.sweeps)
            for design in self.designs.values()
        }
        if len(shapes) > 1:
            raise ValueError("All designs must have the same jobs, of the same size.")
        return Schedule(
            [
                program
                for layer in self.layers
                for program in circuits.programs(
                    layer, self.designs, self.depths, self.shuffle_seed
                )
            ],
            repetitions=self.repetitions,
            shuffle_seed=self.shuffle_seed,
            tally=circuits.pair_outcomes,
            width=4 * max(map(len, self.layers)),
            chunks=_CHUNKS,
        )

    def _runs(self) -> Iterator[Run]:
        """What each coupling ran and when, layer by layer."""
        times = self.schedule.row_times()
        for layer, own_times in zip(self.layers, times.reshape(len(self.layers), -1)):
            for position, (_, _, gate) in enumerate(layer):
                design = self.designs[gate]
                orders = circuits.orders(design, self.depths, self.shuffle_seed, position)
                yield Run.of(design, self.depths, orders, own_times, len(times))

    def _pair_data(self, counts: np.ndarray) -> Iterator[PairData]:
        """The share of the counts of each coupling, layer by layer."""
        by_layer = counts.reshape(len(self.layers), -1, _CHUNKS, counts.shape[-1] // 4, 4)
        runs = self._runs()
        for layer, layer_counts in zip(self.layers, by_layer):
            for position, (a, b, _) in enumerate(layer):
                yield PairData(next(runs), layer_counts[:, :, position], (str(a), str(b)))

    def _analyze(self, counts: np.ndarray, executor: base.Executor) -> FloquetCalibrationResult:
        fits = likelihood.map_over(executor, fit_pair, self._pair_data(counts))
        return FloquetCalibrationResult(experiment=self, counts=counts, fits=tuple(fits))
