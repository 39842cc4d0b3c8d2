"""The circuits of one sweep, evolved exactly and averaged over the detunings of a shot.

Each qubit's detuning is Gaussian, with the variance v_a or v_b. Given their difference x s, where
s^2 = v_a + v_b and x is a unit Gaussian, they are (v_a, -v_b) x / s plus a common part of variance
v_a v_b / s^2. Without pulses the common part commutes with everything, and is averaged in closed
form. That leaves one quadrature, over x. An echo cancels both parts, but for a residue of x.

Axes are named j (jet), n (node of the quadrature), c (cycle), l (step), d (depth), s (setting).
"""

import functools

import numpy as np

from cirq_floquet_ring.estimation.pair.design import PairDesign, Sweep
from cirq_floquet_ring.estimation.pair.model import channels
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.statistics import propagation
from cirq_floquet_ring.theory.matrices import on_both
from cirq_floquet_ring.theory.pulses import BASES, PREPARATIONS

_PULSE_PER_GATE_TIME = 25 / 32
# Derivatives by a variance come from the difference between nodes, so these must not coincide.
_LEAST_VARIANCE = 1e-13
_OPPOSITE = np.array([1.0, -1.0])
_DIFFERENCE = channels.Z_GENERATORS[0] - channels.Z_GENERATORS[1]
_READOUT = p.where("false", "over_rotation", "frame")


