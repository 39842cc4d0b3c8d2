import errno
import pathlib
import re
import shlex
import shutil
import tempfile

import cirq
import cirq_google
import pytest
from engine_stand_ins import Processor, grid
from helpers import Spy, local_engine

import cirq_floquet_ring as cfr
from cirq_floquet_ring.execution import checkpoint

SMALL = "--max-depth 6 --shots 100 --project p --output out"
CALIBRATE = f"calibrate {SMALL} --processor chip"
PATH = grid(1, 3)


@pytest.fixture(autouse=True)
def _without_figures(monkeypatch):
    monkeypatch.setattr(cfr.FloquetCalibrationResult, "plot", lambda result: None)
    monkeypatch.setattr("cirq_floquet_ring.cli.output.Output.save_figure", lambda *given: None)


@pytest.fixture
def chip():
    processor = Processor()
    processor.publish("default", grid(1, 2, top=7))
    processor.publish("A", PATH)
    processor.publish("B", PATH)
    return processor


@pytest.fixture
def on_chip(run, chip):
    return lambda command, code=0: run(command, code, get_engine=chip.get_engine)


def interrupt(on_chip, chip, command, jobs=4):
    chip.fail_at = jobs
    assert "repeat the command with --output out" in on_chip(command, 1)
    chip.fail_at = None


def test_couplers_gate_and_sampler_all_come_from_the_chosen_config(on_chip, chip):
    assert "Measured by chip on Quantum Engine (config A, snapshot monday)" in on_chip(
        f"{CALIBRATE} --device-config A"
    )
    experiment = cfr.load("out/calibration.json").experiment
    assert (experiment.pairs, experiment.gate) == (tuple(PATH), cirq.CZ)
    assert {job[0] for job in chip.jobs} == {"A"}
    assert [path.name for path in pathlib.Path("out").iterdir()] == ["calibration.json"]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--device-config C", "no config 'C'"),
        ("--gate syc", "has no SYC gate. For --gate, it offers cz"),
        ("--gate cz**0.5", "has no CZ**0.5 gate"),
        ("--noise harsh", "--noise is for simulations"),
        ("--device-config slow --max-depth 400", "48.0 us, over the limit of 40 us"),
    ],
)
def test_what_the_config_lacks_is_refused_before_any_job(on_chip, chip, flags, message):
    chip.publish("slow", PATH, cz=120, phased_xz=20)
    assert message in on_chip(f"{CALIBRATE} {flags}", 1)
    assert not chip.jobs
    assert not list(pathlib.Path().iterdir())


def test_a_config_without_metrics_costs_a_note(run, on_chip, chip):
    chip.publish("bare", grid(2, 2), metrics=cirq_google.Calibration())
    on_chip(f"{CALIBRATE} --device-config bare --size 4")
    assert "Note: On chip (config bare), no known metric" in run.notes


def test_a_tagged_gate_reaches_engine_with_its_tag(on_chip, chip):
    chip.publish("fsim", PATH[:1], fsim_via_model=30)
    on_chip(f"{CALIBRATE} --device-config fsim --gate fsim(0.6,pi/8) --tag fsim-via-model")
    gates = {op for *_, job in chip.jobs for op in job.all_operations() if op.tags}
    assert [(op.gate.theta, op.tags) for op in gates] == [(0.6, (cirq_google.FSimViaModelTag(),))]


def test_another_config_is_refused_unless_asked_for(on_chip, chip):
    interrupt(on_chip, chip, f"{CALIBRATE} --device-config A")
    (line,) = on_chip(f"{CALIBRATE} --device-config B", 1).splitlines()[1:]
    assert re.search("config A.*config B.*another --output, or pass --resume-elsewhere", line)
    assert "Mixed data" in on_chip(f"{CALIBRATE} --device-config B --resume-elsewhere")
    assert [job[0] for job in chip.jobs] == ["A"] * 4 + ["B"] * 8


