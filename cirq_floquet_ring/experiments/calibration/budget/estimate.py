"""The error budget of a circuit, from simulating it with one source of error at a time."""

import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cirq
import networkx as nx
import numpy as np
import pandas as pd

from cirq_floquet_ring.experiments.calibration.budget import incoherent
from cirq_floquet_ring.experiments.calibration.budget.report import (
    CORRECTIONS,
    SOURCES,
    CircuitErrorBudget,
)
from cirq_floquet_ring.experiments.calibration.budget.steps import Errors, Step, steps_of, unitaries
from cirq_floquet_ring.gates import blocks, layers
from cirq_floquet_ring.gates.known import KnownGate
from cirq_floquet_ring.gates.surroundings import StrayPhases
from cirq_floquet_ring.gates.table import GateTable
from cirq_floquet_ring.simulation import patches
from cirq_floquet_ring.simulation.patches import Patch
from cirq_floquet_ring.transformers.compensation import compensate
from cirq_floquet_ring.transformers.resynthesis import resynthesize

# Of the calibration's errors, and of the detunings that change from shot to shot.
_DRAWS = 8
_THETA, _Z_ANGLES, _PHI = np.array([[1, 0, 0, 0, 0], [0, 1, 1, 1, 0], [0, 0, 0, 0, 1]])
_GAMMA = np.eye(5)[3]
# So that a fidelity of zero has a logarithm.
_LEAST_FIDELITY = 1e-12


class _Correction(NamedTuple):
    """A column of the budget, in the order of `CORRECTIONS`."""

    cancels_z: bool
    is_split: bool
    is_rebuilt: bool

    def left_in(self, errors: np.ndarray) -> np.ndarray:
        """Returns what remains of these errors of a gate's angles."""
        if self.is_rebuilt:
            return np.zeros(5)
        return errors * (1 - self.cancels_z * _Z_ANGLES) - self.is_split * _GAMMA * errors[4] / 2


_COLUMNS = [_Correction(False, False, False)]
_COLUMNS += [_Correction(True, split, built) for built in (False, True) for split in (False, True)]


