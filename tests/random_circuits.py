"""Seeded circuits that mix every feature of Cirq's, and checks of our tools against plain Cirq.

Each check draws one circuit and raises AssertionError unless the tool is right on all that it can
handle, and names the rest. Blocks are unrolled by Cirq, and the hardware is `Chip`.
"""

import functools
import itertools
import warnings

import cirq
import cirq_google
import numpy as np
import sympy

import cirq_floquet_ring as cfr
from cirq_floquet_ring.gates import layers, requested_gate
from cirq_floquet_ring.gates.known_gate import KnownGate
from cirq_floquet_ring.gates.table import GateTable

PI = np.pi
*DATA, FLAG = QUBITS = cirq.LineQubit.range(5)  # FLAG stays classical, so outcomes are certain.
PAIRS = list(itertools.combinations(DATA, 2))
KEYS = "first", "second"
T, U, N = sympy.symbols("t u n")
VIA_MODEL = cirq_google.FSimViaModelTag()
ASYMMETRIC = cirq.PhasedISwapPowGate(phase_exponent=0.1, exponent=-0.6)
PULSES = [
    (cirq.SQRT_ISWAP_INV, ()),
    (cirq.CZ, ()),
    (cirq_google.WILLOW, ()),
    (cirq.FSimGate(PI / 4, 0), (VIA_MODEL,)),
    (ASYMMETRIC, ()),
]
TWO_QUBIT = [
    *PULSES * 3,
    (cirq.FSimGate(0, PI), (VIA_MODEL,)),
    (cirq.SQRT_ISWAP, ("mine",)),
    (cirq.CZ, (cirq_google.CalibrationTag("other"),)),
    *itertools.product(
        [
            cirq.SQRT_ISWAP,
            cirq.FSimGate(-PI / 4, 0),
            cirq.FSimGate(0.7854, 0),
            cirq.FSimGate(PI / 4, PI / 24),
            cirq.FSimGate(0, PI),
            cirq.MatrixGate(1j * cirq.unitary(cirq.SQRT_ISWAP_INV)),
            cirq.givens(PI / 4),
            cirq.ZZ**0.5,
            cirq.CZ**0.5,
            cirq.ISWAP**T,
            cirq.CNOT,
            cirq_google.SYC,
            cfr.PhasedSqrtISwap(),
            cfr.PhasedSqrtISwap(zeta=0.3, chi=-1, gamma=2),
            cfr.PhasedSqrtISwap(zeta=U, chi=0.2),
        ],
        [()],
    ),
]
ONE_QUBIT = cirq.H, cirq.T, cirq.X**0.3, cirq.Y**T, cirq.Z**U, cirq.rz(0.4)


