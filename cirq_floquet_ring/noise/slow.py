"""Slow frequency noise: its sizes, one draw of it, and the named settings."""

import hashlib
import math
import statistics
from typing import NamedTuple

import attrs
import cirq

from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap

# Wander and detunings are quoted in rad per this many ns, the length of a sqrt-iSWAP.
REFERENCE_NANOS = 32.0


class NoiseSetting(NamedTuple):
    """The fields that `ProcessorNoiseModel.with_setting` replaces."""

    t2_star: cirq.Duration | None = None
    wander: float | None = None
    wander_memory: float = 30.0
    depolarizing: float | None = None
    over_rotation: float | None = None


SETTINGS = {
    "quiet": NoiseSetting(),
    "realistic": NoiseSetting(cirq.Duration(micros=5), 5e-4, 30.0, 0.002, 0.01),
    "harsh": NoiseSetting(cirq.Duration(micros=1.5), 3e-3, 30.0, 0.002, 0.01),
}


class Spread(NamedTuple):
    """Standard deviations of a qubit's detuning, in rad per ns."""

    between_shots: float
    between_circuits: float


@attrs.frozen
class Precession(cirq.Gate):
    """Stands for diag(1, exp(-i detuning nanos)), with a detuning that is yet to be drawn."""

    nanos: float

    def _num_qubits_(self) -> int:
        return 1


def draw(spread: Spread, seed: int, qubit: cirq.Qid) -> float:
    """Returns one detuning, in rad per ns.

    It comes from a hash, so that it depends neither on the other qubits nor on NumPy's version.
    """
    digest = hashlib.sha256(f"{seed}:{qubit!r}".encode()).digest()
    quantile = (int.from_bytes(digest[:6]) + 0.5) / 2**48
    return math.hypot(*spread) * statistics.NormalDist().inv_cdf(quantile)


def detuned(gate: PhasedSqrtISwap, first: float, second: float) -> PhasedSqrtISwap:
    """Returns the gate when its qubits lose these phases, half before it and half after."""
    if not first and not second:
        return gate
    return attrs.evolve(
        gate, zeta=gate.zeta + (second - first) / 2, gamma=gate.gamma + (first + second) / 2
    )
