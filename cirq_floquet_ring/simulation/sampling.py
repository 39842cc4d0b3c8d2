"""Drawing shots from the joint distribution of a cluster."""

from collections.abc import Sequence

import cirq
import numpy as np

from cirq_floquet_ring.simulation import subspace
from cirq_floquet_ring.simulation.clusters import Cluster
from cirq_floquet_ring.simulation.dense import DenseSpace
from cirq_floquet_ring.simulation.steps import ROUNDING

PROJECTORS = np.array([[[1, 0], [0, 0]], [[0, 0], [0, 1]]], dtype=complex)

_MOST_TABULATED_QUBITS = 8
# Short enough for the arrays of one pass to stay in the processor's cache.
_SHOTS_PER_PASS = 16_384
# Sampling needs several bytes for each bit, so larger requests are drawn in parts.
_BITS_PER_PART = 2**26


def records(
    clusters: Sequence[Cluster],
    measurements: Sequence[cirq.Operation],
    shots: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Returns the records of a `cirq.Result`: for each key, an array (shots, instances, qubits)."""
    width = sum(len(op.qubits) for op in measurements)
    most = max(_BITS_PER_PART // width, 1)
    if shots <= most:
        return _records(clusters, measurements, shots, rng)
    shapes = _records(clusters, measurements, 0, rng)
    try:
        whole = {k: np.empty((*v.shape[1:], shots), np.int8) for k, v in shapes.items()}
        for start in range(0, shots, most):
            part = _records(clusters, measurements, min(most, shots - start), rng)
            for key, bits in part.items():
                whole[key][..., start : start + most] = bits.transpose(1, 2, 0)
    except MemoryError:
        raise ValueError(
            f"{shots:,} shots of {width} qubits need {shots * width / 1e9:.1f} GB, which is over "
            "the limit of this machine's memory. Split the call; an experiment's run() does."
        ) from None
    return {key: bits.transpose(2, 0, 1) for key, bits in whole.items()}


def _records(
    clusters: Sequence[Cluster],
    measurements: Sequence[cirq.Operation],
    shots: int,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    measured = {qubit for op in measurements for qubit in op.qubits}
    rows: dict[cirq.Qid, np.ndarray] = {}
    for cluster in clusters:
        if qubits := [qubit for qubit in cluster.space.qubits if qubit in measured]:
            rows.update(zip(qubits, _sample_cluster(cluster, qubits, shots, rng)))
    instances: dict[str, list[np.ndarray]] = {}
    for op in measurements:
        assert isinstance(op.gate, cirq.MeasurementGate)
        bits = np.array([rows[qubit] for qubit in op.qubits])
        instances.setdefault(op.gate.key, []).append(_apply_confusion(bits, op.gate, rng))
    return {key: _record(key, parts) for key, parts in instances.items()}


def _record(key: str, instances: list[np.ndarray]) -> np.ndarray:
    if len({len(bits) for bits in instances}) > 1:
        raise ValueError(f"The measurements with key {key!r} differ in their number of qubits.")
    stacked = instances[0][None] if len(instances) == 1 else np.array(instances)
    return stacked.view(np.int8).transpose(2, 0, 1)


def _sample_cluster(
    cluster: Cluster, qubits: Sequence[cirq.Qid], shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Bools with shape (qubits, shots), for some of the cluster's qubits in its own order."""
    if isinstance(cluster.space, DenseSpace) or len(qubits) <= _MOST_TABULATED_QUBITS:
        return _from_table(cluster.expectations(dict.fromkeys(qubits, PROJECTORS)), shots, rng)
    wanted = set(qubits)
    traced = np.array([qubit not in wanted for qubit in cluster.space.qubits])
    effects = np.array([cluster.pulled_back(qubit, PROJECTORS)[1] for qubit in qubits])
    return _qubit_by_qubit(subspace.trace_out(cluster.state, traced), effects, shots, rng)


def _uniform_words(shots: int, rng: np.random.Generator) -> np.ndarray:
    """Returns uniform 32-bit integers, the cheapest randomness that NumPy has."""
    return rng.bit_generator.random_raw((shots + 1) // 2).view(np.uint32)[:shots]


def _below(words: np.ndarray, probability: float) -> np.ndarray:
    threshold = round(probability * 2**32)
    return np.ones(len(words), dtype=bool) if threshold >= 2**32 else words < max(threshold, 0)


def _from_table(probabilities: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
    count = len(probabilities).bit_length() - 1
    if count == 1:
        return _below(_uniform_words(shots, rng), probabilities[1])[None]
    if count == 2:
        words = _uniform_words(shots, rng)
        first, second, third = (_below(words, edge) for edge in probabilities.cumsum()[:3])
        return ~np.array([second, first ^ second ^ third])
    outcomes = _draw(probabilities, shots, rng)
    return (outcomes >> np.arange(count)[::-1, None] & 1).astype(bool)


def _draw(weights: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
    weights = np.maximum(weights, 0)
    outcomes = np.repeat(np.arange(len(weights)), rng.multinomial(shots, weights / weights.sum()))
    rng.shuffle(outcomes)
    return outcomes


def _qubit_by_qubit(
    state: np.ndarray, effects: np.ndarray, shots: int, rng: np.random.Generator
) -> np.ndarray:
    """Samples any number of qubits in O(1) per bit. `effects` are their operators for "1".

    Each effect is a sharp measurement in its eigenbasis followed by a classical bit flip. Each
    shot first picks a pure component of the state: the excitation on one of the qubits that
    are read in Z, or else an eigenvector of what remains for the rotated ones.
    """
    is_rotated = np.abs(effects[:, 0, 1]) > ROUNDING
    rotated, upright = np.flatnonzero(is_rotated), np.flatnonzero(~is_rotated)
    chance_of_one = effects.diagonal(axis1=1, axis2=2).real.copy()
    chance_of_one[rotated], bases = np.linalg.eigh(effects[rotated])
    kept = np.append(0, rotated + 1)
    weights, vectors = np.linalg.eigh(state[kept[:, None], kept])
    vacua = np.zeros((len(kept), len(upright)))
    vacua[0] = 1
    weights = np.append(weights, state.diagonal()[upright + 1].real)
    components = _draw(weights, shots, rng)

    bits = np.empty((len(effects), shots), dtype=bool)
    for component, row in enumerate(upright, start=len(kept)):
        bits[row] = components == component
    if len(rotated):
        measure = _SharpMeasurement(np.hstack([vectors, vacua]), bases)
        for start in range(0, shots, _SHOTS_PER_PASS):
            window = slice(start, start + _SHOTS_PER_PASS)
            bits[rotated, window] = measure(components[window], rng)
    for sharp, (if_zero, if_one) in zip(bits, chance_of_one):
        if if_zero > ROUNDING or if_one < 1 - ROUNDING:
            words = _uniform_words(shots, rng)
            sharp[:] = (sharp & _below(words, if_one)) | (~sharp & _below(words, if_zero))
    return bits


class _SharpMeasurement:
    """Measures pure states a |vacuum> + sum_j c_j |j> one qubit after another.

    Finding qubit j in the state (u0, u1) adds c_j conj(u1 / u0) to a, and leaves the other
    amplitudes alone. Its probability is |u0|^2 times the new norm over the old one.
    """

    def __init__(self, states: np.ndarray, bases: np.ndarray) -> None:
        self._vacuum, amplitudes = states[0], states[1:]
        ratios = (bases[:, 1] / bases[:, 0]).conj()
        self._gains = amplitudes[:, :, None] * ratios[:, None, :]
        self._overlaps = np.abs(bases[:, 0, 1]) ** 2
        from_here_on = np.cumsum(np.abs(amplitudes[::-1]) ** 2, axis=0)[::-1]
        self._later = np.vstack([from_here_on[1:], np.zeros(states.shape[1])])

    def __call__(self, components: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        bits = np.empty((len(self._gains), len(components)), dtype=bool)
        vacuum, doubled = self._vacuum.take(components), 2 * components
        if_one = doubled + 1
        norm = np.ones(len(components))
        for bit, gains, overlap, later in zip(bits, self._gains, self._overlaps, self._later):
            rest = later.take(components)
            trial = _square(vacuum + gains.take(if_one))
            trial += rest
            trial *= overlap * 2**32
            norm *= _uniform_words(len(bit), rng)
            np.less(norm, trial, out=bit)
            vacuum += gains.take(doubled + bit)
            norm = _square(vacuum)
            norm += rest
        return bits


def _square(values: np.ndarray) -> np.ndarray:
    parts = np.square(values.view(float))
    return parts[::2] + parts[1::2]


def _apply_confusion(
    bits: np.ndarray, gate: cirq.MeasurementGate, rng: np.random.Generator
) -> np.ndarray:
    """Applies a measurement's confusion map, then its invert mask, to (qubits, shots) bools."""
    for indices, matrix in gate.confusion_map.items():
        places = np.arange(len(indices))[::-1, None]
        thresholds = np.cumsum(matrix, axis=1)[(bits[list(indices)] << places).sum(axis=0), :-1]
        outcomes = (rng.random((bits.shape[1], 1)) >= thresholds).sum(axis=1)
        bits[list(indices)] = outcomes >> places & 1
    for index in np.flatnonzero(gate.full_invert_mask()):
        bits[index] ^= True
    return bits
