"""A small cluster as a full density matrix, under any channel."""

import functools
from collections.abc import Callable, Sequence

import cirq
import numpy as np

from cirq_floquet_ring.simulation.steps import Instruction

Evolve = Callable[[np.ndarray], np.ndarray]


class DenseSpace:
    """States are 2^n x 2^n matrices, with the first qubit as the highest bit."""

    def __init__(self, qubits: tuple[cirq.Qid, ...]) -> None:
        self.qubits = qubits

    def vacuum(self) -> np.ndarray:
        state = np.zeros((2 ** len(self.qubits),) * 2, dtype=complex)
        state[0, 0] = 1
        return state

    def compile(self, instructions: Sequence[Instruction]) -> Evolve:
        """The map of these instructions, on a state or on a stack of states."""
        count = len(self.qubits)

        def evolve(state: np.ndarray) -> np.ndarray:
            tensor = state.reshape(-1, *(2,) * (2 * count))
            for _, qubits, channel in instructions:
                assert channel is not None
                rows = [1 + self.qubits.index(qubit) for qubit in qubits]
                columns = [row + count for row in rows]
                if len(qubits) <= 2:
                    tensor = _multiply(channel.superoperator, tensor, rows + columns)
                else:
                    tensor = np.sum(
                        [
                            _multiply(k.conj(), _multiply(k, tensor, rows), columns)
                            for k in channel.kraus
                        ],
                        axis=0,
                    )
            return tensor.reshape(state.shape)

        return evolve

    def superoperator(self, instructions: Sequence[Instruction]) -> np.ndarray:
        """The same map as one matrix, for one or two qubits."""
        total = np.eye(4 ** len(self.qubits), dtype=complex)
        for _, qubits, channel in instructions:
            assert channel is not None
            positions = tuple(map(self.qubits.index, qubits))
            source, mask = _embedding(positions, len(self.qubits))
            total = (channel.superoperator.take(source) * mask) @ total
        return total

    def contract(self, state: np.ndarray, operators: Sequence[np.ndarray]) -> np.ndarray:
        """Tr(rho O_1 x ... x O_n) for each choice among every qubit's stack of operators."""
        branches = state[None]
        for stack in operators:
            rest = branches.shape[-1] // 2
            split = branches.reshape(-1, 2, rest, 2, rest)
            branches = np.einsum("biajc,mji->bmac", split, stack).reshape(-1, rest, rest)
        return branches.ravel()


def _multiply(matrix: np.ndarray, tensor: np.ndarray, axes: list[int]) -> np.ndarray:
    moved = np.moveaxis(tensor, axes, range(len(axes)))
    product = matrix @ moved.reshape(len(matrix), -1)
    return np.moveaxis(product.reshape(moved.shape), range(len(axes)), axes)


@functools.cache
def _embedding(positions: tuple[int, ...], count: int) -> tuple[np.ndarray, np.ndarray]:
    """Where each entry of the cluster's superoperator comes from in that of one channel."""
    labels = 1 + np.arange(16 ** len(positions)).reshape(4 ** len(positions), -1)
    identity = np.eye(4**count, dtype=int).reshape(*(2,) * (2 * count), -1)
    axes = [*positions, *(position + count for position in positions)]
    placed = _multiply(labels, identity, axes).reshape(4**count, -1)
    return np.maximum(placed - 1, 0), placed > 0
