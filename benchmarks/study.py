"""What the statistical studies share: choosing some by name, scaling them, and printing."""

import argparse
import time

import numpy as np

ANGLES = ("theta", "zeta", "chi", "gamma", "phi")


def main(*studies):
    """Runs each study as study(trials), where trials(n) scales its number of trials."""
    by_name = {study.__name__: study for study in studies}
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(by_name)} (default: all)")
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the trials")
    options = parser.parse_args()
    if unknown := set(options.names) - set(by_name):
        parser.error(f"unknown study {', '.join(sorted(unknown))}")
    for name in options.names or by_name:
        print(f"\n{name}: {by_name[name].__doc__}", flush=True)
        start = time.perf_counter()
        by_name[name](lambda count: range(max(2, round(count * options.scale))))
        print(f"  ({time.perf_counter() - start:.0f} s)", flush=True)


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis=axis))


def coverage(errors, stderr, axis=0):
    """The share of 95% intervals that hold the truth."""
    return np.mean(np.abs(errors) < 1.96 * np.asarray(stderr), axis=axis)


def row(label, values, form="{:10.1e}"):
    print(f"  {label:34}" + "".join(form.format(value) for value in values), flush=True)
