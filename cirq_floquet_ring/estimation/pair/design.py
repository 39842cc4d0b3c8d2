"""What is run on a pair. Circuits, likelihood, forecast and plots are all built from this."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_floquet_ring import _records

# (x, axis, z) in half turns, as in cirq.PhasedXZGate.
Pulse = tuple[float, float, float]
# What follows one gate, on qubits a and b. It holds either Z rotations or microwave pulses.
Step = tuple[Pulse, Pulse]
Cycle = tuple[Step, ...]
# The states in which a and b are prepared, and the bases in which they are read: ("+0", "XX").
Setting = tuple[str, str]


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class Sweep(_records.Record):
    """Circuits of one shape. At one depth they make one job: every cycle with every setting.

    Attributes:
        cycles: Each is repeated until the circuit holds `depth` gates.
        settings: How the circuit begins and ends.
        passes: For each pass in time, the least and the largest depth that it runs, as shares
            of the deepest one.
    """

    cycles: tuple[Cycle, ...]
    settings: tuple[Setting, ...]
    passes: tuple[tuple[float, float], ...] = ((0.0, 1.0),)

    @property
    def period(self) -> int:
        """The gates in one cycle."""
        return len(self.cycles[0])

    @property
    def is_echoed(self) -> bool:
        """Whether pulses flip the qubits between the gates."""
        return any(x for step in self.cycles[0] for x, _, _ in step)

    @property
    def points(self) -> list[tuple[Cycle, Setting]]:
        """Cycles run slowest."""
        return [(cycle, setting) for cycle in self.cycles for setting in self.settings]

    def whole_cycles(self, depths: Sequence[int]) -> list[int]:
        """The distinct depths, each rounded down to whole cycles, but not to none."""
        period = self.period
        return sorted({max(depth - depth % period, period * (depth > 0)) for depth in depths})

    def label(self, cycle: int) -> str:
        """A cycle in a few words."""
        (_, axis_a, probe), (_, axis_b, _) = self.cycles[cycle][0]
        if self.is_echoed:
            return f"echo {math.pi * (axis_b - axis_a):+.2f}"
        return f"probe {math.pi * probe:+.2f}"


class Visit(NamedTuple):
    """One job: a sweep, by its position in the design, at one depth in one pass."""

    sweep: int
    depth: int
    stage: int


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class PairDesign(_records.Record):
    """The ideal gate, and the circuits that measure it.

    Attributes:
        ideal: Its theta, zeta, chi, gamma and phi.
        sweeps: Every design of one experiment has the same number, sizes and passes.
        undetermined: The angle that these circuits cannot measure on this gate, if any.
        shuffles: Whether each pair takes the points of each job in an order of its own.
    """

    ideal: tuple[float, ...]
    sweeps: tuple[Sweep, ...]
    undetermined: str | None = None
    shuffles: bool = False

    @property
    def is_echoed(self) -> bool:
        """Whether chi is amplified."""
        return any(sweep.is_echoed for sweep in self.sweeps)

    @property
    def is_diagonal(self) -> bool:
        """Whether Z gates commute with the ideal gate, so that hardware need not play them."""
        return abs(math.sin(self.ideal[0])) < 1e-6

    def visits(self, depths: Sequence[int]) -> list[Visit]:
        """The jobs, in the order of the counts: by sweep, then pass, then depth."""
        found = []
        for index, sweep in enumerate(self.sweeps):
            own = sweep.whole_cycles(depths)
            for stage, (least, most) in enumerate(sweep.passes):
                found += [Visit(index, d, stage) for d in own if least <= d / own[-1] <= most]
        return found


class Circuits(NamedTuple):
    """The distinct circuits of a design, shallowest first. Each array has one entry for each.

    Attributes:
        depths: In gates.
        sweeps: Positions in the design.
        cycles: The same number for circuits that repeat the same cycle.
        states: What is prepared, as in "+0".
    """

    depths: np.ndarray
    sweeps: np.ndarray
    cycles: np.ndarray
    states: np.ndarray

    @classmethod
    def of(cls, design: PairDesign, depths: Sequence[int]) -> "Circuits":
        cycles = [cycle for sweep in design.sweeps for cycle in sweep.cycles]
        rows = (
            (depth, index, cycles.index(cycle), state)
            for index, sweep in enumerate(design.sweeps)
            for depth in sweep.whole_cycles(depths)
            for cycle, (state, _) in sweep.points
        )
        return cls(*map(np.array, zip(*sorted(rows, key=lambda row: row[:2]))))


class Run(NamedTuple):
    """A design as one pair runs it. The arrays have one entry for each row of the counts.

    Attributes:
        design: The circuits.
        depths: Ascending.
        circuits: Positions in `Circuits`. With several passes, rows share them.
        jobs: Positions in `design.visits`.
        times: How many circuits ran before, in any layer.
        length: How many ran in all.
    """

    design: PairDesign
    depths: Sequence[int]
    circuits: np.ndarray
    jobs: np.ndarray
    times: np.ndarray
    length: int

    @classmethod
    def of(
        cls,
        design: PairDesign,
        depths: Sequence[int],
        orders: Sequence[Sequence[int]],
        times: np.ndarray,
        length: int,
    ) -> "Run":
        """`orders` has, for each job, the points of its sweep in the order in which they ran."""
        distinct = Circuits.of(design, depths)
        rows = [
            np.argmax((distinct.depths == visit.depth) & (distinct.sweeps == visit.sweep))
            + np.array(order)
            for visit, order in zip(design.visits(depths), orders, strict=True)
        ]
        jobs = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        return cls(design, depths, np.concatenate(rows), jobs, times, length)

    def pooled(self, counts: np.ndarray) -> np.ndarray:
        """From counts with shape (rows, 4) to those of each distinct circuit."""
        total = np.zeros((self.circuits.max() + 1, 4), dtype=counts.dtype)
        np.add.at(total, self.circuits, counts)
        return total
