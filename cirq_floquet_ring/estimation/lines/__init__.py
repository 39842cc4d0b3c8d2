"""Damped lines in a signal, found without any knowledge of where it came from."""
