"""A chip of pairs, by brute force. It shares no code with the simulator or the likelihood.

Density matrices go through the circuit moment by moment, on a grid of detunings. Beyond the
settings below it has faults that the fit's model lacks: 1/f noise, a two-level fluctuator, a
third level, a stray ZZ between pairs, and sudden steps.
"""

import functools

import attrs
import cirq
import numpy as np
import scipy.linalg

GATE_NANOS, PULSE_NANOS = 32, 25
QUIET = {}
_FAULTY_GATES = {"depolarizing": 0.002, "over_rotation": (0.01, 0.01)}
REALISTIC = {"t2_star": 5, "wander": 5e-4, **_FAULTY_GATES}
HARSH = {"t2_star": 1.5, "wander": 3e-3, **_FAULTY_GATES}
SETTINGS = {"quiet": QUIET, "realistic": REALISTIC, "harsh": HARSH}


@attrs.define(eq=False, slots=False)
class Chip(cirq.Sampler):
    """Times are in microseconds, and frequencies in rad per gate.

    Attributes:
        gates: {sorted pair: its five angles}.
        wander: The standard deviation of each qubit's detuning between circuits.
        memories: Of the Ornstein-Uhlenbeck processes that share it. Several make 1/f noise.
        jump: The first qubit of each pair has two frequencies this far apart...
        dwell: ...and stays at one for so many circuits. With 0 it changes between shots.
        step: Added to the five angles from circuit `step_at` on.
        leakage: The amplitude from |11> to |20> in each gate.
        zz: Between the second qubit of the first pair and the first of the second.
        virtual_z: Z gates are not played: they act at the end of the circuit.
        slip: Added to chi with each gate.
        pulse_detuning: The angle about Z of each pulse, for the two qubits.
        share_before: Of a moment's detuning, the share that acts before it.
    """

    gates: dict
    seed: int = 0
    t1: float = 20
    t_phi: float = 40
    readout: tuple = (0.01, 0.05)
    t2_star: float = np.inf
    wander: float = 0
    memories: tuple = (30,)
    depolarizing: float = 0
    over_rotation: tuple = (0, 0)
    pulse_detuning: tuple = (0, 0)
    jump: float = 0
    dwell: float = 20
    step: tuple = (0,) * 5
    step_at: int = 60
    leakage: float = 0
    zz: float = 0
    virtual_z: bool = False
    slip: float = 0
    share_before: float = 0.5

    def __attrs_post_init__(self):
        self.rng = np.random.default_rng([self.seed, 77])
        self.levels = 3 if self.leakage else 2
        self.processes = self.rng.normal(size=(len(self.memories), len(self.gates), 2))
        self.fluctuators = self.rng.choice([-0.5, 0.5], len(self.gates))
        self.leak_phases = dict(zip(self.gates, self.rng.uniform(0, 2 * np.pi, len(self.gates))))
        self.history = []
        counts = np.array([(a, b) for a in range(self.levels) for b in range(2)])
        # How the phase of each element of a density matrix answers each qubit's.
        self.charges = (counts[:, None] - counts).reshape(-1, 2).T

    def mean_gate(self, pair):
        """The five angles, averaged over all circuits so far."""
        a, b = np.mean(self.history, axis=0)[list(self.gates).index(pair)]
        stepped = np.mean(np.arange(len(self.history)) >= self.step_at) * np.array(self.step)
        return np.add(self.gates[pair], [0, (a - b) / 2, 0, -(a + b) / 2, 0]) + stepped

    def run_sweep(self, program, params, repetitions=1):
        resolvers = list(cirq.to_resolvers(params))
        (measurement,) = program[-1].operations
        chances = self.probabilities(program, resolvers)
        results = []
        for point, resolver in enumerate(resolvers):
            bits = {}
            for pair, table in chances.items():
                drawn = np.repeat(np.arange(4), self.rng.multinomial(repetitions, table[point]))
                self.rng.shuffle(drawn)
                bits[pair[0]], bits[pair[1]] = drawn >> 1, drawn & 1
            shots = np.column_stack([bits[qubit] for qubit in measurement.qubits]).astype(np.int8)
            results.append(cirq.ResultDict(params=resolver, measurements={"m": shots}))
        return results

    def probabilities(self, program, resolvers):
        """{pair: (points, 4)}. Each point is one circuit, and moves the clock on."""
        first = len(self.history)
        self.history += [self._next_detunings() for _ in resolvers]
        present = [pair for pair in self.gates if pair[0] in program[-1].qubits]
        tracks = [_Track(self, pair, program[:-1], resolvers, first) for pair in present]
        if self.zz:
            return dict(zip(present, self._coupled(*tracks)))
        return {
            pair: self._read(track.final(), track.weights) for pair, track in zip(present, tracks)
        }

    def _next_detunings(self):
        kept = np.exp(-1 / np.array(self.memories))[:, None, None]
        kicks = self.rng.normal(size=self.processes.shape)
        self.processes = kept * self.processes + np.sqrt(1 - kept**2) * kicks
        detunings = self.wander * self.processes.sum(axis=0) / len(self.memories) ** 0.5
        if self.dwell:
            self.fluctuators *= np.where(self.rng.random(len(self.gates)) < 1 / self.dwell, -1, 1)
            detunings[:, 0] += self.jump * self.fluctuators
        return detunings

    def _coupled(self, left, right):
        """The joint state has the axes (points, left pair, right pair). T2* is left out."""
        assert len(left.weights) == 1
        state = np.zeros((len(left.resolvers), 16, 16), dtype=complex)
        state[:, 0, 0] = 1
        b, c = np.indices((4, 4)) % 2, np.indices((4, 4)) // 2
        energy = (np.outer(b[0], c[0]) - np.outer(b[1], c[1])) * self.zz
        for (mine, nanos), (theirs, _) in zip(left.maps(), right.maps()):
            state = mine(theirs(state).swapaxes(1, 2)).swapaxes(1, 2)
            state *= np.exp(-1j * energy * nanos / GATE_NANOS)
        trace = np.eye(4).ravel()
        return [self._read((own @ trace)[:, None], [1]) for own in (state, state.swapaxes(1, 2))]

    def _read(self, states, weights):
        populations = np.einsum("n,pni->pi", weights, states[..., :: 2 * self.levels + 1].real)
        up, down = self.readout
        confusion = np.array([[1 - up, up], [down, 1 - down], [down, 1 - down]])
        chances = np.maximum(populations @ np.kron(confusion[: self.levels], confusion[:2]), 0)
        return chances / chances.sum(axis=1, keepdims=True)

    @functools.cache  # noqa: B019  A chip lives for one test.
    def decoherence(self, nanos, is_gate):
        """From the Lindblad equation, on matrices flattened row by row."""
        size, lower = 2 * self.levels, np.diag(np.sqrt(np.arange(1, self.levels)), 1)
        generator, one = 0, np.eye(size)
        for down in (np.kron(lower, np.eye(2)), np.kron(np.eye(self.levels), lower[:2, :2])):
            for jump in (down / self.t1**0.5, down.T @ down * (2 / self.t_phi) ** 0.5):
                loss = jump.T @ jump
                generator += np.kron(jump, jump) - (np.kron(loss, one) + np.kron(one, loss)) / 2
        mixed = np.outer(np.diag(np.arange(size) < 4).ravel() / 4, one.ravel())
        share = is_gate * self.depolarizing * 16 / 15
        erasure = (1 - share) * np.eye(size**2) + share * mixed
        return erasure @ scipy.linalg.expm(generator * nanos / 1000)


