"""A crowded chip, by brute force. It shares no code with the simulators or the fits.

Every moment has its gates, each qubit's detuning, the phases of gates on their neighbors, the ZZ
of each unused coupler, and T1 and T_phi. Qubits that nothing can excite are left out of the
density matrix, which is exact. With `slices`, the stray phases act all through gates and pulses,
and not only around them, which the fits' models lack.
"""

import functools
import itertools

import attrs
import cirq
import networkx as nx
import numpy as np
import scipy.linalg

GATE_NANOS, PULSE_NANOS = 32, 25
IDEAL = {cirq.SQRT_ISWAP_INV: (np.pi / 4, 0, 0, 0, 0), cirq.CZ: (0, 0, 0, 0, np.pi)}


@attrs.define(eq=False, slots=False)
class CrowdedChip(cirq.Sampler):
    """Frequencies are in rad per ns, and times in microseconds.

    Attributes:
        gates: {sorted pair: the five angles that it applies for any two-qubit gate}.
        detunings: {qubit: its frequency outside two-qubit gates}.
        shifts: {(pair, qubit): the phase that the pair's gate gives the qubit}.
        zz: {sorted pair: its ZZ while it runs no gate}.
        share_before: Of a moment's stray phases, the share that acts before it.
        slices: Into how many pieces each moment is cut.
    """

    gates: dict
    detunings: dict = attrs.Factory(dict)
    shifts: dict = attrs.Factory(dict)
    zz: dict = attrs.Factory(dict)
    t1: float = 20
    t_phi: float = 20
    readout: tuple = (0.01, 0.05)
    share_before: float = 0.5
    slices: int = 1
    seed: int = 0

    def __attrs_post_init__(self):
        self.rng, self.states = np.random.default_rng([self.seed, 5]), {}
        self.step = functools.lru_cache(maxsize=600)(functools.partial(_Step, self))

    @classmethod
    def random(cls, qubits, gate, seed, zz=True, z_only=False, **options):
        """The crowded setting on adjacent qubits. A CZ keeps a leftover swap of up to 0.02."""
        rng = np.random.default_rng([seed, 3])
        couplers = [(a, b) for a, b in itertools.combinations(qubits, 2) if a.is_adjacent(b)]
        sizes = np.array([0.02, 0.2, 0.2, 0.2, 0.05]) * [not z_only, 1, 1, 1, not z_only]
        gates = {pair: IDEAL[gate] + sizes * rng.uniform(-1, 1, 5) for pair in couplers}
        detunings = {qubit: rng.uniform(-1e-3, 1e-3) for qubit in qubits}
        beside = [
            (p, q) for p in couplers for q in qubits if q not in p and any(map(q.is_adjacent, p))
        ]
        shifts = {place: rng.uniform(-0.03, 0.03) for place in beside}
        strays = {pair: rng.uniform(2.5e-4, 7.5e-4) for pair in couplers if zz}
        return cls(gates, detunings, shifts, strays, seed=seed, **options)

    def run_sweep(self, program, params, repetitions=1):
        (measurement,) = program[-1].operations
        distinct = {id(moment): moment for moment in program[:-1]}
        order, results = list(map(id, program[:-1])), []
        for resolver in cirq.to_resolvers(params):
            parsed = {key: _parsed(moment, resolver) for key, moment in distinct.items()}
            bits = dict.fromkeys(measurement.qubits, np.zeros(repetitions, dtype=int))
            for cluster in self._clusters(parsed.values()):
                chances = self._final(cluster, [parsed[key] for key in order]).diagonal().real
                chances = np.maximum(chances, 0).astype(float)
                drawn = self.rng.choice(len(chances), repetitions, p=chances / chances.sum())
                bits |= {qubit: drawn >> k & 1 for k, qubit in enumerate(cluster[::-1])}
            true = np.column_stack([bits[qubit] for qubit in measurement.qubits])
            read = true ^ (self.rng.random(true.shape) < np.take(self.readout, true))
            results.append(cirq.ResultDict(params=resolver, measurements={"m": read.astype("b")}))
        return results

    def unitary(self, circuit, qubits=None):
        """What a circuit does without decoherence, on these qubits while all others are in 0."""
        qubits = tuple(qubits or sorted(circuit.all_qubits()))
        matrix = np.eye(2 ** len(qubits), dtype=complex)
        for moment in circuit:
            matrix = self.step(qubits, _parsed(moment)).on_columns(matrix)
        return matrix

    def density_matrix(self, circuit):
        """The state after a circuit, before it is read."""
        return self._final(tuple(sorted(circuit.all_qubits())), list(map(_parsed, circuit)))

    def true_angles(self, layer, pair):
        """Those of a gate in its moment, with all its neighbors in 0."""
        if self.slices > 1:
            gate = cirq.PhasedFSimGate.from_matrix(self.unitary([layer], pair))
            return np.array([gate.theta, gate.zeta, gate.chi, gate.gamma, gate.phi])
        phases = self.stray(_parsed(layer))[0]
        a, b = (phases.get(qubit, 0) for qubit in pair)
        return np.add(self.gates[pair], [0, (b - a) / 2, 0, (a + b) / 2, 0])

    def stray(self, moment):
        """A parsed moment's phases on qubits and on couplers, and its duration."""
        pairs = [qubits for kind, qubits, _ in moment if kind == "gate"]
        lengths = {"gate": GATE_NANOS, "pulse": PULSE_NANOS, "z": 0}
        nanos = max((lengths.get(kind, size) for kind, _, size in moment), default=0)
        busy = set(itertools.chain(*pairs))
        phases = {q: rate * nanos * (q not in busy) for q, rate in self.detunings.items()}
        for (pair, qubit), shift in self.shifts.items():
            phases[qubit] = phases.get(qubit, 0) + shift * (pair in pairs)
        return phases, {c: rate * nanos for c, rate in self.zz.items() if c not in pairs}, nanos

    def _clusters(self, moments):
        operations = list(itertools.chain(*moments))
        graph = nx.Graph(qubits for kind, qubits, _ in operations if kind == "gate")
        pulsed = {qubits[0] for kind, qubits, size in operations if kind == "pulse" and size[0]}
        graph.add_nodes_from(pulsed)
        live = set().union(*(nx.node_connected_component(graph, qubit) for qubit in pulsed))
        graph.add_edges_from(self.zz)
        return sorted(tuple(sorted(c)) for c in nx.connected_components(graph.subgraph(live)))

    def _final(self, qubits, moments):
        """Circuits that repeat a cycle go on from the deepest state that is remembered."""
        opening, *body, closing = moments if len(moments) > 1 else [(), *moments]
        periods = (n for n in range(1, 9) if body[:n] * (len(body) // n) == body)
        period = next(periods, len(body))
        cycle, count = tuple(body[:period]), len(body) // period
        state = np.zeros((2 ** len(qubits),) * 2, dtype=complex)
        state[0, 0] = 1
        if len(qubits) <= 2:
            maps = [
                self.step(qubits, moment).superoperator for moment in (opening, *cycle, closing)
            ]
            repeated = np.linalg.matrix_power(
                functools.reduce(np.dot, maps[1:-1], np.eye(state.size)), count
            )
            return (state.ravel() @ maps[0] @ repeated @ maps[-1]).reshape(state.shape)
        known = self.states.setdefault((qubits, opening, cycle), {})
        if not known:
            known[0] = self.step(qubits, opening).on_state(state.astype(np.complex64))
        state = known[done := max(n for n in known if n <= count)]
        steps = [self.step(qubits, moment) for moment in cycle]
        for step in steps * (count - done):
            state = step.on_state(state)
        known[count] = state
        return self.step(qubits, closing).on_state(state)


def _parsed(moment, resolver=None):
    """(kind, qubits, size) for each operation."""
    value, found = (resolver or cirq.ParamResolver()).value_of, []
    for op in moment:
        gate = op.gate
        if isinstance(gate, cirq.WaitGate):
            found.append(("wait", (), gate.duration.total_nanos()))
        elif isinstance(gate, cirq.MeasurementGate):
            continue
        elif len(op.qubits) == 2:
            found.append(("gate", tuple(sorted(op.qubits)), None))
        elif isinstance(gate, cirq.ZPowGate):
            found.append(("z", op.qubits, value(gate.exponent)))
        else:
            if not isinstance(gate, cirq.PhasedXZGate):
                gate = cirq.PhasedXZGate.from_matrix(cirq.unitary(gate))
            sizes = gate.x_exponent, gate.axis_phase_exponent, gate.z_exponent
            found.append(("pulse", op.qubits, tuple(map(value, sizes))))
    return tuple(found)


class _Step:
    """One parsed moment on some of the qubits."""

    def __init__(self, chip, qubits, moment):
        self.count, self.slices, self.parts = len(qubits), chip.slices, []
        bits = dict(zip(qubits, np.indices((2,) * self.count).reshape(self.count, -1)))
        phases, zz, nanos = chip.stray(moment)
        energy = sum(phases.get(qubit, 0) * bit for qubit, bit in bits.items())
        energy = energy + sum(
            z * bits[a] * bits[b] for (a, b), z in zz.items() if {a, b} <= set(bits)
        )
        self.before = np.exp(-1j * energy * chip.share_before / chip.slices)
        self.after = np.exp(-1j * energy * (1 - chip.share_before) / chip.slices)
        self.last = np.ones(len(energy), dtype=complex)
        for kind, own, size in moment:
            if not own or own[0] not in bits:
                continue
            if kind == "gate":
                matrix = cirq.unitary(cirq.PhasedFSimGate(*chip.gates[own]))
                if chip.slices > 1:
                    matrix = scipy.linalg.expm(scipy.linalg.logm(matrix) / chip.slices)
                self.parts.append((matrix, list(map(qubits.index, own))))
                continue
            self.last *= np.exp(1j * np.pi * (size if kind == "z" else size[2]) * bits[own[0]])
            if kind == "pulse" and size[0]:
                half, axis = np.pi * size[0] / 2 / chip.slices, np.exp(1j * np.pi * size[1])
                flip = -1j * np.sin(half)
                matrix = np.array([[np.cos(half), flip / axis], [flip * axis, np.cos(half)]])
                self.parts.append((matrix, [qubits.index(own[0])]))
        self.lost = -np.expm1(-nanos / 1000 / chip.t1)
        self.coherence = np.exp(-nanos / 1000 * (0.5 / chip.t1 + 1 / chip.t_phi))

    def on_columns(self, matrix):
        dtype, shape = matrix.dtype, (2,) * self.count + (-1,)
        for _ in range(self.slices):
            tensor = (self.before.astype(dtype)[:, None] * matrix).reshape(shape)
            for part, axes in self.parts:
                front = np.moveaxis(tensor, axes, range(len(axes)))
                moved = part.astype(dtype) @ front.reshape(len(part), -1)
                tensor = np.moveaxis(moved.reshape(front.shape), range(len(axes)), axes)
            matrix = self.after.astype(dtype)[:, None] * tensor.reshape(matrix.shape)
        return self.last.astype(dtype)[:, None] * matrix

    def on_state(self, state):
        return self._decayed(
            self.on_columns(self.on_columns(state).conj().T.copy()).conj().T.copy()
        )

    def _decayed(self, states):
        for k in range(self.count if self.lost else 0):
            rest = 2 ** (self.count - k - 1)
            view = states.reshape(-1, 2**k, 2, rest, 2**k, 2, rest)
            view[:, :, 0, :, :, 0] += self.lost * view[:, :, 1, :, :, 1]
            view[:, :, 1, :, :, 1] *= 1 - self.lost
            view[:, :, 0, :, :, 1] *= self.coherence
            view[:, :, 1, :, :, 0] *= self.coherence
        return states

    @functools.cached_property
    def superoperator(self):
        """On density matrices that are flattened into rows."""
        unitary = self.on_columns(np.eye(2**self.count, dtype=complex))
        return self._decayed(np.kron(unitary, unitary.conj()).T.copy())


def lattice(rows, columns):
    """The qubits of a patch, and layers of couplers that cover it."""
    qubits = cirq.GridQubit.rect(rows, columns)
    pairs = [(a, b) for a, b in itertools.combinations(qubits, 2) if a.is_adjacent(b)]
    across = [[(a, b) for a, b in pairs if a.row == b.row and a.col % 2 == k] for k in (0, 1)]
    down = [[(a, b) for a, b in pairs if a.col == b.col and a.row % 2 == k] for k in (0, 1)]
    return qubits, [layer for layer in across + down if layer]


def trotter_circuit(rows, columns, gate, seed, steps=10):
    """Each step has every layer of gates, each after its own layer of pulses."""
    (qubits, layers), rng = lattice(rows, columns), np.random.default_rng([seed, 4])
    step = []
    for layer in layers:
        sizes, axes = rng.uniform(0.05, 0.5, len(qubits)), rng.uniform(-1, 1, len(qubits))
        pulses = (
            cirq.PhasedXZGate(x_exponent=size, z_exponent=0, axis_phase_exponent=axis)(qubit)
            for qubit, size, axis in zip(qubits, sizes, axes)
        )
        step += [cirq.Moment(pulses), cirq.Moment(gate(*pair) for pair in layer)]
    return cirq.Circuit.from_moments(*step * steps)


def infidelity(actual, wanted):
    """The entanglement infidelity of two unitaries."""
    return 1 - abs(np.vdot(wanted, actual) / len(wanted)) ** 2


def corrected_exactly(chip, circuit, gate, split):
    """The circuit between the Z gates that the true errors call for."""
    moments = []
    for moment in circuit:
        phases, zz, _ = chip.stray(parsed := _parsed(moment))
        for pair, z in zz.items():
            phases |= {qubit: phases[qubit] + split * z / 2 for qubit in pair}
        before = {qubit: x * chip.share_before for qubit, x in phases.items()}
        after = {qubit: x - before[qubit] for qubit, x in phases.items()}
        for a, b in (qubits for kind, qubits, _ in parsed if kind == "gate"):
            _, zeta, chi, gamma, phi = chip.gates[a, b] - IDEAL[gate]
            gamma += split * phi / 2
            before[a] += (gamma - zeta - chi) / 2
            before[b] += (gamma + zeta + chi) / 2
            after[a] += (gamma - zeta + chi) / 2
            after[b] += (gamma + zeta - chi) / 2
        turns = [cirq.Moment(cirq.rz(x)(q) for q, x in side.items()) for side in (before, after)]
        moments += [turns[0], moment, turns[1]]
    return cirq.Circuit.from_moments(*moments)
