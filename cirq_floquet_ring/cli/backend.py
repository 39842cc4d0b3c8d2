"""Where a command's circuits run: a simulated processor, or Quantum Engine."""

import contextlib
import pathlib
import shlex
import sys
import urllib.parse
from collections.abc import Iterator
from typing import Any

import cirq

from cirq_floquet_ring import _checks
from cirq_floquet_ring.cli.output import Output
from cirq_floquet_ring.devices import processors
from cirq_floquet_ring.devices.ring_device import RingDevice
from cirq_floquet_ring.experiments import saving
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.pairs import Pair
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.simulation.simulator import SubspaceSimulator


class Backend:
    """A sampler, and what is known of its processor.

    Attributes:
        noise: The simulated truth, or None on Engine.
    """

    def __init__(self, options: Any, command: str, gate: str | None) -> None:
        self._options = options
        self._prefix = f"{urllib.parse.quote(options.processor, safe='')}.{command}.checkpoint."
        self.noise: ProcessorNoiseModel | None = None
        if options.project is None:
            if options.device_config:
                raise ValueError("--device-config is for Engine, and needs --project.")
            self._source = options.processor
        else:
            remote = (options.get_engine or _engine)(options.project).get_processor(
                options.processor
            )
            self._source = remote.get_current_calibration()
            if self._source is None:
                raise ValueError(
                    f"{options.processor} has no current calibration to list its couplers."
                )
        self.chip = processors.load_processor(self._source)
        self.gate = Native(gate) if gate else self.chip.natives[0]
        if self.gate not in self.chip.natives:
            raise ValueError(f"{options.processor} has no {self.gate.gate} gate.")
        self.sampler: cirq.Sampler
        if options.project is None:
            if options.seed is not None:
                _checks.whole_number(options.seed, "--seed", 0, 2**63)
            self.noise = ProcessorNoiseModel.from_processor(
                self._source, native_gate=self.gate.gate
            )
            self.sampler = SubspaceSimulator(noise=self.noise, seed=options.seed)
            self.title = (
                f"Simulation of {options.processor}, from Google's published calibration data"
            )
        else:
            named = {"device_config_name": options.device_config} if options.device_config else {}
            self.sampler = remote.get_sampler(**named)
            self.title = f"{options.processor} on Quantum Engine"

    def ring(self, size: int) -> RingDevice:
        """The best ring. A resumed run keeps its own, though the calibration has changed since."""
        earlier = self._options.output and self.checkpoint(self._options.output, "ring")
        if earlier and earlier.exists():
            ring = saving.load(earlier)
            if len(ring.qubits) == size and set(ring.qubits).isdisjoint(self._options.avoid_qubit):
                return ring
        return RingDevice.on_processor(self._source, size, avoid_qubits=self._options.avoid_qubit)

    def couplers(self) -> list[Pair]:
        """All of the processor's, but for those of the qubits to avoid."""
        avoided = set(self._options.avoid_qubit)
        if unknown := avoided.difference(*self.chip.couplers):
            raise ValueError(f"Cannot avoid {min(unknown)}: not on {self._options.processor}.")
        return [pair for pair in self.chip.couplers if avoided.isdisjoint(pair)]

    def checkpoint(self, folder: pathlib.Path, stage: str) -> pathlib.Path | None:
        """A simulation has none: it is quick, and its counts must never mix with measured ones."""
        if self.noise is not None:
            return None
        return folder / (self._prefix + stage)

    @contextlib.contextmanager
    def running(self, output: Output, ring: RingDevice | None) -> Iterator[None]:
        """Says how to go on after a failure. After success, the results replace the checkpoints."""
        placement = self.checkpoint(output.folder, "ring")
        if placement and ring and not placement.exists():
            saving.save(ring, placement)
        try:
            yield
        except BaseException as error:
            partial_run = getattr(error, "partial_run", None)
            if placement and partial_run and partial_run.is_complete:
                print(f"The counts are kept in {output.folder}", file=sys.stderr)
            elif placement:
                again = f"repeat the command with --output {shlex.quote(str(output.folder))}"
                print(f"Finished jobs are saved. To resume, {again}", file=sys.stderr)
            elif partial_run:
                path = output.save_beside(partial_run, "partial-run")
                print(f"The counts so far are in {path}", file=sys.stderr)
            raise
        if placement:
            for path in list(output.folder.iterdir()):
                if path.name.startswith(self._prefix):
                    path.unlink()


def _engine(project: str) -> Any:
    import cirq_google

    return cirq_google.Engine(project_id=project)
