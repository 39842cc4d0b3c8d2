"""Experiments: immutable descriptions that give jobs, and the results that they analyze into."""
