"""The one shape that every experiment and every result has."""

import abc
import concurrent.futures
import contextlib
import functools
import os
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Generic, NamedTuple, Self, TypeVar

import attrs
import cirq
import numpy as np
import pandas as pd

from cirq_floquet_ring import _checks, _diagnostics, _records
from cirq_floquet_ring._diagnostics import Diagnostics
from cirq_floquet_ring.devices.ring_device import RingDevice
from cirq_floquet_ring.execution import checkpoint as checkpoints
from cirq_floquet_ring.execution import provenance, resuming, runner
from cirq_floquet_ring.execution.limits import JobLimits, RunCost
from cirq_floquet_ring.execution.provenance import Provenance
from cirq_floquet_ring.execution.schedule import Job, Ledger, Schedule
from cirq_floquet_ring.gates import moments
from cirq_floquet_ring.storage import files

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R", bound="ExperimentResult")
E = TypeVar("E", bound="Experiment", covariant=True)
Numbers = Sequence[float] | np.ndarray
Executor = concurrent.futures.Executor | None

_MAX_LISTED_MOMENTS = 50_000_000


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class Experiment(_records.Record, Generic[R], abc.ABC):
    """An immutable description of circuits to run. It does no I/O of its own.

    Attributes:
        shuffle_seed: Sets the order of the depths among the jobs. They are shuffled so that
            slow drift cannot pass for a frequency.
    """

    shuffle_seed: int = _records.checked_field(
        lambda seed, name: _checks.whole_number(seed, name, 0, 2**63), 0
    )

    def __attrs_post_init__(self) -> None:
        self.schedule  # noqa: B018  Building it finds every bad argument now, not on the device.

    @abc.abstractmethod
    def _build_schedule(self) -> Schedule:
        """The circuits, and how to count their outcomes."""

    @abc.abstractmethod
    def _analyze(self, counts: np.ndarray, executor: Executor) -> R:
        """The result for complete counts."""

    @functools.cached_property
    def schedule(self) -> Schedule:
        """The circuits in compact form, for this package's own use.

        :meta private:
        """
        return self._build_schedule()

    def check(self, *, limits: JobLimits | None = None) -> None:
        """Makes the check that `run` makes before it sends anything.

        Raises:
            ValueError: A circuit is too long for `limits`.
        """
        self.schedule.check(self._limits(limits))

    def jobs(self, *, limits: JobLimits | None = None) -> list[Job]:
        """What to send to a sampler, in the order to send it, split to fit `limits`.

        A circuit that is too long for them, and that `run` would refuse, causes a warning.
        """
        pieces = self.schedule.pieces(limits := self._limits(limits))
        if sum(len(p.task.program.cycle) * p.task.depth for p in pieces) > _MAX_LISTED_MOMENTS:
            raise ValueError(
                f"These jobs hold more than the limit of {_MAX_LISTED_MOMENTS:,} moments."
            )
        try:
            self.schedule.check(limits)
        except ValueError as error:
            warnings.warn(str(error), stacklevel=2)
        return [piece.job() for piece in pieces]

    def cost(self, *, limits: JobLimits | None = None) -> RunCost:
        """The number of circuits, jobs and shots, and the longest duration."""
        return self.schedule.cost(self._limits(limits))

    def analyze(
        self,
        results: Sequence[Sequence[cirq.Result]],
        *,
        limits: JobLimits | None = None,
        executor: Executor = None,
    ) -> R:
        """Analyses results that were fetched in any way, at any time.

        Args:
            results: Item i is what `sampler.run_sweep` gave for `jobs()[i]`.
            limits: The same as were given to `jobs`.
            executor: Runs independent fits; the numbers are the same without it.

        Raises:
            ValueError: The number or the shape of the results is not that of the jobs.
        """
        pieces, ledger = self.schedule.pieces(self._limits(limits)), Ledger.empty(self.schedule)
        if len(results) != len(pieces):
            raise ValueError(f"There are {len(pieces)} jobs, but results for {len(results)}.")
        for piece, job_results in zip(pieces, results):
            ledger.add(
                piece.rows, piece.shots, self.schedule.reduce(piece, job_results, ledger.shots)
            )
        is_from_engine = hasattr(results[0][0], "job_id")
        of_sampler = moments.PUBLISHED_DURATIONS if is_from_engine else None
        ledger.durations = run_durations(limits, self._device, of_sampler)
        with _keeping(self, ledger):
            return self._result(ledger, executor)

    def run(
        self,
        sampler: cirq.Sampler,
        checkpoint: files.PathLike | None = None,
        progress: bool | None = None,
        *,
        limits: JobLimits | None = None,
        executor: Executor = None,
        resume: "PartialRun | None" = None,
        resume_elsewhere: bool = False,
    ) -> R:
        """Submits the jobs, then analyses their counts.

        Once submission has begun, any exception carries the counts so far as its attribute
        `partial_run`. That includes Ctrl-C and a failed analysis.

        Args:
            sampler: Any `cirq.Sampler`.
            checkpoint: A file that saves each job as it finishes. The same call resumes from it.
            progress: Whether to show a progress bar; by default, only on a terminal.
            limits: Those of the processor, if not Engine's usual ones.
            executor: Runs independent fits; the numbers are the same without it.
            resume: The `partial_run` of an earlier attempt. With `checkpoint`, what the file
                lacks is added to it.
            resume_elsewhere: Whether to go on although the processor, its config or its
                snapshot, or the simulated noise, is not the one that the run began with.

        Raises:
            ValueError: A circuit is too long, the earlier counts are another experiment's or
                from elsewhere, or the sampler returned results of the wrong number or shape.
        """
        if not hasattr(sampler, "run_sweep"):
            raise TypeError(f"sampler must be a cirq.Sampler, got {type(sampler).__name__}.")
        if not isinstance(resume, PartialRun | None):
            raise TypeError("resume must be a PartialRun; cfr.load reads one from a file.")
        self._check_before_run(limits, checkpoint)
        here = provenance.starting_now(sampler)
        with contextlib.ExitStack() as stack:
            file = None
            experiment, stored = self, Ledger.empty(self.schedule)
            if checkpoint is not None:
                file = stack.enter_context(checkpoints.open_checkpoint(checkpoint))
                begun = file.contents.experiment
                if isinstance(begun, Experiment):
                    stored = file.contents.ledger(begun.schedule)
                is_old = file.contents.has_version_1_header or _began_unrecorded(stored)
                experiment = self._continuing(begun, f"The checkpoint {checkpoint}", is_old)
            ledger = stored
            if resume is not None:
                resumed = resume._ledger()
                is_old = _began_unrecorded(resumed) and not (file and file.contents.experiment)
                experiment = experiment._continuing(resume.experiment, "The partial run", is_old)
                if not stored.shots.any():
                    stored = Ledger.empty(experiment.schedule)
                ledger = resuming.further(resumed, stored)
            if not resume_elsewhere:
                subject = f"The checkpoint {checkpoint}" if file else "The partial run"
                provenance.check_same_place(ledger.provenance, here, subject)
            known = ledger.durations if ledger.shots.any() else None
            ledger.durations = run_durations(
                limits, self._device, known or provenance.durations_of(sampler)
            )
            with _keeping(experiment, ledger):
                if file:
                    file.begin(experiment, stored)
                    file.catch_up(stored, ledger)
                runner.collect(
                    sampler,
                    experiment.schedule,
                    self._limits(limits),
                    ledger,
                    here,
                    file,
                    progress=progress,
                    title=type(self).__name__,
                )
        with _keeping(experiment, ledger):
            return experiment._result(ledger, executor)

    def _check_before_run(
        self, limits: JobLimits | None, checkpoint: files.PathLike | None
    ) -> None:
        try:
            self.check(limits=limits)
        except ValueError as error:
            stored, released = stored_experiment(checkpoint), self._as_released()
            if released and resuming.same_request(stored, released.experiment):
                return released.experiment._check_before_run(limits, checkpoint)
            # A run that was allowed to begin may finish: older releases timed gates otherwise.
            if limits is not None or not resuming.same_request(stored, self):
                raise
            warnings.warn(str(error), stacklevel=3)

    def _as_released(self) -> "Released | None":
        """What release 1.0 made of the same call, if that is another experiment."""
        return None

    def _continuing(self, stored: object, subject: str, is_from_version_1: bool) -> Self:
        """The experiment that the earlier jobs belong to, whose circuits the rest must follow."""
        if stored is None or stored == self:
            return self
        if isinstance(stored, type(self)):
            if resuming.same_request(stored, self):
                return stored
            released = self._as_released() if is_from_version_1 else None
            if released and resuming.same_request(stored, released.experiment):
                warnings.warn(
                    f"{subject} goes on with the experiment that release 1.0 made of this call, "
                    f"which does not measure {released.lacks}. For that, start a new run.",
                    stacklevel=3,
                )
                return stored
        raise ValueError(
            f"{subject} belongs to a different experiment, and was left as it is. Repeat the "
            "call that began it, or start a new run under another path."
        )

    @property
    def _device(self) -> RingDevice | None:
        return None

    def _limits(self, limits: JobLimits | None) -> JobLimits:
        """A ring's own durations apply, unless the limits name others."""
        limits = limits or JobLimits()
        if self._device and limits.durations == moments.PUBLISHED_DURATIONS:
            return attrs.evolve(limits, durations=self._device.durations)
        return limits

    def _result(self, ledger: Ledger, executor: Executor) -> R:
        result = self._analyze(ledger.counts, executor)
        return attrs.evolve(result, provenance=ledger.provenance, durations=_recorded(ledger))

    def _check_counts(self, counts: np.ndarray) -> None:
        if counts.shape != self.schedule.shape or counts.min() < 0:
            raise ValueError(f"The counts must be non-negative, with shape {self.schedule.shape}.")

    def __str__(self) -> str:
        return f"{type(self).__name__}: {self.cost()}"