class Generator:
    """Draws a circuit, and values for its symbols."""

    def __init__(self, seed, side_by_side=True):
        self.rng, self.side_by_side = np.random.default_rng(seed), side_by_side
        self.values = {T: 0.37, U: -0.81, N: self.pick([-2, -1, 0, 1, 2])}
        opening = [cirq.X(FLAG), cirq.measure(FLAG, key="first")]
        opening += [cirq.X(FLAG), cirq.measure(FLAG, key="second")]
        body = self.moments(DATA, depth=0, keys="write")
        self.circuit = cirq.Circuit.from_moments(*opening, *body)

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability):
        return self.rng.random() < probability

    def moments(self, qubits, depth, keys):
        """`keys` is "write", "read" under a control, or None where there must be an inverse."""
        moments = []
        for _ in range(self.rng.integers(1, 5 - depth)):
            if keys == "write" and self.chance(0.15):
                moments += [cirq.Moment(cirq.X(FLAG))]
                moments += [cirq.Moment(cirq.measure(FLAG, key=self.pick(KEYS)))]
            free, ops = [qubits[i] for i in self.rng.permutation(len(qubits))], []
            while free and not (ops and self.chance(0.3)):
                may_nest = depth < 3 and (self.side_by_side or not ops)
                writes = "read" if keys and ops else keys  # Only one block may touch FLAG.
                ops.append(self.operation(free, depth, writes, may_nest))
                free = [qubit for qubit in free if qubit not in ops[-1].qubits]
                is_keyed = cirq.is_measurement(ops[-1])
                if is_keyed or (inner_block(ops[-1]) and not self.side_by_side):
                    break
            moments.append(cirq.Moment(ops, tags=("layer",) * self.chance(0.2)))
        return moments

    def operation(self, free, depth, keys, may_nest):
        is_controlled = keys and self.chance(0.2)
        if len(free) > 1 and may_nest and self.chance(0.35):
            op = self.block(
                free[: self.pick([2, 2, 3, 4])], depth, "read" if is_controlled else keys
            )
        elif len(free) > 1 and self.chance(0.75):
            gate, tags = self.pick(TWO_QUBIT)
            op = gate(*free[:2]).with_tags(*tags)
        else:
            op = self.pick(ONE_QUBIT)(free[0])
        if is_controlled:
            op = op.untagged.with_classical_controls(self.pick(KEYS)).with_tags(*op.tags)
        # Cirq drops the tags of what it inverts.
        return op.with_tags("skip") if keys and op.gate and self.chance(0.07) else op

    def block(self, qubits, depth, keys):
        repetitions = self.pick([1, 1, 2, 0, -1, -2, N])
        is_forward = repetitions in (0, 1, 2)
        inner = [DATA[i] for i in self.rng.permutation(len(DATA))[: len(qubits)]]
        body = cirq.FrozenCircuit.from_moments(
            *self.moments(inner, depth + 1, keys if is_forward else None)
        )
        block = cirq.CircuitOperation(
            body,
            repetitions=repetitions,
            qubit_map={q: new for q, new in zip(inner, qubits) if q in body.all_qubits()},
            measurement_key_map=dict(zip(KEYS, KEYS[::-1])) if self.chance(0.4) else None,
            param_resolver=self.pick([None, None, {T: 0.5}, {T: U, U: T}, {N: -1}]),
            use_repetition_ids=is_forward and self.chance(0.3),
        )
        return block.with_tags(*["block"] * self.chance(0.2))

    def resolved(self, circuit):
        return cirq.resolve_parameters(circuit, self.values)


def inner_block(op):
    inner = op.without_classical_controls().untagged
    return inner if isinstance(inner, cirq.CircuitOperation) else None


def flat_moments(circuit, conditions=()):
    """Lists of (operation, its conditions). Blocks that share a moment follow one another."""
    for moment in circuit:
        plain = []
        for op in moment:
            own = (*conditions, *op.classical_controls)
            if block := inner_block(op):
                yield from flat_moments(block.mapped_circuit(), own)
            else:
                plain.append((op.without_classical_controls().untagged.with_tags(*op.tags), own))
        if plain:
            yield plain


def flat(circuit):
    return itertools.chain.from_iterable(flat_moments(circuit))


def final_state(operations, play=lambda op: op, mixed=False):
    """Cirq's own state after these (operation, conditions), and the measurement records."""
    vector = np.kron(cirq.testing.random_superposition(16, random_state=0), [1, 0])
    kind = cirq.DensityMatrixSimulationState if mixed else cirq.StateVectorSimulationState
    state = kind(qubits=QUBITS, initial_state=vector, dtype=np.complex128)
    for op, conditions in operations:
        if all(condition.resolve(state.classical_data) for condition in conditions):
            cirq.act_on(play(op).untagged, state)
    tensor = state.target_tensor.ravel()
    return tensor if mixed else np.outer(tensor, tensor.conj()), state.classical_data.records


def assert_same(actual, expected, atol=1e-9):
    np.testing.assert_allclose(actual[0], expected[0], atol=atol)
    assert actual[1] == expected[1]


def sorted_matrix(op):
    matrix = cirq.unitary(op)
    order = [0, 1, 2, 3] if op.qubits[0] < op.qubits[1] else [0, 2, 1, 3]
    return matrix[np.ix_(order, order)] / (matrix[0, 0] or 1)


def pulse_of(op):
    is_fsim = isinstance(op.gate, cirq.FSimGate)
    return tuple(
        tag
        for tag in op.tags
        if isinstance(tag, cirq_google.CalibrationTag) or (is_fsim and tag == VIA_MODEL)
    )


def is_pairwise(op):
    return len(op.qubits) == 2 and "skip" not in op.tags


def z_invariants(matrix):
    """What Z gates leave alone in a conserving gate: every modulus, and exp(-i phi)."""
    return np.append(np.abs(matrix), matrix[3, 3] * np.linalg.det(matrix[1:3, 1:3]).conjugate())


