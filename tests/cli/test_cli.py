import pathlib
import re
import subprocess
import sys

import cirq_google
import numpy as np
import pytest
from helpers import failing_at, local_engine

import cirq_floquet_ring as cfr
from cirq_floquet_ring.cli import main

FIXTURES = pathlib.Path(__file__).parents[1] / "fixtures" / "v1"
SMALL = "--size 4 --max-depth 12 --shots 500"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cirq_google, "Engine", None)

    def run(command, code=0, **options):
        assert main(command.split() if isinstance(command, str) else command, **options) == code
        printed = capsys.readouterr()
        return printed.err if code else printed.out

    return run


def test_the_main_job(run):
    printed = run("spectrum --seed 3")
    raw, compensated, corrected = map(float, re.findall(r"([\d.]+) rad +[\d.]+ rad", printed))
    assert "Simulation" in printed
    assert raw > 0.03 > 0.01 > compensated > 5e-4 > corrected
    folder = pathlib.Path("floquet-results/spectrum-1")
    assert cfr.load(folder / "corrected.json").rms_error == pytest.approx(corrected, abs=1e-5)
    assert (folder / "spectrum.png").read_bytes().startswith(b"\x89PNG")


def test_earlier_results_are_not_overwritten_unasked(run):
    run(f"calibrate {SMALL} --seed 1")
    path = pathlib.Path("floquet-results/calibrate-1/calibration.json")
    first = path.read_bytes()
    assert "calibrate-2" in run(f"calibrate {SMALL} --seed 2")
    assert "--overwrite" in run(f"calibrate {SMALL} --seed 2 --output {path.parent}", 1)
    assert path.read_bytes() == first
    run(f"calibrate {SMALL} --seed 2 --output {path.parent} --overwrite")
    assert (
        path.read_bytes()
        == pathlib.Path("floquet-results/calibrate-2/calibration.json").read_bytes()
    )


def test_a_whole_processor_and_another_gate(run):
    printed = run("calibrate --processor rainbow --gate syc --max-depth 20 --seed 0")
    # In the published data, one coupler's theta is off by 0.59.
    assert "32 gate(s) in 4 layer(s), 1 unreliable" in printed
    assert "wrong gate: the coupler applies theta = 0.98" in printed
    assert printed.count("undetermined") == 32


@pytest.mark.parametrize("command", ["spectrum", "calibrate"])
def test_engine_runs_resume_after_a_failure(run, monkeypatch, command):
    projects = []

    def get_engine(project):
        projects.append(project)
        return local_engine()

    processor = local_engine().get_processor("weber")
    sampler = processor.get_sampler()
    arguments = f"{command} {SMALL} --project my-project --output out"
    monkeypatch.setattr("cirq_floquet_ring.experiments.base.runner._MOST_IN_FLIGHT", 1)
    monkeypatch.setattr("cirq_floquet_ring.cli.commands.cfr.calibrate_ring", quick_calibrate_ring)
    monkeypatch.setattr(
        processor, "get_sampler", lambda: failing_at(5, RuntimeError("offline"), sampler)
    )
    assert re.search(r"(?s)--output out.*offline", run(arguments, 1, get_engine=get_engine))
    spy = failing_at(None, None, sampler)
    monkeypatch.setattr(processor, "get_sampler", lambda: spy)
    printed = run(arguments, get_engine=get_engine)
    assert "on Quantum Engine" in printed
    assert "Simulation" not in printed
    assert projects == ["my-project"] * 2
    assert len(spy.calls) == {"spectrum": 6 + 4 * 13, "calibrate": 24}[command] - 5
    assert {path.suffix for path in pathlib.Path("out").iterdir()} == {".json", ".png"}


def test_one_command_leaves_the_checkpoints_of_another(run):
    pathlib.Path("out").mkdir()
    other = pathlib.Path("out/weber.spectrum.checkpoint.raw")
    other.write_text("finished jobs")
    run(f"calibrate {SMALL} --project p --output out", get_engine=lambda project: local_engine())
    assert other.read_text() == "finished jobs"


def test_avoiding_a_qubit(run):
    qubit = cfr.RingDevice.on_processor("weber", 4).qubits[0]
    assert str(qubit) not in run(f"calibrate {SMALL} --avoid-qubit {qubit.row},{qubit.col}")


def quick_calibrate_ring(*arguments, original=cfr.calibrate_ring, **options):
    return original(*arguments, link_depths=[1, 2, 5], **options)


@pytest.mark.parametrize("path", sorted(FIXTURES.iterdir()), ids=lambda path: path.stem)
def test_show(run, path):
    printed = run(["show", str(path), "--output", "figures"])
    assert printed.startswith(str(cfr.load(path)))
    assert pathlib.Path(f"figures/{path.stem}.png").exists() == (path.suffix == ".json")


def test_fit(run):
    depths = np.arange(30)
    signal = 0.8 * np.exp(-(0.01 + 0.6j) * depths)
    np.savetxt("data.txt", np.column_stack([depths, signal.real, signal.imag]), header="depth X Y")
    assert " 0.600000 " in run("fit data.txt --output out")
    assert cfr.load("out/fit.json").energies == pytest.approx([0.6])


def test_plan(run):
    printed = run("plan spectrum --size 18 150")
    assert "18 qubits: 1.0e-04 rad is reachable" in printed
    assert "150 qubits: 1.0e-04 rad is out of reach" in printed
    assert "repetitions" in run("plan calibrate --target 2e-5 --t1 15")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("spectrum --size 7", "even number"),
        ("spectrum --size 1000000000", "ring size"),
        ("spectrum --processor rainbow", "no ring of 18"),
        ("spectrum --processor willow_pink", "has no ISWAP"),
        ("spectrum --shots 0", "repetitions"),
        ("spectrum --seed -1", "--seed"),
        ("spectrum --max-depth 400", "limit of 40 us"),
        ("calibrate --processor nowhere", "Unknown processor"),
        ("plan calibrate --t1 0", "t1"),
        ("show missing.json", "No such file"),
        ("fit .", "directory"),
    ],
)
def test_errors_take_one_line_and_leave_nothing_behind(run, command, message):
    (line,) = run(command, 1).splitlines()
    assert message in line
    assert not list(pathlib.Path().iterdir())


def test_python_m_and_a_light_import():
    script = (
        "import runpy, sys, cirq_floquet_ring;"
        "assert not {'cirq_google', 'cirq_floquet_ring.plotting'} & set(sys.modules);"
        "runpy.run_module('cirq_floquet_ring', run_name='__main__')"
    )
    assert (
        subprocess.check_output([sys.executable, "-c", script, "--version"], text=True).strip()
        == cfr.__version__
    )
