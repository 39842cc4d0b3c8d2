"""A chip of pairs, by brute force. It shares no code with the simulator or the likelihood.

Density matrices go through the circuit moment by moment, on a grid of detunings. Beyond the
settings below it has imperfect Z gates, pulses and pauses, whose Hamiltonians it exponentiates.
It also has faults that the fit's model lacks: 1/f noise, a two-level fluctuator, a defect, a third
level, a stray ZZ between pairs, gates that change the number of excitations, and sudden steps.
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
        virtual_z: Z gates are not played: they turn the axes of later pulses.
        slip: Added to chi with each gate.
        pulse_detuning: The angle about Z of each pulse, for the two qubits.
        share_before: Of a moment's detuning, the share that acts before it.
        z_gain: Each qubit's Z gates turn 1 + this times as far. It may be a map by qubit.
        z_nanos: How long a layer of them takes.
        idle_khz: Each qubit's detuning in pulses, waits and Z gates.
        pair_zz_khz: The ZZ within a pair at those times.
        crosstalk: The complex share of the other's drive that each qubit feels.
        skew: How far each qubit's Y axis leans toward X.
        tail: The phase that a settled gate has beyond the first, for each qubit...
        tail_nanos: ...and the time in which it settles.
        job_detuning: The standard deviation of each qubit's detuning between jobs.
        leak_phase: That of |20> in each gate, if it is not to be random.
        x_in_gate: The angle by which each gate turns the first qubit about X.
        double_flip: The amplitude between |00> and |11> in each gate.
        defect: The coupling of the first qubit to a two-level system, and their detuning.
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
    z_gain: tuple = (0, 0)
    z_nanos: float = 0
    idle_khz: tuple = (0, 0)
    pair_zz_khz: float = 0
    crosstalk: tuple = (0, 0)
    skew: tuple = (0, 0)
    tail: tuple = (0, 0)
    tail_nanos: float = 2000
    job_detuning: float = 0
    leak_phase: float | None = None
    x_in_gate: float = 0
    double_flip: float = 0
    defect: tuple | None = None

    def __attrs_post_init__(self):
        self.rng = np.random.default_rng([self.seed, 77])
        # The first qubit's levels: 0, 1 and perhaps 2; or 0 and 1 for each state of the defect.
        self.ladder = [0, 1, 2] if self.leakage else [0, 1] * (1 + bool(self.defect))
        self.levels = len(self.ladder)
        self.processes = self.rng.normal(size=(len(self.memories), len(self.gates), 2))
        self.fluctuators = self.rng.choice([-0.5, 0.5], len(self.gates))
        self.leak_phases = dict(zip(self.gates, self.rng.uniform(0, 2 * np.pi, len(self.gates))))
        self.history = []
        counts = np.array([(a, b) for a in self.ladder for b in range(2)])
        self.counts = counts
        # How the phase of each element of a density matrix answers each qubit's.
        self.charges = (counts[:, None] - counts).reshape(-1, 2).T

    def mean_gate(self, pair):
        """The five angles, averaged over all circuits so far, once a tail has settled."""
        a, b = np.mean(self.history, axis=0)[list(self.gates).index(pair)] - self.tail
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
        own = self.job_detuning and self.rng.normal(0, self.job_detuning, (len(self.gates), 2))
        self.history += [self._next_detunings() + own for _ in resolvers]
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
        chances = np.maximum(populations @ np.kron(confusion[self.ladder], confusion[:2]), 0)
        return chances / chances.sum(axis=1, keepdims=True)

    @functools.cache  # noqa: B019  A chip lives for one test.
    def decoherence(self, nanos, is_gate):
        """From the Lindblad equation, on matrices flattened row by row."""
        size, lower = 2 * self.levels, np.diag(np.sqrt(self.ladder[1:]), 1)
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
            gates = [op.gate for moment in self.moments[1:3] for op in moment]
            is_echoed = any(getattr(gate, "x_exponent", 0) == 1 for gate in gates)
            is_halved = is_echoed or isinstance(gates[-1], cirq.ZPowGate)
            reach = sigma * len(self.moments) / (1 + is_halved) * (0.3 if is_echoed else 1)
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
        chip, built, gates, frames, time = self.chip, {}, 0, 1, 0
        difference = (chip.charges[0] - chip.charges[1]) / 2
        for moment in self.moments:
            if id(moment) not in built:
                built[id(moment)] = self._build(moment)
            before, matrix, after, nanos, is_gate = built[id(moment)]
            if chip.virtual_z and not nanos:
                frames, after = frames * after, 1
            if chip.virtual_z and nanos and not is_gate:
                before, after = before * frames, after / frames
            if is_gate and chip.slip:
                turn = np.exp(1j * gates * chip.slip * difference).astype(np.complex64)
                before, after = before * turn, after / turn
            if is_gate and any(chip.tail):
                phases = np.expm1(-time / chip.tail_nanos) * np.array(chip.tail) @ chip.charges
                half = np.exp(0.5j * phases).astype(np.complex64)
                before, after = before * half, after * half
            gates += is_gate
            time += nanos * bool(gates)
            yield functools.partial(_apply, before, matrix, after), nanos

    def _build(self, moment):
        chip, ops = self.chip, [moment.operation_at(qubit) for qubit in self.pair]
        gates = [op and op.gate for op in ops]
        some = gates[0] or gates[1]
        is_gate = cirq.num_qubits(some) == 2 and not isinstance(some, cirq.WaitGate)
        if isinstance(some, cirq.ZPowGate):
            turns = [[r.value_of(g.exponent) if g else 0 for g in gates] for r in self.resolvers]
            gains = chip.z_gain
            gains = [gains[qubit] for qubit in self.pair] if isinstance(gains, dict) else gains
            angles = np.pi * np.array(turns) * np.add(1, gains)
            if not chip.z_nanos:
                return None, None, np.exp(1j * angles @ chip.charges)[:, None].astype("F"), 0, False
            nanos = chip.z_nanos
            unitaries = [np.diag(np.exp(1j * chip.counts @ x)) @ self._idle(nanos) for x in angles]
        elif isinstance(some, cirq.WaitGate):
            nanos = some.duration.total_nanos()
            unitaries = [self._idle(nanos)]
        elif is_gate:
            nanos, unitaries = GATE_NANOS, [self._gate(stepped) for stepped in self.stepped]
        else:
            nanos, unitaries = PULSE_NANOS, [self._pulses(gates, r) for r in self.resolvers]
        if chip.defect:
            coupling, detuning = chip.defect
            energy = np.diag([0, 0, detuning, detuning])
            energy[1, 2] = energy[2, 1] = coupling
            exchange = np.kron(scipy.linalg.expm(-1j * energy * nanos / GATE_NANOS), np.eye(2))
            unitaries = [exchange @ u for u in unitaries]
        matrix = [(chip.decoherence(nanos, is_gate) @ np.kron(u, u.conj())).T for u in unitaries]
        before, after = (
            np.exp(1j * self.detunings * share * nanos / GATE_NANOS).astype(np.complex64)
            for share in (chip.share_before, 1 - chip.share_before)
        )
        return before, np.array(matrix, dtype=np.complex64), after, nanos, is_gate

    def _gate(self, stepped):
        chip = self.chip
        angles = np.add(chip.gates[self.pair], np.multiply(stepped, chip.step))
        stray = chip.x_in_gate / 2 * np.kron([[0, 1], [1, 0]], np.eye(2))
        stray[0, 3] = stray[3, 0] = chip.double_flip
        unitary = scipy.linalg.expm(-1j * stray) @ cirq.unitary(cirq.PhasedFSimGate(*angles))
        unitary = self._padded(unitary)
        if chip.leakage:
            phase = chip.leak_phases[self.pair] if chip.leak_phase is None else chip.leak_phase
            unitary[4, 4] = np.exp(1j * phase)
            c, s = np.cos(chip.leakage), -1j * np.sin(chip.leakage)
            unitary[3:5] = np.array([[c, s], [s, c]]) @ unitary[3:5]
        return unitary

    def _idle(self, nanos, drive=0):
        """The evolution outside a gate, with this further Hamiltonian times the time."""
        a, b = self.chip.idle_khz
        energies = 2e-6 * np.pi * nanos * np.array([0, b, a, a + b + self.chip.pair_zz_khz])
        return self._padded(scipy.linalg.expm(-1j * (np.diag(energies) + drive)))

    def _pulses(self, gates, resolver):
        chip, drives = self.chip, np.zeros(2, dtype=complex)
        for side, gate in enumerate(gates):
            if gate is not None:
                size, axis = map(resolver.value_of, (gate.x_exponent, gate.axis_phase_exponent))
                drive = np.pi * size * (1 + chip.over_rotation[side]) * np.exp(1j * np.pi * axis)
                drives[side] = drive + chip.skew[side] * drive.imag
        drives += np.multiply(chip.crosstalk, drives[::-1])
        a, b = (
            np.array([[tilt, np.conj(drive)], [drive, -tilt]]) / 2
            for drive, tilt in zip(drives, chip.pulse_detuning)
        )
        whole = self._idle(PULSE_NANOS, np.kron(a, np.eye(2)) + np.kron(np.eye(2), b))
        if chip.leakage:
            whole[4:, 4:] = scipy.linalg.expm(-1j * b)
        return whole

    def _padded(self, unitary):
        """A matrix on two qubits, with the first one's further levels left alone."""
        if self.chip.defect:
            return np.kron(np.eye(2), unitary)
        return scipy.linalg.block_diag(unitary, np.eye(2 * self.chip.levels - 4))


def _apply(before, matrix, after, state):
    return state * after if matrix is None else (state * before) @ matrix * after
