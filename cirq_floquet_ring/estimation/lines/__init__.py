"""Fitting a sum of damped lines: `propose`, `refine`, `select` and `diagnose`, run by `fitting`."""
