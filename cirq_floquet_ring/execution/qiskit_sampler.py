"""A `cirq.Sampler` over a Qiskit `SamplerV2`. Qiskit is imported only once one is made."""

import functools
import hashlib
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import cirq
import numpy as np

from cirq_floquet_ring import _checks
from cirq_floquet_ring.execution.provenance import Provenance
from cirq_floquet_ring.gates import blocks

if TYPE_CHECKING:
    from qiskit.primitives import BaseSamplerV2, SamplerPubResult
    from qiskit.providers import BackendV2
    from qiskit.transpiler import Target

_MAX_POINTS = 10_000
_MAX_SHOTS = 10_000_000
_MAX_PHYSICAL_INDEX = 100_000
_SIMULATING_MODULES = (
    "qiskit_aer",
    "qiskit_ibm_runtime.fake_provider",
    "qiskit.providers.fake_provider",
    "qiskit.providers.basic_provider",
    "qiskit.primitives.statevector_sampler",
)


class QiskitSampler(cirq.Sampler):
    """Runs Cirq circuits on a Qiskit backend, gate for gate.

    A sweep is one job. One-qubit gates become `rz`, `sx` and `x`, and a two-qubit gate becomes
    the backend's gate with the same matrix. Barriers keep the moments apart, and nothing is
    transpiled. A gate or coupler that the backend lacks is refused before anything is sent.

    Args:
        sampler: Any Qiskit `SamplerV2`, such as Aer's or that of qiskit-ibm-runtime.
        layout: The backend's physical index of each Cirq qubit.

    Raises:
        ImportError: Qiskit is not installed.
        ValueError: The layout uses an index twice, or one that the backend lacks.
    """

    def __init__(self, sampler: "BaseSamplerV2", *, layout: Mapping[cirq.Qid, int]) -> None:
        try:
            from qiskit.primitives import BaseSamplerV1

            from cirq_floquet_ring.execution.qiskit_circuits import Translator
        except ImportError as error:
            raise ImportError(
                "QiskitSampler needs Qiskit: pip install 'cirq-floquet-ring[qiskit]'."
            ) from error
        if isinstance(sampler, BaseSamplerV1 | cirq.Sampler) or hasattr(sampler, "target"):
            raise TypeError(
                f"sampler must be a Qiskit SamplerV2, got {type(sampler).__name__}. Wrap a backend "
                "in one first, as in qiskit.primitives.BackendSamplerV2(backend=...)."
            )
        if not hasattr(sampler, "run"):
            raise TypeError(f"sampler must be a Qiskit SamplerV2, got {type(sampler).__name__}.")
        self._sampler, self._backend = sampler, _backend_of(sampler)
        self._name = str(getattr(self._backend, "name", type(sampler).__name__))
        target = _binding_target(self._backend)
        self._layout = _checked_layout(layout, target)
        self._translator = Translator(self._layout, target, self._name)
        _warn_of_inserted_gates(sampler)

    def run_sweep(
        self, program: cirq.AbstractCircuit, params: cirq.Sweepable, repetitions: int = 1
    ) -> Sequence[cirq.Result]:
        """Samples the circuit at each point of the sweep. See `cirq.Sampler.run_sweep`."""
        shots = _checks.whole_number(repetitions, "repetitions", 1, _checks.MAX_REPETITIONS)
        sweeps = cirq.to_sweeps(params)
        points = sum(map(len, sweeps))
        if points > _MAX_POINTS or points * shots > _MAX_SHOTS:
            raise ValueError(
                f"{points:,} sweep points of {shots:,} shots are over the limit of {_MAX_POINTS:,} "
                f"points and {_MAX_SHOTS:,} shots in one job. Split it; an experiment's run() does."
            )
        resolvers = [resolver for sweep in sweeps for resolver in sweep]
        if not resolvers:
            return []
        moments = blocks.unrolled(program)
        circuits, measurements = zip(*(self._translator.translate(moments, r) for r in resolvers))
        if not measurements[0]:
            raise ValueError("Circuit has no measurements to sample.")
        results = self._sampler.run([(circuit,) for circuit in circuits], shots=shots).result()
        if len(results) != len(resolvers):
            raise ValueError(f"{self._name} gave {len(results)} results for {points} circuits.")
        return [
            cirq.ResultDict(params=resolver, records=_records_of(result, measurements[0]))
            for resolver, result in zip(resolvers, results)
        ]

    def _provenance_(self) -> Provenance:
        kinds = type(self._sampler if self._backend is None else self._backend).__mro__
        is_simulated = any(kind.__module__.startswith(_SIMULATING_MODULES) for kind in kinds)
        is_ibm = any(kind.__name__ == "IBMBackend" for kind in kinds)
        places = " ".join(f"{qubit}={index}" for qubit, index in sorted(self._layout.items()))
        return Provenance(
            sampler="Qiskit",
            is_simulated=is_simulated if is_simulated or is_ibm else None,
            processor=self._name,
            layout=places,
            noise="Aer noise" if self._noise_digest else "",
            noise_digest=self._noise_digest,
        )

    @functools.cached_property
    def _noise_digest(self) -> str:
        model = getattr(getattr(self._backend, "options", None), "noise_model", None)
        if model is None:
            return ""
        # Each error has a random id, which would make equal models differ.
        errors = [error | {"id": None} for error in model.to_dict(serializable=True)["errors"]]
        return hashlib.sha256(repr(errors).encode()).hexdigest()[:16]

    def __repr__(self) -> str:
        return f"<QiskitSampler on {self._name}>"


