"""Noise models for any Cirq simulator."""
