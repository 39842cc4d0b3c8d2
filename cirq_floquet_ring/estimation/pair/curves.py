"""A pair's data beside its fit, for drawing."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.pair.circuits import PairData, PairRun
from cirq_floquet_ring.estimation.pair.design import PairDesign
from cirq_floquet_ring.estimation.pair.fit import PairFit
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import model_of

_DENSE_DEPTHS = 40


class Curve(NamedTuple):
    """The chance that the first qubit reads 1, for one cycle and one setting."""

    label: str
    depths: np.ndarray
    measured: np.ndarray
    stderr: np.ndarray
    model_depths: np.ndarray
    model: np.ndarray


def panels(
    design: PairDesign, depths: Sequence[int], data: PairData, fit: PairFit
) -> dict[str, list[Curve]]:
    """Returns the curves of each setting by title. Their errors hold shot noise and wander."""
    run, values = data.run, p.vector(fit.parameters)
    model = model_of(run)
    jet = model.predict(values, len(run.circuits), True)
    moved = np.square(fit.wander) @ model.detuning_jacobian(values, jet)[..., 2:].sum(axis=-1) ** 2
    counts = run.pooled(data.counts.sum(axis=1))
    measured = counts[:, 2:].sum(axis=1) / counts.sum(axis=1)
    stderr = np.sqrt(measured * (1 - measured) / counts.sum(axis=1) + moved / np.bincount(run.rows))
    found: dict[str, list[Curve]] = {}
    for index, sweep in enumerate(design.sweeps):
        own = sorted({visit.depth for visit in design.visits(depths) if visit.sweep == index})
        dense = sweep.whole_cycles([*range(min(own[-1], _DENSE_DEPTHS)), *own])
        drawn = PairRun.of(run.ideal, [sweep.circuit(*at, d) for at in sweep.points for d in dense])
        chances = model_of(drawn).jet(values, len(drawn.circuits), [])[0, drawn.rows]
        lines = chances[:, 2:].sum(axis=1).reshape(-1, len(dense))
        for (cycle, (state, bases)), line in zip(sweep.points, lines):
            rows = [run.circuits.index(sweep.circuit(cycle, (state, bases), d)) for d in own]
            title = f"prepare |{state}>, read {bases}" + ", with echo" * sweep.is_echoed
            points = np.array(own), measured[rows], stderr[rows]
            found.setdefault(title + ", no gates" * (not sweep.has_gates), []).append(
                Curve(sweep.label(cycle), *points, np.array(dense), line)
            )
    return found