def _backend_of(sampler: "BaseSamplerV2") -> "BackendV2 | None":
    """Qiskit's own samplers have a property, IBM's a method, and Aer's only a private field."""
    backend = getattr(sampler, "backend", None) or getattr(sampler, "_backend", None)
    return backend() if callable(backend) else backend


def _binding_target(backend: "BackendV2 | None") -> "Target | None":
    """The backend's target, unless it imposes nothing."""
    if backend is None or not type(backend).__module__.startswith("qiskit_aer"):
        return getattr(backend, "target", None)
    # A plain Aer simulator runs any gate on any qubit, but lists only the gates that its noise
    # model names, and the qubits that would fit in memory at once.
    target = backend.target
    is_restricted = "basis_gates" in getattr(backend, "_options_configuration", ())
    return target if is_restricted or target.build_coupling_map() is not None else None


def _checked_layout(layout: Mapping[cirq.Qid, int], target: "Target | None") -> dict[cirq.Qid, int]:
    is_map = isinstance(layout, Mapping) and layout
    if not is_map or not all(isinstance(q, cirq.Qid) and q.dimension == 2 for q in layout):
        raise TypeError(f"layout must map Cirq qubits to physical indices, got {layout!r}.")
    highest = target.num_qubits - 1 if target and target.num_qubits else _MAX_PHYSICAL_INDEX
    owners: dict[int, cirq.Qid] = {}
    for qubit, given in layout.items():
        index = _checks.whole_number(given, f"The physical index of {qubit}", 0, highest)
        if owners.setdefault(index, qubit) != qubit:
            raise ValueError(f"The layout puts {owners[index]} and {qubit} both on {index}.")
    return {qubit: index for index, qubit in owners.items()}


def _warn_of_inserted_gates(sampler: "BaseSamplerV2") -> None:
    options = getattr(sampler, "options", None)
    for group, switch in (("twirling", "enable_gates"), ("dynamical_decoupling", "enable")):
        if getattr(getattr(options, group, None), switch, None) is True:
            warnings.warn(
                f"options.{group}.{switch} inserts pulses, so a calibration would not measure "
                "your gate. Turn it off.",
                stacklevel=3,
            )


def _records_of(
    result: "SamplerPubResult", measurements: Sequence[cirq.MeasurementGate]
) -> dict[str, np.ndarray]:
    """For each key, bits of shape (shots in order, instances, qubits)."""
    instances: dict[str, list[np.ndarray]] = {}
    for index, gate in enumerate(measurements):
        bits = result.data[f"m{index}"].to_bool_array(order="little")
        instances.setdefault(gate.key, []).append(bits ^ np.array(gate.full_invert_mask(), bool))
    return {key: np.stack(parts, axis=1).view(np.int8) for key, parts in instances.items()}
