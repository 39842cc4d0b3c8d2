"""The measurements of a Google processor, read from cirq-google's calibration data."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import attrs
import cirq

from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.pairs import Pair, sorted_pair
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap

if TYPE_CHECKING:
    import cirq_google

_METRIC_GATE_NAMES = {"sqrt_iswap": "sqrt_iswap", "syc": "sycamore", "cz": "cz"}
_BENCHMARK_PULSE_NANOS = 25.0


@attrs.frozen
class Processor:
    """What is known of one chip.

    Attributes:
        name: For messages.
        couplers: Sorted pairs.
        natives: Its two-qubit gates; the first is the one that we calibrate by default.
        metrics: Google's calibration metrics.
        z_phases: Measured zeta and gamma by gate family, where they were published.
    """

    name: str
    couplers: tuple[Pair, ...]
    natives: tuple[Native, ...]
    metrics: "cirq_google.Calibration"
    z_phases: Mapping[str, Any]

    def t1_nanos(self) -> dict[cirq.Qid, float]:
        """Measured T1."""
        return {q: 1e3 * t1 for q, t1 in self._per_qubit("single_qubit_idle_t1_micros").items()}

    def t_phi_nanos(self) -> dict[cirq.Qid, float]:
        """T_phi as Google infers it, from a pulse's incoherent error t / 3 T1 + t / 3 T_phi.

        Qubits whose T1 explains all of that error are left out.
        """
        errors = self._per_qubit("single_qubit_rb_incoherent_error_per_gate")
        rates = {
            q: 3 * errors[q] / _BENCHMARK_PULSE_NANOS - 1 / t1
            for q, t1 in self.t1_nanos().items()
            if q in errors and t1 > 0
        }
        return {q: 1 / rate for q, rate in rates.items() if rate > 0}

    def readout_errors(self) -> dict[cirq.Qid, tuple[float, float]]:
        """(P(1 given 0), P(0 given 1))."""
        up, down = (self._per_qubit(f"single_qubit_{p}_error") for p in ("p00", "p11"))
        return {q: (up.get(q, 0.0), down.get(q, 0.0)) for q in sorted({*up, *down})}

    def gate_errors(self, native: Native) -> dict[Pair, float]:
        """The Pauli error per cycle, benchmarked in parallel where that is available."""
        isolated = self._per_pair(native, "pauli_error", parallel=False)
        return isolated | self._per_pair(native, "pauli_error")

    def gates(self, native: Native) -> dict[Pair, PhasedSqrtISwap]:
        """Each coupler's measured gate. Angles without data, chi among them, are ideal."""
        # cirq_google.engine.load_device_noise_properties loses half of the Z phases.
        phases = self.z_phases.get(native.family, {})
        theta = self._per_pair(native, "entangler_theta_error")
        phi = self._per_pair(native, "entangler_phi_error")
        sign = -1 if native is Native.SQRT_ISWAP else 1
        return {
            pair: PhasedSqrtISwap(
                theta=native.ideal.theta + sign * theta.get(pair, 0.0),
                zeta=phases.get("zeta", {}).get(pair, 0.0),
                gamma=phases.get("gamma", {}).get(pair, 0.0),
                phi=native.ideal.phi + phi.get(pair, 0.0),
            )
            for pair in self.couplers
        }

    def _per_qubit(self, metric: str) -> dict[cirq.Qid, float]:
        return {key[0]: value for key, value in self._read(metric).items()}

    def _per_pair(self, native: Native, what: str, parallel: bool = True) -> dict[Pair, float]:
        gate = f"{'parallel_' if parallel else ''}{_METRIC_GATE_NAMES[native.family]}"
        values = self._read(f"two_qubit_{gate}_gate_xeb_{what}_per_cycle")
        return {sorted_pair(key): value for key, value in values.items()}

    def _read(self, metric: str) -> dict[Any, float]:
        if metric not in self.metrics:
            return {}
        return {key: float(values[0]) for key, values in self.metrics[metric].items()}


def load_processor(processor: "str | cirq_google.Calibration") -> Processor:
    """Reads the data that ships with cirq-google under a name, or a calibration of your own."""
    import cirq_google

    if isinstance(processor, str):
        return _load_named(processor)
    if not isinstance(processor, cirq_google.Calibration):
        raise TypeError(f"Expected a processor name or cirq_google.Calibration, got {processor!r}.")
    two_qubit = [name for name in processor if name.startswith("two_qubit")]
    couplers = sorted({sorted_pair(key) for name in two_qubit for key in processor[name]})
    natives = _benchmarked_natives(processor)
    if not couplers or not natives:
        raise ValueError("This calibration has no metrics for sqrt-iSWAP, SYC or CZ couplers.")
    return Processor("this calibration", tuple(couplers), natives, processor, {})


@functools.cache
def _load_named(name: str) -> Processor:
    from cirq_google import engine

    known = engine.list_virtual_processors()
    if name not in known:
        raise ValueError(f"Unknown processor {name!r}. cirq-google has {', '.join(known)}.")
    metadata = engine.create_device_from_processor_id(name).metadata
    couplers = tuple(sorted(sorted_pair(pair) for pair in metadata.qubit_pairs))
    natives = tuple(native for native in Native if native.gate in metadata.gateset)
    try:
        z_phases = engine.load_sample_device_zphase(name)
    except ValueError:  # None were published.
        z_phases = {}
    return Processor(name, couplers, natives, engine.load_median_device_calibration(name), z_phases)


def _benchmarked_natives(metrics: Mapping[str, Any]) -> tuple[Native, ...]:
    return tuple(
        native
        for native in Native
        if any(f"_{_METRIC_GATE_NAMES[native.family]}_gate" in name for name in metrics)
    )
