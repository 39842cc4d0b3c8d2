"""The Cramer-Rao bound of a run, with wander of a known size."""

import numpy as np

from cirq_floquet_ring.estimation.pair import variation
from cirq_floquet_ring.estimation.pair.circuits import PairRun
from cirq_floquet_ring.estimation.pair.fit import angle_covariance
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.solution import first_model
from cirq_floquet_ring.estimation.statistics import likelihood


class Bound:
    """The bound for one gate, and the noise that `values` holds. `wander` is in rad per gate."""

    def __init__(self, run: PairRun, angles: np.ndarray, values: np.ndarray, wander: float) -> None:
        self._model = model = first_model(run)
        self._hidden = np.isin(p.ANGLES, run.undetermined)
        self._values = np.append(model.chart.coordinates(angles), values[5:])
        jet = model.predict(self._values, len(model.row_depths), True)
        patterns = variation.Patterns(model, self._values, jet, run)
        # Each mode of the wander is one more parameter, whose prior is its size.
        modes = patterns.wander(variation.WANDERS[0])[: None if wander else 0]
        self._jet = np.vstack([patterns.jet, modes])
        self._width = np.append(model.parameters.width, np.full(len(modes), wander))

    def stderr(self, repetitions: float) -> np.ndarray:
        """Returns the bound on each of the five angles. It is infinite for an undetermined one."""
        table = self._model.parameters._replace(width=self._width)
        covariance = likelihood.covariance(table, self._jet, np.array(repetitions))
        spread = angle_covariance(self._model.chart, self._values, covariance, self._hidden)
        return np.where(self._hidden, np.inf, np.sqrt(spread.diagonal()))
