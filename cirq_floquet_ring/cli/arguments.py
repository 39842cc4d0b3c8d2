"""The subcommands and their flags."""

import argparse
import pathlib
import re
from collections.abc import Callable
from typing import Any

import cirq

from cirq_floquet_ring._version import __version__
from cirq_floquet_ring.cli import commands
from cirq_floquet_ring.experiments import planning
from cirq_floquet_ring.gates.native import Native


def parser() -> argparse.ArgumentParser:
    """Every flag is a promise, so abbreviations, which a new flag could break, are off."""
    top = argparse.ArgumentParser(
        prog="floquet-ring",
        description="Floquet calibration of two-qubit gates, and spectroscopy of qubit rings.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=__version__)
    top.add_argument("--traceback", action="store_true", help="show where an error arose")
    subcommands = top.add_subparsers(required=True, metavar="COMMAND")

    spectrum = _add(subcommands, "spectrum", commands.spectrum)
    spectrum.add_argument("--size", type=int, default=18, help="qubits in the ring (18)")
    spectrum.add_argument("--shots", type=int, default=100_000, help="for each circuit (100000)")
    spectrum.add_argument(
        "--max-depth", type=int, default=80, help="of the spectra, in cycles (80)"
    )
    _add_processor_flags(spectrum)

    calibrate = _add(subcommands, "calibrate", commands.calibrate)
    calibrate.add_argument("--size", type=int, help="qubits in the ring (default: every coupler)")
    calibrate.add_argument(
        "--gate", choices=[n.value for n in Native], help="(the processor's first)"
    )
    calibrate.add_argument("--shots", type=int, help="for each circuit (500000 in all for a layer)")
    calibrate.add_argument("--max-depth", type=int, default=400, help="in gates (400)")
    _add_processor_flags(calibrate)

    plans = _add(subcommands, "plan", None, "Choose depths and shots for a target precision.")
    kinds = plans.add_subparsers(required=True, metavar="EXPERIMENT")
    ring = _add(kinds, "spectrum", commands.plan_spectrum)
    ring.add_argument(
        "--size", type=int, nargs="+", default=[18], help="one ring size or more (18)"
    )
    ring.add_argument("--damping", type=float, default=0.007, help="per cycle (0.007)")
    ring.add_argument("--flux", type=float, default=0.0, help="in rad (0)")
    ring.add_argument("--correct-swap-angles", action="store_true", help="two gates for each link")
    _add_plan_flags(ring, [0.0, 0.0])
    pair = _add(kinds, "calibrate", commands.plan_calibrate)
    pair.add_argument("--t1", type=float, default=20.0, help="in microseconds (20)")
    pair.add_argument("--t-phi", type=float, default=20.0, help="in microseconds (20)")
    pair.add_argument("--depolarising", type=float, default=0.0, help="Pauli error per gate (0)")
    _add_plan_flags(pair, [0.01, 0.05])

    show = _add(subcommands, "show", commands.show)
    show.add_argument("file", type=pathlib.Path, help="a saved result or a checkpoint")
    _add_output_flags(show)

    fit = _add(subcommands, "fit", commands.fit)
    fit.add_argument("file", type=pathlib.Path, help="columns depth, X, Y and optionally shots")
    fit.add_argument(
        "--columns", help="their order, if there is no header: e.g. depth,x,y,skip,shots"
    )
    _add_output_flags(fit, "default: save nothing")
    return top


def _add(
    subcommands: Any,
    name: str,
    command: Callable[[argparse.Namespace], None] | None,
    text: str | None = None,
) -> argparse.ArgumentParser:
    text = text or command.__doc__
    added = subcommands.add_parser(name, help=text, description=text, allow_abbrev=False)
    added.set_defaults(command=command)
    return added


def _grid_qubit(text: str) -> cirq.GridQubit:
    if not (match := re.fullmatch(r"(\d+)[,_] ?(\d+)", text)):
        raise argparse.ArgumentTypeError(f"expected a row and a column, as in 4,5; got {text!r}")
    return cirq.GridQubit(int(match[1]), int(match[2]))


def _add_processor_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--processor", default="weber", help="weber, rainbow, willow_pink, or an Engine ID (weber)")
    add(
        "--avoid-qubit",
        type=_grid_qubit,
        action="append",
        default=[],
        metavar="ROW,COL",
        help="may be repeated",
    )
    add("--seed", type=int, help="makes a simulation repeatable")
    add("--project", help="run on Quantum Engine in this Cloud project, instead of simulating")
    add("--device-config", help="the name of the Engine processor's device configuration")
    _add_output_flags(command)


def _add_output_flags(
    command: argparse.ArgumentParser, default: str = "default: a new one in floquet-results"
) -> None:
    command.add_argument("--output", type=pathlib.Path, help=f"the folder for results ({default})")
    command.add_argument("--overwrite", action="store_true", help="replace earlier results there")


def _add_plan_flags(command: argparse.ArgumentParser, readout: list[float]) -> None:
    add = command.add_argument
    add("--target", type=float, default=1e-4, help="rms error in rad (1e-4)")
    help_text = f"P(1 given 0) and P(0 given 1) ({readout[0]:g} {readout[1]:g})"
    add("--readout-errors", type=float, nargs=2, default=readout, metavar="P", help=help_text)
    add("--shot-rate", type=float, default=planning.SHOT_RATE, help="shots per second (20000)")
    add("--max-hours", type=float, default=24.0, help="the most processor time to spend (24)")
