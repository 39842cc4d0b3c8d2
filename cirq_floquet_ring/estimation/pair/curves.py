"""A pair's data beside its fit, for drawing."""

from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair.fit import PairData, PairFit
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel

_DENSE_DEPTHS = 40


class Curve(NamedTuple):
    """The chance that the first qubit reads 1, for one cycle and one setting."""

    label: str
    depths: np.ndarray
    measured: np.ndarray
    stderr: np.ndarray
    model_depths: np.ndarray
    model: np.ndarray


def panels(data: PairData, fit: PairFit) -> dict[str, list[Curve]]:
    """The curves of each setting, under its title. The errors hold shot noise and wander."""
    run, values = data.run, p.vector(fit.parameters)
    fitted = PairModel(run.design, run.depths)
    dense = PairModel(run.design, sorted({*range(min(run.depths[-1], _DENSE_DEPTHS)), *run.depths}))
    line = dense.predict(values, len(dense.row_depths), False)[0, :, 2:].sum(axis=1)
    jet = fitted.predict(values, len(fitted.row_depths), True)
    moved = np.square(fit.wander) @ fitted.detuning_slopes(values, jet)[..., 2:].sum(axis=-1) ** 2
    counts = run.pooled(data.counts.sum(axis=1))
    measured = counts[:, 2:].sum(axis=1) / counts.sum(axis=1)
    stderr = np.sqrt(
        measured * (1 - measured) / counts.sum(axis=1) + moved / np.bincount(run.circuits)
    )
    found: dict[str, list[Curve]] = {}
    for index, sweep in enumerate(run.design.sweeps):
        for point, (cycle, (state, bases)) in enumerate(sweep.points):
            own, drawn = (
                np.flatnonzero(model.circuits.sweeps == index)[point :: len(sweep.points)]
                for model in (fitted, dense)
            )
            label = sweep.label(sweep.cycles.index(cycle))
            title = f"prepare |{state}>, read {bases}" + ", with echo" * sweep.is_echoed
            points = fitted.row_depths[own], measured[own], stderr[own]
            found.setdefault(title, []).append(
                Curve(label, *points, dense.row_depths[drawn], line[drawn])
            )
    return found
