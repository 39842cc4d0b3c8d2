"""Experiments with one excitation, read in Z: chain calibration and readout correction."""
