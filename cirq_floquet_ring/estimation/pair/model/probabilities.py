"""The outcome probabilities of two qubits under a repeated gate, with noise and readout error."""

import copy
from collections.abc import Sequence

import numpy as np

from cirq_floquet_ring.estimation.pair.design import Circuits, PairDesign
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.evolution import SweepModel
from cirq_floquet_ring.estimation.statistics.likelihood import Parameters


class PairModel:
    """A `CountModel` with one row for each of `circuits`, and the outcomes 00, 01, 10 and 11."""

    lag = 0

    def __init__(self, design: PairDesign, depths: Sequence[int]) -> None:
        self.design, self.chart = design, p.Chart(design.ideal)
        self.circuits = Circuits.of(design, depths)
        self.row_depths = self.circuits.depths
        self.parameters = p.priors(design)
        self.sweeps = [SweepModel(sweep, design) for sweep in design.sweeps]
        # Without an echo, no frequency holds chi, and a small swap shows only near resonance.
        faint = (
            (p.THETA, p.CHI) if self.chart.polar == p.CHI else () if design.is_echoed else (p.CHI,)
        )
        self.amplified = [angle for angle in range(5) if angle not in faint]

    def with_parameters(self, parameters: Parameters) -> "PairModel":
        """The same model with other priors, or other parameters fixed."""
        changed = copy.copy(self)
        changed.parameters = parameters
        return changed

    def predict(self, values: np.ndarray, rows: int, derivatives: bool) -> np.ndarray:
        """The jet of the first rows' probabilities: shape (1 + parameters, rows, 4)."""
        jet = np.zeros((1 + derivatives * len(values), rows, 4))
        rare = [i for i in (*p.TILT, p.SLIP) if values[i] or self.parameters.width[i]]
        for sweep, own, depths in self.shares(rows):
            jet[:, own] = sweep.predict(values, depths, derivatives, rare)
        return jet

    def shares(self, rows: int) -> list[tuple[SweepModel, np.ndarray, np.ndarray]]:
        """Each sweep that has any of the first rows, with those rows and its depths among them."""
        owned = (np.flatnonzero(self.circuits.sweeps[:rows] == i) for i in range(len(self.sweeps)))
        return [
            (sweep, own, np.unique(self.row_depths[own]))
            for sweep, own in zip(self.sweeps, owned)
            if len(own)
        ]

    def angle_slopes(self, values: np.ndarray, jet: np.ndarray) -> np.ndarray:
        """The derivatives by the five angles themselves: shape (5, rows, 4)."""
        return np.tensordot(self.chart.tangents(values), jet[1:][p.GATE], 1)

    def detuning_slopes(self, values: np.ndarray, jet: np.ndarray) -> np.ndarray:
        """The derivatives by each qubit's phase per gate: shape (2, rows, 4).

        Those phases x_a and x_b add (x_a - x_b) / 2 to zeta, and take (x_a + x_b) / 2 from gamma.
        """
        slopes = self.angle_slopes(values, jet)
        return np.array([slopes[p.ZETA] - slopes[p.GAMMA], -slopes[p.ZETA] - slopes[p.GAMMA]]) / 2
