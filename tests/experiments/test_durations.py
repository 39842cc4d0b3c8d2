"""Rates are fitted per gate, and become times through the durations of the run."""

import pathlib

import cirq
import cirq_google
import pytest
from helpers import PAIR, A, B, failing_at, micros, sample_jobs, simulator

import cirq_floquet_ring as cfr

NOISE = {"t1": micros(20), "t2_star": micros(4), "readout_errors": (0.01, 0.05)}
SLOW_CZ = cfr.GateDurations(two_qubit=cirq.Duration(nanos=84))
CZ = cfr.FloquetCalibration([PAIR], gate=cirq.CZ, depths=[1, 3, 8, 20, 45, 100], repetitions=8000)


class Opaque(cirq.Sampler):
    """Like a service, it tells nothing about itself."""

    def __init__(self, sampler):
        self.run_sweep = sampler.run_sweep

    def run_sweep(self, program, params, repetitions=1):
        raise NotImplementedError


def assert_true_times(result, qubits=PAIR):
    model = result.to_noise_model(slow_noise=True)
    for qubit in qubits:
        assert model.t1[qubit].total_micros() == pytest.approx(20, rel=0.12)
        assert model.t2_star[qubit].total_micros() == pytest.approx(4, rel=0.12)
    assert result.slow_noise().t2_star_micros.median() == pytest.approx(4, rel=0.12)
    return model


def test_a_run_that_nobody_told_assumes_what_a_noise_model_does():
    limits = cirq.read_json(json_text=cirq.to_json(cfr.JobLimits(max_shots=10**6)))
    assert_true_times(CZ.run(Opaque(simulator(**NOISE)), limits=limits))
    assert_true_times(CZ.analyze(sample_jobs(CZ, simulator(**NOISE))))


def test_a_simulator_tells_its_durations():
    assert assert_true_times(CZ.run(simulator(durations=SLOW_CZ, **NOISE))).durations == SLOW_CZ


def test_durations_that_were_given_stay_with_the_counts(tmp_path):
    sampler, path = simulator(durations=SLOW_CZ, **NOISE), tmp_path / "checkpoint"
    with pytest.raises(TimeoutError) as caught:
        CZ.run(
            failing_at(2, TimeoutError(), sampler), path, limits=cfr.JobLimits(durations=SLOW_CZ)
        )
    assert caught.value.partial_run.durations == SLOW_CZ
    result = CZ.run(Opaque(sampler), path)
    assert "given that a gate takes 84 ns" in str(result)
    stored = cirq.read_json(json_text=cirq.to_json(cfr.merge_calibrations(result)))
    for later in (result.reanalyze(), cfr.load(path).analyze(), stored):
        assert_true_times(later)


def test_a_rings_durations_count_for_its_links():
    ring = cfr.RingDevice(cirq.LineQubit.range(4), durations=SLOW_CZ)
    sampler = Opaque(simulator(durations=SLOW_CZ, **NOISE))
    result = cfr.calibrate_ring(sampler, ring, link_depths=CZ.depths, flux_depths=range(9))
    assert result.slow_noise().t2_star_micros.median() == pytest.approx(4, rel=0.12)


def test_a_ring_that_resumes_takes_the_durations_that_it_is_given(tmp_path):
    options = {"link_depths": [1, 2, 5], "flux_depths": range(9), "checkpoint": tmp_path / "run"}
    ring, limits = cfr.RingDevice(cirq.LineQubit.range(4)), cfr.JobLimits(durations=SLOW_CZ)
    assert cfr.calibrate_ring(simulator(), ring, **options).links.durations == cfr.GateDurations()
    assert (
        cfr.calibrate_ring(simulator(), ring, limits=limits, **options).links.durations == SLOW_CZ
    )


def test_a_chain_hands_on_its_durations():
    chain = cfr.ChainCalibration(cirq.LineQubit.range(3), depths=[1, 2, 5])
    with pytest.warns(UserWarning, match="Only a chain"):
        model = cfr.merge_calibrations(chain.run(simulator(durations=SLOW_CZ))).to_noise_model()
    assert model.durations == SLOW_CZ


def test_googles_samplers_have_googles_durations():
    properties = cirq_google.engine.load_device_noise_properties("willow_pink")
    noisy = cfr.SubspaceSimulator(noise=cirq_google.NoiseModelFromGoogleNoiseProperties(properties))
    engine = cirq_google.engine.create_noiseless_virtual_engine_from_latest_templates()
    experiment = cfr.ReadoutCalibration([cirq.GridQubit(4, 5)], repetitions=10)
    on_engine = engine.get_sampler("willow_pink")
    fetched = experiment.analyze(sample_jobs(experiment, on_engine))
    for result in (experiment.run(noisy), experiment.run(on_engine), fetched):
        assert result.durations.of_gate(cirq.CZ) == cirq.Duration(nanos=42)


def test_older_results_keep_the_durations_that_they_assumed():
    path = pathlib.Path(__file__).parents[1] / "fixtures/v1/FloquetCalibrationResult-cz.json"
    assert cfr.load(path).durations.of_gate(cirq.CZ) == cirq.Duration(nanos=42)


@pytest.mark.parametrize("seed", range(3))
def test_a_full_swap_gives_both_qubits_the_mean_that_it_measures(seed):
    gate = cfr.PhasedSqrtISwap(theta=1.56, gamma=0.05, phi=0.55)
    sampler = simulator(seed, gates={PAIR: gate}, native_gate=cirq_google.SYC, **NOISE)
    result = cfr.FloquetCalibration([PAIR], gate=cirq_google.SYC).run(sampler)
    assert_true_times(result)
    assert result.slow_noise().shared.all()
    assert "only the mean noise of its two qubits" in str(result)


def test_the_error_of_a_shared_t2_star_covers_unequal_qubits():
    times = {A: micros(3), B: micros(5)}
    sampler = simulator(native_gate=cirq_google.SYC, t1=micros(20), t2_star=times)
    table = cfr.FloquetCalibration([PAIR], gate=cirq_google.SYC).run(sampler).slow_noise()
    assert ((table.t2_star_micros - [3, 5]).abs() < 2 * table.t2_star_micros_stderr).all()


def test_a_partial_swap_tells_its_qubits_apart():
    result = cfr.FloquetCalibration([PAIR]).run(simulator(t1={A: micros(10), B: micros(40)}))
    t1 = result.to_noise_model().t1
    assert [t1[qubit].total_micros() for qubit in PAIR] == pytest.approx([10, 40], rel=0.15)
    assert not result.slow_noise().shared.any()
