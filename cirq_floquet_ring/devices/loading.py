"""Reading a processor from whatever a user has at hand."""

from typing import TYPE_CHECKING, Protocol, TypeAlias, Union, runtime_checkable

from cirq_floquet_ring.devices import processors
from cirq_floquet_ring.devices.processors import Config, Processor
from cirq_floquet_ring.devices.qiskit_targets import QiskitProcessor, TargetData

if TYPE_CHECKING:
    import cirq_google
    from qiskit.transpiler import Target


@runtime_checkable
class QiskitBackend(Protocol):
    """What we read of a Qiskit `BackendV2`."""

    @property
    def target(self) -> "Target": ...


@runtime_checkable
class OnProcessor(Protocol):
    """A sampler of ours that can describe its processor, as `QiskitSampler` can."""

    def _processor_(self) -> Processor: ...


ProcessorLike: TypeAlias = Union[
    str, "cirq_google.Calibration", Config, QiskitBackend, OnProcessor, Processor
]


def load_processor(processor: ProcessorLike) -> Processor:
    """Reads a name, an Engine config, a bare calibration, a Qiskit backend or a `QiskitSampler`."""
    if isinstance(processor, Processor):
        return processor
    if isinstance(processor, str):
        return processors.from_name(processor)
    if isinstance(processor, OnProcessor):
        return processor._processor_()
    if hasattr(processor, "effective_device"):
        name = getattr(processor, "config_name", None)
        label = "this config" if name is None else f"config {name}"
        return processors.from_device(label, processor.effective_device, processor.calibration)  # type: ignore[union-attr]
    target = getattr(processor, "target", processor)
    if hasattr(target, "build_coupling_map"):
        return QiskitProcessor.of(
            str(getattr(processor, "name", "this target")), TargetData(target)
        )
    import cirq_google

    if isinstance(processor, cirq_google.Calibration):
        return processors.from_calibration(processor)
    raise TypeError(
        "Expected a processor name, an Engine config, a cirq_google.Calibration, a Qiskit backend "
        f"or a QiskitSampler, got {processor!r}."
    )
