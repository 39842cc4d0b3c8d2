"""Ranking and comparing saved calibrations, and going on after Ctrl-C."""

import csv
import itertools
import pathlib

import attrs
import cirq
import pandas as pd
import pytest

import cirq_floquet_ring as cfr
from cirq_floquet_ring.storage import spreadsheet

NAMES = "=1+1", "@b", "007", "MAR1"
PAIRS = [tuple(sorted(map(cirq.NamedQubit, NAMES[i : i + 2]))) for i in (0, 2)]
CHIP = cfr.ProcessorNoiseModel(
    gates=dict(zip(PAIRS, [cfr.PhasedSqrtISwap(zeta=0.2), cfr.PhasedSqrtISwap(phi=0.1)]))
)


def save_calibration(noise, name):
    experiment = cfr.FloquetCalibration(PAIRS, depths=[1, 2, 5, 13], repetitions=2000)
    cfr.save(experiment.run(cfr.SubspaceSimulator(noise=noise, seed=len(name))), name)


def test_couplers_are_ranked_by_what_was_asked_for(run):
    save_calibration(CHIP, "a.json")
    for by, worst in ("total", "007-MAR1"), ("coherent", "=1+1-@b"):
        printed = run(f"rank a.json --by {by} --top 1 --output {by}")
        table = pd.read_csv(f"{by}/ranking.csv")
        assert printed.splitlines()[2].split()[:2] == ["1", worst]
        assert (len(table), table.pair[0]) == (2, f"'{worst}")
        assert table.zeta.dtype == float
    assert "already exists" in run("rank a.json --output total", 1)
    cfr.save(CHIP, "model.json")
    assert "no measured calibration" in run("rank model.json", 1)


def test_compare_names_what_moved(run):
    save_calibration(CHIP, "a.json")
    gates = {**CHIP.gates, PAIRS[1]: cfr.PhasedSqrtISwap(phi=0.1, gamma=-0.03)}
    save_calibration(attrs.evolve(CHIP, gates=gates), "bb.json")
    printed = run("compare a.json bb.json --output out").splitlines()
    assert printed[0] == "1 of 10 angles changed significantly."
    assert printed[2].split()[:2] == ["007-MAR1", "gamma"]
    assert pd.read_csv("out/comparison.csv").change[0] == pytest.approx(-0.03, abs=3e-3)
    assert pathlib.Path("out/comparison.png").stat().st_size > 10_000


@pytest.mark.parametrize("name", [*NAMES, "+1", "-1", "\t=1", " =1", "1e5", "1-2", "true", "'x"])
def test_a_name_stays_text_in_a_spreadsheet(name):
    table = pd.DataFrame({"name": [cirq.NamedQubit(name)], "plain": 'q(0),\n"µ"', "value": -0.5})
    text = spreadsheet.csv_of(table).decode("utf-8-sig").splitlines(keepends=True)
    assert list(csv.reader(text, quoting=csv.QUOTE_NONNUMERIC))[1] == [
        f"'{name}",
        'q(0),\n"µ"',
        -0.5,
    ]


@pytest.mark.parametrize(
    ("command", "stop"),
    [
        ("calibrate --size 4 --gate cz --max-depth 8 --shots 200", 3),
        ("spectrum --size 4 --max-depth 12 --shots 2000 --noise quiet --seed 1", 45),
    ],
)
def test_a_simulation_goes_on_after_ctrl_c(run, monkeypatch, command, stop):
    calls, sample = itertools.count(), cfr.SubspaceSimulator.run_sweep

    def interrupted(*arguments):
        if next(calls) == stop:
            raise KeyboardInterrupt
        return sample(*arguments)

    monkeypatch.setattr(cfr.SubspaceSimulator, "run_sweep", interrupted)
    folder = run(command, 130).split("repeat the command with --output ")[1].split()[0]
    run(f"{command} --output {folder}")
    until_resumed = next(calls)
    run(command)
    assert next(calls) - until_resumed == until_resumed
    assert not list(pathlib.Path(folder).glob("*checkpoint*"))


def test_angles_that_are_not_published_are_not_called_so(run):
    options = "--size 4 --max-depth 8 --shots 2000 --noise quiet"
    assert "not published: random errors in the angles of CZ" in run(
        f"calibrate --gate cz {options}"
    )
    assert "not published: no errors in zeta, chi, gamma" in run(f"calibrate --gate syc {options}")


def test_the_advice_for_depolarizing_error_works():
    noise = cfr.ProcessorNoiseModel(depolarizing=0.01).with_setting("quiet", depolarizing=False)
    ring = cfr.RingDevice(cirq.LineQubit.range(12))
    experiment = cfr.RingSpectroscopy(ring, depths=range(6), repetitions=10)
    with pytest.raises(ValueError, match=r"attrs\.evolve\(noise, depolarizing=None\)"):
        experiment.run(cfr.SubspaceSimulator(noise=noise))
    experiment.run(cfr.SubspaceSimulator(noise=attrs.evolve(noise, depolarizing=None)))
