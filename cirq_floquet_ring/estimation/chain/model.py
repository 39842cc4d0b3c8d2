"""The outcome probabilities of one excitation on an open chain, from the exact noisy map.

Outcomes are the N + 2 classes of `readout.outcome_counts`. A density matrix is stored as the
real matrix Re(rho) + Im(rho), which loses nothing.
"""

from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.chain import detuning_average
from cirq_floquet_ring.estimation.statistics import propagation
from cirq_floquet_ring.estimation.statistics.likelihood import Parameters
from cirq_floquet_ring.theory import cycle, open_system


class ChainDesign(NamedTuple):
    """What was run.

    Attributes:
        depths: Ascending.
        biases: Shape (settings, sites): known potentials, each run at every depth.
        source: The site that is excited.
        has_references: Whether N + 1 rows of readout references precede the others. If so the
            readout matrix is free; otherwise each qubit has two independent flip rates.
        post_select: Whether to use only the shots with exactly one excitation.
    """

    depths: np.ndarray
    biases: np.ndarray
    source: int
    has_references: bool
    post_select: bool


class ChainModel:
    """A `CountModel` whose rows are the references, then run over depths, then biases.

    Parameters: N - 1 swap angles, the first N - 1 potentials (all N sum to zero), N decay and
    N dephasing rates per cycle, with `is_gaussian` the N variances of the detunings from shot to
    shot, and then those of the readout.
    """

    def __init__(self, design: ChainDesign, is_gaussian: bool = False) -> None:
        self.design, self.is_gaussian = design, is_gaussian
        size = self.size = self.lag = design.biases.shape[1]
        self.largest_inflation = self.outlier_limit = np.inf
        self.theta, self.potentials = slice(0, size - 1), slice(size - 1, 2 * size - 2)
        self.decay = slice(2 * size - 2, 3 * size - 2)
        self.dephasing = slice(3 * size - 2, 4 * size - 2)
        self.dynamics = 4 * size - 2 + size * is_gaussian
        self.variances = slice(4 * size - 2, self.dynamics)
        self.amplified = list(range(2 * size - 2))
        self.reference_rows = (size + 1) * design.has_references
        self.row_depths = np.append(
            np.zeros(self.reference_rows, dtype=int), np.repeat(design.depths, len(design.biases))
        )
        readout: list[tuple[float, ...]] = [(0.02, 0.3, 0, 1)] * (2 * size)
        if design.has_references:
            readout = [(0.002, 1, 0, np.inf)] * (size + 1) ** 2
        self.parameters = Parameters.from_rows(
            [(np.pi / 4, 0.3, -np.inf, np.inf)] * (size - 1)
            + [(0, 1, -np.inf, np.inf)] * (size - 1)
            + [(0.003, 0.1, 0, 3)] * (2 * size)
            + [(0, 0.01, 0, 0.1)] * (size * is_gaussian)
            + readout
        )

    def used(self, counts: np.ndarray) -> np.ndarray:
        """Returns an array over rows and outcomes, with the discarded outcomes set to zero."""
        kept = counts.copy()
        if self.design.post_select:
            kept[..., self.reference_rows :, [0, -1]] = 0
        return kept

    def all_potentials(self, values: np.ndarray) -> np.ndarray:
        """Returns the N potentials, along the last axis."""
        first = values[..., self.potentials]
        return np.concatenate([first, -first.sum(axis=-1, keepdims=True)], axis=-1)

    def predict(self, values: np.ndarray, rows: int, derivatives: bool) -> np.ndarray:
        """Returns the jet of the probabilities of the outcome classes."""
        populations = self.populations(values, rows, derivatives)
        readout = propagation.jet(self._readout, values[self.dynamics :], derivatives)
        jet = np.concatenate([populations @ readout[0], populations[0] @ readout[1:]])
        if self.design.post_select:
            jet = self.used(jet)
            total = jet.sum(axis=-1, keepdims=True)
            jet /= np.maximum(total[0], 1e-300)
            jet[1:] -= jet[0] * total[1:] / np.maximum(total[0], 1e-300)
        return jet

    def populations(self, values: np.ndarray, rows: int, derivatives: bool) -> np.ndarray:
        """Returns the jet of the vacuum's and the sites' populations, over the dynamics alone."""
        size, design = self.size, self.design
        maps = propagation.jet(self._cycle_maps, values[: self.dynamics], derivatives)
        start = np.zeros((1, 1, len(maps), size**2))
        start[0, 0, 0, design.source * (size + 1)] = 1
        depths = design.depths[: (rows - self.reference_rows) // len(design.biases)]
        evolved = propagation.evolve(start, propagation.nested(maps.mT), depths)
        states = np.moveaxis(evolved[:, :, 0], -2, 0)
        sites = (
            self._averaged(values, states, depths) if self.is_gaussian else states[..., :: size + 1]
        )
        jet = np.zeros((len(maps), rows, size + 1))
        jet[:, self.reference_rows :, 1:] = sites.swapaxes(1, 2).reshape(len(maps), -1, size)
        jet[0, : self.reference_rows] = np.eye(size + 1)[: self.reference_rows]
        jet[..., 0] = -jet[..., 1:].sum(axis=-1)
        jet[0, :, 0] += 1
        return jet

    def _averaged(self, values: np.ndarray, states: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Returns the populations' jet from the states', each as (jet, biases, depths, ...)."""
        center = values[: self.dynamics]

        def populations(rows: np.ndarray) -> np.ndarray:
            shifts = (rows - center)[:, : len(states) - 1]
            moved = states[0] + np.tensordot(shifts, states[1:], 1)
            rates = rows[:, self.decay] + 2 * (1 - 1 / self.size) * rows[:, self.dephasing]
            return detuning_average.averaged_populations(
                self._layers(rows),
                self._density(moved),
                rows[:, None, self.variances],
                rates.mean(axis=1, keepdims=True),
                depths,
                self.design.source,
            )

        return propagation.jet(populations, center, derivatives=len(states) > 1)

    def _density(self, states: np.ndarray) -> np.ndarray:
        """Returns density matrices from their flat real form."""
        real = states.reshape(*states.shape[:-1], self.size, self.size)
        return (real * (1 + 1j) + real.mT * (1 - 1j)) / 2

    def _layers(self, values: np.ndarray) -> np.ndarray:
        """Returns the even and the odd layer, with shape (2, rows of values, biases, N, N)."""
        potentials = self.all_potentials(values)[:, None] + self.design.biases
        layers = cycle.hopping_layers(cycle.gate_block(values[:, None, self.theta]), potentials)
        return np.array([layer.matrix() for layer in layers])

    def _cycle_maps(self, values: np.ndarray) -> np.ndarray:
        """Returns the matrix of a noisy cycle, with shape (rows, biases, N^2, N^2)."""
        rates = (values[:, None, None, kind] for kind in (self.decay, self.dephasing))
        step = open_system.noisy_cycle(self._layers(values)[..., None, :, :], *rates)
        images = step(self._density(np.eye(self.size**2)))
        return (images.real + images.imag).reshape(*images.shape[:3], -1).mT

    def _readout(self, values: np.ndarray) -> np.ndarray:
        """Returns the distribution of outcomes for the vacuum and each excited site, as rows."""
        size = self.size
        correct = np.eye(size + 1, size + 2, dtype=bool)
        if self.design.has_references:
            odds = np.ones((len(values), size + 1, size + 2))
            odds[:, ~correct] = values
            return odds / odds.sum(axis=-1, keepdims=True)
        excited = correct[:, 1:-1]
        reads_one = np.where(excited, 1 - values[:, None, size:], values[:, None, :size])
        lone = np.where(excited, reads_one[:, :, None], 1 - reads_one[:, :, None]).prod(axis=-1)
        return np.concatenate([lone, 1 - lone.sum(axis=-1, keepdims=True)], axis=-1)
