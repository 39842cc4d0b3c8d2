"""Which gate a coupler really applies when an operation asks for one."""

from collections.abc import Mapping
from typing import NamedTuple

import cirq

from cirq_floquet_ring import _records
from cirq_floquet_ring.gates import asked, layers, matching, pairs
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap

OtherGates = Mapping[cirq.Operation, PhasedSqrtISwap]


def checked_other_gates(value: Mapping[cirq.Operation, cirq.Gate] | None) -> OtherGates:
    """Rewrites {operation: its true gate} with both as they act on the sorted pair."""
    if not isinstance(value, Mapping | None):
        raise TypeError(f"other_gates must map operations to gates, got {value!r}.")
    table: dict[cirq.Operation, PhasedSqrtISwap] = {}
    for op, gate in (value or {}).items():
        request = asked.identify(op) if isinstance(op, cirq.Operation) else None
        if request is None:
            raise ValueError(
                "The keys of other_gates must be two-qubit operations that conserve excitations, "
                f"such as cirq.CZ(a, b); got {op!r}."
            )
        [(pair, actual)] = pairs.gate_table({(op.qubits[0], op.qubits[1]): gate}).items()
        if table.setdefault(request.on(*pair), actual) != actual:
            raise ValueError(f"other_gates lists {op} twice, with gates that disagree.")
    return _records.FrozenMap(table)


class TrueGates(NamedTuple):
    """The `gates`, `native_gate` and `other_gates` of a noise model, indexed by sorted pair."""

    main: Mapping[pairs.Pair, PhasedSqrtISwap]
    named: asked.Asked | None
    others: Mapping[pairs.Pair, Mapping[asked.Asked, PhasedSqrtISwap]]

    @classmethod
    def of(
        cls,
        main: Mapping[pairs.Pair, PhasedSqrtISwap],
        named: asked.Asked | None,
        other_gates: OtherGates,
    ) -> "TrueGates":
        others: dict[pairs.Pair, dict[asked.Asked, PhasedSqrtISwap]] = {}
        for op, actual in other_gates.items():
            request = asked.identify(op)
            assert request is not None
            others.setdefault(pairs.sorted_pair(op.qubits), {})[request] = actual
        return cls(main, named, others)

    def find(self, pair: pairs.Pair, request: asked.Asked) -> PhasedSqrtISwap | None:
        """The gate on the sorted pair, or None if no entry describes it."""
        others = self.others.get(pair, {})
        match = matching.best_match(others, request)
        if match is not None and not matching.is_other_sign(match, request):
            return others[match]
        if (entry := self.main.get(pair)) is not None:
            actual = matching.table_gate(entry, self.named, request)
            if actual is None and self.named is None:
                actual = matching.table_gate(entry, Native.SQRT_ISWAP_INV, request)
            if actual is not None:
                return actual
        return None if match is None else matching.table_gate(others[match], match, request)

    def why_ideal(self, op: cirq.Operation, is_whole_chip: bool) -> str | None:
        """Why an entangling operation stays ideal, if the user may expect otherwise."""
        pair = tuple(sorted(op.qubits))
        if pair not in self.main and pair not in self.others:
            return "the processor has no such coupler" if is_whole_chip else None
        request = asked.identify(op)
        if request is None:
            return layers.why_unidentified(op)
        if self.find(pairs.sorted_pair(pair), request) is not None:
            return None
        described = "other gates" if self.named is None else self.named.label
        return f"the model describes {described} there; see native_gate and other_gates"