def error_budget(circuit: cirq.AbstractCircuit, known: GateTable) -> CircuitErrorBudget:
    """See `PairCalibration.error_budget`."""
    if not isinstance(circuit, cirq.AbstractCircuit):
        raise TypeError(f"Expected a cirq.Circuit, got {type(circuit).__name__}.")
    if cirq.is_parameterized(circuit):
        raise ValueError("The errors depend on the circuit's symbols. Resolve them first.")
    flat = cirq.Circuit.from_moments(*blocks.unrolled(circuit))
    ideal = GateTable((e._replace(actual=e.asked.ideal) for e in known), z_gains=0.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        # With ideal gates, this only respells those that Z gates set apart from a calibrated one.
        native = steps_of(compensate(flat, calibration=ideal), known)
        warnings.simplefilter("always")
        built = steps_of(resynthesize(flat, calibration=GateTable(known, z_gains=0.0)), known)
    measured = {q for op in flat.all_operations() if cirq.is_measurement(op) for q in op.qubits}
    cover = list(patches.covering(_graph(flat, [*native, *built]), bool(measured)))
    noise = incoherent.noise_of(known, flat.all_qubits())
    exponents = np.zeros((len(SOURCES), len(CORRECTIONS)))
    for patch in cover:
        exponents += _PatchBudget(patch, known, noise, measured).exponents(native, built)
    notes = [*_notes(flat, known, built, cover), *(str(warning.message) for warning in caught)]
    return CircuitErrorBudget(
        infidelities=-np.expm1(-exponents), starts_at_zero=bool(measured), notes=notes
    )


def _graph(circuit: cirq.Circuit, steps: list[Step]) -> nx.Graph:
    graph = nx.empty_graph(sorted(circuit.all_qubits()))
    for step in {id(step): step for step in steps}.values():
        graph.add_edges_from([*step.stray.couplers, *(gate.pair for gate in step.gates)])
        for qubits, _ in step.others:
            nx.add_path(graph, qubits)
    return graph


def _notes(
    circuit: cirq.Circuit, known: GateTable, steps: list[Step], cover: list[Patch]
) -> Iterator[str]:
    distinct, qubits = {id(step): step for step in steps}.values(), circuit.all_qubits()
    if any(len(patch.core) < len(patch.qubits) for patch in cover):
        yield (
            f"Over {patches.MOST_QUBITS} qubits are coupled, so the coherent errors are estimates "
            "too, from patches of the circuit."
        )
    if not circuit.are_all_measurements_terminal() or any(
        not (cirq.has_unitary(op) or cirq.is_measurement(op))
        for step in distinct
        for op in step.moment
    ):
        yield "Mid-circuit measurements, resets, channels and controlled gates are left out."
    if known.surroundings is None:
        yield "Idle phases and stray ZZ are left out. calibrate_circuit measures them."
    else:
        clauses = (c for step in distinct for c in known.surroundings.caveats(step.moment, qubits))
        yield from (f"{clause[0].upper()}{clause[1:]}." for clause in clauses)
    if unknown := {gate.label for step in distinct for gate in step.gates if gate.assumed}:
        yield f"Undetermined angles on {layers.listed(sorted(unknown))} count as exact."
    if not any(entry.fit for entry in known):
        yield "Decoherence and readout were not measured, and are left out."


class _PatchBudget:
    """The share of one patch. Its figures are -log(fidelity), which add up over patches."""

    def __init__(
        self, patch: Patch, known: GateTable, noise: pd.DataFrame, measured: set[cirq.Qid]
    ) -> None:
        self._patch, self._known = patch, known
        self._noise, self._measured = noise.fillna(0.0), measured

    def exponents(self, native: list[Step], built: list[Step]) -> np.ndarray:
        """Returns them with shape (sources, corrections). A circuit that cannot run has NaN."""
        plain, rebuilt = (
            _Simulation(self._patch, native, False),
            _Simulation(self._patch, built, True),
        )
        # Resynthesis may leave errors where more gates would cost more than they gain.
        share = len(self._patch.core) / len(self._patch.qubits)
        leftover = share * _exponent(patches.infidelity(rebuilt.intended, plain.intended))
        columns: list[list[float]] = []
        incoherent_rows = [self._incoherent(own) for own in (plain, rebuilt)]
        for correction in _COLUMNS:
            simulation = rebuilt if correction.is_rebuilt else plain
            *sources, together = self._coherent(simulation, correction)
            if correction.is_rebuilt:
                sources[1:3], together = _shared(leftover, columns[2][1:3]), together + leftover
            rest = [
                self._own_error(simulation, correction),
                *incoherent_rows[correction.is_rebuilt],
            ]
            columns.append([*sources, *rest, together + sum(rest)])
        runs = [
            all(step.is_native for step in (built if c.is_rebuilt else native)) for c in _COLUMNS
        ]
        return np.where(runs, np.transpose(columns), np.nan)

    def _coherent(self, simulation: "_Simulation", correction: _Correction) -> list[float]:
        """Returns those of the Z phases, theta, phi and the stray ZZ, and of all four together."""

        def errors(angles: np.ndarray, has_z: bool, has_zz: bool) -> Errors:
            def of_step(step: Step) -> StrayPhases:
                of_qubits = step.stray.plus(step.excess_z).qubits
                keeps_z = has_z and not correction.cancels_z
                return StrayPhases(
                    of_qubits if keeps_z else {}, step.stray.couplers if has_zz else {}
                )

            return Errors(
                lambda gate: correction.left_in(angles * gate.errors), of_step, correction.is_split
            )

        sources = [(_Z_ANGLES, True, False), (_THETA, False, False), (_PHI, False, False)]
        sources += [(np.zeros(5), False, True), (np.ones(5), True, True)]
        return [_exponent(simulation.infidelity(errors(*source))) for source in sources]

    def _own_error(self, simulation: "_Simulation", correction: _Correction) -> float:
        if not correction.cancels_z:
            return 0.0
        draws = (
            self._drawn_errors(correction, np.random.default_rng(seed)) for seed in range(_DRAWS)
        )
        return _exponent(sum(map(simulation.infidelity, draws)) / _DRAWS)

    def _drawn_errors(self, correction: _Correction, rng: np.random.Generator) -> Errors:
        """Returns those that a correction adds, if the calibration is off by its error bars."""
        drawn = {(e.layer, e.pair): _drawn_angles(e, rng) for e in self._known}
        other = self._known.surroundings and self._known.surroundings.redrawn(rng)

        def of_gate(gate: KnownGate) -> np.ndarray:
            errors = drawn[gate.layer, gate.pair]
            return errors - correction.left_in(errors)

        def of_step(step: Step) -> StrayPhases:
            if other is None:
                return StrayPhases()
            own = self._patch.qubits
            off = other.phases(step.moment, own).plus(step.stray.among(own), -1)
            return StrayPhases(off.qubits).plus(off.shared_zz(), correction.is_split)

        return Errors(of_gate, of_step)

    def _incoherent(self, simulation: "_Simulation") -> list[float]:
        """Returns those of decoherence and of readout."""
        patch, noise = self._patch, self._noise
        path = patch.evolution(simulation.unitaries(Errors()))
        decay = incoherent.decay_exponent(patch, simulation.steps, path, noise)
        # A detuning that lasts a whole shot adds up like a coherent error.
        spread = np.hypot(noise.detuning, noise.wander)[list(patch.qubits)]
        rates = np.random.default_rng(0).normal(0, spread, (_DRAWS * spread.any(), len(spread)))
        slow = [simulation.infidelity(_detuned(dict(zip(patch.qubits, own)))) for own in rates]
        readout = incoherent.readout_exponent(patch, simulation.intended, self._measured, noise)
        return [decay + _exponent(sum(slow) / _DRAWS), readout]


class _Simulation:
    """One circuit on one patch.

    Attributes:
        intended: Its final states without errors.
    """

    def __init__(self, patch: Patch, steps: list[Step], as_measured: bool) -> None:
        self._patch, self.steps, self._as_measured = patch, steps, as_measured
        self.intended = patch.final(self.unitaries(Errors()))

    def unitaries(self, errors: Errors) -> list[patches.Unitary]:
        """Returns its moments, with these errors on the patch's core."""
        return unitaries(self.steps, errors, self._patch.core, self._as_measured)

    def infidelity(self, errors: Errors) -> float:
        """Returns what these errors cost."""
        return patches.infidelity(self._patch.final(self.unitaries(errors)), self.intended)


def _exponent(infidelity: float) -> float:
    return float(-np.log(max(1 - infidelity, _LEAST_FIDELITY)))


def _shared(total: float, weights: Sequence[float]) -> list[float]:
    """Returns `total` in parts that are in proportion to the weights, or else equal."""
    parts = np.add(weights, _LEAST_FIDELITY)
    return list(total * parts / parts.sum())


def _detuned(rates: dict[cirq.Qid, float]) -> Errors:
    return Errors(of_step=lambda step: StrayPhases().plus(StrayPhases(rates), step.nanos))


def _drawn_angles(gate: KnownGate, rng: np.random.Generator) -> np.ndarray:
    """Returns random errors of the size of the gate's error bars."""
    stderr = np.where(np.isfinite(gate.stderr), gate.stderr, 0)
    covariance = np.diag(stderr**2) if gate.covariance is None else gate.covariance
    return rng.multivariate_normal(np.zeros(5), covariance, check_valid="ignore")
