"""The sampler."""

import contextlib
import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, cast

import cirq
import numpy as np

from cirq_floquet_ring import _checks
from cirq_floquet_ring._warning import warn
from cirq_floquet_ring.gates import blocks
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.simulation import sampling
from cirq_floquet_ring.simulation.clusters import Evolver, FinalState
from cirq_floquet_ring.simulation.compiler import Compiler
from cirq_floquet_ring.simulation.slow_noise.wander import WanderProcess
from cirq_floquet_ring.simulation.steps import RepeatedPeriod

_MAX_SAMPLED_BITS = 4_000_000_000
_MAX_SWEEP_POINTS = 1_000_000
_MAX_PROBABILITY_QUBITS = 22
# Averages over slow noise aim for this share of the shot noise, and warn above the second.
_AIMED_ERROR, _WORST_ERROR = 1 / 6, 1.0
# Many small runs add up, so the average is never coarser than for the first number of shots.
_FEWEST_SHOTS, _SHOTS_OF_EXACT_VALUES = 10_000, 100_000
_METHODS = ("auto", "dense", "subspace")


class SubspaceSimulator(cirq.Sampler):
    """A noisy simulator for circuits of small clusters, or of a single excitation.

    Qubits that no gate connects are simulated apart. A cluster of up to 10 qubits may undergo
    any gates and channels. A larger one, on any graph, must hold at most one excitation;
    after its last multi-qubit gate, each of its qubits may again undergo anything (under slow
    noise, one pulse). Measurements must be final. Anything else raises a `ValueError` that names
    the operation.

    It is exact, but for the average over a `ProcessorNoiseModel`'s `t2_star`. That is right to
    1e-5 on one or two qubits, and is refined to a sixth of the shot noise on more, with a
    warning if it stays above the shot noise. Each sweep point moves the `wander` on by a circuit.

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
        _checks.one_of(method, "method", _METHODS)
        self._noise = cirq.NoiseModel.from_noise_model_like(noise)
        if isinstance(seed, np.random.RandomState):
            seed = int(seed.randint(2**63, dtype=np.int64))
        # Sampling reads raw 64-bit words, which not every bit generator has.
        self._rng = np.random.default_rng(_checks.generator(seed).integers(2**63, size=2))
        self._method = method
        self._wander: WanderProcess | None = None
        if isinstance(self._noise, ProcessorNoiseModel) and self._noise.has_slow_noise:
            # A stream of its own keeps the wander the same whatever the numbers of shots.
            self._wander = WanderProcess(self._noise, self._rng.spawn(1)[0])

    def __getstate__(self) -> dict[str, object]:
        # The caches hold closures, which cannot cross into another process.
        return {name: getattr(self, name) for name in ("_noise", "_rng", "_method", "_wander")}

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
        resolvers = _resolvers(params)
        results = []
        for resolver, runs in zip(resolvers, self._compile(program, resolvers)):
            measuring = (step for period, count in runs for step in period if step.measurements)
            if not (width := sum(len(op.qubits) for s in measuring for op in s.measurements)):
                raise ValueError("Circuit has no measurements to sample.")
            bits = len(resolvers) * shots * width
            if bits > _MAX_SAMPLED_BITS:
                raise ValueError(
                    f"This call would return {bits:,} bits, over the limit of "
                    f"{_MAX_SAMPLED_BITS:,}. Split it; an experiment's run() does."
                )
            clusters, measurements, _ = self._evolve(runs, shots)
            records = sampling.records(clusters, measurements, shots, self._rng)
            results.append(cirq.ResultDict(params=resolver, records=records))
        return results

    def probabilities(
        self, program: cirq.AbstractCircuit, param_resolver: cirq.ParamResolverOrSimilarType = None
    ) -> np.ndarray:
        """Returns the distribution that `run` samples from, readout error included.

        Slow noise is averaged as for 100,000 shots, and so is the wander, which does not move on.

        Returns:
            One probability for each bitstring of the measured qubits, big-endian in the order
            of the measurements. A circuit without any gives that of its sorted qubits.

        Raises:
            ValueError: More than 22 qubits are measured.
        """
        [runs] = self._compile(program, [cirq.ParamResolver(param_resolver)])
        clusters, measurements, _ = self._evolve(runs)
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
            table = _confused(table, cast(cirq.MeasurementGate, op.gate), order.index(op.qubits[0]))
        return np.maximum(table.ravel(), 0)

    def expectation_values(
        self,
        program: cirq.AbstractCircuit,
        observables: cirq.PauliSumLike | Sequence[cirq.PauliSumLike],
        param_resolver: cirq.ParamResolverOrSimilarType = None,
    ) -> list[complex]:
        """Returns the expectation value of each observable in the final state.

        A measured qubit is taken just before its measurement, after the noise model's readout
        error. As in Cirq, the values are complex numbers. Slow noise is averaged as in
        `probabilities`.
        """
        [runs] = self._compile(program, [cirq.ParamResolver(param_resolver)])
        clusters = self._evolve(runs, reads_z=False).clusters
        known = {qubit for cluster in clusters for qubit in cluster.space.qubits}

        def expectation(term: cirq.PauliString) -> complex:
            if unknown := set(term) - known:
                raise ValueError(f"The observable acts on {min(unknown)}, which the circuit lacks.")
            paulis = {qubit: cirq.unitary(pauli)[None] for qubit, pauli in term.items()}
            factors = [cluster.expectations(paulis)[0] for cluster in clusters]
            return complex(term.coefficient * np.prod(factors))

        given = observables if isinstance(observables, list | tuple) else [observables]
        listed = cast(Sequence[cirq.PauliSumLike], given)
        return [sum(map(expectation, _pauli_sum(item)), 0j) for item in listed]

    def mean_gate(self, a: cirq.Qid, b: cirq.Qid) -> PhasedSqrtISwap:
        """Returns the true gate on (a, b), with the mean of the wander that it has met.

        A calibration's error bars refer to this gate. The mean is over the shots of all circuits
        with a gate on the pair, since the simulator was made or `reset_mean_gates` was called.

        Raises:
            ValueError: The noise is no `ProcessorNoiseModel`, or it wanders and the pair is unused.
        """
        if not isinstance(self._noise, ProcessorNoiseModel):
            raise ValueError("Only a ProcessorNoiseModel knows the true gates.")
        return self._wander.mean_gate(a, b) if self._wander else self._noise.gate(a, b)

    def reset_mean_gates(self) -> None:
        """Starts the means of `mean_gate` afresh, as for a new run. The wander itself goes on."""
        if self._wander:
            self._wander.reset_means()

    def _compile(
        self, program: cirq.AbstractCircuit, resolvers: Sequence[cirq.ParamResolver]
    ) -> Iterator[list[RepeatedPeriod]]:
        return self._compiler.compile(blocks.checked_circuit(program), resolvers)

    def _evolve(
        self, runs: list[RepeatedPeriod], shots: int | None = None, reads_z: bool = True
    ) -> FinalState:
        """Returns the final state. Without `shots`, the circuit does not count as a run."""
        if self._wander is None:
            return self._evolver.final_states(runs, None, reads_z)
        if shots is None:
            shots, detunings = _SHOTS_OF_EXACT_VALUES, self._wander.at_any_time
        else:
            steps = {step for period, _ in runs for step in period}
            qubits = frozenset().union(*(step.qubits for step in steps))
            self._wander.advance(qubits, frozenset().union(*(s.links for s in steps)), shots)
            detunings = self._wander.now
        tolerance = _AIMED_ERROR * _shot_noise(max(shots, _FEWEST_SHOTS))
        outcome = self._evolver.final_states(runs, lambda q: detunings(q, tolerance), reads_z)
        if outcome.error > _WORST_ERROR * _shot_noise(shots):
            bound = 2.0 ** math.ceil(math.log2(outcome.error))
            warn(
                f"The average over t2_star is uncertain by up to {bound:.1g} in a probability, "
                f"which is more than the noise of {shots:,} shots. Use shallower circuits, fewer "
                "coupled qubits, or fewer shots."
            )
        return outcome

    def __repr__(self) -> str:
        return f"<SubspaceSimulator with {type(self._noise).__name__}>"


def _shot_noise(shots: int) -> float:
    return 0.5 / math.sqrt(max(shots, 1))


def _resolvers(params: cirq.Sweepable) -> list[cirq.ParamResolver]:
    """Returns the points of a sweep, counted before any is built."""
    resolvers: list[cirq.ParamResolver] = []
    for sweep in _sweeps(params):
        try:
            is_too_long = len(resolvers) + len(sweep) > _MAX_SWEEP_POINTS
        except OverflowError:
            is_too_long = True
        if is_too_long:
            raise ValueError(f"The sweep has more than the limit of {_MAX_SWEEP_POINTS:,} points.")
        resolvers += sweep
    return resolvers


def _sweeps(params: cirq.Sweepable) -> Iterator[cirq.Sweep]:
    if isinstance(params, dict):
        # Cirq expands a dict of lists into its product at once.
        sizes = (len(value) for value in params.values() if isinstance(value, Sequence))
        if math.prod(sizes) > _MAX_SWEEP_POINTS:
            yield cirq.dict_to_product_sweep(params)
    elif isinstance(params, Iterable) and not isinstance(
        params, cirq.Sweep | cirq.ParamResolver | str
    ):
        for item in params:
            yield from _sweeps(cast(cirq.Sweepable, item))
        return
    yield from cirq.to_sweeps(params)


def _confused(table: np.ndarray, gate: cirq.MeasurementGate, first_axis: int) -> np.ndarray:
    for indices, matrix in gate.confusion_map.items():
        axes, ends = [first_axis + index for index in indices], range(-len(indices), 0)
        moved = np.moveaxis(table, axes, ends)
        table = np.moveaxis(
            (moved.reshape(-1, len(matrix)) @ matrix).reshape(moved.shape), ends, axes
        )
    return np.flip(table, tuple(first_axis + np.flatnonzero(gate.full_invert_mask())))


def _pauli_sum(observable: cirq.PauliSumLike) -> cirq.PauliSum:
    # Cirq wraps by adding, which an array answers with an array of sums.
    with contextlib.suppress(TypeError):
        if isinstance(terms := cirq.PauliSum.wrap(observable), cirq.PauliSum):
            return terms
    raise TypeError(f"observables must be Pauli strings or sums, got {_checks.shown(observable)}.")
