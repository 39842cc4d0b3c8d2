"""Experiments with one excitation on a ring."""
