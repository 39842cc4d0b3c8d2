import cirq
import numpy as np
import pytest
from crowded_oracle import lattice

import cirq_floquet_ring as cfr


def scattered(rows, columns, steps=6):
    """A Trotter circuit in which each operation runs as early as it can."""
    (qubits, layers), rng, operations = lattice(rows, columns), np.random.default_rng(0), []
    lengths = {qubit: rng.integers(4) for qubit in qubits}
    for layer in layers * steps:
        operations += [cirq.rx(0.1 * k + 0.1)(q) for q in qubits for k in range(lengths[q])]
        operations += [cirq.T(qubits[0]), *cirq.CZ.on_each(layer)]
    return cirq.Circuit(operations, cirq.measure(*qubits, key="m")), len(layers)


@pytest.mark.parametrize("shape", [(1, 11), (2, 4), (3, 3)])
def test_a_scattered_circuit_gets_its_layers_back(shape):
    circuit, count = scattered(*shape)
    regrouped = cfr.regroup_layers(circuit)
    assert len(cfr.FloquetCalibration.for_circuit(circuit).layers) > 2 * count
    assert len(cfr.FloquetCalibration.for_circuit(regrouped).layers) == count
    assert regrouped[-1] == circuit[-1]
    assert cfr.regroup_layers(regrouped) == regrouped
    states = (
        own.final_state_vector(ignore_terminal_measurements=True) for own in (circuit, regrouped)
    )
    np.testing.assert_allclose(*states, atol=1e-6)


def test_gates_that_print_alike_stay_apart():
    class Turn(cirq.XPowGate):
        def __repr__(self):
            return "Turn()"

    a, b, c, d = cirq.LineQubit.range(4)
    circuit = cirq.Circuit([Turn(exponent=x)(a), cirq.CZ(a, b), cirq.CZ(c, d)] for x in (0.1, 0.2))
    assert cfr.regroup_layers(circuit) != circuit
    np.testing.assert_allclose(cfr.regroup_layers(circuit).unitary(), circuit.unitary(), atol=1e-9)


def test_calibrating_a_scattered_circuit_names_the_remedy():
    with pytest.warns(UserWarning, match="regroup_layers"):
        cfr.CircuitCalibration.for_circuit(scattered(1, 11)[0])


@pytest.mark.parametrize("seed", range(20))
def test_every_qubit_and_key_keeps_its_order(seed):
    rng, qubits = np.random.default_rng(seed), cirq.LineQubit.range(6)
    circuit = cirq.Circuit(cirq.measure(qubits[0], key="k"))
    for index in rng.integers(4, size=60):
        a, b, c = qubits[index : index + 3]
        options = [
            cirq.CZ(a, b),
            cirq.CZ(b, c),
            cirq.ISWAP(b, a),
            cirq.CNOT(b, c),
            cirq.CCZ(a, b, c),
        ]
        options += [cirq.H(a), cirq.S(b), cirq.wait(a, c, nanos=9), cirq.measure(b, key="k")]
        options += [
            cirq.X(c).with_classical_controls("k"),
            cirq.CZ(a, b).with_classical_controls("k"),
        ]
        circuit.append(options[rng.integers(len(options))])
    regrouped = cfr.regroup_layers(circuit)

    def orders(own):
        operations = list(own.all_operations())
        writes = np.cumsum([cirq.is_measurement(op) for op in operations])
        seen = [
            (op, bool(cirq.measurement_keys_touched(op)) * n) for op, n in zip(operations, writes)
        ]
        return [[item for item in seen if qubit in item[0].qubits] for qubit in qubits]

    assert orders(regrouped) == orders(circuit)