@pytest.mark.parametrize("snapshot", ["monday", "tuesday"])
def test_the_stored_experiment_resumes_though_the_couplers_changed(on_chip, chip, snapshot):
    interrupt(on_chip, chip, f"{CALIBRATE} --device-config A")
    chip.publish("A", grid(2, 3), snapshot=snapshot)
    assert "Mixed" not in on_chip(f"{CALIBRATE} --device-config A")
    assert cfr.load("out/calibration.json").experiment.pairs == tuple(PATH)
    assert [job[1] for job in chip.jobs] == ["monday"] * 12


def test_advice_to_repeat_is_not_given_where_it_cannot_help(on_chip, chip):
    interrupt(on_chip, chip, f"{CALIBRATE} --device-config A")
    chip.publish("A", PATH[:1])
    printed = on_chip(f"{CALIBRATE} --device-config A", 1)
    assert "no longer lists q(0, 1)-q(0, 2)" in printed
    assert "repeat the command" not in printed
    chip.snapshots.clear()
    chip.publish("A", PATH, snapshot="tuesday")
    assert "snapshot differs" in on_chip(f"{CALIBRATE} --device-config A", 1)


def test_a_run_without_a_finished_job_leaves_nothing_to_refuse_other_flags(on_chip, chip):
    chip.fail_at = 0
    assert "repeat" not in on_chip(f"{CALIBRATE} --device-config A", 1)
    assert not list(pathlib.Path("out").iterdir())


def test_jobs_that_a_full_disk_refuses_are_saved_elsewhere(on_chip, chip, monkeypatch, tmp_path):
    write = checkpoint.Checkpoint.flush

    def flush(file):
        if len(chip.jobs) >= 3 and pathlib.Path(file._path).parent.name == "out":
            raise OSError(errno.ENOSPC, "No space left on device", str(file._path))
        write(file)

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "flush", flush)
        patch.setattr(tempfile, "tempdir", str(tmp_path))
        (paths,) = re.findall("run: cp (.*)", on_chip(CALIBRATE, 1))
    shutil.copy(*shlex.split(paths))
    on_chip(CALIBRATE)
    assert len(chip.jobs) == 6


def test_a_ring_of_czs_resumes_on_its_own_qubits(on_chip, chip):
    command = f"spectrum {SMALL} --processor chip --size 4 --shots 2000 --max-duration 2"
    chip.publish("default", grid(2, 2))
    interrupt(on_chip, chip, command)
    chip.publish("default", grid(3, 3))
    assert "fully corrected" in on_chip(command)
    ring = cfr.load("out/corrected.json").experiment.device
    assert set(ring.qubits) == set(cirq.GridQubit.square(2))


def test_cirqs_local_willow_has_cz(run):
    command = f"calibrate {SMALL} --size 4 --processor willow_pink --gate cz"
    printed = run(command, get_engine=lambda project: local_engine())
    assert "on Quantum Engine (simulated locally)" in printed
    assert "4 gate(s)" in printed


def test_a_version_1_folder_resumes_and_other_checkpoints_stay(run, monkeypatch):
    shutil.copytree(pathlib.Path(__file__).parents[1] / "fixtures" / "v1-output-folder", "out")
    begun = cfr.load("out/weber.spectrum.checkpoint.compensated").experiment
    other = pathlib.Path("out/weber.calibrate.checkpoint.pairs")
    other.write_text("finished jobs")
    spy = Spy(cfr.SubspaceSimulator(noise=cfr.ProcessorNoiseModel.from_processor("weber"), seed=0))
    monkeypatch.setattr(local_engine().get_processor("weber"), "get_sampler", lambda: spy)
    command = "spectrum --size 4 --max-depth 12 --shots 500 --project p --output out"
    run(command, get_engine=lambda project: local_engine())
    assert len(spy.calls) == 8 + 13
    assert cfr.load("out/compensated.json").experiment == begun
    assert list(pathlib.Path("out").glob("*checkpoint*")) == [other]
