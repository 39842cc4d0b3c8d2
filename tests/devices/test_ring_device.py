import cirq
import cirq_google
import networkx as nx
import numpy as np
import pytest

import cirq_floquet_ring as cfr
from cirq_floquet_ring.devices import loading, placement, ring_program

G = cirq.GridQubit
SQUARE = cfr.RingDevice([G(0, 0), G(0, 1), G(1, 1), G(1, 0)])
Q = SQUARE.qubits


@pytest.mark.parametrize("size", range(4, 50, 2))
def test_every_length_on_sycamore(size):
    ring = cfr.RingDevice.on_sycamore(size)
    assert len(set(ring.qubits)) == size
    cirq_google.Sycamore.validate_circuit(cirq.Circuit(cirq.SQRT_ISWAP_INV.on_each(ring.links)))


def test_the_sycamore_ring_is_fixed():
    assert cfr.RingDevice.on_sycamore(6).qubits == (
        G(0, 5),
        G(0, 6),
        G(1, 6),
        G(2, 6),
        G(2, 5),
        G(1, 5),
    )


@pytest.mark.parametrize(("name", "size"), [("weber", 12), ("rainbow", 16), ("willow_pink", 8)])
def test_placement_finds_the_best_of_all_rings(name, size):
    graph = placement.cost_graph(loading.load_processor(name))
    costs = [placement.ring_cost(graph, c) for c in nx.simple_cycles(graph, size) if len(c) == size]
    for ring in (
        cfr.RingDevice.on_processor(name, size).qubits,
        ring_program.solve(graph, size, 120),
    ):
        assert placement.ring_cost(graph, list(ring)) == pytest.approx(min(costs))


def test_placement_avoids_what_it_is_told_to():
    best = cfr.RingDevice.on_processor("weber", 18)
    other = cfr.RingDevice.on_processor(
        "weber", 18, avoid_qubits=best.qubits[:2], avoid_couplers=[best.links[6][::-1]]
    )
    assert set(other.qubits).isdisjoint(best.qubits[:2])
    assert frozenset(best.links[6]) not in map(frozenset, other.links)


def test_placement_follows_the_calibration():
    calibration = cirq_google.engine.load_median_device_calibration("weber")
    best = cfr.RingDevice.on_processor(calibration, 18)
    assert best.qubits == cfr.RingDevice.on_processor("weber", 18).qubits
    metrics = {name: dict(calibration[name]) for name in calibration}
    metrics["single_qubit_idle_t1_micros"][(best.qubits[3],)] = [0.5]
    assert (
        best.qubits[3]
        not in cfr.RingDevice.on_processor(cirq_google.Calibration(metrics=metrics), 18).qubits
    )


def test_a_search_that_runs_out_says_so(monkeypatch):
    monkeypatch.setattr(placement, "_SEARCH_STEPS", 10)
    monkeypatch.setattr(placement, "_PROGRAM_SECONDS", 0)
    with pytest.warns(UserWarning, match="may not be the best"):
        assert len(cfr.RingDevice.on_processor("weber", 18).qubits) == 18


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cfr.RingDevice.on_sycamore(17), "even"),
        (lambda: cfr.RingDevice.on_sycamore(50), "no loop of that length"),
        (lambda: cfr.RingDevice.on_sycamore(60), "only 52"),
        (lambda: cfr.RingDevice.on_sycamore(10**12), "between 4 and 1,000"),
        (lambda: cfr.RingDevice.on_processor("rainbow", 18), "no ring of 18 qubits on rainbow"),
        (lambda: cfr.RingDevice.on_processor("webber", 18), "Unknown processor"),
        (lambda: cfr.RingDevice.on_processor("weber", 8, avoid_qubits=[G(0, 0)]), "not on weber"),
        (lambda: cfr.RingDevice(G.rect(1, 4)), "not closed"),
        (lambda: cfr.RingDevice(G.rect(2, 2)), "not neighbors"),
        (lambda: cfr.RingDevice([G(0, 0), G(0, 1)] * 2), "more than once"),
    ],
)
def test_impossible_rings(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def block(*operations, **options):
    return cirq.CircuitOperation(cirq.FrozenCircuit(operations), **options).with_tags("tag")


@pytest.mark.parametrize(
    "operation",
    [
        cirq.FSimGate(np.pi / 4, 0)(Q[0], Q[3]),
        cirq.rz(1)(Q[0]),
        cirq.measure(*Q),
        block(cirq.X(Q[0]), cirq.Y(Q[2])),
    ],
)
def test_valid_operations(operation):
    assert SQUARE.validate_circuit(cirq.Circuit(operation)) is None


@pytest.mark.parametrize(
    ("operation", "message"),
    [
        (cirq.X(G(5, 5)), "not on the ring"),
        (cirq.CZ(Q[0], Q[2]), "No link"),
        (cirq.CNOT(Q[0], Q[1]), "not a native gate"),
        (cfr.PhasedSqrtISwap(zeta=0.1)(Q[0], Q[1]), "lower_to_native"),
        (block(block(cirq.CZ(Q[0], Q[2]), cirq.X(Q[1]))), "No link"),
        (block(cirq.CZ(Q[0], Q[1]), qubit_map={Q[1]: Q[2]}), "No link"),
    ],
)
def test_invalid_operations(operation, message):
    with pytest.raises(ValueError, match=message):
        SQUARE.validate_circuit(cirq.Circuit(operation))


def test_diagrams():
    assert str(SQUARE).splitlines()[::3] == ["q(0, 0)───q(0, 1)", "q(1, 0)───q(1, 1)"]
    assert str(cfr.RingDevice(cirq.LineQubit.range(4))) == "q(0)───q(1)───q(2)───q(3)───q(0)"


def test_deep_nesting_gets_an_answer_or_a_clear_refusal():
    device = cfr.RingDevice(cirq.LineQubit.range(4))
    nested = [cirq.Moment(cirq.CZ(*device.links[0]))]
    for _ in range(1000):
        block = cirq.CircuitOperation(cirq.FrozenCircuit.from_moments(nested[-1]))
        nested.append(cirq.Moment(block))
    device.validate_moment(nested[50])
    with pytest.raises(ValueError, match="nested too deeply"):
        device.validate_circuit(cirq.Circuit.from_moments(nested[-1]))
