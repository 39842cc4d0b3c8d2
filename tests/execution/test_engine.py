import cirq
import cirq_google
import numpy as np
import pytest
from cirq_google.api import v2
from helpers import (
    PAIR,
    REFERENCE,
    Spy,
    Wire,
    line_ring,
    local_engine,
    micros,
    sample_jobs,
    simulator,
    small_experiments,
)

import cirq_floquet_ring as cfr

EACH = pytest.mark.parametrize("experiment", small_experiments(), ids=lambda e: type(e).__name__)


@EACH
def test_jobs_are_flat_native_and_valid(experiment):
    device = local_engine().get_processor("weber").get_device()
    for job in experiment.jobs():
        device.validate_circuit(job.circuit)
        assert isinstance(job.sweep, cirq.Sweep)
        assert all(abs(value) <= 1 for point in job.sweep for value in point.param_dict.values())
        assert [type(op.gate) for op in job.circuit[-1]] == [cirq.MeasurementGate]
        for moment in job.circuit[:-1]:
            (kind,) = {type(op.gate) for op in moment}
            assert kind in (
                cirq.ZPowGate,
                cirq.PhasedXZGate,
                cirq.ISwapPowGate,
                cirq.CZPowGate,
                cirq_google.SycamoreGate,
            )
            assert all(not op.tags and list(op.qubits) == sorted(op.qubits) for op in moment)
        size = (
            cirq_google.CIRCUIT_SERIALIZER.serialize(job.circuit).ByteSize()
            + v2.sweep_to_proto(job.sweep).ByteSize()
        )
    with pytest.raises(ValueError, match="bytes"):  # Our estimate must not be below the real size.
        experiment.cost(limits=cfr.JobLimits(max_bytes=size // len(job.sweep)))


@EACH
def test_on_the_validating_engine(experiment):
    result = experiment.run(local_engine().get_sampler("weber"))
    reference = experiment.run(simulator())
    difference = np.abs(result.counts - reference.counts).sum(axis=1)
    assert difference.max() < 8 * experiment.repetitions**0.5


@EACH
def test_the_wire_changes_nothing(experiment):
    direct = experiment.run(simulator(**REFERENCE))
    assert np.abs(experiment.run(Wire(simulator(**REFERENCE))).counts - direct.counts).max() <= 1


@EACH
def test_run_is_jobs_then_analyze_even_through_json(experiment):
    results = sample_jobs(experiment, simulator(**REFERENCE))
    later, fetched = cirq.read_json(json_text=cirq.to_json([experiment, results]))
    assert later.analyze(fetched) == experiment.run(simulator(**REFERENCE))


def test_cz_on_willow():
    ring = cfr.RingDevice.on_processor("willow_pink", 4)
    experiment = cfr.FloquetCalibration(
        ring.links[:1], gate=cirq.CZ, depths=[1, 2, 4], repetitions=500
    )
    gate = experiment.run(local_engine().get_sampler("willow_pink")).gate(*ring.links[0])
    assert abs(gate.phi) == pytest.approx(np.pi, abs=0.05)


@pytest.mark.parametrize(
    "limit", [{"max_shots": 1000}, {"max_shots": 70}, {"max_bits": 2500}, {"max_bytes": 2100}]
)
def test_work_is_split_to_fit_and_no_shot_is_lost(limit):
    experiment, limits = (
        cfr.FloquetCalibration([PAIR], depths=[1, 2], repetitions=300),
        cfr.JobLimits(**limit),
    )
    spy = Spy(simulator())
    result = experiment.run(spy, limits=limits)
    shots = [len(sweep) * repetitions for _, sweep, repetitions in spy.calls]
    assert len(shots) == experiment.cost(limits=limits).jobs > experiment.cost().jobs
    assert max(shots) <= min(limits.max_shots, limits.max_bits // 2)
    assert (result.counts.sum(axis=2) == 75).all()
    assert cirq.approx_eq(result.gate(*PAIR), cfr.PhasedSqrtISwap(), atol=0.1)


def test_listed_jobs_fit_engines_shot_limit():
    experiment = cfr.FluxSweep(
        line_ring(4), fluxes=np.arange(26), depths=range(6), repetitions=100_000
    )
    shots = [len(job.sweep) * job.repetitions for job in experiment.jobs()]
    assert max(shots) == 5_000_000
    assert sum(shots) == experiment.cost().shots == 26 * 2 * 6 * 100_000


def test_long_circuits_are_refused_before_anything_is_sent():
    experiment, spy = (
        cfr.FloquetCalibration([PAIR], depths=[1, 2, 1500], repetitions=10),
        Spy(simulator()),
    )
    with pytest.raises(ValueError, match=r"duration of 48\.\d us"):
        experiment.run(spy)
    with pytest.raises(ValueError, match="3,003 moments"):
        experiment.run(spy, limits=cfr.JobLimits(max_moments=3000, max_duration=micros(50)))
    assert not spy.calls
    with pytest.warns(UserWarning, match="limit of 40 us"):
        experiment.jobs()
    experiment.run(spy, limits=cfr.JobLimits(max_duration=micros(50)))
    assert len(spy.calls) == 3


def test_depths_are_shuffled_by_the_seed():
    def order(seed):
        return [
            len(job.circuit) for job in cfr.RingSpectroscopy(line_ring(4), shuffle_seed=seed).jobs()
        ]

    assert order(0) == order(0) != order(1)
    assert abs(np.corrcoef(order(0), range(81))[0, 1]) < 0.35


def with_records(change):
    return lambda results: [cirq.ResultDict(records=change(r.records["m"])) for r in results]


@pytest.mark.parametrize(
    ("tamper", "message"),
    [
        (lambda results: results[1:], "list of 10 results"),
        (with_records(lambda bits: {"m": bits[:0]}), "shape"),
        (with_records(lambda bits: {"m": bits[:, :, :1]}), "shape"),
        (with_records(lambda bits: {"other": bits}), "lacks the measurement key"),
        (with_records(lambda bits: {"m": bits + 1}), "other than 0 and 1"),
    ],
)
def test_wrong_results_are_caught(tamper, message):
    with pytest.raises(ValueError, match=message):
        cfr.FloquetCalibration([PAIR], repetitions=50).run(Spy(simulator(), tamper=tamper))


def test_analyze_counts_its_results():
    with pytest.raises(ValueError, match="12 jobs, but results for 0"):
        cfr.FloquetCalibration([PAIR]).analyze([])


def test_jobs_are_counted_without_listing_them():
    rng = np.random.default_rng(0)
    for repetitions, most in rng.integers(1, 60, (30, 2)):
        experiment = cfr.FloquetCalibration([PAIR], depths=[1, 2], repetitions=repetitions)
        limits = cfr.JobLimits(max_shots=most + 10)
        assert experiment.cost(limits=limits).jobs == len(experiment.schedule.pieces(limits))
    huge = cfr.ReadoutCalibration(PAIR, repetitions=10**9)
    assert huge.cost(limits=cfr.JobLimits(max_shots=1)).jobs == 3 * 10**9
    with pytest.raises(ValueError, match="3,000,000,000 jobs, over the limit"):
        huge.run(simulator(), limits=cfr.JobLimits(max_shots=1))
