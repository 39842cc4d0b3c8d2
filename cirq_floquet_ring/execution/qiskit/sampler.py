"""A `cirq.Sampler` over a Qiskit `SamplerV2`. Qiskit is imported only once one is made."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import cirq

from cirq_floquet_ring.devices.qiskit_targets import QiskitProcessor, TargetData
from cirq_floquet_ring.execution.provenance import Provenance
from cirq_floquet_ring.execution.qiskit.backend import PlacedBackend
from cirq_floquet_ring.execution.service import Service
from cirq_floquet_ring.gates import blocks
from cirq_floquet_ring.gates.pairs import Pair

if TYPE_CHECKING:
    from qiskit import QuantumCircuit
    from qiskit.primitives import BaseSamplerV2


class QiskitSampler(cirq.Sampler):
    """Runs Cirq circuits on a Qiskit backend, gate for gate, and converts circuits both ways.

    One-qubit gates become `rz`, `sx` and `x`, or else `r`. A two-qubit gate becomes the backend's
    gate with the same matrix. Barriers keep the moments apart, and nothing is transpiled. What
    the backend lacks, or lists as broken, is refused before anything is sent. An experiment takes
    its limits and durations from the backend, and runs in as few jobs as IBM allows.

    Args:
        sampler: Any Qiskit `SamplerV2`, such as Aer's or that of qiskit-ibm-runtime.
        layout: The backend's physical index of each Cirq qubit. By default, `LineQubit(i)` is
            physical qubit i.

    Raises:
        ImportError: Qiskit is not installed.
        ValueError: The layout uses an index twice, or one that the backend lacks.
    """

    def __init__(
        self, sampler: "BaseSamplerV2", *, layout: Mapping[cirq.Qid, int] | None = None
    ) -> None:
        try:
            from qiskit.primitives import BaseSamplerV1

            from cirq_floquet_ring.execution.qiskit import jobs, writing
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
        self._backend = PlacedBackend(sampler, layout)
        self._writer = writing.CircuitWriter(self._backend)
        self._service = jobs.QiskitService(self, self._backend, self._writer)
        self._backend.warn_of_inserted_gates()

    @property
    def device(self) -> cirq.Device | None:
        """The layout's qubits and all couplers between them, or None if the backend lists none."""
        return self._service.device

    def working_couplers(self) -> list[Pair]:
        """Returns the sorted pairs of the layout that the backend does not list as broken.

        Raises:
            ValueError: The backend lists no couplers, as plain Aer does not.
        """
        return self._data().working_couplers()

    def from_qiskit(self, circuit: "QuantumCircuit") -> cirq.Circuit:
        """Returns a Qiskit circuit in Cirq, equal to it up to a global phase.

        Qubit i of the circuit is physical qubit i, as in a transpiled circuit. The two-qubit gates
        of each depth share a moment, nothing crosses a barrier, and waits keep their length.
        Parameters become symbols. A register that is measured whole and last becomes one key, with
        bit 0 first; otherwise bit i of register c is the key "c[i]".

        A circuit with waits causes a warning if moments make it much longer.

        Raises:
            ValueError: The layout lacks one of its qubits; or it has control flow, an instruction
                without a definition, or bits that are not in exactly one register.
        """
        from qiskit import QuantumCircuit

        from cirq_floquet_ring.execution.qiskit import reading

        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"Expected a qiskit.QuantumCircuit, got {type(circuit).__name__}.")
        return reading.read_circuit(circuit, self._backend)

    def to_qiskit(self, circuit: cirq.AbstractCircuit) -> "QuantumCircuit":
        """Returns the circuit that the backend would run, ready for its sampler.

        It has the backend's own gates on physical qubits, and a barrier between moments. Keys
        become registers, and the symbols of one-qubit gates become parameters. Do not transpile it.

        Raises:
            ValueError: The backend cannot run it.
        """
        return self._writer.for_user(blocks.checked_circuit(circuit))

    def run_sweep(
        self, program: cirq.AbstractCircuit, params: cirq.Sweepable, repetitions: int = 1
    ) -> Sequence[cirq.Result]:
        """Samples the circuit at each point of the sweep, in one job. See `cirq.Sampler`."""
        return self._sample([program], [params], [repetitions])[0]

    async def run_batch_async(
        self,
        programs: Sequence[cirq.AbstractCircuit],
        params_list: Sequence[cirq.Sweepable] | None = None,
        repetitions: int | Sequence[int] = 1,
    ) -> Sequence[Sequence[cirq.Result]]:
        """Samples the circuits in as few jobs as IBM allows. See `cirq.Sampler.run_batch`."""
        if not isinstance(programs, Sequence):
            blocks.checked_circuit(programs)
        if self._has_own_run_sweep:
            return await super().run_batch_async(programs, params_list, repetitions)
        return self._sample(
            programs, *self._normalize_batch_args(programs, params_list, repetitions)
        )

    @property
    def _has_own_run_sweep(self) -> bool:
        """Whether a subclass replaces `run_sweep`, which every circuit must then pass through."""
        return getattr(self.run_sweep, "__func__", None) is not QiskitSampler.run_sweep

    def _sample(
        self,
        programs: Sequence[cirq.AbstractCircuit],
        sweeps: Sequence[cirq.Sweepable],
        repetitions: Sequence[int],
    ) -> list[list[cirq.Result]]:
        from cirq_floquet_ring.execution.qiskit import jobs

        requests = list(map(jobs.checked_request, programs, sweeps, repetitions))
        results = iter(self._service.sample([request for request in requests if request.resolvers]))
        return [next(results) if request.resolvers else [] for request in requests]

    def _data(self) -> TargetData:
        if self._backend.data is None or self.device is None:
            raise ValueError(f"{self._backend.name} lists no couplers: any pair may interact.")
        return self._backend.data

    def _processor_(self) -> QiskitProcessor:
        return QiskitProcessor.of(self._backend.name, self._data())

    def _service_(self) -> Service:
        return Service(self, self._service) if self._has_own_run_sweep else self._service

    def _provenance_(self) -> Provenance:
        return self._backend.provenance()

    def __repr__(self) -> str:
        return f"<QiskitSampler on {self._backend.name}>"
