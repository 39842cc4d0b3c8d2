"""fit_gate on counts of a real CZ, against the angles that their owners found.

The counts are J. P. Marceaux's phase-estimation runs, at commit adc7d69 of
https://github.com/jpmarceaux/longtime_stability. They have no license, so they are not kept here.
Clone that repository, and pass its folder.
"""

import argparse
import collections
import itertools
import pathlib
import re
import time
from typing import NamedTuple

import cirq
import numpy as np
import pandas as pd
from study import rms, row

import cirq_floquet_ring as cfr

NAMES = "zeta", "gamma", "phi"
PULSES = {"Gxpi2": cirq.X**0.5, "Gypi2": cirq.Y**0.5, "Gcz": cirq.CZ}
# A run is in the readout outage if it reads more than this share of its shots as leaked.
OUTAGE = 0.1


class Run(NamedTuple):
    stamp: float
    leaked: float
    result: cfr.FittedGate
    seconds: float

    @property
    def is_reliable(self):
        return self.result.is_reliable(*self.result.pair)

    @property
    def angles(self):
        return np.array([getattr(self.result.gate(*self.result.pair), name) for name in NAMES])

    @property
    def stderr(self):
        return np.array([getattr(self.result.stderr(*self.result.pair), name) for name in NAMES])


def read(path):
    """The circuits and counts of a file in pyGSTi's text format."""
    circuits, counts, outcomes = [], [], []
    for line in path.read_text().splitlines():
        if line.startswith("## Columns"):
            outcomes = re.findall(r"(\d\d) count", line)
        elif line and not line.startswith("#"):
            text, *shots = line.split()
            gates = re.findall(r"(G[a-z]+2?)((?::Q\d)+)", text)
            operations = (PULSES[name](*qubits(labels)) for name, labels in gates)
            measurement = cirq.measure(*qubits(text.partition("@")[2]))
            circuits.append(cirq.Circuit.from_moments(*operations, measurement))
            named = zip(outcomes, shots, strict=True) if outcomes else (s.split(":") for s in shots)
            counts.append({outcome: float(number) for outcome, number in named})
    return circuits, counts


def qubits(labels):
    return [cirq.LineQubit(int(index)) for index in re.findall(r"Q(\d)", labels)]


def fitted(path):
    circuits, counts = read(path)
    start = time.process_time()
    result = cfr.fit_gate(circuits, counts, gate=cirq.CZ)
    leaked = result.counts[:, -1].sum() / result.counts.sum()
    return Run(float(path.stem.rpartition("_")[2]), leaked, result, time.process_time() - start)


def owners_angles(table, stamp):
    """Their ZZ, IZ and ZI as our angles. Each row is stamped just after its run."""
    later = table[table.timestamp.between(stamp, stamp + 600)]
    if later.empty:
        return None
    zz, iz, zi = later.iloc[0][["ZZ", "IZ", "ZI"]]
    return np.array([(zi - iz) / 2, -(iz + zi) / 2 - zz, np.pi + 2 * zz])


def wrapped(angles):
    return np.angle(np.exp(1j * np.array(angles)))


def compare(folder, first, second):
    runs = [fitted(path) for path in sorted(folder.glob(f"*/{first}_{second}_cz_*.txt"))]
    good, outage = ([r for r in runs if (r.leaked > OUTAGE) == is_out] for is_out in (False, True))
    kept = [run for run in good if run.is_reliable]
    print(f"\n{first}-{second}: {len(kept)} of {len(good)} good runs give angles")
    print(f"  {sum(not run.is_reliable for run in outage)} of {len(outage)} in the outage refused")
    pair = runs[0].result.pair
    problems = (run.result.problem(*pair) for run in good if not run.is_reliable)
    notes = (note for run in kept for note in run.result.notes(*pair))
    for text, count in collections.Counter(
        re.split(r" \(|\d", t)[0] for t in (*problems, *notes)
    ).most_common():
        print(f"  {count:4} {text}")
    row("seconds: median, largest", np.percentile([r.seconds for r in good], [50, 100]), "{:10.1f}")
    row(
        "median chi2/dof",
        [np.median([r.result.goodness_of_fit(*pair).reduced for r in kept])],
        "{:10.1f}",
    )
    table = pd.read_csv(folder / "weekend_nov8" / "two_qb_data.csv")
    table = table[table.qids == str((first, second))].sort_values("timestamp")
    theirs = [(run, owners_angles(table, run.stamp)) for run in kept]
    apart = [wrapped(run.angles - angles) for run, angles in theirs if angles is not None]
    steps = [(a, b) for a, b in itertools.pairwise(kept) if b.stamp - a.stamp < 7200]
    changes = np.array([wrapped(b.angles - a.angles) for a, b in steps])
    scores = changes / [np.hypot(a.stderr, b.stderr) for a, b in steps]
    row("", NAMES, "{:>10}")
    row(f"median from the owners' ({len(apart)})", np.median(np.abs(apart), axis=0), "{:10.4f}")
    row("median stderr", np.median([run.stderr for run in kept], axis=0), "{:10.4f}")
    row(f"median change, {len(steps)} successive runs", np.median(np.abs(changes), 0), "{:10.4f}")
    # The median size of a unit Gaussian is 0.674.
    row("change / stderr: typical", np.median(np.abs(scores), 0) / 0.674, "{:10.1f}")
    row("change / stderr: rms", rms(scores, 0), "{:10.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("clone", type=pathlib.Path)
    parser.add_argument("pairs", nargs="*", default=["Q1-Q2", "Q0-Q1"])
    options = parser.parse_args()
    for name in options.pairs:
        compare(options.clone / "drift_characterization_experiments", *name.split("-"))
