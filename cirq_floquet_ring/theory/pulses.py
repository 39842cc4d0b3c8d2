"""The microwave pulses that prepare and measure a qubit.

A pulse is (half turns, axis in half turns from X), as in `cirq.PhasedXZGate`.
"""

PREPARATIONS = {"0": (0.0, 0.5), "+": (0.5, 0.5), "1": (1.0, 0.5)}
BASES = {"Z": (0.0, 0.0), "X": (0.5, -0.5), "Y": (0.5, 0.0)}
