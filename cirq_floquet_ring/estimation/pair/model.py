"""The outcome probabilities of two qubits under a repeated gate, with noise and readout error.

States are 16 Pauli expectation values, and every channel is a real matrix on them.
"""

from typing import NamedTuple

import numpy as np
import scipy.special
from numpy.typing import ArrayLike

from cirq_floquet_ring.estimation.statistics import propagation
from cirq_floquet_ring.estimation.statistics.likelihood import Parameters
from cirq_floquet_ring.theory import cycle
from cirq_floquet_ring.theory.pulses import BASES, PREPARATIONS

# Positions in the vector of parameters. Rates are per gate, and come as (qubit a, qubit b).
GATE = slice(0, 5)
DECAY, HEATING, DEPHASING, DEPOLARISING = slice(5, 7), slice(7, 9), slice(9, 11), 11
FALSE_ONE, FALSE_ZERO = slice(12, 14), slice(14, 16)
OVER_ROTATION, IMPURITY, FRAME = slice(16, 18), slice(18, 20), slice(20, 22)

_PULSE_PER_GATE_TIME = 25 / 32
_PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_TO_PAULI = np.einsum("aij,bkl->abikjl", _PAULIS, _PAULIS).reshape(16, 16).conj() / 2


class PairDesign(NamedTuple):
    """The ideal gate, and the settings run at each depth: every one with every probe.

    Attributes:
        theta: The ideal swap angle.
        phi: The ideal conditional phase.
        probes: Angles alpha; rz(alpha) on a and rz(-alpha) on b follow each gate.
        settings: (preparation of a and b, measurement basis of a and b).
    """

    theta: float
    phi: float
    probes: tuple[float, float]
    settings: tuple[tuple[str, str], ...]

    @classmethod
    def for_gate(cls, theta: float, phi: float) -> "PairDesign":
        """Stored counts depend on these choices, so they must never change."""
        if theta == 0:
            # Without swapping, each qubit needs its own phase measurement. A probe of 0 keeps
            # a small swap near resonance, where it is amplified.
            bases = ("XZ", "YZ", "ZX", "ZY")
            settings = (("10", "ZZ"), *(("++", basis) for basis in bases))
            return cls(theta, phi, (0.0, np.pi / 2), settings)
        phase_method = [(state, basis) for state in ("+0", "+1") for basis in ("XX", "YY")]
        return cls(theta, phi, (np.pi / 4, -np.pi / 4), (("10", "ZZ"), *phase_method))

    @property
    def hidden(self) -> int | None:
        """The position in (theta, zeta, chi) of the phase that the ideal gate does not have."""
        return {0.0: 2, np.pi / 2: 1}.get(self.theta)

    def angles(self, values: np.ndarray) -> np.ndarray:
        """(theta, zeta, chi, gamma, phi) from parameters, along the last axis.

        Where a phase is hidden, it and theta are polar coordinates that break down at the ideal
        gate. Their two parameters are then the Cartesian ones.
        """
        angles = values[..., GATE].copy()
        if self.hidden is not None:
            error = values[..., 0] + 1j * values[..., self.hidden]
            angles[..., 0], angles[..., self.hidden] = self.theta + np.abs(error), np.angle(error)
        return angles


