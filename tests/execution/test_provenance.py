import datetime
import re

import attrs
import cirq
import pytest
from engine_stand_ins import Processor, grid
from helpers import Spy, line_ring, local_engine, micros, simulator

import cirq_floquet_ring as cfr

SQUARE = grid(2, 2, top=4)
EXPERIMENT = cfr.FloquetCalibration(SQUARE[:1], gate=cirq.CZ, depths=[1, 2, 3, 5], repetitions=50)


class Failing(cirq.Sampler):
    """A plain wrapper, as users write them."""

    def __init__(self, sampler, jobs):
        self.sampler, self.jobs = sampler, jobs

    def run_sweep(self, program, params, repetitions=1):
        self.jobs -= 1
        if self.jobs < 0:
            raise TimeoutError
        return self.sampler.run_sweep(program, params, repetitions)


def begin(experiment, sampler, path, jobs=2):
    with pytest.raises(TimeoutError) as caught:
        experiment.run(Failing(sampler, jobs), path)
    return caught.value.partial_run


def on_engine(name="A", snapshot="monday"):
    return Processor().publish(name, SQUARE, snapshot=snapshot).sampler()


def test_a_measurement_says_where_and_when():
    result = cirq.read_json(json_text=cirq.to_json(EXPERIMENT.run(on_engine())))
    (part,) = result.reanalyze().provenance
    assert (part.processor, part.config, part.snapshot) == ("chip", "A", "monday")
    assert (part.is_simulated, part.version) == (False, cfr.__version__)
    age = datetime.datetime.now(datetime.UTC) - datetime.datetime.fromisoformat(part.started)
    assert datetime.timedelta() <= age < datetime.timedelta(minutes=5)
    assert part.started <= part.finished
    assert f"chip on Quantum Engine (config A, snapshot monday), {part.started}" in str(result)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: simulator(t1=micros(20)), "Simulated by SubspaceSimulator with Proc.*20 us"),
        (cirq.Simulator, "Simulated by Simulator with no noise"),
        (lambda: local_engine().get_sampler("willow_pink"), "Simulated by willow_pink on a local"),
        (lambda: Spy(simulator()), "Sampled by Spy"),
    ],
)
def test_a_simulation_is_labelled_as_one(make, text):

    result = cfr.ReadoutCalibration([cirq.GridQubit(4, 4)], repetitions=10).run(make())
    assert re.search(text, str(result))


@pytest.mark.parametrize("with_file", [True, False])
@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        (on_engine, lambda: on_engine("B"), "config differs"),
        (on_engine, lambda: on_engine(snapshot="tuesday"), "snapshot differs"),
        (on_engine, simulator, "only one is simulated"),
        (simulator, lambda: simulator(t1=micros(20)), "noise model differs"),
    ],
)
def test_resuming_elsewhere_must_be_asked_for(first, second, reason, with_file, tmp_path):
    path = tmp_path / "checkpoint" if with_file else None
    partial = begin(EXPERIMENT, first(), path)
    options = {"checkpoint": path, "resume": None if with_file else partial}
    before = path and path.read_bytes()
    with pytest.raises(ValueError, match=f"{reason}.*resume_elsewhere=True"):
        EXPERIMENT.run(second(), **options)
    assert before == (path and path.read_bytes())
    mixed = EXPERIMENT.run(second(), resume_elsewhere=True, **options)
    assert "Mixed data" in str(mixed)
    if with_file:
        assert cfr.load(path).provenance == mixed.provenance


def test_another_seed_is_the_same_place_and_a_run_without_jobs_has_none(tmp_path):
    begin(EXPERIMENT, on_engine(), tmp_path / "checkpoint", jobs=0)
    begin(EXPERIMENT, simulator(seed=1), tmp_path / "checkpoint")
    result = EXPERIMENT.run(simulator(seed=2), tmp_path / "checkpoint")
    assert len(result.provenance) == 2
    assert "Mixed" not in str(result)


def test_what_alters_no_circuit_does_not_stop_a_resume(tmp_path):
    ring, noise = (
        cfr.RingDevice.on_processor("weber", 4),
        cfr.ProcessorNoiseModel.from_processor("weber"),
    )
    today = cfr.RingSpectroscopy(ring, calibration=noise, depths=range(8), repetitions=200)
    plain = {"durations": cfr.GateDurations()}
    released = attrs.evolve(
        today,
        device=attrs.evolve(ring, **plain),
        calibration=attrs.evolve(noise, qubits=None, **plain),
    )
    begin(released, simulator(), tmp_path / "checkpoint")
    assert len(today.run(simulator(), tmp_path / "checkpoint").provenance) == 2


def test_a_later_stage_goes_on_with_the_calibration_that_it_began_with(tmp_path):
    ring, path = line_ring(4), tmp_path / "checkpoint"
    links = cfr.FloquetCalibration(ring.links, depths=[1, 2, 5], repetitions=200)
    first, other = (links.run(simulator(seed)) for seed in (0, 1))
    stage = cfr.RingSpectroscopy(ring, calibration=first, depths=range(8), repetitions=200)
    begin(stage, simulator(), path)
    with pytest.raises(ValueError, match="different experiment"):
        attrs.evolve(stage, calibration=other).run(simulator(), path)
    refitted, spy = attrs.evolve(other, counts=first.counts), Spy(simulator())
    assert attrs.evolve(stage, calibration=refitted).run(spy, path).experiment == stage
    assert [call[0] for call in spy.calls] == [job.circuit for job in stage.jobs()[2:]]


def test_a_damaged_record_is_refused_on_loading(tmp_path):
    text = cirq.to_json(cfr.ReadoutCalibration(SQUARE[0], repetitions=10).run(simulator()))
    (tmp_path / "file").write_text(text.replace('"config": ""', '"config": null'))
    with pytest.raises(ValueError, match=r"damaged.*config cannot be None"):
        cfr.load(tmp_path / "file")
