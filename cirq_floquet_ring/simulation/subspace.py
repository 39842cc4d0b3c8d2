"""A large cluster with at most one excitation: an (N + 1) x (N + 1) density matrix."""

from collections.abc import Sequence

import cirq
import numpy as np
import scipy.sparse

from cirq_floquet_ring.simulation.dense import Evolve
from cirq_floquet_ring.simulation.steps import Channel, Instruction

# A leaked population p would disturb coherences by sqrt(p), so only rounding may pass.
_LEAK = 1e-24
# Below this size a dense product beats the overhead of a sparse one.
_SPARSE_FROM = 48


class LeavesSubspaceError(ValueError):
    """An operation would put a second excitation into the cluster."""


class ExcitationSpace:
    """Index 0 is the vacuum, and index j + 1 has the excitation on qubit j."""

    def __init__(self, qubits: tuple[cirq.Qid, ...]) -> None:
        self.qubits = qubits
        self._index = {qubit: index for index, qubit in enumerate(qubits, start=1)}

    def vacuum(self) -> np.ndarray:
        state = np.zeros((len(self.qubits) + 1,) * 2, dtype=complex)
        state[0, 0] = 1
        return state

    def compile(self, instructions: Sequence[Instruction]) -> Evolve:
        """The map of these instructions. Neighbours of one kind are fused into one stage."""
        stages: list[_Hopping | _Fading | _AnyChannel] = []
        for instruction in instructions:
            channel = instruction.channel
            assert channel is not None
            sites = [self._index[qubit] for qubit in instruction.qubits]
            if not channel.is_plain:
                stages.append(_AnyChannel(instruction, sites, len(self.qubits)))
                continue
            kind = _Fading if len(sites) == 1 else _Hopping
            if not stages or not isinstance(stages[-1], kind):
                stages.append(kind(len(self.qubits)))
            stages[-1].add(channel, sites)  # type: ignore[union-attr]
        maps = [stage.finish() for stage in stages]

        def evolve(state: np.ndarray) -> np.ndarray:
            for apply in maps:
                state = apply(state)
            return state

        return evolve

    def contract(self, state: np.ndarray, operators: Sequence[np.ndarray]) -> np.ndarray:
        """Tr(rho O_1 x ... x O_n) for each choice among every qubit's stack of operators."""
        traced = [len(stack) == 1 and np.array_equal(stack[0], np.eye(2)) for stack in operators]
        branches = trace_out(state, np.array(traced))[None]
        for stack in (stack for stack, skip in zip(operators, traced) if not skip):
            # Absorbing the first qubit leaves its excitation as a second kind of vacuum.
            size = branches.shape[-1]
            rest = np.r_[0, 2:size]
            o, rho = stack[None, ..., None], branches[:, None]
            folded = o[:, :, 0, 0, None] * rho[..., rest[:, None], rest]
            folded[..., 0] += o[:, :, 1, 0] * rho[..., rest, 1]
            folded[..., 0, :] += o[:, :, 0, 1] * rho[..., 1, rest]
            folded[..., 0, 0] += stack[:, 1, 1] * rho[..., 1, 1]
            branches = folded.reshape(-1, size - 1, size - 1)
        return branches.ravel()


def trace_out(state: np.ndarray, traced: np.ndarray) -> np.ndarray:
    """The state of the qubits that are not marked in `traced`."""
    kept = np.flatnonzero(np.append(True, ~traced))
    reduced = state[kept[:, None], kept]
    reduced[0, 0] += state.diagonal()[1:][traced].sum()
    return reduced


class _Hopping:
    """Number-preserving unitaries: rho -> L rho L^dag, in O(N^2) when L is a layer of gates."""

    def __init__(self, count: int) -> None:
        self._matrix = np.eye(count + 1, dtype=complex)

    def add(self, channel: Channel, sites: list[int]) -> None:
        unitary = channel.kraus[0]
        single = 1 << np.arange(len(sites))[::-1]
        self._matrix[sites] = unitary[single[:, None], single] / unitary[0, 0] @ self._matrix[sites]

    def finish(self) -> Evolve:
        if len(self._matrix) < _SPARSE_FROM:
            matrix, adjoint = self._matrix, self._matrix.conj().T
            return lambda state: matrix @ state @ adjoint
        layer = scipy.sparse.csr_array(self._matrix)
        return lambda state: layer @ np.conjugate((layer @ state).T, order="C")


class _Fading:
    """Z, damping and dephasing: each entry is scaled, and lost population joins the vacuum."""

    def __init__(self, count: int) -> None:
        self._coherence = np.ones(count + 1, dtype=complex)
        self._population = np.ones(count + 1)

    def add(self, channel: Channel, sites: list[int]) -> None:
        self._coherence[sites[0]] *= channel.superoperator[2, 2]
        self._population[sites[0]] *= channel.superoperator[3, 3].real

    def finish(self) -> Evolve:
        rows, columns = self._coherence[:, None], self._coherence.conj()
        kept, lost = self._population, 1 - self._population

        def evolve(state: np.ndarray) -> np.ndarray:
            faded = rows * state
            faded *= columns
            populations = state.diagonal()
            np.fill_diagonal(faded, kept * populations)
            faded[0, 0] += lost @ populations
            return faded

        return evolve


class _AnyChannel:
    """Any other channel, which is exact as long as the state at hand gains no second excitation."""

    def __init__(self, instruction: Instruction, sites: list[int], count: int) -> None:
        assert instruction.channel is not None
        self._operation, self._kraus = instruction.operation, instruction.channel.kraus
        self._inside = np.array([0, *sites])
        self._outside = np.setdiff1d(np.arange(count + 1), self._inside)
        self._basis = np.append(0, 1 << np.arange(len(sites))[::-1])

    def finish(self) -> Evolve:
        return self._evolve

    def _evolve(self, state: np.ndarray) -> np.ndarray:
        inside, basis, kraus = self._inside, self._basis, self._kraus
        elsewhere = state.diagonal()[self._outside].real.sum()
        escapes = np.delete(kraus[:, :, basis], basis, axis=1)
        local = state[inside[:, None], inside]
        leak = np.einsum("kab,bc,kac->", escapes, local, escapes.conj()).real
        if leak + elsewhere * np.sum(np.abs(kraus[:, 1:, 0]) ** 2) > _LEAK:
            raise LeavesSubspaceError(str(self._operation))

        def from_left(operator: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            product = operator[0, 0] * matrix
            product[inside] = operator[basis[:, None], basis] @ matrix[inside]
            return product

        return np.sum([from_left(k, from_left(k, state).conj().T) for k in kraus], axis=0)
