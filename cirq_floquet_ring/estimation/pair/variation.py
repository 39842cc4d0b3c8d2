"""Ways in which a gate's angles may differ between circuits, as random effects.

WanderModel is expected, and always allowed for. The others stand for whatever the model lacks.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair.circuits import PairRun, StepKind, numbered
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel
from cirq_floquet_ring.estimation.statistics import wander
from cirq_floquet_ring.estimation.statistics.wander import MEMORY

_MOST_PATTERNS = 120
_SLOW_MODES = 10
# A sequence with gross misfit, as on a resonance, may be so many times further off than the others.
_MISFIT_FACTOR = 5.0


class WanderModel(NamedTuple):
    """One hypothesis of how the qubits' frequencies move in the course of a run.

    Attributes:
        memory: In circuits, of a drift from circuit to circuit; or None if there is none.
        qubits: Those that move.
        by_job: Whether each job also meets a detuning of its own, of the same size.
        prior: Its probability before the data are seen.
    """

    memory: float | None
    qubits: tuple[int, ...]
    by_job: bool
    prior: float


WANDERS = (
    WanderModel(MEMORY, (0, 1), False, 0.38),
    WanderModel(4.0, (0, 1), False, 0.1),
    WanderModel(120.0, (0, 1), False, 0.1),
    WanderModel(MEMORY, (0,), False, 0.045),
    WanderModel(MEMORY, (1,), False, 0.045),
    WanderModel(MEMORY, (0, 1), True, 0.08),
    WanderModel(None, (0, 1), True, 0.25),
)


class Variation(NamedTuple):
    """Parameters that differ between groups of circuits, although the model says they cannot.

    Attributes:
        between: What sets the groups apart.
        parameters: Their positions among the model's.
        finding: The clause that reports it.
    """

    between: str
    parameters: tuple[int, ...]
    finding: str

    @property
    def is_unsteady(self) -> bool:
        """Whether it leaves the gate without one value even within a sequence and a state."""
        return self.parameters[0] <= p.PHI and self.between not in ("sequences", "states")


_PHASES = (p.ZETA, p.GAMMA)
LEAKAGE = "as with leakage to |20>"
JUMPS = "as when a qubit jumps between two frequencies"
_STRAY_ZZ = "as with a stray ZZ to another pair"
_MISFIT = "the model does not fit"
VARIATIONS = (
    Variation("depths", (p.THETA,), f"{_MISFIT}, since theta varies with depth"),
    Variation("depths", _PHASES, f"{_MISFIT}, since zeta and gamma vary with depth"),
    Variation("depths", (p.PHI,), f"{_MISFIT}, since phi varies with depth"),
    Variation("depths", tuple(p.VARIANCE), f"dephasing is not Gaussian, {JUMPS}"),
    Variation("sequences", (p.PHI,), f"the phase of |11> depends on the sequence, {LEAKAGE}"),
    Variation("sequences", (p.THETA, p.CHI, *_PHASES), f"{_MISFIT}, since the sequences disagree"),
    Variation("states", _PHASES, f"the frequencies depend on the prepared state, {_STRAY_ZZ}"),
    Variation("circuits", _PHASES, f"the phases scatter between circuits, {_STRAY_ZZ}"),
    Variation("circuits", (p.PHI,), f"the phase of |11> scatters between circuits, {LEAKAGE}"),
    Variation("times", (p.THETA, p.PHI), "theta or phi changed in the course of the run"),
)
# A variance of this size counts like an angle of 1.
_VARIANCE_UNIT = 0.01


class Patterns:
    """What each effect would do to the probabilities of a run's rows, at size 1.

    Attributes:
        jet: Of the rows' probabilities.
        angles: Their Jacobian by the five angles.
        detunings: That by each qubit's detuning.
        groups: For each way to set rows apart, a number for each row.
    """

    def __init__(self, model: PairModel, values: np.ndarray, jet: np.ndarray, run: PairRun) -> None:
        self._values, self._run = values, run
        self.jet = jet[:, run.rows]
        self.angles = model.angle_jacobian(values, self.jet)
        self.detunings = model.detuning_jacobian(values, self.jet)
        self._is_echoed = model.is_echoed[run.rows]
        openings = numbered(circuit.opening for circuit in run.circuits)
        pulses = ((s.sizes for s in c.opening if s.kind == StepKind.PULSE) for c in run.circuits)
        turns = np.array([sum(map(np.array, sizes), np.zeros(2)) for sizes in pulses])
        self._filling = np.mean(np.sin(np.pi * turns / 2) ** 2, axis=1)[run.rows]
        self.groups = {
            "depths": np.round(2 * np.log2(np.maximum(model.row_depths, 1)))[run.rows],
            "sequences": model.sequences[run.rows],
            "states": np.array([openings[circuit.opening] for circuit in run.circuits])[run.rows],
            "circuits": np.arange(len(run.rows)),
        }

    def wander(self, kind: WanderModel) -> np.ndarray:
        """Returns the patterns of frequencies that move about their mean over the run."""
        patterns, detunings = [], self.detunings[list(kind.qubits)]
        if kind.by_job:
            patterns.append(_grouped(self._run.jobs, detunings, self._run.length))
        if kind.memory is None:
            return patterns[0]
        modes = self._modes(kind.memory)
        patterns += [modes * detuning for detuning in detunings]
        if self._is_echoed.any():
            # The share of a detuning that the echo fails to cancel passes for chi, mean and all.
            total = self._values[p.VARIANCE].sum() + 1e-6
            share = min((self._values[p.ECHO_VARIANCE] + 5e-8) / total, 1) * len(kind.qubits) / 4
            mean = np.full((1, *modes.shape[1:]), min(2 * kind.memory / self._run.length, 1) ** 0.5)
            chi = np.sqrt(share) * self._is_echoed[:, None] * self.angles[p.CHI]
            patterns.append(np.vstack([mean, modes[:16]]) * chi)
        return np.vstack(patterns)

    def variations(
        self, is_misfit: bool, is_discounted: np.ndarray
    ) -> Iterator[tuple[Variation, np.ndarray]]:
        """Yields each variation with its patterns.

        Scatter between circuits has many patterns, and is tried only if there is misfit.
        """
        jacobian = np.vstack([self.angles, _VARIANCE_UNIT * self.jet[1:][len(self.angles) :]])
        has_repeats = len(self._run.rows) > len(self._run.circuits)
        for variation in VARIATIONS:
            own = jacobian[list(variation.parameters)]
            if variation.between == "times":
                if has_repeats:
                    slow = self._modes(MEMORY)[:_SLOW_MODES]
                    yield variation, np.vstack([slow * column for column in own])
            elif variation.between == "states":
                # A neighboring pair that runs the same circuits is as excited as this one.
                yield variation, self._filling[:, None] * self.detunings
            elif variation.between == "sequences":
                sequences = self.groups["sequences"]
                scales = np.where(np.isin(sequences, sequences[is_discounted]), _MISFIT_FACTOR, 1)
                yield variation, _grouped(sequences, own * scales[:, None])
            elif is_misfit or variation.between != "circuits":
                yield variation, _grouped(self.groups[variation.between], own)

    def spread(self, kind: WanderModel) -> float:
        """Returns the rms change of each qubit's detuning within the run, at size 1."""
        drift = 0 if kind.memory is None else np.sum(self._modes(kind.memory) ** 2)
        return float(np.sqrt(drift / len(self._run.times) + kind.by_job))

    def _modes(self, memory: float) -> np.ndarray:
        return wander.modes(self._run.times, self._run.length, memory)[..., None]


def _grouped(groups: np.ndarray, jacobian: np.ndarray, length: float = np.inf) -> np.ndarray:
    """Returns the strongest patterns in which one column acts on the rows of one group alone.

    With a `length`, each is taken about its mean over so many circuits.
    """
    _, group = np.unique(groups, return_inverse=True)
    strengths = np.array([np.bincount(group, np.sum(column**2, axis=-1)) for column in jacobian])
    strongest = np.argsort(-strengths, axis=None)[:_MOST_PATTERNS]
    columns, chosen = np.unravel_index(strongest, strengths.shape)
    members = chosen[:, None] == group
    return (members - members.sum(axis=1, keepdims=True) / length)[..., None] * jacobian[columns]
