"""Engine as it is documented today: real configs and samplers, over a simulated processor."""

import types

import cirq
import cirq_google
from cirq_google.api import v2
from cirq_google.cloud import quantum
from cirq_google.engine import util

import cirq_floquet_ring as cfr


def grid(rows, columns, top=0):
    qubits = cirq.GridQubit.rect(rows, columns, top)
    return [(a, b) for a in qubits for b in qubits if a < b and a.is_adjacent(b)]


def todays_metrics(couplers, bad=()):
    """Only the four documented metrics, and their uncertainties."""
    qubits = {q for pair in couplers for q in pair}
    sizes = {"zero_error": 0.004, "one_error": 0.01, "sq_rb_pauli_error": 5e-4}
    metrics = {name: {(q,): [size] for q in qubits} for name, size in sizes.items()}
    metrics["cz_inferred_gate_error_pauli"] = {pair: [0.003] for pair in couplers}
    metrics |= {f"{name}_ERR": {key: [0.5] for key in metrics[name]} for name in metrics}
    for name, key in bad:
        metrics[name][key] = [0.3]
    return cirq_google.Calibration(metrics=metrics)


def specification(couplers, nanos):
    """`nanos` gives each gate's duration, under its name in Engine's protos."""
    spec = v2.device_pb2.DeviceSpecification()
    spec.valid_qubits.extend(sorted({v2.qubit_to_proto_id(q) for pair in couplers for q in pair}))
    pairs = spec.valid_targets.add(name="pairs", target_ordering=v2.device_pb2.TargetSet.SYMMETRIC)
    for pair in couplers:
        pairs.targets.add().ids.extend(map(v2.qubit_to_proto_id, pair))
    for name, time in ({"phased_xz": 25, "virtual_zpow": 0, "meas": 600} | nanos).items():
        getattr(spec.valid_gates.add(gate_duration_picos=1000 * time), name).SetInParent()
    return spec


class Processor:
    """It has `get_config`, and no `get_current_calibration`. Jobs are validated and serialized."""

    processor_id = "chip"

    def __init__(self):
        self.snapshots, self.newest, self.jobs, self.fail_at = {}, None, [], None
        self.simulator = cfr.SubspaceSimulator(seed=0)

    def publish(self, name, couplers, *, snapshot="monday", metrics=None, **nanos):
        metrics = todays_metrics(couplers) if metrics is None else metrics
        self.newest = snapshot
        self.snapshots[snapshot, name] = quantum.QuantumProcessorConfig(
            name=f"projects/p/processors/chip/configSnapshots/{snapshot}/configs/{name}",
            device_specification=util.pack_any(specification(couplers, nanos or {"cz": 42})),
            characterization=util.pack_any(metrics.to_proto()),
        )
        return self.get_config(config_name=name)

    def get_config(self, device_config_revision=None, config_name=""):
        revision = device_config_revision or cirq_google.engine.Run("current")
        snapshot = revision.id if device_config_revision else self.newest
        found = self.snapshots.get((snapshot, config_name or "default"))
        return found and cirq_google.engine.ProcessorConfig(
            quantum_processor_config=found, processor=self, device_config_revision=revision
        )

    async def run_sweep_async(
        self, program, *, device_config_name, run_name, snapshot_id, params, repetitions
    ):
        if self.fail_at is not None and len(self.jobs) >= self.fail_at:
            raise RuntimeError("offline")
        config = self.get_config(cirq_google.engine.Snapshot(snapshot_id), device_config_name)
        distinct = cirq.Circuit.from_moments(*set(program))
        config.effective_device.validate_circuit(distinct)
        cirq_google.CIRCUIT_SERIALIZER.serialize(distinct)
        self.jobs.append((device_config_name, snapshot_id, program))
        results = self.simulator.run_sweep(program, params, repetitions)

        async def results_async():
            return results

        return types.SimpleNamespace(results_async=results_async)

    def get_engine(self, project):
        return types.SimpleNamespace(get_processor={self.processor_id: self}.__getitem__)
