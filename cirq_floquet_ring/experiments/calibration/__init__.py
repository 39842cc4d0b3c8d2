"""Floquet calibration of two-qubit gates."""