class Released(NamedTuple):
    """An experiment of release 1.0, and what it lacks of the one that the same call makes now."""

    experiment: Experiment
    lacks: str


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class _Counted(_diagnostics.Result, Generic[E]):
    """An experiment and its counts. The circumstances of the run do not enter `==`."""

    _upgrades = {
        2: _records.adding(provenance=()),
        3: _records.adding(durations=moments.PUBLISHED_DURATIONS),
    }

    experiment: E
    counts: np.ndarray = _records.array_field()
    provenance: tuple[Provenance, ...] = attrs.field(default=(), converter=tuple[Provenance, ...])
    durations: moments.GateDurations = moments.durations_field()

    def __attrs_post_init__(self) -> None:
        self.experiment._check_counts(self.counts)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Counted) or type(other) is not type(self):
            return NotImplemented
        left, right = (
            item._fields() | {"provenance": (), "durations": None} for item in (self, other)
        )
        return self is other or _records._equal(left, right)

    __hash__ = _records.Record.__hash__

    @property
    def diagnostics(self) -> Diagnostics:
        """The problems and notes of this result and of all its parts."""
        return self._findings() + provenance.diagnostics(self.provenance)

    @abc.abstractmethod
    def _findings(self) -> Diagnostics:
        """What the counts show to be wrong."""

    def _origin(self) -> list[str]:
        return provenance.summary(self.provenance)

    def _ledger(self) -> Ledger:
        shots = np.full(len(self.counts), self.experiment.schedule.repetitions)
        return Ledger(self.counts, shots, self.provenance, self.durations)


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ExperimentResult(_Counted[E], abc.ABC):
    """Estimates, with the experiment and the raw counts that they came from.

    Attributes:
        experiment: What was run.
        counts: Shape (circuits, chunks in time, outcomes); the file formats page has the layout.
        provenance: Where and when the counts were taken, with one entry for each part of a run
            that was resumed. It is empty if that is unknown, and does not enter `==`.
        durations: How long the gates took, which turns rates per gate into times. They are those
            of `limits` if you gave any, or else the sampler's or the ring's, or else the
            defaults of `GateDurations`. They do not enter `==` either.
    """

    def reanalyze(self, *, executor: Executor = None) -> Self:
        """Analyses the raw counts again, with this release's methods."""
        return self.experiment._result(self._ledger(), executor)

    @abc.abstractmethod
    def to_dataframe(self) -> pd.DataFrame:
        """The estimates and their standard errors."""

    @abc.abstractmethod
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws the main panel on `ax`, or every panel in a new figure. Returns the main one."""

    def _details(self) -> list[str]:
        return [format_table(self.to_dataframe())]


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class PartialRun(_Counted[Experiment[R]]):
    """The counts of a run that was cut short, or whose analysis failed.

    Pass it to `experiment.run(sampler, resume=...)` to finish, or `save` it.

    Attributes:
        experiment: What was being run.
        counts: As in a result.
        shots: How many shots each row of the counts holds.
        provenance: As in a result.
        durations: As in a result.
    """

    shots: np.ndarray = _records.array_field()

    @property
    def is_complete(self) -> bool:
        """Whether every job finished."""
        return bool((self.shots == self.experiment.schedule.repetitions).all())

    def analyze(self, *, executor: Executor = None) -> R:
        """The experiment's result.

        Raises:
            ValueError: Not every job finished.
        """
        if not self.is_complete:
            raise ValueError(f"Cannot analyse {self._headline()}. Resume the run first.")
        return self.experiment._result(self._ledger(), executor)

    def _headline(self) -> str:
        wanted = len(self.shots) * self.experiment.schedule.repetitions
        return f"{self.shots.sum():,} of {wanted:,} shots of a {type(self.experiment).__name__}"

    def _findings(self) -> Diagnostics:
        unfinished = "Not every job finished, so the run must be resumed."
        return Diagnostics(problems=[] if self.is_complete else [unfinished])

    def _ledger(self) -> Ledger:
        return Ledger(self.counts, self.shots, self.provenance, self.durations)


def partial_run_of(experiment: Experiment[R], ledger: Ledger) -> PartialRun[R]:
    """What the ledger holds now."""
    return PartialRun(
        experiment=experiment,
        counts=ledger.counts,
        shots=ledger.shots,
        provenance=ledger.provenance,
        durations=_recorded(ledger),
    )


def run_durations(
    limits: JobLimits | None,
    device: RingDevice | None,
    of_sampler: moments.GateDurations | None = None,
) -> moments.GateDurations:
    """Returns how long the gates of a run take: as the user says, or else the sampler or the ring.

    What limits and rings assume by default serves only to check a circuit's length for Engine.
    If nobody says, gates take as long as they do in a noise model that was not told either.
    """
    of_ring = (
        device.durations if device and device.durations != moments.PUBLISHED_DURATIONS else None
    )
    return (limits and limits._durations) or of_sampler or of_ring or moments.GateDurations()


def _recorded(ledger: Ledger) -> moments.GateDurations:
    """Releases that recorded no durations assumed the published ones."""
    return ledger.durations or moments.PUBLISHED_DURATIONS


def stored_experiment(checkpoint: files.PathLike | None) -> Experiment | None:
    """The experiment that a checkpoint was begun for, or None if none was."""
    if checkpoint is None or not os.path.exists(checkpoint):
        return None
    text = files.decode(files.read_stored(checkpoint), checkpoint)
    stored = checkpoints.Contents(text, checkpoint).experiment
    return stored if isinstance(stored, Experiment) else None


def _began_unrecorded(ledger: Ledger) -> bool:
    """Whether its first jobs ran under release 1.0, which recorded no provenance."""
    return bool(ledger.shots.any()) and not (ledger.provenance and ledger.provenance[0].version)


@contextlib.contextmanager
def _keeping(experiment: Experiment[R], ledger: Ledger) -> Iterator[None]:
    """Hands the counts to whoever catches an error, which keeps its own type."""
    try:
        yield
    except BaseException as error:
        partial_run = partial_run_of(experiment, ledger)
        error.partial_run = partial_run  # type: ignore[attr-defined]
        error.add_note(f"This exception's partial_run holds {partial_run._headline()}.")
        raise


def keeping_counts_of(result: ExperimentResult) -> contextlib.AbstractContextManager[None]:
    """For work that builds on a finished run, and must not lose it by failing."""
    return _keeping(result.experiment, result._ledger())


def format_table(table: pd.DataFrame) -> str:
    """A short text table: errors get two digits, and very long tables lose their middle."""
    formats = {
        name: ("{:.1e}" if "stderr" in name else "{:.5f}").format
        for name in table.select_dtypes(float)
    }
    return table.to_string(index=False, formatters=formats, max_rows=120, na_rep="-")
