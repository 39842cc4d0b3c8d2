"""The subcommands. Each docstring is its help text."""

import argparse
import sys
from typing import Any

import attrs
import cirq
import numpy as np

import cirq_floquet_ring as cfr
from cirq_floquet_ring import _checks
from cirq_floquet_ring.cli.backend import Backend
from cirq_floquet_ring.cli.output import Output
from cirq_floquet_ring.estimation.lines.spectrum import SpectrumFit
from cirq_floquet_ring.experiments import base
from cirq_floquet_ring.experiments.calibration.experiment import DEPTH_COUNT
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.storage import signal_table

_STAGES = {"raw": "raw", "Z-compensated": "compensated", "fully corrected": "corrected"}


def spectrum(options: argparse.Namespace) -> None:
    """Place and calibrate a ring, and measure its spectrum before and after correction."""
    depths = range(
        _checks.whole_number(
            options.max_depth, "--max-depth", _checks.ring_size(options.size), 10_000
        )
        + 1
    )
    backend = Backend(options, "spectrum", Native.SQRT_ISWAP_INV)
    ring = backend.ring(options.size)
    raw = cfr.RingSpectroscopy(ring, depths=depths, repetitions=options.shots)
    longest = attrs.evolve(raw, swap_angles=[np.pi / 4] * options.size)
    longest.check()
    names = [f"{stem}.json" for stem in ("calibration", *_STAGES.values())]
    output = Output(options, "spectrum", [*names, "spectrum.png"])
    print(f"{backend.title}.\n\n{ring}\n", flush=True)

    with backend.running(output, ring):
        _step(f"[1/4] Calibrating {options.size} links and the ring's flux")
        calibration = cfr.calibrate_ring(
            backend.sampler,
            ring,
            flux_depths=depths,
            flux_repetitions=options.shots,
            checkpoint=backend.checkpoint(output.folder, "calibration"),
        )
        compensated = attrs.evolve(raw, calibration=calibration)
        experiments = raw, compensated, attrs.evolve(compensated, correct_swap_angles=True)
        results = {}
        for number, (stage, experiment) in enumerate(zip(_STAGES, experiments), start=2):
            _step(f"[{number}/4] Measuring the {stage} spectrum: {experiment.cost()}")
            checkpoint = backend.checkpoint(output.folder, _STAGES[stage])
            results[stage] = experiment.run(backend.sampler, checkpoint)
        for name, value in zip(names, (calibration, *results.values())):
            output.save(value, name)

    print(f"\n{'':16}{'rms level error':>16}{'median stderr':>15}{'lines':>7}{'chi2/dof':>10}")
    for stage, result in results.items():
        typical = np.median(result.stderr) if len(result.stderr) else np.nan
        print(
            f"{stage:16}{result.rms_error:12.5f} rad{typical:11.5f} rad"
            f"{len(result.energies):7}{result.goodness_of_fit.reduced:10.2f}"
        )
    from cirq_floquet_ring.plotting import spectra

    k = np.linspace(-np.pi, np.pi, 201)
    levels = {stage: result.levels() for stage, result in results.items()}
    ax = spectra.corrections(result.fit, levels, (k, cfr.theory.dispersion(k)))
    output.save_figure(ax, "spectrum.png", backend.title)
    print(f"\nSaved the figure and the results in {output.folder}")


def calibrate(options: argparse.Namespace) -> None:
    """Measure the five angles of every coupler of a ring or of a whole processor."""
    deepest = _checks.whole_number(options.max_depth, "--max-depth", 2, _checks.MAX_DEPTH)
    backend = Backend(options, "calibrate", options.gate)
    ring = None if options.size is None else backend.ring(options.size)
    experiment = cfr.FloquetCalibration(
        ring.links if ring else backend.couplers(),
        gate=backend.gate,
        depths=base.geometric_depths(deepest, DEPTH_COUNT),
    )
    if options.shots is not None:
        experiment = attrs.evolve(experiment, repetitions=options.shots)
    experiment.check()
    output = Output(options, "calibrate", ["calibration.json", "calibration.png"])
    print(f"{backend.title}.", flush=True)
    with backend.running(output, ring):
        _step(
            f"Calibrating {experiment.gate} on {len(experiment.pairs)} pairs: {experiment.cost()}"
        )
        result = experiment.run(backend.sampler, backend.checkpoint(output.folder, "pairs"))
        output.save(result, "calibration.json")
    output.save_figure(result.plot(), "calibration.png", backend.title)
    print(f"\n{result}\n\nSaved the figure and the result in {output.folder}")


def plan_spectrum(options: argparse.Namespace) -> None:
    """Plan the spectroscopy of an ideal ring."""
    for size in options.size:
        plan = cfr.plan_spectroscopy(
            size,
            damping=options.damping,
            flux=options.flux,
            correct_swap_angles=options.correct_swap_angles,
            **_plan_options(options),
        )
        print(f"{size} qubits: {plan}")


def plan_calibrate(options: argparse.Namespace) -> None:
    """Plan the calibration of one layer of pairs."""
    t1, t_phi = (cirq.Duration(micros=time) for time in (options.t1, options.t_phi))
    extra = _plan_options(options)
    print(cfr.plan_calibration(t1=t1, t_phi=t_phi, depolarising=options.depolarising, **extra))


def show(options: argparse.Namespace) -> None:
    """Print and plot a saved result."""
    value = cfr.load(options.file)
    if isinstance(value, cfr.PartialRun) and value.is_complete:
        value = value.analyze()
    print(value)
    if hasattr(value, "plot") or isinstance(value, SpectrumFit):
        name = f"{options.file.stem}.png"
        output = Output(options, "show", [name])
        output.save_figure(_plot(value), name, options.file.name)
        print(f"\nSaved the figure as {output.folder / name}")


def fit(options: argparse.Namespace) -> None:
    """Find the spectral lines in a table of depth, X and Y from any platform."""
    columns = options.columns and options.columns.split(",")
    table = signal_table.read_signal_table(options.file, columns or None)
    if table.unused:
        _step(f"Columns not used: {', '.join(map(repr, table.unused))}")
    result = cfr.fit_spectrum(table.depths, table.signal, repetitions=table.shots)
    print(result)
    if options.output:
        output = Output(options, "fit", ["fit.json", "fit.png"])
        output.save(result, "fit.json")
        output.save_figure(_plot(result), "fit.png", options.file.name)
        print(f"\nSaved the figure and the result in {output.folder}")


def _plot(value: Any) -> Any:
    from cirq_floquet_ring.plotting import spectra

    return spectra.line_fit(value) if isinstance(value, SpectrumFit) else value.plot()


def _plan_options(options: argparse.Namespace) -> dict[str, Any]:
    return {
        "target": options.target,
        "readout_errors": tuple(options.readout_errors),
        "shot_rate": options.shot_rate,
        "max_seconds": 3600 * options.max_hours,
    }


def _step(text: str) -> None:
    print(text, file=sys.stderr, flush=True)
