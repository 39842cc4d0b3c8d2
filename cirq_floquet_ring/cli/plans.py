"""The `plan` subcommands. Each docstring is its help text."""

import argparse
import shlex
from collections.abc import Sequence

import cirq

import cirq_floquet_ring as cfr
from cirq_floquet_ring import _checks
from cirq_floquet_ring.cli import gate_text
from cirq_floquet_ring.cli.backend import DENSE_LIMIT, job_limits
from cirq_floquet_ring.devices import loading
from cirq_floquet_ring.experiments.planning import spectroscopy
from cirq_floquet_ring.gates import moments
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.simulation.slow_noise.averaging import MAX_AVERAGED_DENSE_QUBITS


def plan_spectrum(options: argparse.Namespace) -> None:
    """Plan the spectroscopy of an ideal ring."""
    chip = loading.load_processor(options.processor) if options.processor else None
    limits = job_limits(options, chip.durations if chip else moments.PUBLISHED_DURATIONS)
    is_dense = chip is not None and not chip.offers(Native.SQRT_ISWAP_INV)
    on_cz = options.cz_error is not None or is_dense
    # `spectrum` ends with two gates to a link, and takes one depth for all its stages.
    deepest = spectroscopy.deepest_ring_depth(
        Native.CZ if on_cz else Native.SQRT_ISWAP_INV, True, limits
    )
    for size in options.size:
        plan = cfr.plan_spectroscopy(
            size,
            target=options.target,
            damping=options.damping,
            flux=options.flux,
            readout_errors=tuple(options.readout_errors),
            correct_swap_angles=options.correct_swap_angles,
            t2_star=_micros(options.t2_star),
            wander=options.wander,
            cz_error=options.cz_error,
            processor=chip,
            max_depth=deepest,
            shot_rate=options.shot_rate,
            max_seconds=_seconds(options),
            limits=limits,
        )
        print(f"{size} qubits: {plan}")
        _print_command(plan, ["spectrum", "--size", str(size)], options, ["flux", "processor"])
        if plan.is_reachable and is_dense and size > MAX_AVERAGED_DENSE_QUBITS:
            print(f"  {'needs':12}--project, to run on Engine. {DENSE_LIMIT}")


def plan_calibrate(options: argparse.Namespace) -> None:
    """Plan the calibration of one layer of pairs."""
    plan = cfr.plan_calibration(
        target=options.target,
        gate=gate_text.parse_gate(options.gate, options.tag) or Native.SQRT_ISWAP_INV,
        protocol=options.protocol,
        t1=_micros(options.t1),
        t_phi=_micros(options.t_phi),
        t2_star=_micros(options.t2_star),
        wander=options.wander,
        readout_errors=tuple(options.readout_errors),
        depolarizing=options.depolarizing,
        pairs=options.pairs,
        shot_rate=options.shot_rate,
        max_seconds=_seconds(options),
        limits=job_limits(options, moments.PUBLISHED_DURATIONS),
    )
    print(plan)
    tags = [word for tag in options.tag for word in ("--tag", tag)]
    protocol = {"plain": [], "echo": ["--echo"]}.get(options.protocol, ["--protocol", "full"])
    _print_command(plan, ["calibrate", *tags, *protocol], options, ["gate"])


def _print_command(
    plan: cfr.RunPlan, words: list[str], options: argparse.Namespace, shared: Sequence[str]
) -> None:
    """Prints the command that carries the plan out, with the shared flags that were given."""
    if not plan.is_reachable:
        return
    words += ["--max-depth", str(plan.depths[-1]), "--shots", str(plan.repetitions)]
    for name in (*shared, "max_duration", "max_moments"):
        if (value := getattr(options, name)) != options.default_of(name):
            words.append(f"--{name.replace('_', '-')}={value}")
    print(f"  {'command':12}floquet-ring {shlex.join(words)}")


def _micros(time: float | None) -> cirq.Duration | None:
    return None if time is None else cirq.Duration(micros=time)


def _seconds(options: argparse.Namespace) -> float:
    return 3600 * _checks.positive_number(options.max_hours, "--max-hours")
