"""The noise that pair fits found, in times rather than per gate."""

from collections.abc import Sequence

import attrs
import cirq
import numpy as np

from cirq_floquet_ring.estimation.pair.fit import PairFit
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.gates import matching, moments
from cirq_floquet_ring.gates.asked import Asked
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.transformers.known_gates import KnownGate

WANDER_NANOS = 32.0


def _gate_nanos(gate: Asked, durations: moments.GateDurations | None) -> float:
    return float((durations or moments.PUBLISHED_DURATIONS).of_gate(gate).total_nanos())


def pulse_error(fit: PairFit, gate: Asked) -> float:
    """The pair's average infidelity from T1 and T_phi in one layer of microwave pulses."""
    rates = p.vector(fit.parameters)[p.DECAY + p.DEPHASING].sum() / _gate_nanos(gate, None)
    return float(2 / 5 * rates * moments.PUBLISHED_DURATIONS.microwave.total_nanos())


def slow_noise(
    fit: PairFit, entry: KnownGate, durations: moments.GateDurations | None
) -> dict[str, np.ndarray]:
    """Columns over the sorted pair. A detuning of sigma a gate has T2* = sqrt(2) t_gate / sigma."""
    nanos = _gate_nanos(entry.asked, durations)
    known = np.full((2, 2, 2), np.nan) if fit.slow_noise is None else fit.slow_noise
    (variance, variance_stderr), wander = known
    with np.errstate(divide="ignore", invalid="ignore"):
        micros = 2**0.5 * nanos / 1000 / np.array(fit.detuning) + 0 * variance
        spread = np.where(np.isinf(micros), np.inf, micros * variance_stderr / (2 * variance))
    names = "t2_star_micros", "t2_star_micros_stderr", "wander", "wander_stderr"
    return dict(zip(names, (micros, spread, *wander * WANDER_NANOS / nanos)))


def noise_model(
    results: Sequence[tuple[KnownGate, PairFit]],
    durations: moments.GateDurations | None,
    with_slow_noise: bool,
) -> ProcessorNoiseModel:
    """See `FloquetCalibrationResult.to_noise_model`."""
    if not results or any(
        not matching.best_match([results[0][0].asked], e.asked) for e, _ in results
    ):
        raise ValueError("A noise model holds one kind of gate; choose a layer with only one.")
    asked, nanos = results[0][0].asked, _gate_nanos(results[0][0].asked, durations)
    samples: dict[cirq.Qid, list[np.ndarray]] = {}
    for entry, fit in results:
        fitted = p.vector(fit.parameters)[[p.DECAY, p.DEPHASING, p.FALSE_ONE, p.FALSE_ZERO],]
        for qubit, own in zip(entry.pair, np.vstack([fitted, fit.detuning, fit.wander]).T):
            samples.setdefault(qubit, []).append(own)
    means = {qubit: np.mean(rows, axis=0).tolist() for qubit, rows in samples.items()}

    def times(kind: int, factor: float = 1) -> dict[cirq.Qid, cirq.Duration]:
        rates = {qubit: mean[kind] for qubit, mean in means.items() if mean[kind] > 1e-12}
        return {qubit: cirq.Duration(nanos=factor * nanos / rate) for qubit, rate in rates.items()}

    model = ProcessorNoiseModel(
        gates={entry.pair: entry.actual for entry, _ in results},
        native_gate=asked,
        t1=times(0),
        t_phi=times(1),
        readout_errors={qubit: (mean[2], mean[3]) for qubit, mean in means.items()},
        durations=durations or moments.PUBLISHED_DURATIONS,
    )
    if not with_slow_noise:
        return model
    wander = {qubit: mean[5] * WANDER_NANOS / nanos for qubit, mean in means.items()}
    return attrs.evolve(model, t2_star=times(4, 2**0.5), wander=wander)
