"""What steady detunings and ZZ couplings do to qubits that are not in a two-qubit gate."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import cirq

from cirq_floquet_ring.gates import layers, pairs
from cirq_floquet_ring.noise import settings

# The half turns that a frequency of 1 kHz makes in 1 ns.
_HALF_TURNS = 2e-6


class Pauses(NamedTuple):
    """The fields of `ProcessorNoiseModel` with these names. The ZZ is listed for each coupler."""

    idle_detuning_khz: settings.PerQubit
    zz_khz: Mapping[pairs.Pair, float]

    def phases(
        self, moment: cirq.Moment, qubits: tuple[cirq.Qid, ...], nanos: float
    ) -> Iterator[list[cirq.Operation]]:
        """Yields layers of the gates that they amount to over this time."""
        busy = {qubit for op in moment if layers.is_entangling(op) for qubit in op.qubits}
        idle = [qubit for qubit in qubits if qubit not in busy]
        detunings = ((q, settings.value_for(self.idle_detuning_khz, q)) for q in idle)
        yield [cirq.Z(q) ** (-_HALF_TURNS * khz * nanos) for q, khz in detunings if khz]
        couplers = (pair for pair, khz in self.zz_khz.items() if khz and set(idle).issuperset(pair))
        couplings = (cirq.CZ(*p) ** (-_HALF_TURNS * self.zz_khz[p] * nanos) for p in couplers)
        yield from map(list, cirq.Circuit(couplings))
