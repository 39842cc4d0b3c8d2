"""A whole processor: each coupler's true gate, decoherence and readout error."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import attrs
import cirq
import numpy as np

from cirq_floquet_ring import _checks
from cirq_floquet_ring.devices import processors
from cirq_floquet_ring.gates import moments, native, pairs
from cirq_floquet_ring.gates.phased_sqrt_iswap import ANGLE_NAMES, PhasedSqrtISwap
from cirq_floquet_ring.noise import decoherence

if TYPE_CHECKING:
    import cirq_google

FlipRates = tuple[float, float]


def checked_flip_rates(value: Any, name: str) -> FlipRates:
    """Returns two probabilities."""
    up, down = _checks.real_tuple(value, name, 2)
    if not (0 <= up <= 1 and 0 <= down <= 1):
        raise ValueError(f"{name} must be two probabilities, got {value}.")
    return up, down


def _readout_errors(value: Any) -> Any:
    return decoherence.per_qubit(value, "readout_errors", checked_flip_rates)


def _gates(value: Any) -> Mapping[pairs.Pair, PhasedSqrtISwap]:
    return pairs.gate_table({} if value is None else value)


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ProcessorNoiseModel(decoherence.DecoherenceNoiseModel):
    """`DecoherenceNoiseModel` with coherent gate errors and readout error.

    Attributes:
        gates: {(a, b): the gate that the coupler really applies, as it acts on (a, b)}. It
            replaces the native gate in every spelling and in either qubit order. Couplers
            without an entry are ideal.
        native_gate: The gate that the entries replace; either sign of sqrt-iSWAP stands for
            both. By default an entry replaces sqrt-iSWAP, and also SYC or CZ if it is nearer
            to one of those.
        readout_errors: (P(1 given 0), P(0 given 1)), or a map from qubit to that.
        t1: See `DecoherenceNoiseModel`.
        t_phi: See `DecoherenceNoiseModel`.
        durations: See `DecoherenceNoiseModel`.
    """

    gates: Mapping[pairs.Pair, PhasedSqrtISwap] = attrs.field(default=None, converter=_gates)
    _native: native.Native | None = attrs.field(
        default=None,
        converter=attrs.converters.optional(native.require_native),
        alias="native_gate",
    )
    readout_errors: FlipRates | Mapping[cirq.Qid, FlipRates] | None = attrs.field(
        default=None, converter=_readout_errors
    )

    @classmethod
    def from_processor(
        cls,
        processor: "str | cirq_google.Calibration",
        *,
        native_gate: cirq.Gate | None = None,
        durations: moments.GateDurations | None = None,
    ) -> "ProcessorNoiseModel":
        """Google's published angles, T1, T_phi and readout errors.

        Depolarising error, leakage and crosstalk are left out. An angle without data is
        ideal: chi everywhere, zeta and gamma for SYC, CZ and the couplers of weber's qubit
        (6, 1), and the Z phases of a `cirq_google.Calibration`, which holds none.

        Args:
            processor: "weber", "rainbow", "willow_pink", or a `cirq_google.Calibration`.
            native_gate: The gate whose errors to load: by default sqrt-iSWAP, or else the
                processor's only gate. Other gates stay ideal.
            durations: Gate durations, if not the default ones.
        """
        chip = processors.load_processor(processor)
        chosen = chip.natives[0] if native_gate is None else native.require_native(native_gate)
        if chosen not in chip.natives:
            raise ValueError(f"{chosen.gate} is not a gate of {chip.name}.")
        return cls(
            gates=chip.gates(chosen),
            native_gate=chosen,
            t1={q: cirq.Duration(nanos=t) for q, t in chip.t1_nanos().items()},
            t_phi={q: cirq.Duration(nanos=t) for q, t in chip.t_phi_nanos().items()},
            readout_errors=chip.readout_errors(),
            durations=durations or moments.GateDurations(),
        )

    def with_random_gates(
        self,
        couplers: Iterable[pairs.Pair],
        *,
        theta: float = 0.01,
        zeta: float = 0.1,
        chi: float = 0.01,
        gamma: float = 0.1,
        phi: float = 0.02,
        seed: int | np.random.Generator | None = None,
    ) -> "ProcessorNoiseModel":
        """A copy in which these couplers apply the ideal native gate plus Gaussian errors.

        Args:
            couplers: The pairs that get new gates. Others keep theirs.
            theta: The standard deviation of the error in theta, in radians.
            zeta: Likewise.
            chi: Likewise.
            gamma: Likewise.
            phi: Likewise.
            seed: Fixes the errors.
        """
        widths = _checks.real_tuple((theta, zeta, chi, gamma, phi), "the widths")
        if min(widths) < 0:
            raise ValueError(f"Widths cannot be negative, got {widths}.")
        centre = [getattr(self._default_native.ideal, name) for name in ANGLE_NAMES]
        rng = np.random.default_rng(seed)
        drawn = {
            pair: PhasedSqrtISwap(**dict(zip(ANGLE_NAMES, rng.normal(centre, widths))))
            for pair in sorted(set(map(pairs.sorted_pair, couplers)))
        }
        return attrs.evolve(self, gates={**self.gates, **drawn})

    @property
    def native_gate(self) -> cirq.Gate | None:
        """The gate that `gates` replaces, if one was named."""
        return None if self._native is None else self._native.gate

    def gate(self, a: cirq.Qid, b: cirq.Qid) -> PhasedSqrtISwap:
        """The gate that the coupler really applies, as it acts on (a, b).

        Asked for the other sign of sqrt-iSWAP, the coupler applies this with theta negated.
        """
        actual = self.gates.get(pairs.sorted_pair((a, b)), self._default_native.ideal)
        return pairs.oriented(actual, a, b)

    def _summary(self) -> list[str]:
        flips = decoherence.describe(self.readout_errors)
        return [
            f"gates for {len(self.gates)} couplers",
            *super()._summary(),
            f"readout_errors {flips}",
        ]

    @property
    def _default_native(self) -> native.Native:
        return self._native or native.Native.SQRT_ISWAP_INV

    def _actual_operation(self, op: cirq.Operation) -> cirq.Operation:
        asked = None if moments.is_virtual(op) else native.recognise(op.gate)
        if asked is None or (pair := pairs.sorted_pair(op.qubits)) not in self.gates:
            return op
        actual = self.gates[pair]
        if asked.family != self._default_native.family and (
            self._native is not None or asked.family != native.nearest_family(actual)
        ):
            return op
        return native.with_sign_of(actual, asked).on(*pair).with_tags(*op.tags)

    def _readout_noise(self, qubits: Sequence[cirq.Qid]) -> cirq.Moment:
        rates = {qubit: decoherence.value_for(self.readout_errors, qubit) for qubit in qubits}
        return cirq.Moment(
            channel(qubit).with_tags(cirq.VirtualTag())
            for qubit, flips in rates.items()
            if flips and any(flips)
            for channel in [_flip_channel(*flips)]
        )


def _flip_channel(up: float, down: float) -> cirq.Gate:
    if up + down <= 1:
        return cirq.generalized_amplitude_damp(down / (up + down), up + down)
    # Worse than a coin toss, which no damping channel can express.
    amplitudes = np.sqrt([1 - up, down, up, 1 - down])
    return cirq.KrausChannel(list(np.diag(amplitudes).reshape(4, 2, 2)))
