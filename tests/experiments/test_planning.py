import cirq
import pytest
from helpers import PAPER_DAMPING, REFERENCE, angles_of, line_ring, micros, rms, simulator

import cirq_floquet_ring as cfr


@pytest.mark.parametrize(
    ("size", "flux", "target"), [(8, 0.0, 3e-4), (10, 1.5, 3e-4), (18, 0.0, 0.01)]
)
def test_spectroscopy_delivers_the_planned_precision(size, flux, target):
    plan = cfr.plan_spectroscopy(size, target=target, flux=flux)
    experiment = cfr.RingSpectroscopy(
        line_ring(size), flux=flux, depths=plan.depths, repetitions=plan.repetitions
    )
    assert experiment.cost().shots == plan.shots == plan.seconds * 20_000
    sampler = simulator(**PAPER_DAMPING)
    tables = [experiment.run(sampler).to_dataframe() for _ in range(20)]
    assert rms([e for t in tables for e in t.energy - t.ideal]) == pytest.approx(
        plan.precision, rel=0.25
    )


def test_calibration_delivers_the_planned_precision():
    plan = cfr.plan_calibration(target=1e-4)
    pairs = [tuple(cirq.LineQubit.range(2 * i, 2 * i + 2)) for i in range(40)]
    noise = cfr.ProcessorNoiseModel(**REFERENCE).with_random_gates(pairs, seed=0)
    experiment = cfr.FloquetCalibration(pairs, depths=plan.depths, repetitions=plan.repetitions)
    result = experiment.run(cfr.SubspaceSimulator(noise=noise, seed=0))
    errors = [(angles_of(result.gate(*p)) - angles_of(noise.gate(*p)))[[0, 1, 3]] for p in pairs]
    assert plan.is_reachable
    assert rms(errors) == pytest.approx(plan.precision, rel=0.25)


def test_depth_follows_coherence_and_the_duration_limit():
    def deepest(**options):
        return cfr.plan_calibration(target=1e-5, **options).depths[-1]

    assert deepest(depolarising=0.02) < deepest() < deepest(t1=None, t_phi=None) < 1250
    assert deepest(limits=cfr.JobLimits(max_duration=micros(3))) < 3000 / 32


def test_targets_out_of_reach():
    precise = cfr.plan_calibration(target=1e-8)
    assert not precise.is_reachable
    assert precise.seconds <= 86_400
    assert 1e-8 < precise.precision < 1e-5
    assert "resolve all levels" in str(cfr.plan_spectroscopy(150, target=1e-4))


@pytest.mark.parametrize(
    "options", [{"target": 0}, {"damping": -1}, {"readout_errors": (0.5, 0.5)}, {"shot_rate": 0}]
)
def test_bad_arguments(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cfr.plan_spectroscopy(8, **({"target": 1e-4} | options))
