"""Choosing depths and shots for a target precision, from the Cramer-Rao bound."""

from cirq_floquet_ring.experiments.planning.calibration import plan_calibration
from cirq_floquet_ring.experiments.planning.plan import SHOT_RATE, RunPlan
from cirq_floquet_ring.experiments.planning.spectroscopy import plan_spectroscopy

__all__ = ["SHOT_RATE", "RunPlan", "plan_calibration", "plan_spectroscopy"]
