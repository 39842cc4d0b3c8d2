"""Signatures show real types, and mypy holds a user's script to them."""

import inspect
import pathlib
import re
import subprocess
import sys
import typing

import pytest

import cirq_floquet_ring as cfr

ROOT = pathlib.Path(__file__).parents[2]
SCRIPT = """\
import cirq
import cirq_floquet_ring as cfr

a, b = cirq.LineQubit.range(2)
ring = cfr.RingDevice.on_processor("weber", 4)
sampler = cfr.SubspaceSimulator(noise=cfr.ProcessorNoiseModel(t1=cirq.Duration(micros=20)))
result = cfr.FloquetCalibration([(a, b)], gate=cirq.CZ, depths=range(1, 9), echo=True).run(sampler)
error: float = result.stderr(a, b).theta
cfr.compensate(cirq.Circuit(), calibration=cfr.merge_calibrations(result, result))
spectrum = cfr.RingSpectroscopy(ring, flux=1.0, calibration=cfr.calibrate_ring(sampler, ring))
flux: float = spectrum.run(sampler).experiment.flux

cfr.RingSpectroscopy("weber")  # wrong
cfr.RingSpectroscopy(ring, flux="1")  # wrong
cfr.RingSpectroscopy(ring, calibration=sampler)  # wrong
cfr.FloquetCalibration([a, b])  # wrong
cfr.FloquetCalibration([(a, b)], gate=0.7)  # wrong
cfr.FloquetCalibration([(a, b)], repetitions="many")  # wrong
cfr.FloquetCalibration.for_circuit(cirq.Circuit(), ecko=True)  # wrong
cfr.ProcessorNoiseModel(t1=20)  # wrong
cfr.ProcessorNoiseModel(readout_errors=0.01)  # wrong
cfr.RingDevice(18)  # wrong
cfr.compensate(cirq.Circuit(), calibration=ring)  # wrong
result.experiment.flux  # wrong
"""


@pytest.mark.parametrize("name", [name for name in cfr.__all__ if callable(getattr(cfr, name))])
def test_every_argument_shows_a_type(name):
    for parameter in inspect.signature(getattr(cfr, name)).parameters.values():
        shown = [parameter.annotation, *typing.get_args(parameter.annotation)]
        assert not any(vague in shown for vague in (parameter.empty, object, typing.Any)), parameter


def test_mypy_catches_each_wrong_argument_and_nothing_else(tmp_path):
    pytest.importorskip("mypy", reason="it comes with the dev extra")
    (script := tmp_path / "script.py").write_text(SCRIPT)
    # In a process of its own, for it raises the recursion limit; and where its cache is.
    command = [sys.executable, "-m", "mypy", script]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    flagged = {int(line) for line in re.findall(r"script\.py:(\d+): error", report)}
    lines = enumerate(SCRIPT.splitlines(), start=1)
    assert flagged == {number for number, line in lines if line.endswith("# wrong")}, report
