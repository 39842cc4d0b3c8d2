"""The subcommands and their flags."""

import argparse
import pathlib
import re
from collections.abc import Callable

import cirq

from cirq_floquet_ring._version import __version__
from cirq_floquet_ring.cli import backend, commands, couplers, fit, gate_text, plans
from cirq_floquet_ring.experiments import planning
from cirq_floquet_ring.experiments.calibration.protocols import PROTOCOLS
from cirq_floquet_ring.noise import slow


def parser() -> argparse.ArgumentParser:
    """Returns the parser. It takes no abbreviations, since a new flag could break them."""
    top = argparse.ArgumentParser(
        prog="floquet-ring",
        description="Floquet calibration of two-qubit gates, and spectroscopy of qubit rings.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=__version__)
    top.add_argument("--traceback", action="store_true", help="show where an error arose")
    subcommands = top.add_subparsers(required=True, metavar="COMMAND")

    spectrum = _add(subcommands, "spectrum", commands.spectrum)
    spectrum.add_argument(
        "--size",
        type=int,
        help=f"qubits in the ring ({commands.RING_SIZE}, or {commands.CZ_RING_SIZE} on CZ)",
    )
    spectrum.add_argument("--flux", type=float, default=0.0, help="through the ring, in rad (0)")
    spectrum.add_argument("--shots", type=int, default=100_000, help="for each circuit (100000)")
    spectrum.add_argument(
        "--max-depth", type=int, default=80, help="of the spectra, in cycles (80)"
    )
    _add_processor_flags(spectrum)

    calibrate = _add(subcommands, "calibrate", commands.calibrate)
    calibrate.add_argument("--size", type=int, help="qubits in the ring (default: every coupler)")
    _add_gate_flags(calibrate, "the processor's first")
    calibrate.add_argument("--shots", type=int, help="for each circuit (500000 in all for a layer)")
    calibrate.add_argument("--max-depth", type=int, default=400, help="in gates (400)")
    _add_processor_flags(calibrate)

    planner = _add(subcommands, "plan", None, "Choose depths and shots for a target precision.")
    kinds = planner.add_subparsers(required=True, metavar="EXPERIMENT")
    ring = _add(kinds, "spectrum", plans.plan_spectrum)
    ring.add_argument(
        "--size", type=int, nargs="+", default=[18], help="one ring size or more (18)"
    )
    ring.add_argument("--damping", type=float, default=0.007, help="per cycle (0.007)")
    ring.add_argument("--flux", type=float, default=0.0, help="in rad (0)")
    ring.add_argument("--correct-swap-angles", action="store_true", help="two gates for each link")
    ring.add_argument("--cz-error", type=float, help="build links from CZs with this Pauli error")
    ring.add_argument("--processor", help="take gate and errors from weber, rainbow or willow_pink")
    _add_plan_flags(ring, [0.0, 0.0])
    pair = _add(kinds, "calibrate", plans.plan_calibrate)
    pair.add_argument("--t1", type=float, default=20.0, help="in microseconds (20)")
    pair.add_argument("--t-phi", type=float, default=20.0, help="in microseconds (20)")
    pair.add_argument(
        "--depolarizing", "--depolarising", type=float, default=0.0, help="Pauli error per gate (0)"
    )
    pair.add_argument("--pairs", type=int, default=1, help="in the layer, for Engine's time (1)")
    _add_gate_flags(pair, "sqrt_iswap_inv")
    _add_protocol_flags(pair)
    _add_plan_flags(pair, [0.01, 0.05])

    show = _add(subcommands, "show", commands.show)
    show.add_argument("file", type=pathlib.Path, help="a saved result or a checkpoint")
    _add_output_flags(show)

    rank = _add(subcommands, "rank", couplers.rank)
    rank.add_argument("file", type=pathlib.Path, help="a saved calibration")
    text = "total is what is left after compensation, with the incoherent error (total)"
    rank.add_argument("--by", choices=list(couplers.RANKINGS), default="total", help=text)
    compare = _add(subcommands, "compare", couplers.compare)
    compare.add_argument("old", type=pathlib.Path, help="the earlier calibration")
    compare.add_argument("new", type=pathlib.Path, help="the later one")
    for command in rank, compare:
        command.add_argument("--top", type=int, default=10, help="rows to print (10)")
        _add_output_flags(command)

    table = _add(subcommands, "fit", fit.fit)
    fit.add_flags(table)
    _add_output_flags(table, "default: save nothing")
    return top


def _add(
    subcommands: "argparse._SubParsersAction[argparse.ArgumentParser]",
    name: str,
    command: Callable[[argparse.Namespace], None] | None,
    text: str | None = None,
) -> argparse.ArgumentParser:
    text = text or command.__doc__
    added = subcommands.add_parser(name, help=text, description=text, allow_abbrev=False)
    added.set_defaults(command=command, default_of=added.get_default)
    return added


def _grid_qubit(text: str) -> cirq.GridQubit:
    if not (match := re.fullmatch(r"(\d+)[,_] ?(\d+)", text)):
        raise argparse.ArgumentTypeError(f"expected a row and a column, as in 4,5; got {text!r}")
    return cirq.GridQubit(int(match[1]), int(match[2]))


def _add_gate_flags(command: argparse.ArgumentParser, default: str) -> None:
    add = command.add_argument
    add("--gate", help=f"{gate_text.GATE_FORMS} ({default})")
    add("--tag", action="append", default=[], help=f"chooses the pulse: {gate_text.TAG_FORMS}")


def _add_protocol_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_mutually_exclusive_group().add_argument
    text = "full, which is recommended, also measures the Z gates, pulses and pauses (plain)"
    add("--protocol", choices=PROTOCOLS, default="plain", help=text)
    text = "the same as --protocol echo: its pi pulses amplify chi, and resist slow noise"
    add("--echo", action="store_const", dest="protocol", const="echo", help=text)


def _add_limit_flags(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("--max-duration", type=float, default=40.0, help="of a circuit, in microseconds (40)")
    add("--max-moments", type=int, default=10_000, help="of a circuit (10000)")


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
    _add_protocol_flags(command)
    add(
        "--noise",
        choices=list(slow.SETTINGS),
        help=f"what a simulation assumes beyond the published data ({backend.DEFAULT_SETTING})",
    )
    add("--seed", type=int, help="makes a simulation repeatable")
    add("--project", help="run on Quantum Engine in this Cloud project, instead of simulating")
    add("--device-config", help="the name of the Engine processor's device configuration")
    add(
        "--resume-elsewhere",
        action="store_true",
        help="go on with a run that began under another config or snapshot, mixing their data",
    )
    _add_limit_flags(command)
    _add_output_flags(command)


def _add_output_flags(
    command: argparse.ArgumentParser, default: str = "default: a new one in floquet-results"
) -> None:
    command.add_argument("--output", type=pathlib.Path, help=f"the folder for results ({default})")
    command.add_argument("--overwrite", action="store_true", help="replace earlier results there")


def _add_plan_flags(command: argparse.ArgumentParser, readout: list[float]) -> None:
    add = command.add_argument
    add("--target", type=float, default=1e-4, help="rms error in rad (1e-4)")
    add("--t2-star", type=float, help="Gaussian dephasing time, in microseconds (none)")
    add("--wander", type=float, default=0.0, help="of each qubit, in rad per 32 ns (0)")
    help_text = f"P(1 given 0) and P(0 given 1) ({readout[0]:g} {readout[1]:g})"
    add("--readout-errors", type=float, nargs=2, default=readout, metavar="P", help=help_text)
    add("--shot-rate", type=float, default=planning.SHOT_RATE, help="shots per second (20000)")
    add("--max-hours", type=float, default=24.0, help="the most time to spend on shots (24)")
    _add_limit_flags(command)