class Chip:
    """Each pair plays each of `pulses` with its own errors. It is its own calibration."""

    def __init__(self, pulses, entangling_error):
        rng = np.random.default_rng(0)
        widths = np.array([entangling_error, 0.3, 0.3, 0.3, entangling_error])
        self.entries = []
        for pair, (gate, tags) in itertools.product(PAIRS, pulses):
            ideal = cirq.PhasedFSimGate.from_matrix(cirq.unitary(gate))
            angles = [ideal.theta, ideal.zeta, ideal.chi, ideal.gamma, ideal.phi]
            actual = cirq.PhasedFSimGate(*angles + widths * rng.uniform(-1, 1, 5))
            self.entries.append((pair, gate(*pair).with_tags(*tags), cirq.unitary(gate), actual))

    def measured_gates(self):
        return GateTable(
            KnownGate(
                pair, requested_gate.identify(op), cfr.PhasedSqrtISwap.from_phased_fsim(actual)
            )
            for pair, op, _, actual in self.entries
        )

    def _candidates(self, op):
        wanted = tuple(sorted(op.qubits)), pulse_of(op)
        return [entry for entry in self.entries if (entry[0], entry[1].tags) == wanted]

    def play(self, op):
        if not is_pairwise(op):
            return op
        matrix = sorted_matrix(op)
        for pair, pulse, ideal, actual in self._candidates(op):
            if np.allclose(matrix, ideal, atol=1e-4):
                return actual(*pair)
            if pulse.gate == cirq.SQRT_ISWAP_INV and np.allclose(matrix, ideal.conj(), atol=1e-4):
                angles = -actual.theta, actual.zeta, actual.chi, actual.gamma, actual.phi
                return cirq.PhasedFSimGate(*angles)(*pair)
        return op

    def offers(self, op):
        """Whether Z gates turn one of its pulses into the operation."""
        own = z_invariants(sorted_matrix(op))
        return any(np.allclose(own, z_invariants(e[2]), atol=1e-4) for e in self._candidates(op))


chip = functools.cache(lambda count, error=0.0: Chip(PULSES[:count], error))


def said(function, *arguments, **options):
    """What the call returns, and the text of its one warning, if any."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = function(*arguments, **options)
    assert len(caught) <= 1
    return result, "".join(str(warning.message) for warning in caught)


def assert_names(message, ops):
    """Each operation's pair is in the message, unless that has shortened a long list."""
    for op in ops:
        assert "-".join(map(str, sorted(op.qubits))) in message or " more" in message, op


def tags_of(circuit):
    """The tags on moments, at any depth, of what runs at all."""
    own = {tag for moment in circuit for tag in moment.tags}
    blocks = filter(None, map(inner_block, circuit.all_operations()))
    return own.union(*(tags_of(block.circuit) for block in blocks if block.repetitions != 0))


SKIP = cirq.TransformerContext(tags_to_ignore=("skip",))
SCOPED = "no repetition id"


def is_excused(message, operations):
    """Whether the warning names a gate that the chip plays with errors, as a symbol may become."""
    has_root = any(op.gate == cirq.SQRT_ISWAP for op, _ in operations)
    return SCOPED in message or ("holds symbols" in message and has_root)


def transformed(case, transformer, **options):
    """The flat operations before and after, the warning, and the circuit that was passed."""
    circuit = case.circuit if case.chance(0.6) else case.resolved(case.circuit)
    result, message = said(transformer, circuit, context=SKIP, **options)
    assert tags_of(result) == tags_of(circuit) or case.values[N] == 0  # Some blocks never run.
    before, after = (list(flat(case.resolved(c))) for c in (circuit, result))
    skipped = ([op for op, _ in ops if "skip" in op.tags] for ops in (before, after))
    assert sorted(map(repr, next(skipped))) == sorted(map(repr, next(skipped)))
    assert "symbol" not in message or cirq.is_parameterized(circuit)
    return before, after, message, circuit


def check_compensate(seed):
    hardware = chip(5)
    case = Generator(seed)
    before, after, message, circuit = transformed(case, cfr.compensate, calibration=hardware)
    if not is_excused(message, before):
        assert_same(final_state(after, hardware.play), final_state(before), atol=1e-4)
    left = [op for op, _ in before if is_pairwise(op) and not hardware.offers(op)]
    assert_names(message, left)
    assert left or not message or SCOPED in message or cirq.is_parameterized(circuit)
    table, remark = said(cfr.residual_errors, circuit, calibration=hardware, context=SKIP)
    assert_names(remark, left)
    assert_names(remark + " ".join(table.pair), (op for op, _ in before if is_pairwise(op)))
    assert (table[["theta_error", "phi_error"]].abs() < 1e-5).all(axis=None)


