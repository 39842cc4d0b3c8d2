"""Floquet calibration and ring spectroscopy for any `cirq.Sampler`."""

import cirq as _cirq

from cirq_floquet_ring import _signatures, _upgrades, estimation, theory
from cirq_floquet_ring._records import json_resolver
from cirq_floquet_ring._version import __version__
from cirq_floquet_ring.devices.ring_device import RingDevice
from cirq_floquet_ring.estimation.lines.fitting import fit_spectrum
from cirq_floquet_ring.execution.limits import JobLimits, RunCost
from cirq_floquet_ring.execution.qiskit.sampler import QiskitSampler
from cirq_floquet_ring.execution.schedule import Job
from cirq_floquet_ring.experiments.base import PartialRun
from cirq_floquet_ring.experiments.calibration.budget.report import CircuitErrorBudget
from cirq_floquet_ring.experiments.calibration.experiment import (
    FloquetCalibration,
    FloquetCalibrationResult,
)
from cirq_floquet_ring.experiments.calibration.fitted_gate import FittedGate, fit_gate
from cirq_floquet_ring.experiments.chain.experiment import ChainCalibration, ChainCalibrationResult
from cirq_floquet_ring.experiments.chain.readout import ReadoutCalibration, ReadoutCalibrationResult
from cirq_floquet_ring.experiments.circuit.experiment import (
    CircuitCalibration,
    CircuitCalibrationResult,
    calibrate_circuit,
)
from cirq_floquet_ring.experiments.comparison import compare_calibrations, plot_comparison
from cirq_floquet_ring.experiments.drift import DriftReport, check_drift
from cirq_floquet_ring.experiments.merging import MergedCalibration, merge_calibrations
from cirq_floquet_ring.experiments.planning import RunPlan, plan_calibration, plan_spectroscopy
from cirq_floquet_ring.experiments.ring.band_structure import BandStructure, BandStructureResult
from cirq_floquet_ring.experiments.ring.calibration import RingCalibration, calibrate_ring
from cirq_floquet_ring.experiments.ring.disorder_sweep import DisorderSweep, DisorderSweepResult
from cirq_floquet_ring.experiments.ring.flux_sweep import FluxSweep, FluxSweepResult
from cirq_floquet_ring.experiments.ring.spectroscopy import RingSpectroscopy, RingSpectroscopyResult
from cirq_floquet_ring.experiments.saving import load, save
from cirq_floquet_ring.gates.moments import GateDurations
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap
from cirq_floquet_ring.noise.decoherence import DecoherenceNoiseModel
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.simulation.simulator import SubspaceSimulator
from cirq_floquet_ring.storage.signal_table import read_signal_table
from cirq_floquet_ring.transformers.compensation import compensate, residual_errors
from cirq_floquet_ring.transformers.lowering import lower_to_native
from cirq_floquet_ring.transformers.regrouping import regroup_layers
from cirq_floquet_ring.transformers.resynthesis import resynthesis_errors, resynthesize

# Cirq has no entry points for JSON; its public list of resolvers is the way in.
_cirq.DEFAULT_RESOLVERS.append(json_resolver)

__all__ = [
    "BandStructure",
    "BandStructureResult",
    "ChainCalibration",
    "ChainCalibrationResult",
    "CircuitCalibration",
    "CircuitCalibrationResult",
    "CircuitErrorBudget",
    "DecoherenceNoiseModel",
    "DisorderSweep",
    "DisorderSweepResult",
    "DriftReport",
    "FittedGate",
    "FloquetCalibration",
    "FloquetCalibrationResult",
    "FluxSweep",
    "FluxSweepResult",
    "GateDurations",
    "Job",
    "JobLimits",
    "MergedCalibration",
    "PartialRun",
    "PhasedSqrtISwap",
    "ProcessorNoiseModel",
    "QiskitSampler",
    "ReadoutCalibration",
    "ReadoutCalibrationResult",
    "RingCalibration",
    "RingDevice",
    "RingSpectroscopy",
    "RingSpectroscopyResult",
    "RunCost",
    "RunPlan",
    "SubspaceSimulator",
    "__version__",
    "calibrate_circuit",
    "calibrate_ring",
    "check_drift",
    "compare_calibrations",
    "compensate",
    "estimation",
    "fit_gate",
    "fit_spectrum",
    "json_resolver",
    "load",
    "lower_to_native",
    "merge_calibrations",
    "plan_calibration",
    "plan_spectroscopy",
    "plot_comparison",
    "read_signal_table",
    "regroup_layers",
    "residual_errors",
    "resynthesis_errors",
    "resynthesize",
    "save",
    "theory",
]

_upgrades.install()
_signatures.make_all_brief(globals()[name] for name in __all__)
