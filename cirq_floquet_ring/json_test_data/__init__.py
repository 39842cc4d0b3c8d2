"""One .json and .repr pair for each stored class, for `cirq.testing.json.spec_for`."""

import inspect
import pathlib

from cirq.testing.json import ModuleJsonTestSpec

import cirq_floquet_ring
from cirq_floquet_ring import _records

_STORED = {name: cls for name, cls in _records.STORED_TYPES.items() if not inspect.isabstract(cls)}

TestSpec = ModuleJsonTestSpec(
    name="cirq_floquet_ring",
    packages=[cirq_floquet_ring, cirq_floquet_ring.estimation, cirq_floquet_ring.theory],
    test_data_path=pathlib.Path(__file__).parent,
    not_yet_serializable=[],
    should_not_be_serialized=[
        # They have state, like Cirq's own simulators.
        "QiskitSampler",
        "SubspaceSimulator",
        # Plain named tuples, which functions return.
        "Crossing",
        "GaugeInvariants",
        "Measured",
        "SecularRates",
    ],
    resolver_cache=dict(_STORED),
    deprecated={},
    custom_class_name_to_cirq_type={cls.__name__: name for name, cls in _STORED.items()},
)
