"""The sampler."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import cirq
import numpy as np

from cirq_floquet_ring import _checks
from cirq_floquet_ring.simulation import sampling
from cirq_floquet_ring.simulation.clusters import Cluster, Evolver
from cirq_floquet_ring.simulation.steps import Compiler

_MAX_SAMPLED_BITS = 4_000_000_000
_MAX_PROBABILITY_QUBITS = 22
_METHODS = ("auto", "dense", "subspace")


class SubspaceSimulator(cirq.Sampler):
    """An exact noisy simulator for circuits of small clusters, or of a single excitation.

    Qubits that no gate connects are simulated apart. A cluster of up to 10 qubits may undergo
    any gates and channels. A larger one, on any graph, must hold at most one excitation;
    after its last multi-qubit gate, each of its qubits may again undergo anything.
    Measurements must be final. Anything else raises a `ValueError` that names the operation.

    Work is shared between calls, so one instance is not for several threads at once.

    Args:
        noise: Any `cirq.NOISE_MODEL_LIKE`. Noise after a qubit's measurement has no effect.
        seed: An integer or a NumPy generator, for repeatable samples.
        method: "auto" picks a representation for each cluster. "dense" and "subspace" force one.
    """

    def __init__(
        self,
        *,
        noise: cirq.NOISE_MODEL_LIKE = None,
        seed: int | np.random.Generator | np.random.RandomState | None = None,
        method: Literal["auto", "dense", "subspace"] = "auto",
    ) -> None:
        if method not in _METHODS:
            raise ValueError(f"method must be one of {_METHODS}, got {method!r}.")
        self._noise = cirq.NoiseModel.from_noise_model_like(noise)
        if isinstance(seed, np.random.RandomState):
            seed = int(seed.randint(2**63, dtype=np.int64))
        # Sampling reads raw 64-bit words, which not every bit generator has.
        self._rng = np.random.default_rng(np.random.default_rng(seed).integers(2**63, size=2))
        self._method = method

    def __getstate__(self) -> dict[str, Any]:
        # The caches hold closures, which cannot cross into another process.
        return {"_noise": self._noise, "_rng": self._rng, "_method": self._method}

    @functools.cached_property
    def _compiler(self) -> Compiler:
        return Compiler(self._noise)

    @functools.cached_property
    def _evolver(self) -> Evolver:
        return Evolver(self._method)

    @property
    def noise(self) -> cirq.NoiseModel:
        """The noise model."""
        return self._noise

    def run_sweep(
        self, program: cirq.AbstractCircuit, params: cirq.Sweepable, repetitions: int = 1
    ) -> Sequence[cirq.Result]:
        """Samples the circuit at each point of the sweep. See `cirq.Sampler.run_sweep`."""
        shots = _checks.whole_number(repetitions, "repetitions", 0, _checks.MAX_REPETITIONS)
        resolvers = list(cirq.to_resolvers(params))
        results = []
        for resolver, (clusters, measurements) in zip(resolvers, self._states(program, resolvers)):
            if not measurements:
                raise ValueError("Circuit has no measurements to sample.")
            bits = len(resolvers) * shots * sum(len(op.qubits) for op in measurements)
            if bits > _MAX_SAMPLED_BITS:
                raise ValueError(
                    f"This call would return {bits:,} bits, over the limit of "
                    f"{_MAX_SAMPLED_BITS:,}. Split it; an experiment's run() does."
                )
            records = self._sample(clusters, measurements, shots)
            results.append(cirq.ResultDict(params=resolver, records=records))
        return results

    def probabilities(
        self, program: cirq.AbstractCircuit, param_resolver: cirq.ParamResolverOrSimilarType = None
    ) -> np.ndarray:
        """The exact distribution that `run` samples from, readout error included.

        Returns:
            One probability for each bitstring of the measured qubits, big-endian in the order
            of the measurements. A circuit without any gives that of its sorted qubits.

        Raises:
            ValueError: More than 22 qubits are measured.
        """
        clusters, measurements = next(self._states(program, [cirq.ParamResolver(param_resolver)]))
        order = [q for op in measurements for q in op.qubits] or sorted(program.all_qubits())
        if len(order) > _MAX_PROBABILITY_QUBITS:
            raise ValueError(
                f"{len(order)} qubits have too many bitstrings to list; the limit is "
                f"{_MAX_PROBABILITY_QUBITS}. Measure fewer, or use expectation_values."
            )
        projectors = dict.fromkeys(order, sampling.PROJECTORS)
        parts = [cluster.expectations(projectors) for cluster in clusters]
        axes = [q for cluster in clusters for q in cluster.space.qubits if q in projectors]
        idle = [qubit for qubit in order if qubit not in axes]  # As in a block repeated 0 times.
        table: np.ndarray = np.eye(1, 2 ** len(idle))[0]
        for part in parts:
            table = np.kron(table, part)
        table = table.reshape((2,) * len(order))
        table = table.transpose([(idle + axes).index(qubit) for qubit in order])
        for op in measurements:
            table = _confused(table, op.gate, order.index(op.qubits[0]))
        return np.maximum(table.ravel(), 0)

    def expectation_values(
        self,
        program: cirq.AbstractCircuit,
        observables: cirq.PauliSumLike | Sequence[cirq.PauliSumLike],
        param_resolver: cirq.ParamResolverOrSimilarType = None,
    ) -> list[complex]:
        """Exact expectation values in the final state, one for each observable.

        A measured qubit is taken just before its measurement, after the noise model's readout
        error. As in Cirq, the values are complex numbers.
        """
        clusters, _ = next(self._states(program, [cirq.ParamResolver(param_resolver)]))
        known = {qubit for cluster in clusters for qubit in cluster.space.qubits}

        def expectation(term: cirq.PauliString) -> complex:
            if unknown := set(term) - known:
                raise ValueError(f"The observable acts on {min(unknown)}, which the circuit lacks.")
            paulis = {qubit: cirq.unitary(pauli)[None] for qubit, pauli in term.items()}
            factors = [cluster.expectations(paulis)[0] for cluster in clusters]
            return complex(term.coefficient * np.prod(factors))

        listed: Any = observables if isinstance(observables, list | tuple) else [observables]
        return [sum(map(expectation, cirq.PauliSum.wrap(item)), 0j) for item in listed]

    def _states(
        self, program: cirq.AbstractCircuit, resolvers: Sequence[cirq.ParamResolver]
    ) -> Iterator[tuple[list[Cluster], tuple[cirq.Operation, ...]]]:
        if not isinstance(program, cirq.AbstractCircuit):
            raise TypeError(f"Expected a circuit, got {type(program).__name__}.")
        return map(self._evolver.final_states, self._compiler.compile(program, resolvers))

    def _sample(
        self, clusters: list[Cluster], measurements: Sequence[Any], shots: int
    ) -> dict[str, np.ndarray]:
        measured = {qubit for op in measurements for qubit in op.qubits}
        rows: dict[cirq.Qid, np.ndarray] = {}
        for cluster in clusters:
            if qubits := [qubit for qubit in cluster.space.qubits if qubit in measured]:
                rows.update(zip(qubits, sampling.sample_cluster(cluster, qubits, shots, self._rng)))
        instances: dict[str, list[np.ndarray]] = {}
        for op in measurements:
            bits = np.array([rows[qubit] for qubit in op.qubits])
            instances.setdefault(op.gate.key, []).append(
                sampling.apply_confusion(bits, op.gate, self._rng)
            )
        return {key: _record(key, parts) for key, parts in instances.items()}

    def __repr__(self) -> str:
        return f"<SubspaceSimulator with {type(self._noise).__name__}>"


def _record(key: str, instances: list[np.ndarray]) -> np.ndarray:
    if len({len(bits) for bits in instances}) > 1:
        raise ValueError(f"The measurements with key {key!r} differ in their number of qubits.")
    stacked = instances[0][None] if len(instances) == 1 else np.array(instances)
    return stacked.view(np.int8).transpose(2, 0, 1)


def _confused(table: np.ndarray, gate: Any, first_axis: int) -> np.ndarray:
    for indices, matrix in gate.confusion_map.items():
        axes, ends = [first_axis + index for index in indices], range(-len(indices), 0)
        moved = np.moveaxis(table, axes, ends)
        table = np.moveaxis(
            (moved.reshape(-1, len(matrix)) @ matrix).reshape(moved.shape), ends, axes
        )
    return np.flip(table, tuple(first_axis + np.flatnonzero(gate.full_invert_mask())))
