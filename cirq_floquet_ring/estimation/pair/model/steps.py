"""What the steps of circuits do, with their faults, for many values of the parameters at once.

Matrices act on Pauli expectation values, as in `channels`. Their first axis runs over the values.
"""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from cirq_floquet_ring.estimation.pair.circuits import Step, StepKind, Steps
from cirq_floquet_ring.estimation.pair.model import channels
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.theory.matrices import on_both

# In half turns. Larger pulses count as pi pulses.
_HALF_PULSE = 0.75
_OF_PULSES = [*p.OVER_ROTATION, *p.PI_OVER_ROTATION, *p.TILT, *p.FRAME, *p.SPECTATOR]
_OF_PULSES += [*p.SKEW, *p.IMBALANCE, *p.CROSSTALK, p.PULSE_ZZ, p.PADDING_ZZ]
_OF_Z = [*p.Z_GAIN, p.Z_DURATION, *p.IDLE_DETUNING, p.IDLE_ZZ]
_TIMES, _TIME_WEIGHTS = np.polynomial.legendre.leggauss(8)


class StepTable:
    """Openings, parts of bodies, and closings. Each distinct step is worked out once."""

    def __init__(
        self,
        chart: p.Chart,
        openings: Sequence[Steps],
        parts: Sequence[Steps],
        closings: Sequence[Steps],
    ) -> None:
        self._chart = chart
        steps = sorted(set(itertools.chain(*openings, *parts, *closings)))
        self._pulses, self._z_gates, self._waits = (
            _Layers([step for step in steps if step.kind == kind])
            for kind in (StepKind.PULSE, StepKind.Z, StepKind.WAIT)
        )
        self._openings, self._parts, self._closings = openings, parts, closings
        # A ZZ acts all through a pulse, whose rotation meanwhile turns it.
        drive = self._pulses.drive * (_TIMES[:, None, None] + 1) / 2
        partial = on_both(channels.rotation(np.stack([drive.real, drive.imag, 0 * drive.real], -1)))
        turned = partial.mT @ channels.ZZ_GENERATOR @ partial
        self._zz_in_pulses = np.tensordot(_TIME_WEIGHTS / 2, turned, 1)

    def matrices(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Returns the state after each opening, the matrix of each part, and each closing's.

        States are rows, so the shapes are (values, openings, 16), (values, parts, 16, 16) and
        (values, closings, 16, 4). A closing's matrix gives the probabilities of the outcomes.
        """
        rates = np.array([values[:, kind] for kind in (p.DECAY, p.HEATING, p.DEPHASING)])
        whole = {Step(StepKind.GATE): self._gate_matrix(values, rates)}
        if self._pulses.steps:
            whole |= zip(
                self._pulses.steps, _once_each(self._played, values, _OF_PULSES).swapaxes(0, 1)
            )
        if self._z_gates.steps:
            whole |= zip(
                self._z_gates.steps, _once_each(self._turned, values, _OF_Z).swapaxes(0, 1)
            )
        if self._waits.steps:
            whole |= zip(self._waits.steps, self._wait_matrices(values, rates))
        relaxed = channels.relaxation(*rates * values[:, [p.PULSE_DURATION]])
        depolarized = relaxed.copy()
        depolarized[..., 1:, :] *= np.exp(-values[:, p.PULSE_DEPOLARIZING, None, None, None])

        def followed(steps: Sequence[Step], matrix: np.ndarray, noise: np.ndarray) -> np.ndarray:
            for step in steps:
                matrix = whole[step] @ matrix
                matrix = noise @ matrix if step.kind == StepKind.PULSE else matrix
            return matrix

        ground = np.zeros((len(values), 2, 4, 1))
        ground[:, :, 0], ground[:, :, 3, 0] = 1, 1 - values[:, p.IMPURITY]
        start, at_ends = on_both(ground), on_both(relaxed)
        states = [followed(steps, start, at_ends)[..., 0] for steps in self._openings]
        noise = on_both(depolarized)
        parts = [
            followed(
                rest, noise @ whole[first] if first.kind == StepKind.PULSE else whole[first], noise
            )
            for first, *rest in self._parts
        ]
        # Decay during the last pulse cannot be told from readout error, and joins it.
        effects = [_readout(values)] * len(self._closings)
        for index, steps in enumerate(self._closings):
            is_last = True
            for step in steps[::-1]:
                if step.kind == StepKind.PULSE:
                    effects[index] = effects[index] if is_last else effects[index] @ at_ends
                    is_last = False
                effects[index] = effects[index] @ whole[step]
        return (
            np.stack(states, axis=1),
            np.stack(parts, axis=1).mT if parts else np.zeros((len(values), 0, 16, 16)),
            np.stack(effects, axis=1).mT,
        )

    def _gate_matrix(self, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
        noise = on_both(channels.relaxation(*rates))
        noise[:, 1:] *= np.exp(-values[:, p.DEPOLARIZING, None, None])
        return noise @ _once_each(channels.gate, self._chart.angles(values))

    def _played(self, values: np.ndarray) -> np.ndarray:
        own, drive = values[:, None], self._pulses.drive
        is_driven, is_pi = drive != 0, np.abs(self._pulses.sizes) > _HALF_PULSE
        drive = drive + drive.imag * (own[..., p.SKEW] + 1j * own[..., p.IMBALANCE])
        drive = drive * (1 + own[..., p.OVER_ROTATION] + is_pi * own[..., p.PI_OVER_ROTATION])
        leaked = own[..., p.CROSSTALK[:2]] + 1j * own[..., p.CROSSTALK[2:]]
        drive = drive + leaked * drive[..., ::-1]
        tilt = np.where(is_driven, own[..., p.TILT], own[..., p.SPECTATOR])
        # On a half pulse the tilt is a phase of 4 tilt / pi, which the frame is to include.
        around = channels.z_rotations(is_driven * (own[..., p.FRAME] - 4 / np.pi * tilt) / 2)
        turn = channels.rotation(np.stack([drive.real, drive.imag, tilt], axis=-1))
        matrices = on_both(around @ turn @ around)
        if values[:, [p.PULSE_ZZ, p.PADDING_ZZ]].any():
            padding = channels.zz_rotation(own[..., p.PADDING_ZZ] / 2)
            during = channels.zz_rotation(own[..., p.PULSE_ZZ], self._zz_in_pulses)
            matrices = padding @ matrices @ during @ padding
        return matrices

    def _turned(self, values: np.ndarray) -> np.ndarray:
        own = values[:, None]
        turns = np.pi * self._z_gates.sizes * (1 + own[..., p.Z_GAIN])
        return _idle(own, own[..., p.Z_DURATION], turns)

    def _wait_matrices(self, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
        times = self._waits.sizes[:, :1]
        gates = (times * values[:, p.WAIT_DURATION])[..., None]
        return on_both(channels.relaxation(*rates[:, None] * gates)) @ _idle(values, times, 0.0)


class _Layers:
    """Steps of one kind, as arrays with shape (steps, 2)."""

    def __init__(self, steps: list[Step]) -> None:
        self.steps = steps
        self.sizes = np.reshape([step.sizes for step in steps], (-1, 2))
        axes = np.reshape([step.axes for step in steps], (-1, 2))
        # The angle of a pulse, times e^{i axis}.
        self.drive = np.pi * self.sizes * np.exp(1j * np.pi * axes)


def _idle(values: np.ndarray, time: np.ndarray, turns: np.ndarray | float) -> np.ndarray:
    """Returns Z rotations by `turns`, with what the detunings and the ZZ do in this time."""
    matrices = on_both(channels.z_rotations(turns - values[..., p.IDLE_DETUNING] * time[..., None]))
    zz = values[..., p.IDLE_ZZ] * time
    return channels.zz_rotation(zz) @ matrices if zz.any() else matrices


def _readout(values: np.ndarray) -> np.ndarray:
    """Returns the matrix from a state to the probabilities of 00, 01, 10 and 11."""
    up, down = values[:, p.FALSE_ONE, None], values[:, p.FALSE_ZERO, None]
    single = np.zeros((len(values), 2, 2, 4))
    single[..., 0], single[..., 3] = (
        1 + channels.OPPOSITE * (down - up),
        channels.OPPOSITE * (1 - up - down),
    )
    return on_both(single / 2)


def _once_each(
    build: Callable[[np.ndarray], np.ndarray],
    values: np.ndarray,
    columns: list[int] | slice = slice(None),
) -> np.ndarray:
    """Returns `build(values)`, without building again for rows that equal the first."""
    differs = (values[:, columns] != values[0, columns]).any(axis=1)
    return build(np.vstack([values[:1], values[differs]]))[differs * differs.cumsum()]
