"""Calibrating users' own gates, and taking the results elsewhere."""

import attrs
import cirq
import cirq_google
import numpy as np
import pytest
from helpers import PAIR, A, B, Spy, Wire, angles_of, local_engine, simulator

import cirq_floquet_ring as cfr

QUICK = {"depths": [1, 2, 5, 13], "repetitions": 2000}
C, D = OTHER = cirq.GridQubit(5, 4), cirq.GridQubit(5, 5)
TAG = cirq_google.FSimViaModelTag()


def measured(pairs, zeta, **options):
    gates = dict.fromkeys(pairs, cfr.PhasedSqrtISwap(zeta=zeta))
    return cfr.FloquetCalibration(pairs, **QUICK).run(simulator(gates=gates, **options))


def at(result, time):
    return attrs.evolve(result, provenance=(attrs.evolve(result.provenance[0], finished=time),))


def test_zphase_data_keeps_every_zeta_beside_webers_real_calibration():
    links = cfr.RingDevice.on_processor("weber", 6).links
    noise = cfr.ProcessorNoiseModel.from_processor("weber")
    result = cfr.FloquetCalibration(links, **QUICK).run(cfr.SubspaceSimulator(noise=noise, seed=0))
    properties = cirq_google.noise_properties_from_calibration(
        cirq_google.engine.load_median_device_calibration("weber"),
        gate_times_ns="legacy",
        zphase_data=result.to_zphase_data(),
    )
    for pair in map(sorted, links):
        injected = properties.fsim_errors[cirq.OpIdentifier(cirq.ISwapPowGate, *pair)]
        gate = result.gate(*pair)
        assert (injected.zeta, injected.gamma) == pytest.approx((gate.zeta, gate.gamma))


def test_both_signs_of_sqrt_iswap_and_a_cz_on_one_pair_can_be_exported():
    circuit = cirq.Circuit(cirq.SQRT_ISWAP_INV(A, B), cirq.SQRT_ISWAP(A, B))
    sampler = simulator(gates={PAIR: cfr.PhasedSqrtISwap(zeta=0.2)})
    signs = cfr.FloquetCalibration.for_circuit(circuit, **QUICK).run(sampler)
    assert signs.to_phased_fsim_gates()[PAIR].zeta == pytest.approx(0.2, abs=0.01)
    assert signs.to_noise_model().gate(A, B).zeta == pytest.approx(0.2, abs=0.01)
    with pytest.warns(UserWarning, match="ideal angles: CZ"):
        mixed = cfr.FloquetCalibration.for_circuit(circuit + cirq.CZ(A, B), **QUICK).run(sampler)
    zetas = {name: angles["zeta"][PAIR] for name, angles in mixed.to_zphase_data().items()}
    assert zetas == pytest.approx({"sqrt_iswap": 0.2, "cz": 0}, abs=0.01)


def test_for_circuit_measures_each_pulse_apart_and_names_what_it_cannot():
    fsim = cirq.FSimGate(np.pi / 4, 0)
    circuit = cirq.Circuit(
        cirq.Moment(cirq.CZ(A, B), cirq.CZ(C, D) ** 0.5),
        fsim(A, B).with_tags(TAG, "mine"),
        fsim(A, B),
        [cirq.CNOT(A, B)] * 2,
    )
    with pytest.warns(UserWarning, match="CNOT.*does not conserve") as caught:
        experiment = cfr.FloquetCalibration.for_circuit(circuit, **QUICK)
    assert len(caught) == 1
    spy = Spy(Wire(simulator()))
    result = experiment.run(spy)
    assert {op for program, *_ in spy.calls for op in program[1]} == {
        cirq.CZ(A, B),
        cirq.CZ(C, D) ** 0.5,
        fsim(A, B).with_tags(TAG),
        cirq.SQRT_ISWAP_INV(A, B),
    }
    assert result.gate(C, D).phi == pytest.approx(-np.pi / 2, abs=0.02)
    assert cirq.read_json(json_text=cirq.to_json(result)) == result
    with pytest.raises(ValueError, match=r"no two-qubit gate.*CNOT"):
        cfr.FloquetCalibration.for_circuit(circuit[-1:])


