"""The Z phases in a body that differ from shot to shot, or from gate to gate.

A body is cut into parts: a gate or a layer of pulses, with the Z gates and waits that follow it.
Each part stands between two Z rotations. Every function takes rows of parameters, and returns
phases with shape (rows, ..., 2), for the qubits a and b.
"""

import enum
from collections.abc import Sequence

import numpy as np

from cirq_floquet_ring.estimation.pair.circuits import Kind, Step, Steps
from cirq_floquet_ring.estimation.pair.model import channels
from cirq_floquet_ring.estimation.pair.model import parameters as p

OPPOSITE = np.array([1.0, -1.0])
# Derivatives by a variance come from the difference between nodes, so these must not coincide.
LEAST_VARIANCE = 1e-13
# No signal is left after so many lifetimes.
_LIFETIMES = 12


class Averaging(enum.Enum):
    """How a body is averaged over each qubit's Gaussian detuning, of variance v_a or v_b.

    CONSERVING: It has no pulses. Given the detunings' difference x s, where s^2 = v_a + v_b and x
        is a unit Gaussian, they are (v_a, -v_b) x / s plus a common part of variance
        v_a v_b / s^2. That part commutes with everything, and is averaged in closed form.
    ECHOED: Its pulses cancel both detunings. What they leave acts like a jitter of chi.
    GENERAL: It takes a quadrature over both detunings.
    """

    CONSERVING = enum.auto()
    ECHOED = enum.auto()
    GENERAL = enum.auto()


def parts_of(cycle: Steps) -> list[Steps]:
    """Returns the cycle cut before each gate and each layer of pulses."""
    starts = [i for i, step in enumerate(cycle) if not i or step.kind in (Kind.GATE, Kind.PULSE)]
    return [cycle[start:stop] for start, stop in zip(starts, [*starts[1:], None])]


def frame_turn(steps: Sequence[Step]) -> float:
    """Returns how far chi moves if these Z gates only turn the frames."""
    return np.pi * sum(step.sizes[1] - step.sizes[0] for step in steps if step.kind == Kind.Z)


class Timing:
    """What each part of a body holds. The arrays have one entry for each."""

    def __init__(self, parts: Sequence[Steps]) -> None:
        self.gates = np.array([part[0].kind == Kind.GATE for part in parts], dtype=float)
        self.pulses = np.array([part[0].kind == Kind.PULSE for part in parts], dtype=float)
        self.waits = np.array(
            [sum(s.sizes[0] for s in part if s.kind == Kind.WAIT) for part in parts]
        )
        self.frame_turns = np.array([frame_turn(part) for part in parts])
        self._flips = [np.abs(part[0].sizes) == 1 for part in parts if part[0].kind == Kind.PULSE]

    def averaging(self, is_one_cycle: bool) -> Averaging:
        """Returns the cheapest method that is right for this body."""
        if not self._flips:
            return Averaging.CONSERVING
        signs = (-1) ** self.pulses.cumsum()
        # A cycle with an odd number of flips is undone by its next repetition.
        cancels = len(self._flips) % 2 or not (signs @ self.gates or signs @ self.waits)
        is_echo = is_one_cycle and np.all(self._flips) and cancels
        return Averaging.ECHOED if is_echo else Averaging.GENERAL

    def durations(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the time, in gates, of each part's first step and of its waits."""
        first = self.gates + self.pulses * values[:, [p.PULSE_DURATION]]
        return first, self.waits * values[:, [p.WAIT_DURATION]]

    def chi_steps(self, values: np.ndarray) -> np.ndarray:
        """Returns how far each part moves the chi of all later gates."""
        return self.gates * values[:, [p.SLIP]] + self.frame_turns * values[:, [p.VIRTUAL_Z]]

    def tail(self, values: np.ndarray, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the phases of a flux tail before and after each part, as they run in `order`.

        A gate's flux pulse decays with a time constant, so some of its phase arrives late. With h
        the backlog, each gate adds 1 to h, and a stretch of time that changes h by dh has the
        phase x dh beyond that of settled gates. In a train, gate n then has x e^{-n / n0}.
        """
        scale = np.exp(-values[:, [p.LOG_TAIL_GATES]])
        first, rest = (time[:, order] * scale for time in self.durations(values))
        ends = (first + rest).cumsum(axis=1)
        added = np.logaddexp.accumulate(np.where(self.gates[order], ends - rest, -np.inf), axis=1)
        backlog, after_first = np.exp(added - ends), np.exp(added - ends + rest)
        earlier = np.pad(backlog[:, :-1], [(0, 0), (1, 0)])
        before = (after_first - earlier) / 2
        size = -values[:, None, p.TAIL]
        return size * before[..., None], size * (backlog - earlier - before)[..., None]


def nodes(
    averaging: Averaging, values: np.ndarray, time: float, sensitivity: float
) -> tuple[np.ndarray, np.ndarray]:
    """Returns unit Gaussian points for the two qubits, with shape (nodes, 2), and their weights.

    Args:
        averaging: The method.
        values: One row of parameters.
        time: Of the longest body, in gates.
        sensitivity: The most that a line moves with the difference of the phases.
    """
    lifetime = 1 / (values[p.DECAY].mean() / 2 + values[p.DEPHASING].mean() + 1e-9)
    time = min(time + 1, _LIFETIMES * lifetime)
    widths = node_scales(averaging, values[None])[0]
    if averaging is Averaging.GENERAL:
        (a, of_a), (b, of_b) = (channels.gaussian_nodes(widths.max() * time) for _ in "ab")
        return np.stack(np.meshgrid(a, b), axis=-1).reshape(-1, 2), np.outer(of_b, of_a).ravel()
    speed = max(sensitivity * widths.sum(), np.ptp(widths) + 0.1 * widths.sum())
    points, weights = channels.gaussian_nodes(speed * time)
    return np.outer(points, OPPOSITE), weights


def node_scales(averaging: Averaging, values: np.ndarray) -> np.ndarray:
    """Returns each qubit's phase in one gate, where its point is 1."""
    if averaging is Averaging.ECHOED:
        return np.sqrt(values[:, [p.ECHO_VARIANCE] * 2] + LEAST_VARIANCE) / 2
    variances = values[:, p.VARIANCE] + LEAST_VARIANCE
    if averaging is Averaging.GENERAL:
        return np.sqrt(variances)
    return variances / np.sqrt(variances.sum(axis=1, keepdims=True))


def common_variance(values: np.ndarray) -> np.ndarray:
    """Returns that of the part of the detunings that `Averaging.CONSERVING` has no nodes for."""
    a, b = values[:, p.VARIANCE].T + LEAST_VARIANCE
    return a * b / (a + b)
