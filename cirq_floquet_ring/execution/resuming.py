"""Whether stored counts belong to the run that is asked for."""

from collections.abc import Mapping

import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.execution.ledger import Ledger
from cirq_floquet_ring.gates import moments
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel


def same_request(stored: object, asked: object) -> bool:
    """Whether one call, made under two releases, could have built both experiments.

    They may differ in the estimates of a result that they embed, if its counts are the same,
    for another release fits and merges differently. They may differ in durations, and in the
    qubits that a noise model lists, which alter no circuit.
    """
    if isinstance(stored, _records.Record) and type(stored) is type(asked):
        assert isinstance(asked, _records.Record)
        return isinstance(stored, moments.GateDurations) or same_request(
            _inputs(stored), _inputs(asked)
        )
    if isinstance(stored, Mapping) and isinstance(asked, Mapping):
        return stored.keys() == asked.keys() and all(
            same_request(stored[k], asked[k]) for k in asked
        )
    if isinstance(stored, tuple) and isinstance(asked, tuple):
        return len(stored) == len(asked) and all(map(same_request, stored, asked))
    return _records._equal(stored, asked)


def _inputs(record: _records.Record) -> _records.Stored:
    """The fields, without those that may differ."""
    fields = record._fields()
    if isinstance(record, ProcessorNoiseModel):
        return fields | {"qubits": None}
    if "parts" in fields:
        return {"parts": fields["parts"]}
    if _is_result(record):
        return {name: fields[name] for name in ("experiment", "counts")}
    results = {name: value for name, value in fields.items() if _is_result(value)}
    return results if results and isinstance(record, _records.Report) else fields


def _is_result(value: object) -> bool:
    return isinstance(value, _records.Report) and {"experiment", "counts"} <= value._fields().keys()


def further(resumed: Ledger, stored: Ledger) -> Ledger:
    """Of a partial run and a checkpoint, the one that holds all that the other does."""
    # With the same counts in both, the one that has more jobs out is the later.
    in_order = sorted((stored, resumed), key=lambda ledger: -ledger.ordered_shots().sum())
    for later, earlier in (in_order, in_order[::-1]):
        if _includes(later, earlier):
            return later
    raise ValueError("resume and checkpoint hold the counts of different runs. Pass only one.")


def _includes(later: Ledger, earlier: Ledger) -> bool:
    extra = later.counts - earlier.counts
    return bool(
        (later.shots >= earlier.shots).all()
        and extra.min() >= 0
        and not np.any(extra[later.shots == earlier.shots])
    )
