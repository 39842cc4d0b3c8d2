"""T1 and T_phi over the real duration of each moment."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import attrs
import cirq

from cirq_floquet_ring import _records
from cirq_floquet_ring.gates import moments as moment_tools

Times = cirq.Duration | Mapping[cirq.Qid, cirq.Duration] | None


def per_qubit(value: Any, name: str, check: Callable[[Any, str], Any]) -> Any:
    """Checks a setting that is None, one value for all qubits, or a map from qubit to value."""
    if not isinstance(value, Mapping):
        return None if value is None else check(value, name)
    for qubit in value:
        if not isinstance(qubit, cirq.Qid):
            raise TypeError(f"The keys of {name} must be qubits, got {qubit!r}.")
    given = sorted(qubit for qubit in value if value[qubit] is not None)
    return _records.FrozenMap((q, check(value[q], f"{name} of {q}")) for q in given)


def value_for(setting: Any, qubit: cirq.Qid) -> Any:
    """One qubit's value of a `per_qubit` setting, or None."""
    return setting.get(qubit) if isinstance(setting, Mapping) else setting


def describe(setting: Any) -> str:
    """A `per_qubit` setting in a few words."""
    return f"for {len(setting)} qubits" if isinstance(setting, Mapping) else f"= {setting}"


def checked_lifetime(value: Any, name: str) -> cirq.Duration:
    """Returns a duration above zero."""
    duration = moment_tools.checked_duration(value, name)
    if not duration:
        raise ValueError(f"{name} must be longer than zero; None turns it off.")
    return duration


def _times(value: Times, name: str) -> Times:
    return per_qubit(value, name, checked_lifetime)


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class DecoherenceNoiseModel(_records.Record, cirq.NoiseModel):
    """Relaxation and dephasing of every qubit, busy or idle, after each moment.

    Over a time t, population decays as exp(-t / T1) and coherence as
    exp(-t / 2 T1 - t / T_phi). The model sees inside `cirq.CircuitOperation`, and tags its
    channels with `cirq.VirtualTag`.

    Attributes:
        t1: A `cirq.Duration`, a map from qubit to one, or None. Qubits left out do not relax.
        t_phi: The pure dephasing time, in the same forms.
        durations: How long each kind of operation takes.
    """

    t1: Times = _records.checked_field(_times, None)
    t_phi: Times = _records.checked_field(_times, None)
    durations: moment_tools.GateDurations = moment_tools.durations_field()

    def noisy_moments(
        self, moments: Iterable[cirq.Moment], system_qubits: Sequence[cirq.Qid]
    ) -> Sequence[cirq.OP_TREE]:
        """Each moment's noisy version, as a list of moments."""
        listed, qubits = list(moments), tuple(system_qubits)
        noisy = {
            id(moment): self.noisy_moment(moment, qubits)
            for moment, _ in moment_tools.distinct_moments(listed)
        }
        return [noisy[id(moment)] for moment in listed]

    def noisy_moment(
        self, moment: cirq.Moment, system_qubits: Sequence[cirq.Qid]
    ) -> list[cirq.Moment]:
        """The moment's gates, then decoherence, then readout error and its measurements."""
        flat, qubits = moment_tools.unrolled([moment]), tuple(system_qubits)
        noisy = {id(m): self._with_noise(m, qubits) for m, _ in moment_tools.distinct_moments(flat)}
        return [part for inner in flat for part in noisy[id(inner)]]

    def __str__(self) -> str:
        return f"{type(self).__name__}: {', '.join(self._summary())}"

    def _summary(self) -> list[str]:
        return [f"t1 {describe(self.t1)}", f"t_phi {describe(self.t_phi)}"]

    def _with_noise(self, moment: cirq.Moment, qubits: tuple[cirq.Qid, ...]) -> list[cirq.Moment]:
        if self.is_virtual_moment(moment) or not moment:
            return [moment]
        # Cirq's simulators disagree about noise after a measurement, so nothing follows one.
        measurements = [op for op in moment if isinstance(op.gate, cirq.MeasurementGate)]
        gates = [op for op in moment if not isinstance(op.gate, cirq.MeasurementGate)]
        nanos = self.durations.of([moment]).total_nanos()
        parts = [
            cirq.Moment.from_ops(*map(self._actual_operation, gates)),
            *(_decoherence(self, qubits, nanos) if nanos else ()),
            self._readout_noise([qubit for op in measurements for qubit in op.qubits]),
            cirq.Moment.from_ops(*measurements),
        ]
        return [part for part in parts if part]

    def _actual_operation(self, op: cirq.Operation) -> cirq.Operation:
        return op

    def _readout_noise(self, qubits: Sequence[cirq.Qid]) -> cirq.Moment:
        return cirq.Moment()


@functools.lru_cache(maxsize=64)
def _decoherence(
    model: DecoherenceNoiseModel, qubits: tuple[cirq.Qid, ...], nanos: float
) -> tuple[cirq.Moment, ...]:
    # phase_damp(g) scales coherence by sqrt(1 - g), hence its doubled rate.
    channels = (model.t1, cirq.amplitude_damp, 1), (model.t_phi, cirq.phase_damp, 2)
    return tuple(
        cirq.Moment(
            channel(-math.expm1(-factor * nanos / time.total_nanos()))(q).with_tags(
                cirq.VirtualTag()
            )
            for q in qubits
            if (time := value_for(times, q)) is not None
        )
        for times, channel, factor in channels
    )
