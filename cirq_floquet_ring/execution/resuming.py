"""Whether stored counts belong to the run that is asked for."""

from collections.abc import Mapping

import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.execution import provenance
from cirq_floquet_ring.execution.ledger import Ledger, SentJob
from cirq_floquet_ring.execution.schedule import Schedule
from cirq_floquet_ring.execution.service import Service
from cirq_floquet_ring.gates import moments
from cirq_floquet_ring.noise.processor import ProcessorNoiseModel


def same_request(stored: object, asked: object) -> bool:
    """Returns whether one call, made under two releases, could have built both experiments.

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
    """Returns the fields, without those that may differ."""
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


def check_place(
    ledger: Ledger, schedule: Schedule, service: Service, here: provenance.Provenance, subject: str
) -> None:
    """Refuses to go on elsewhere, unless the earlier attempt came to nothing.

    Raises:
        ElsewhereError: Counts, or jobs that may yet give some, are from another place.
    """

    def may_give_counts(sent: SentJob) -> bool:
        if not service.can_find(sent):
            return True
        job = service.find(sent, [schedule.piece(*entry) for entry in sent.pieces])
        # A job with an id that this service does not know may be at another one.
        return not job.has_failed() if job else bool(sent.job_id)

    if ledger.ordered_shots().min() != schedule.repetitions:
        advice = "Start a new run, or pass resume_elsewhere=True to mix the two."
    elif ledger.sent:
        advice = "All its jobs were submitted there, and resume_elsewhere=True fetches them."
    else:
        advice = (
            "It is complete, so resume_elsewhere=True returns its result and runs none of it "
            "again. To measure again, start a new run."
        )
    try:
        provenance.check_same_place(ledger.provenance, here, subject, advice)
    except provenance.ElsewhereError:
        if ledger.shots.any() or any(map(may_give_counts, ledger.sent.values())):
            raise


def further(resumed: Ledger, stored: Ledger) -> Ledger:
    """Returns, of a partial run and a checkpoint, the one that holds all that the other does."""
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