def check_lower_to_native(seed):
    before, after, message, circuit = transformed(Generator(seed), cfr.lower_to_native)
    assert_same(
        final_state(after), final_state(before), atol=1e-4 if "inexact" in message else 1e-9
    )
    natives = cirq.SQRT_ISWAP, cirq.SQRT_ISWAP_INV, cirq.CZ, cirq_google.SYC
    if not cirq.is_parameterized(circuit):
        pairwise = [op for op, _ in after if is_pairwise(op)]
        left = [op for op in pairwise if op.gate not in natives and VIA_MODEL not in pulse_of(op)]
        assert_names(message, left)
        assert bool(left) == ("Not lowered" in message) or SCOPED in message
        pulses = ([pulse_of(op) for op, _ in ops if is_pairwise(op)] for ops in (before, after))
        assert next(pulses) == next(pulses)


def check_resynthesize(seed):
    hardware = chip(2, 0.03)
    before, after, message, _ = transformed(
        Generator(seed), cfr.resynthesize, calibration=hardware, gate_error=0
    )
    if "holds symbols" not in message and SCOPED not in message:
        assert all(hardware.play(op) is not op for op, _ in after if is_pairwise(op))
    if not is_excused(message, before):
        assert_same(final_state(after, hardware.play), final_state(before), atol=1e-5)


def check_layers(seed):
    """`for_circuit` calibrates or names each gate that runs, and calibrates no other."""
    case = Generator(seed)
    circuit, left = case.resolved(case.circuit), layers.LeftOut()
    found = layers.layers_of(circuit, ("skip",), left)

    def key(op):
        return tuple(sorted(op.qubits)), pulse_of(op), (sorted_matrix(op).round(7) + 0).tobytes()

    pairwise = [op for op, _ in flat(circuit) if is_pairwise(op)]
    others = [op for op in pairwise if op.gate in (cirq.CNOT, cirq.CNOT**-1)]
    expected = {key(op) for op in pairwise if op not in others}
    assert {key(gate.on(a, b)) for layer in found for a, b, gate in layer} == expected
    assert_names(str(left), others)
    assert bool(left) == bool(others)


def check_processor_noise(seed):
    case, hardware = Generator(seed), chip(1, 0.03)
    gates = {pair: actual for pair, _, _, actual in hardware.entries}
    model = cfr.ProcessorNoiseModel(gates=gates, native_gate=cirq.SQRT_ISWAP_INV)
    circuit = case.resolved(case.circuit)
    noisy, message = said(circuit.with_noise, model)

    def play(op):
        return hardware.play(op.untagged.with_tags(*pulse_of(op)))

    assert_same(final_state(flat(noisy)), final_state(flat(circuit), play))
    pairwise = [op for op, _ in flat(circuit) if len(op.qubits) == 2]
    left = [op for op in pairwise if play(op).untagged == op.untagged]
    assert_names(message, left)
    assert bool(left) == bool(message)


def check_decoherence(seed):
    case = Generator(seed, side_by_side=False)
    circuit, t1, t_phi = case.resolved(case.circuit), 300, 200
    model = cfr.DecoherenceNoiseModel(
        t1={DATA[0]: cirq.Duration(nanos=t1)}, t_phi={DATA[1]: cirq.Duration(nanos=t_phi)}
    )
    circuit = cirq.Circuit.from_moments(cirq.H.on_each(DATA), *circuit)
    noisy = circuit.with_noise(model)
    if not any(map(inner_block, circuit.all_operations())):
        assert tags_of(noisy) == tags_of(circuit)
    expected = []
    for moment in flat_moments(circuit):
        timed = [
            op for op, _ in moment if not isinstance(op.gate, cirq.ZPowGate | cirq.MeasurementGate)
        ]
        nanos = max((25 if len(op.qubits) == 1 else 32 for op in timed), default=0)
        expected += moment
        expected.append((cirq.amplitude_damp(1 - np.exp(-nanos / t1))(DATA[0]), ()))
        expected.append((cirq.phase_damp(1 - np.exp(-2 * nanos / t_phi))(DATA[1]), ()))
    assert_same(final_state(flat(noisy), mixed=True), final_state(expected, mixed=True))


CHECKS = (
    check_compensate,
    check_lower_to_native,
    check_resynthesize,
    check_layers,
    check_processor_noise,
    check_decoherence,
)
