"""Floquet calibration and ring spectroscopy for any `cirq.Sampler`."""

import cirq as _cirq

from cirq_floquet_ring import theory
from cirq_floquet_ring._version import __version__
from cirq_floquet_ring.devices.ring_device import RingDevice
from cirq_floquet_ring.gates.moments import GateDurations
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap
from cirq_floquet_ring.noise.decoherence import DecoherenceNoiseModel
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel
from cirq_floquet_ring.simulation.simulator import SubspaceSimulator
from cirq_floquet_ring.transformers.compensation import compensate, residual_errors
from cirq_floquet_ring.transformers.lowering import lower_to_native
from cirq_floquet_ring._records import json_resolver

_cirq.DEFAULT_RESOLVERS.append(json_resolver)
