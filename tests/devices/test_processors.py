import math

import cirq
import cirq_google
import pytest
from engine_stand_ins import Processor, grid, todays_metrics
from helpers import PAIR, Spy, simulator

import cirq_floquet_ring as cfr
from cirq_floquet_ring.devices import loading
from cirq_floquet_ring.gates import requested_gate

STRIP = grid(2, 3)
LEFT, RIGHT = cirq.GridQubit(0, 0), cirq.GridQubit(0, 2)


def nanos(duration):
    return duration.total_nanos()


@pytest.mark.parametrize(
    "name", ["zero_error", "one_error", "sq_rb_pauli_error", "cz_inferred_gate_error_pauli"]
)
def test_each_of_todays_metrics_steers_placement(name):
    for corner in LEFT, RIGHT:
        key = (corner, corner + (1, 0)) if name.startswith("cz") else (corner,)  # noqa: RUF005
        ring = cfr.RingDevice.on_processor(todays_metrics(STRIP, bad=[(name, key)]), 4)
        assert corner not in ring.qubits
        assert ring.two_qubit_gates == (cirq.CZ,)


def test_todays_metrics_give_readout_errors():
    chip = loading.load_processor(todays_metrics(STRIP))
    assert chip.readout_errors()[LEFT] == (0.004, 0.01)
    assert chip.couplers == tuple(sorted(STRIP))


@pytest.mark.parametrize(
    ("metrics", "note"),
    [
        ({"next_years_name": {pair: [0.1] for pair in STRIP}}, "no known metric.*taken to be CZ"),
        ({"zero_error": {(q,): [0.01] for pair in STRIP for q in pair}}, "taken to be coupled"),
        (
            dict(todays_metrics(STRIP))
            | {
                "sq_rb_pauli_error": {
                    (LEFT,): ["n/a"],
                    (RIGHT,): [math.nan],
                    ("fridge",): [1.0],
                    (): [],
                }
            },
            "gives coherence, so",
        ),
    ],
)
def test_unknown_or_unusable_metrics_cost_a_note(metrics, note):
    with pytest.warns(UserWarning, match=note):
        ring = cfr.RingDevice.on_processor(cirq_google.Calibration(metrics=metrics), 6)
    assert len(ring.qubits) == 6


def test_a_config_decides_what_exists_whatever_the_metrics_cover():
    square = grid(2, 2, top=5)
    everywhere = todays_metrics(grid(8, 3), bad=[("one_error", (square[0][0],))])
    config = Processor().publish(
        "small", square, metrics=everywhere, sqrt_iswap_inv=28, phased_xz=30
    )
    with pytest.warns(UserWarning, match="config small, no known metric gives gate error"):
        ring = cfr.RingDevice.on_processor(config, 4)
    assert set(ring.qubits) == {q for pair in square for q in pair}
    assert ring.two_qubit_gates == (cirq.SQRT_ISWAP_INV,)
    cost = cfr.RingSpectroscopy(ring, depths=range(11)).cost()
    assert nanos(cost.longest_duration) == 20 * 28 + 2 * 30


def test_tagged_and_fractional_gates_have_their_own_durations():
    chip = loading.load_processor(
        Processor().publish("x", STRIP, cz=40, cz_pow_gate=50, fsim_via_model=60)
    )
    bare = cirq.FSimGate(0.3, 0.1).on(*PAIR)
    gates = cirq.CZ, cirq.CZ**0.5, bare.with_tags(cirq_google.FSimViaModelTag())
    assert [nanos(chip.durations_with(chip.require(g)).of_gate(g)) for g in gates] == [40, 50, 60]
    assert not chip.offers(requested_gate.require_gate(bare))


@pytest.mark.parametrize(
    ("name", "gate", "time"),
    [("willow_pink", cirq.CZ, 42), ("weber", cirq_google.SYC, 12), ("weber", cirq.CZ, 42)],
)
def test_published_durations(name, gate, time):
    ring = cfr.RingDevice.on_processor(name, 4)
    assert nanos(ring.metadata.gate_durations[cirq.GateFamily(gate)]) == time


def test_the_duration_limit_times_each_gate_as_published():
    spy = Spy(simulator())
    with pytest.raises(ValueError, match=r"duration of 50\.\d us"):
        cfr.FloquetCalibration([PAIR], gate=cirq.CZ, depths=[1, 2, 1200]).run(spy)
    assert not spy.calls
    short = cfr.FloquetCalibration([PAIR], gate=cirq_google.SYC, depths=[1, 2, 1500])
    short.check()
    assert nanos(short.cost().longest_duration) == 1500 * 12 + 50
