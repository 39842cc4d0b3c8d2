"""The ways in which shots are reduced to counts, and what each count means."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.estimation.chain import readout
from cirq_floquet_ring.gates.pairs import Qubits

# Some qubits, and what they read.
Outcome = tuple[Qubits, str]
PAIR_STATES = "|00>", "|01>", "|10>", "|11>"


class Tally(NamedTuple):
    """One way to count.

    Attributes:
        of_shots: Turns bools of shape (shots, qubits) into counts. Those of two sets of shots add.
        outcomes: Given the measured qubits, says what each count is the count of.
    """

    of_shots: Callable[[np.ndarray], np.ndarray]
    outcomes: Callable[[Qubits], Sequence[Outcome]]


def _ones(bits: np.ndarray) -> np.ndarray:
    return np.array([np.count_nonzero(column) for column in bits.T])


def _pair_states(bits: np.ndarray) -> np.ndarray:
    first, second = bits[:, ::2], bits[:, 1::2]
    a, b, both = (_ones(part) for part in (first, second, first & second))
    return np.array([len(bits) - a - b + both, b - both, a - both, both]).T.ravel()


def _first_alone(bits: np.ndarray) -> np.ndarray:
    return np.bincount(bits[~bits[:, 1:].any(axis=1), 0], minlength=2)


def _outcomes_of_ones(qubits: Qubits) -> list[Outcome]:
    return [((qubit,), "|1>") for qubit in qubits]


def _outcomes_of_pairs(qubits: Qubits) -> list[Outcome]:
    return [(pair, state) for pair in zip(qubits[::2], qubits[1::2]) for state in PAIR_STATES]


def _outcomes_of_first(qubits: Qubits) -> list[Outcome]:
    return [(qubits[:1], f"|{bit}>, all others 0") for bit in (0, 1)]


def _outcomes_of_excitations(qubits: Qubits) -> list[Outcome]:
    lone = [((qubit,), "|1>, all others 0") for qubit in qubits]
    return [(qubits, "all 0"), *lone, (qubits, "several 1")]


ONES = Tally(_ones, _outcomes_of_ones)
PAIRS = Tally(_pair_states, _outcomes_of_pairs)
FIRST_ALONE = Tally(_first_alone, _outcomes_of_first)
EXCITATIONS = Tally(readout.outcome_counts, _outcomes_of_excitations)