class _Track:
    """One pair's way through one job. States have the axes (points, detunings, elements)."""

    def __init__(self, chip, pair, moments, resolvers, first):
        self.chip, self.pair, self.moments, self.resolvers = chip, pair, list(moments), resolvers
        self.stepped = first + np.arange(len(resolvers)) >= chip.step_at
        own = np.array(chip.history[first:])[:, list(chip.gates).index(pair)]
        grid, self.weights = self._grid()
        self.detunings = (own[:, None] + grid) @ chip.charges

    def _grid(self):
        chip, points, weights = self.chip, np.zeros((1, 2)), np.ones(1)
        if chip.t2_star < np.inf:
            sigma = 2**0.5 * GATE_NANOS / 1000 / chip.t2_star
            # Pulses between the gates refocus all but the difference of the two durations.
            is_echoed = isinstance(self.moments[2].operations[0].gate, cirq.PhasedXZGate)
            reach = sigma * len(self.moments) / 2 * (0.3 if is_echoed else 1)
            step = 2 * np.pi / (reach + 5)
            axis = step * np.arange(-(4.4 // step), 4.4 // step + 1)
            points = np.array([(x, y) for x in axis for y in axis if x * x + y * y < 4.6**2])
            weights, points = np.exp(-np.sum(points**2, axis=1) / 2), sigma * points
        if chip.jump and not chip.dwell:
            points = np.vstack([points + np.array([side * chip.jump, 0]) for side in (-0.5, 0.5)])
            weights = np.tile(weights, 2)
        return points, weights / weights.sum()

    def final(self):
        state = np.zeros(self.detunings.shape, dtype=np.complex64)
        state[..., 0] = 1
        for apply, _ in self.maps():
            state = apply(state)
        return state

    def maps(self):
        """For each moment, a function on states, and its duration."""
        chip, built, gates, frames = self.chip, {}, 0, 1
        difference = (chip.charges[0] - chip.charges[1]) / 2
        for index, moment in enumerate(self.moments):
            if id(moment) not in built:
                built[id(moment)] = self._build(moment)
            before, matrix, after, nanos = built[id(moment)]
            if chip.virtual_z and not nanos:
                frames, after = frames * after, 1
            if chip.virtual_z and index == len(self.moments) - 1:
                before = before * frames
            if nanos == GATE_NANOS and chip.slip:
                turn = np.exp(1j * gates * chip.slip * difference).astype(np.complex64)
                before, after, gates = before * turn, after / turn, gates + 1
            yield functools.partial(_apply, before, matrix, after), nanos

    def _build(self, moment):
        chip, ops = self.chip, [moment.operation_at(qubit) for qubit in self.pair]
        if isinstance(ops[0].gate, cirq.ZPowGate):
            turns = [[r.value_of(op.gate.exponent) for op in ops] for r in self.resolvers]
            phases = np.exp(1j * np.pi * np.array(turns) @ chip.charges)
            return None, None, phases[:, None].astype(np.complex64), 0
        is_gate = len(ops[0].qubits) == 2
        nanos = GATE_NANOS if is_gate else PULSE_NANOS
        if is_gate:
            unitaries = [self._gate(stepped) for stepped in self.stepped]
        else:
            pulses = (
                [self._pulse(op.gate, r, i) for i, op in enumerate(ops)] for r in self.resolvers
            )
            unitaries = [np.kron(self._padded(a, chip.levels), b) for a, b in pulses]
        matrix = [(chip.decoherence(nanos, is_gate) @ np.kron(u, u.conj())).T for u in unitaries]
        before, after = (
            np.exp(1j * self.detunings * share * nanos / GATE_NANOS).astype(np.complex64)
            for share in (chip.share_before, 1 - chip.share_before)
        )
        return before, np.array(matrix, dtype=np.complex64), after, nanos

    def _gate(self, stepped):
        chip = self.chip
        angles = np.add(chip.gates[self.pair], np.multiply(stepped, chip.step))
        unitary = self._padded(cirq.unitary(cirq.PhasedFSimGate(*angles)), 2 * chip.levels)
        if chip.leakage:
            unitary[4, 4] = np.exp(1j * chip.leak_phases[self.pair])
            c, s = np.cos(chip.leakage), -1j * np.sin(chip.leakage)
            unitary[3:5] = np.array([[c, s], [s, c]]) @ unitary[3:5]
        return unitary

    def _pulse(self, gate, resolver, side):
        size, axis = (resolver.value_of(x) for x in (gate.x_exponent, gate.axis_phase_exponent))
        drive = np.pi * size * (1 + self.chip.over_rotation[side]) * np.exp(1j * np.pi * axis)
        tilt = self.chip.pulse_detuning[side]
        angle = np.hypot(abs(drive), tilt) / 2
        generator = np.array([[tilt, np.conj(drive)], [drive, -tilt]]) / 2
        return np.cos(angle) * np.eye(2) - 1j * np.sinc(angle / np.pi) * generator

    @staticmethod
    def _padded(unitary, size):
        padded = np.eye(size, dtype=complex)
        padded[: len(unitary), : len(unitary)] = unitary
        return padded


def _apply(before, matrix, after, state):
    return state * after if matrix is None else (state * before) @ matrix * after
