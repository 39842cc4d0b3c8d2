"""Calibrating a whole circuit: its layers of gates, idle qubits, pulses and waits."""