class SweepModel:
    """The probabilities of one sweep's circuits."""

    def __init__(self, sweep: Sweep, design: PairDesign) -> None:
        self._sweep, self._chart = sweep, p.Chart(design.ideal)
        self._pulses = np.pi * np.array(sweep.cycles)  # (c, l, qubit, x axis z)
        self._probes = channels.z_rotation(self._pulses[..., 2])
        states = sorted({state for state, _ in sweep.settings})
        self._state_of_setting = [states.index(state) for state, _ in sweep.settings]
        self._preparations = np.array([[PREPARATIONS[s] for s in state] for state in states])
        self._bases = np.array([[BASES[b] for b in bases] for _, bases in sweep.settings])
        self._is_echoed = sweep.is_echoed
        self._variances = [p.ECHO_VARIANCE] if self._is_echoed else p.VARIANCE
        prefixes = [*p.ANGLES, "decay", "heating", "dephasing", "depolarizing", "over", "impurity"]
        prefixes += ["first_frame"] * design.is_echoed
        prefixes += ["echo_over", "echo_d"] * self._is_echoed
        self._dynamics = p.where(*prefixes)

    def predict(
        self, values: np.ndarray, depths: np.ndarray, derivatives: bool, rare: list[int]
    ) -> np.ndarray:
        """Shape (1 + parameters, d x c x s, 4), or without the parameters.

        Few fits need the tilts or the slip, so those are left out unless `rare` lists them.
        """
        varied = [*self._dynamics, *rare, *self._variances] if derivatives else []
        gate, after, states = propagation.jets_along(self._ingredients, values, varied)
        phases, weights = self._nodes(values, depths, varied)
        states = self._turned(states[:, None], _PULSE_PER_GATE_TIME * phases).swapaxes(-1, -2)
        slip = self._slip_jet(values, varied)
        if self._is_echoed and p.SLIP in rare:
            after = self._turned(after[:, None], phases[:, :, None, None])
            evolved = _gate_by_gate(gate, after, states, depths, slip[:, 0])
        else:
            steps = propagation.product(after, gate[:, None, None])
            steps = self._turned(steps[:, None], phases[:, :, None, None])
            evolved = self._by_powers(steps, states, depths)
        averaged = np.einsum("n,jn...->j...", weights, evolved)  # (j, c, d, states, 16)
        if not self._is_echoed:
            closing = self._common_fading(values, depths, varied)[:, None]
            if slip.any():
                back = -slip[:, :, None, None] * depths[:, None] * _OPPOSITE / 2
                closing = self._turned(closing, back)
            averaged = propagation.product(averaged, closing.swapaxes(-1, -2))

        readout = _READOUT if derivatives else []
        (effects,) = propagation.jets_along(self._effects, values, readout)
        final = averaged.transpose(0, 3, 2, 1, 4)[:, self._state_of_setting]
        final = final.reshape(*final.shape[:2], -1, 16)  # (j, s, d x c, 16)
        jet = np.zeros((1 + derivatives * len(values), *final.shape[1:3], 4))
        jet[[0, *(1 + i for i in varied)]] = final @ effects[0]
        jet[[1 + i for i in readout]] += final[0] @ effects[1:]
        return jet.swapaxes(1, 2).reshape(len(jet), -1, 4)

    def swap_response(self, values: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """How each probability answers a small swap in gate g alone, when there is no other.

        Returns:
            Shape (d x c x s, 4, gates): the derivative by theta cos(chi), plus i times that by
            theta sin(chi).
        """
        swap, after, states = propagation.jets_along(self._ingredients, values, [p.THETA, p.CHI])
        steps = after[0] @ swap[:, None, None]
        phases, weights = self._nodes(values, depths, [])
        steps = channels.z_rotation(phases[0])[:, None, None] @ steps[:, None]
        state = channels.z_rotation(_PULSE_PER_GATE_TIME * phases[0]) @ states[0]
        effects = self._effects(values[None])[0][0]
        state, effect = state[:, None], effects.swapaxes(1, 2).reshape(-1, 16)
        period, deepest = self._sweep.period, int(depths[-1])
        kicked = np.zeros((deepest, *steps.shape[1:3], 16, state.shape[-1]), dtype=complex)
        pulled = np.zeros((deepest, *steps.shape[1:3], len(effect), 16))
        kicks = steps[1] + 1j * steps[2]
        for gate in range(deepest):
            kicked[gate], pulled[gate] = kicks[:, :, gate % period] @ state, effect
            state = steps[0, :, :, gate % period] @ state
            effect = effect @ steps[0, :, :, (-1 - gate) % period]
        kicked = kicked[..., self._state_of_setting].swapaxes(-1, -2)  # (g, n, c, s, 16)
        pulled = pulled.reshape(*kicked.shape[:-1], 4, 16) * weights[:, None, None, None, None]
        response = np.zeros((len(depths), *kicked.shape[2:4], 4, deepest), dtype=complex)
        for out, depth, fading in zip(response, depths, self._common_fading(values, depths, [])[0]):
            faded = kicked[:depth] if self._is_echoed else kicked[:depth] @ fading
            parts = pulled[:depth][::-1] @ faded[..., None].view(float)
            out[..., :depth] = np.moveaxis(parts.sum(axis=1).view(complex)[..., 0], 0, -1)
        return response.reshape(-1, 4, deepest)

    @functools.cached_property
    def virtual_slips(self) -> np.ndarray:
        """For each cycle, how far chi moves with each gate if its probe only turns the frames."""
        return self._pulses[:, 0, 1, 2] - self._pulses[:, 0, 0, 2]

    def _slip_jet(self, values: np.ndarray, varied: list[int]) -> np.ndarray:
        """Shape (j, c)."""
        slopes = np.equal(varied, p.SLIP)[:, None] + 0 * self.virtual_slips
        return np.vstack([values[p.SLIP] + values[p.VIRTUAL_Z] * self.virtual_slips, slopes])

    def _nodes(
        self, values: np.ndarray, depths: np.ndarray, varied: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """The jet of each qubit's phase per gate, with shape (j, n, 2), and the nodes' weights."""
        variances = values[self._variances] + _LEAST_VARIANCE
        total = variances.sum()
        shares = np.eye(2) if len(variances) == 2 else np.full((1, 2), 0.5)
        scale = np.zeros((1 + len(varied), 2))
        scale[0] = variances @ shares / np.sqrt(total)
        if varied:
            scale[-len(variances) :] = shares / np.sqrt(total) - scale[0] / (2 * total)
        # No line moves faster than this with x, and none is left after a dozen lifetimes.
        theta = self._chart.angles(values)[p.THETA]
        lever = abs(np.sin(theta) if self._is_echoed else np.cos(theta))
        speed = max(lever * scale[0].sum(), np.ptp(scale[0]) + 0.1 * np.sqrt(total))
        lifetime = 1 / (values[p.DECAY].mean() / 2 + values[p.DEPHASING].mean() + 1e-9)
        points, weights = channels.gaussian_nodes(speed * min(depths[-1] + 1, 12 * lifetime))
        return scale[:, None] * points[:, None] * _OPPOSITE, weights

    def _common_fading(
        self, values: np.ndarray, depths: np.ndarray, varied: list[int]
    ) -> np.ndarray:
        """Shape (j, d, 16, 16): coherences of order m keep e^{-(m t)^2 v_a v_b / 2 s^2}."""
        a, b = values[p.VARIANCE] + _LEAST_VARIANCE
        exponents = -(np.outer(depths + _PULSE_PER_GATE_TIME, range(3)) ** 2) / 2
        factors = np.zeros((1 + len(varied), *exponents.shape))
        factors[0] = np.exp(exponents * a * b / (a + b))
        if varied:
            factors[-2:] = np.multiply.outer(
                np.array([b, a]) ** 2 / (a + b) ** 2, exponents * factors[0]
            )
        return np.tensordot(factors, channels.COHERENCE_ORDERS, 1)

    @staticmethod
    def _turned(matrices: np.ndarray, phases: np.ndarray) -> np.ndarray:
        """The jet of Z(phases) @ matrices, from jets of shape (j, ..., 16, m) and (j, ..., 2)."""
        turned = channels.z_rotation(phases[0]) @ matrices
        moving = 1 + np.flatnonzero(phases[1:].any(axis=tuple(range(1, phases.ndim))))
        turned[moving] += np.tensordot(phases[moving], channels.Z_GENERATORS, 1) @ turned[0]
        return turned

    def _by_powers(self, steps: np.ndarray, states: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """From (j, n, c, l, 16, 16) and (j, n, states, 16) to (j, n, c, d, states, 16)."""
        maps = steps[:, :, :, 0]
        for step in range(1, self._sweep.period):
            maps = propagation.product(steps[:, :, :, step], maps)
        return propagation.evolve(maps, states[:, :, None], depths // self._sweep.period)

    def _ingredients(self, values: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each row of parameters: the noisy gate, what follows it (c, l), and the states."""
        rates = np.array([values[:, kind] for kind in (p.DECAY, p.HEATING, p.DEPHASING)])
        noise = on_both(channels.relaxation(*rates))
        noise[:, 1:] *= np.exp(-values[:, p.DEPOLARIZING, None, None])
        gate = noise @ channels.gate(self._chart.angles(values))
        if self._is_echoed:
            after = self._echo_pulses(values, rates)
        elif values[:, [p.SLIP, p.VIRTUAL_Z]].any():
            # In a frame that turns with the slip, every gate is the same again.
            slip = values[:, [p.SLIP]] + values[:, [p.VIRTUAL_Z]] * self.virtual_slips
            after = channels.z_rotation(
                self._pulses[..., 2] + slip[..., None, None] * _OPPOSITE / 2
            )
        else:
            after = np.repeat(self._probes[None], len(values), axis=0)

        turn = values[:, None, [p.FIRST_FRAME]] * [0, 1] - np.pi / 2
        prepared = channels.direction(
            self._preparations, 1 + values[:, None, p.OVER_ROTATION], turn
        )
        tilt = values[:, None, p.TILT] * (self._preparations[..., 0] == 1)
        prepared[..., 1:] *= np.cos(tilt)[..., None]
        prepared[..., 2] += np.sin(tilt)
        prepared[..., 1:] *= 1 - values[:, None, p.IMPURITY, None]
        prepared = channels.relaxation(*_PULSE_PER_GATE_TIME * rates)[:, None] @ prepared[..., None]
        return gate, after, on_both(prepared)[..., 0].swapaxes(1, 2)

    def _echo_pulses(self, values: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """Shape (rows, c, l, 16, 16): stretched and detuned pulses, then their decoherence."""
        size, axis, _ = np.moveaxis(self._pulses, -1, 0)
        size = size * (1 + values[:, None, None, p.ECHO_OVER_ROTATION])
        tilt = np.broadcast_to(values[:, None, None, p.ECHO_DETUNING], size.shape)
        pulses = channels.rotation(np.stack([size * np.cos(axis), size * np.sin(axis), tilt], -1))
        noise = channels.relaxation(*rates * values[:, [p.ECHO_DURATION]])
        noise[..., 1:, :] *= np.exp(-values[:, p.ECHO_DEPOLARIZING, None, None, None])
        return on_both(noise[:, None, None] @ pulses)

    def _effects(self, values: np.ndarray) -> tuple[np.ndarray]:
        """For each row of parameters, (s, 16, 4): the probabilities as functions of the state."""
        # Decay during the last pulse is indistinguishable from readout error, and joins it.
        up, down = values[:, None, p.FALSE_ONE], values[:, None, p.FALSE_ZERO]
        stretch, turn = 1 + values[:, None, p.OVER_ROTATION], np.pi / 2 + values[:, None, p.FRAME]
        signed = channels.direction(self._bases, stretch, turn)
        signed[..., 0] = down - up
        signed[..., 1:] *= (1 - up - down)[..., None]
        return (on_both((np.eye(4)[:, :1] + signed[..., None] * _OPPOSITE) / 2),)


def _gate_by_gate(
    gate: np.ndarray, after: np.ndarray, states: np.ndarray, depths: np.ndarray, slip: np.ndarray
) -> np.ndarray:
    """`_by_powers` for an echo whose chi slips, where no frame makes the gates alike.

    Gate g is R(-g slip) G R(g slip), where R(x) turns a by x / 2 and b by -x / 2.
    """
    jet, nodes, cycles, period = after.shape[:4]
    turns = channels.z_rotation(np.multiply.outer(-np.arange(depths[-1]) * slip[0] / 2, _OPPOSITE))
    slope = 1 + np.flatnonzero(slip[1:])
    # With the jet as an inner axis, each product of jets is two large products of matrices.
    gate = gate.transpose(2, 0, 1).reshape(16, -1)
    pulses = after.transpose(3, 1, 2, 5, 0, 4).reshape(period, nodes, cycles, 16, -1)
    shape = nodes, cycles, states.shape[2], jet, 16

    def through(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        moved = (rows.reshape(nodes, cycles, -1, 16) @ matrices[..., :16]).reshape(shape)
        moved[..., 1:, :] += (rows[..., 0, :] @ matrices[..., 16:]).reshape(*shape[:3], jet - 1, 16)
        return moved

    def turned(rows: np.ndarray, turn: np.ndarray, rate: float) -> np.ndarray:
        moved = (rows.reshape(-1, 16) @ turn).reshape(shape)
        moved[..., slope, :] += rate * moved[..., :1, :] @ _DIFFERENCE
        return moved

    state, found = np.broadcast_to(np.moveaxis(states, 0, 2)[:, None], shape), []
    wanted = set(depths.tolist())
    for index, turn in enumerate(turns):
        found += [state] * (index in wanted)
        state = turned(through(turned(state, turn, -index / 2), gate), turn.T, index / 2)
        state = through(state, pulses[index % period])
    return np.array([*found, state]).transpose(4, 1, 2, 0, 3, 5)