class PairModel:
    """A `CountModel` whose rows run over depths, then probes, then settings."""

    lag = 0

    def __init__(self, design: PairDesign, depths: ArrayLike, free_frame: bool = False) -> None:
        self.design = design
        self._depths = np.array(depths)
        self._rows_per_depth = len(design.probes) * len(design.settings)
        self.row_depths = np.repeat(self._depths, self._rows_per_depth)
        self.amplified = [1, 3, 4] if design.hidden == 2 else [0, 1, 3, 4]
        states = sorted({state for state, _ in design.settings})
        self._state_of_setting = [states.index(state) for state, _ in design.settings]
        self._preparations = np.array([[PREPARATIONS[s] for s in state] for state in states])
        self._bases = np.array([[BASES[b] for b in basis] for _, basis in design.settings])
        alphas = np.array(design.probes)
        # A strided view would round differently from its copy in an executor's worker.
        self._probes = _transfer(_gate_unitary(np.outer(alphas, [0, 1, 0, 0, 0]))).copy()
        centre = [design.theta if design.hidden is None else 0, 0, 0, 0, design.phi]
        # Only the design for CZ can tell the frame of qubit b from chi.
        free_frames = free_frame, free_frame and design.hidden == 2
        self.parameters = Parameters.from_rows(
            [(angle, 3, -np.inf, np.inf) for angle in centre]
            + [(0.002, 0.1, 0, 3)] * 7
            + [(0.02, 0.3, 0, 1)] * 4
            + [(0, 0.1, -1, 1)] * 2
            + [(0.001, 0.1, 0, 1)] * 2
            + [(0, 0.3 * free, -np.inf, np.inf) for free in free_frames]
        )

    def predict(self, values: np.ndarray, rows: int, derivatives: bool) -> np.ndarray:
        """The jet of the probabilities of 00, 01, 10 and 11."""
        maps, states, effects = propagation.jets(self._ingredients, values, derivatives)
        evolved = propagation.evolve(maps, states, self._depths[: rows // self._rows_per_depth])
        # As (jet, settings, depths x probes, Paulis), so that each setting meets its effects.
        by_setting = evolved.transpose(0, 3, 2, 1, 4)[:, self._state_of_setting]
        outcomes = propagation.product(by_setting.reshape(*effects.shape[:2], -1, 16), effects)
        return outcomes.swapaxes(1, 2).reshape(len(maps), rows, 4)

    def _ingredients(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rates = values[:, DECAY], values[:, HEATING], values[:, DEPHASING]
        idling = _relaxation(*rates)
        noise = _kron(idling[:, 0], idling[:, 1])
        noise[:, 1:] *= np.exp(-values[:, DEPOLARISING, None, None])
        gate = noise @ _transfer(_gate_unitary(self.design.angles(values)))
        maps = self._probes @ gate[:, None]

        stretch = 1 + values[:, None, OVER_ROTATION]
        prepared = _direction(self._preparations, stretch, -np.pi / 2)
        prepared[..., 1:] *= 1 - values[:, None, IMPURITY, None]
        during_pulse = _relaxation(*(_PULSE_PER_GATE_TIME * rate for rate in rates))
        prepared = during_pulse[:, None] @ prepared[..., None]
        states = _kron(prepared[:, :, 0], prepared[:, :, 1])[..., 0]

        # Decay during the last pulse is indistinguishable from readout error, and joins it.
        up, down = values[:, None, FALSE_ONE], values[:, None, FALSE_ZERO]
        signed = _direction(self._bases, stretch, np.pi / 2 + values[:, None, FRAME])
        signed[..., 0] = down - up
        signed[..., 1:] *= (1 - up - down)[..., None]
        effects = (np.eye(4)[:, :1] + signed[..., None] * [1, -1]) / 2
        return maps, states, _kron(effects[:, :, 0], effects[:, :, 1])


def _gate_unitary(angles: np.ndarray) -> np.ndarray:
    theta, zeta, chi, gamma, phi = angles.T
    unitary = np.zeros((len(angles), 4, 4), dtype=complex)
    unitary[:, 0, 0], unitary[:, 3, 3] = 1, np.exp(-1j * (2 * gamma + phi))
    unitary[:, 2:0:-1, 2:0:-1] = cycle.gate_block(theta, zeta, chi, gamma)
    return unitary


def _transfer(unitary: np.ndarray) -> np.ndarray:
    return (_TO_PAULI @ _kron(unitary, unitary.conj()) @ _TO_PAULI.conj().T).real


def _relaxation(decay: np.ndarray, heating: np.ndarray, dephasing: np.ndarray) -> np.ndarray:
    total = decay + heating
    matrix = np.zeros((*total.shape, 4, 4))
    matrix[..., 0, 0], matrix[..., 3, 3] = 1, np.exp(-total)
    matrix[..., 1, 1] = matrix[..., 2, 2] = np.exp(-total / 2 - dephasing)
    matrix[..., 3, 0] = (decay - heating) * scipy.special.exprel(-total)
    return matrix


def _direction(pulses: np.ndarray, stretch: np.ndarray, turn: float | np.ndarray) -> np.ndarray:
    """(1, x, y, z) of where a pulse takes +z (turn = -pi/2), or what it takes to +z (pi/2)."""
    polar, azimuth = np.broadcast_arrays(
        np.pi * pulses[..., 0] * stretch, np.pi * pulses[..., 1] + turn
    )
    x, y = np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth)
    return np.stack([np.ones_like(x), x, y, np.cos(polar)], axis=-1)


def _kron(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    blocks = left[..., :, None, :, None] * right[..., None, :, None, :]
    return blocks.reshape(*blocks.shape[:-4], left.shape[-2] * right.shape[-2], -1)