def test_an_asymmetric_gate_is_measured_in_the_order_written():
    op = cirq.givens(0.4)(B, A)
    result = cfr.FloquetCalibration.for_circuit(cirq.Circuit(op), **QUICK).run(simulator())
    np.testing.assert_allclose(cirq.unitary(result.gate(B, A)), cirq.unitary(op), atol=0.02)


@pytest.mark.parametrize(
    ("processor", "gate"), [("weber", cirq.SQRT_ISWAP_INV), ("willow_pink", cirq.CZ)]
)
def test_echoed_jobs_suit_the_processor_and_survive_the_wire(processor, gate):
    links = cfr.RingDevice.on_processor(processor, 4).links[::2]
    experiment = cfr.FloquetCalibration(links, gate=gate, echo=True)
    assert experiment.cost().longest_duration < cirq.Duration(micros=40)
    device = local_engine().get_processor(processor).get_device()
    for job in {len(job.sweep): job for job in experiment.jobs()}.values():
        device.validate_circuit(job.circuit)
    # Pi pulses of opposite sign are equal to Cirq, and must not become one on the way.
    small = attrs.evolve(experiment, depths=[1, 2, 4], repetitions=500)
    direct, wired = (small.run(wrap(simulator(over_rotation=0.1))) for wrap in (Spy, Wire))
    assert np.abs(direct.counts - wired.counts).max() <= 1


def test_the_newer_result_wins_a_merge(tmp_path):
    old, new = at(measured([PAIR, OTHER], 0.1), "2026-01"), at(measured([PAIR], 0.3), "2026-02")
    for merged in (cfr.merge_calibrations(old, new), cfr.merge_calibrations(new, old)):
        assert (merged.gate(B, A), merged.gate(C, D)) == (new.gate(B, A), old.gate(C, D))
        assert merged.stderr(A, B) == new.stderr(A, B)
    undated = [attrs.evolve(result, provenance=()) for result in (new, old)]
    assert cfr.merge_calibrations(*undated).gate(A, B) == old.gate(A, B)

    layer = cirq.Circuit(cirq.SQRT_ISWAP_INV(*pair) for pair in (PAIR, OTHER))
    chip = cfr.ProcessorNoiseModel(
        gates={PAIR: cfr.PhasedSqrtISwap(zeta=0.3), OTHER: cfr.PhasedSqrtISwap(zeta=0.1)}
    )
    actual = cfr.compensate(layer, calibration=merged).with_noise(chip)
    cirq.testing.assert_allclose_up_to_global_phase(actual.unitary(), layer.unitary(), atol=0.03)
    cfr.save(merged, tmp_path / "merged.json")
    assert cfr.load(tmp_path / "merged.json") == merged
    assert "2 gate(s) from 2" in str(merged)
    assert "Simulated" in str(merged)


def test_a_merge_keeps_other_gates_and_does_not_revive_a_bad_coupler():
    cz = cfr.FloquetCalibration([PAIR], gate=cirq.CZ, **QUICK).run(simulator())
    good, dead = measured([PAIR], 0.1), measured([PAIR], 0.1, readout_errors={A: (0, 1)})
    merged = cfr.merge_calibrations(cfr.merge_calibrations(cz, good), dead)
    assert merged.to_dataframe()[["part", "reliable"]].to_numpy().tolist() == [
        [0, True],
        [2, False],
    ]
    np.testing.assert_array_equal(angles_of(merged.gate(A, B, layer=0)), angles_of(cz.gate(A, B)))
    with pytest.raises(TypeError, match="got dict"):
        cfr.merge_calibrations({})
