"""The chain calibration experiment."""

import itertools
from collections.abc import Iterable, Sequence

import attrs
import cirq
import numpy as np

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.devices import ring_device
from cirq_floquet_ring.estimation.chain import fit as chain_fit
from cirq_floquet_ring.estimation.chain import readout
from cirq_floquet_ring.estimation.chain.model import ChainDesign
from cirq_floquet_ring.execution.schedule import Program, Schedule
from cirq_floquet_ring.experiments import arguments, base, hopping
from cirq_floquet_ring.experiments.chain.readout import reference_program
from cirq_floquet_ring.experiments.chain.result import ChainCalibrationResult
from cirq_floquet_ring.gates import moments, pairs
from cirq_floquet_ring.transformers import known_gates

_CHUNKS = 10
_MAX_BIASES = 10
_BIAS = 0.5


def _chain_qubits(qubits: Iterable[cirq.Qid]) -> tuple[cirq.Qid, ...]:
    chain = pairs.distinct_qubits(qubits)
    _checks.whole_number(len(chain), "The chain size", 3, _checks.MAX_CHAIN_SIZE)
    ring_device.check_path(chain)
    return chain


def _default_biases(experiment: "ChainCalibration") -> tuple[tuple[float, ...], ...]:
    # The golden ratio gives a pattern with no symmetry and no period, at any length.
    pattern = np.round(
        _BIAS * np.cos(np.pi * (5**0.5 - 1) * np.arange(len(experiment.qubits)) + 0.7), 3
    )
    return tuple(tuple((sign * pattern + 0.0).tolist()) for sign in (0, 1, -1))


def _biases(
    biases: Sequence[base.Numbers], experiment: "ChainCalibration", name: str
) -> tuple[tuple[float, ...], ...]:
    rows = _checks.bounded_tuple(biases, name, _MAX_BIASES)
    if not rows:
        raise ValueError("biases is empty. For no bias, give one row of zeros.")
    return tuple(_checks.real_tuple(row, "each bias", len(experiment.qubits)) for row in rows)


def _site(site: int, experiment: "ChainCalibration", name: str) -> int:
    return _checks.whole_number(site, name, 0, len(experiment.qubits) - 1)


@attrs.frozen(eq=False, repr=False, slots=False)
class ChainCalibration(base.Experiment[ChainCalibrationResult]):
    """Excites one site of a line of qubits, reads all in Z, and fits the whole noisy chain.

    Attributes:
        qubits: 3 to 16, in order along the line.
        depths: Numbers of cycles; by default 0, and 23 from 1 to 400.
        repetitions: Shots for each depth and bias. The defaults take 50,000 for each depth.
        biases: Rows of known potentials, one for each site, added with Z gates. Populations
            cannot tell the sign of the potentials, so by default there are three rows: none,
            an irregular pattern of size 0.5, and its negative.
        source: The site that is excited.
        post_select: Fits only the shots that read exactly one excitation.
        correct_readout: Also runs the N + 1 circuits of `ReadoutCalibration`, and fits a full
            readout matrix with them. Otherwise qubits are taken to err independently.
        calibration: Anything that `compensate` takes. The fit then gives what it leaves.
    """

    qubits: tuple[cirq.Qid, ...] = attrs.field(converter=_chain_qubits)
    depths: Sequence[int] = arguments.depths_field((0, *arguments.geometric_depths(400, 23)))
    repetitions: int = arguments.repetitions_field(50_000 // 3)
    biases: Sequence[base.Numbers] = _records.dependent_field(
        _biases, attrs.Factory(_default_biases, takes_self=True)
    )
    source: int = _records.dependent_field(_site, 0)
    post_select: bool = arguments.flag_field()
    correct_readout: bool = arguments.flag_field()
    calibration: known_gates.Calibration | None = attrs.field(
        default=None, converter=hopping.optional_calibration, kw_only=True
    )

    @property
    def links(self) -> tuple[pairs.Pair, ...]:
        """Link j is (qubits[j], qubits[j + 1])."""
        return tuple(itertools.pairwise(self.qubits))

    def _build_schedule(self) -> Schedule:
        arguments.check_shallow_start(self.depths)
        settings = [hopping.Setting(0.0, np.array(bias)) for bias in self.biases]
        links = hopping.known_links(self.links, self.calibration)
        built = hopping.build_cycle(self.qubits, links, settings)
        excite = cirq.Moment(moments.pulse(1.0).on(self.qubits[self.source]))
        # Z phases at either end change no population.
        swept = cirq.parameter_names(built.cycle)
        values = {name: column.tolist() for name, column in built.values.items() if name in swept}
        if len(self.biases) > 1 and not values:
            raise ValueError("The biases are all the same; raise repetitions for more shots.")
        program = Program([excite], built.cycle, [], self.qubits, values, self.depths)
        return Schedule(
            [reference_program(self.qubits), program] if self.correct_readout else [program],
            repetitions=self.repetitions,
            shuffle_seed=self.shuffle_seed,
            tally=readout.outcome_counts,
            width=len(self.qubits) + 2,
            chunks=_CHUNKS,
        )

    @property
    def _design(self) -> ChainDesign:
        depths, biases = np.array(self.depths), np.array(self.biases)
        return ChainDesign(depths, biases, self.source, self.correct_readout, self.post_select)

    def _analyze(self, counts: np.ndarray, executor: base.Executor) -> ChainCalibrationResult:
        fit = chain_fit.fit_chain(self._design, counts, self.schedule.row_times())
        return ChainCalibrationResult(experiment=self, counts=counts, fit=fit)
