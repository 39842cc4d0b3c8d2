"""The detunings that change from one circuit to the next, and their means over a run."""

import math
from collections.abc import Collection, Iterable

import cirq
import numpy as np

from cirq_floquet_ring.gates import pairs
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.noise.slow import Spread
from cirq_floquet_ring.simulation.slow_noise.averaging import Detunings


class WanderProcess:
    """An Ornstein-Uhlenbeck process for each qubit, whose clock counts circuits.

    After n circuits, x -> r x + sqrt(1 - r^2) size g, with r = exp(-n / memory) and g a unit
    Gaussian. A qubit's value is drawn only when a circuit needs it.
    """

    def __init__(self, noise: ProcessorNoiseModel, rng: np.random.Generator) -> None:
        self._noise, self._rng = noise, rng
        self._spreads: dict[cirq.Qid, Spread] = {}
        self._clock = 0
        self._latest: dict[cirq.Qid, tuple[int, float]] = {}
        # For each sorted pair: its shots, and the sums over them of its two detunings.
        self._sums: dict[pairs.Pair, np.ndarray] = {}

    def advance(
        self, qubits: Collection[cirq.Qid], links: Iterable[tuple[cirq.Qid, ...]], shots: int
    ) -> None:
        """Moves on to a circuit on these qubits, whose gates join `links`."""
        if not self._noise.wander:
            return
        self._clock += 1
        memory = self._noise.wander_memory
        for qubit, kick in zip(sorted(qubits), self._rng.normal(size=len(qubits)).tolist()):
            then, value = self._latest.get(qubit, (-math.inf, 0.0))
            kept = math.exp((then - self._clock) / memory) if memory else 0.0
            size = self._spread(qubit).between_circuits
            self._latest[qubit] = self._clock, kept * value + math.sqrt(1 - kept**2) * size * kick
        for a, b in {tuple(sorted(link)) for link in links if len(link) == 2}:
            values = shots * np.array([1.0, self._latest[a][1], self._latest[b][1]])
            self._sums[a, b] = self._sums.get((a, b), 0.0) + values

    def now(self, qubits: tuple[cirq.Qid, ...], tolerance: float) -> Detunings:
        """Returns the detunings in the latest circuit."""
        means = [self._latest.get(qubit, (0, 0.0))[1] for qubit in qubits]
        spreads = [self._spread(qubit).between_shots for qubit in qubits]
        return Detunings(np.array(means), np.array(spreads), tolerance)

    def at_any_time(self, qubits: tuple[cirq.Qid, ...], tolerance: float) -> Detunings:
        """Returns the detunings in a circuit of which it is not known when it runs."""
        spreads = [math.hypot(*self._spread(qubit)) for qubit in qubits]
        return Detunings(np.zeros(len(qubits)), np.array(spreads), tolerance)

    def mean_gate(self, a: cirq.Qid, b: cirq.Qid) -> PhasedSqrtISwap:
        """Returns the gate that `SubspaceSimulator.mean_gate` describes."""
        if not self._noise.wander:
            return self._noise.gate(a, b)
        pair = pairs.sorted_pair((a, b))
        shots, *sums = self._sums.get(pair, np.zeros(3)).tolist()
        if not shots:
            raise ValueError(
                f"No circuit has yet been run with a gate on {pairs.pair_label(pair)}."
            )
        means = dict(zip(pair, sums))
        return self._noise.detuned_gate(a, b, means[a] / shots, means[b] / shots)

    def reset_means(self) -> None:
        self._sums.clear()

    def _spread(self, qubit: cirq.Qid) -> Spread:
        if qubit not in self._spreads:
            self._spreads[qubit] = self._noise.spread(qubit)
        return self._spreads[qubit]
