"""The one shape that every experiment and every result has."""

import abc
import concurrent.futures
import contextlib
import functools
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import attrs
import cirq
import numpy as np
import pandas as pd

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.execution import checkpoint as checkpoints
from cirq_floquet_ring.execution import runner
from cirq_floquet_ring.execution.limits import JobLimits, RunCost
from cirq_floquet_ring.execution.schedule import Job, Ledger, Piece, Schedule
from cirq_floquet_ring.storage import files

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R", bound="ExperimentResult")
Numbers = Sequence[float] | np.ndarray
Executor = concurrent.futures.Executor | None

_DEEPEST_FIRST_DEPTH = 4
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
        self.schedule.check(limits or JobLimits())

    def jobs(self, *, limits: JobLimits | None = None) -> list[Job]:
        """What to send to a sampler, in the order to send it, split to fit `limits`.

        A circuit that is too long for them, and that `run` would refuse, causes a warning.
        """
        pieces = self.schedule.pieces(limits := limits or JobLimits())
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
        return self.schedule.cost(limits or JobLimits())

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
        pieces, ledger = self.schedule.pieces(limits or JobLimits()), Ledger.empty(self.schedule)
        if len(results) != len(pieces):
            raise ValueError(f"There are {len(pieces)} jobs, but results for {len(results)}.")
        for piece, job_results in zip(pieces, results):
            ledger.add(
                piece.rows, piece.shots, self.schedule.reduce(piece, job_results, ledger.shots)
            )
        with _keeping(self, ledger):
            return self._analyze(ledger.counts, executor)

    def run(
        self,
        sampler: cirq.Sampler,
        checkpoint: files.PathLike | None = None,
        progress: bool | None = None,
        *,
        limits: JobLimits | None = None,
        executor: Executor = None,
        resume: "PartialRun | None" = None,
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
            resume: The `partial_run` of an earlier attempt that had no checkpoint.

        Raises:
            ValueError: A circuit is too long, the checkpoint is not this experiment's, or the
                sampler returned results of the wrong number or shape.
        """
        if not hasattr(sampler, "run_sweep"):
            raise TypeError(f"sampler must be a cirq.Sampler, got {type(sampler).__name__}.")
        if not isinstance(resume, PartialRun | None):
            raise TypeError("resume must be a PartialRun; cfr.load reads one from a file.")
        if resume is not None and (checkpoint is not None or resume.experiment != self):
            raise ValueError("resume takes a partial run of this experiment, and no checkpoint.")
        schedule, limits = self.schedule, limits or JobLimits()
        schedule.check(limits)
        with contextlib.ExitStack() as stack:
            save = None
            ledger = Ledger(resume.counts, resume.shots) if resume else Ledger.empty(schedule)
            if checkpoint is not None:
                ledger, save = stack.enter_context(
                    checkpoints.open_checkpoint(checkpoint, self, schedule)
                )

            def record(piece: Piece, results: Sequence[cirq.Result]) -> None:
                counts = schedule.reduce(piece, results, ledger.shots)
                ledger.add(piece.rows, piece.shots, counts)
                if save:
                    save(piece.rows, piece.shots, counts)

            with _keeping(self, ledger):
                pieces = schedule.pieces(limits, ledger.shots)
                runner.submit(sampler, pieces, record, progress=progress, title=type(self).__name__)
        with _keeping(self, ledger):
            return self._analyze(ledger.counts, executor)

    def _check_counts(self, counts: np.ndarray) -> None:
        if counts.shape != self.schedule.shape or counts.min() < 0:
            raise ValueError(f"The counts must be non-negative, with shape {self.schedule.shape}.")

    def __str__(self) -> str:
        return f"{type(self).__name__}: {self.cost()}"


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ExperimentResult(_records.Report, abc.ABC):
    """Estimates, with the experiment and the raw counts that they came from.

    Attributes:
        experiment: What was run.
        counts: Shape (circuits, chunks in time, outcomes); the file formats page has the layout.
    """

    experiment: Any
    counts: np.ndarray = _records.array_field()

    def __attrs_post_init__(self) -> None:
        self.experiment._check_counts(self.counts)

    def reanalyze(self, *, executor: Executor = None) -> Self:
        """Analyses the raw counts again, with this release's methods."""
        return self.experiment._analyze(self.counts, executor)

    @abc.abstractmethod
    def to_dataframe(self) -> pd.DataFrame:
        """The estimates and their standard errors."""

    @abc.abstractmethod
    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draws the main panel on `ax`, or every panel in a new figure. Returns the main one."""

    def _table(self) -> pd.DataFrame:
        return self.to_dataframe()

    def _notes(self) -> list[str]:
        return []

    def __str__(self) -> str:
        return "\n".join([self._headline(), format_table(self._table()), *self._notes()])


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class PartialRun(_records.Report):
    """The counts of a run that was cut short, or whose analysis failed.

    Pass it to `experiment.run(sampler, resume=...)` to finish, or `save` it.

    Attributes:
        experiment: What was being run.
        counts: As in a result.
        shots: How many shots each row of the counts holds.
    """

    experiment: Any
    counts: np.ndarray = _records.array_field()
    shots: np.ndarray = _records.array_field()

    def __attrs_post_init__(self) -> None:
        self.experiment._check_counts(self.counts)

    @property
    def is_complete(self) -> bool:
        """Whether every job finished."""
        return bool((self.shots == self.experiment.repetitions).all())

    def analyze(self, *, executor: Executor = None) -> Any:
        """The experiment's result.

        Raises:
            ValueError: Not every job finished.
        """
        if not self.is_complete:
            raise ValueError(f"Cannot analyse {self._headline()}. Resume the run first.")
        return self.experiment._analyze(self.counts, executor)

    def _headline(self) -> str:
        wanted = len(self.shots) * self.experiment.repetitions
        return f"{self.shots.sum():,} of {wanted:,} shots of a {type(self.experiment).__name__}"


@contextlib.contextmanager
def _keeping(experiment: Experiment[Any], ledger: Ledger) -> Iterator[None]:
    """Hands the counts to whoever catches an error, which keeps its own type."""
    try:
        yield
    except BaseException as error:
        partial_run = PartialRun(experiment=experiment, counts=ledger.counts, shots=ledger.shots)
        error.partial_run = partial_run  # type: ignore[attr-defined]
        error.add_note(f"This exception's partial_run holds {partial_run}.")
        raise


def keeping_counts_of(result: ExperimentResult) -> contextlib.AbstractContextManager[None]:
    """For work that builds on a finished run, and must not lose it by failing."""
    shots = np.full(len(result.counts), result.experiment.repetitions)
    return _keeping(result.experiment, Ledger(result.counts, shots))


def format_table(table: pd.DataFrame) -> str:
    """A short text table: errors get two digits, and very long tables lose their middle."""
    formats: Any = {
        name: ("{:.1e}" if "stderr" in name else "{:.5f}").format
        for name in table.select_dtypes(float)
    }
    return table.to_string(index=False, formatters=formats, max_rows=120, na_rep="-")


def depths_field(default: Sequence[int]) -> Any:
    """An attrs field for distinct depths, which it sorts."""
    return attrs.field(default=default, converter=_checks.depth_tuple, kw_only=True)


def repetitions_field(default: int) -> Any:
    """An attrs field for the shots of each circuit."""
    return attrs.field(default=default, converter=_checks.repetition_count, kw_only=True)


def flag_field() -> Any:
    """An attrs field for an option that is off by default."""
    return attrs.field(default=False, converter=bool, kw_only=True)


def geometric_depths(deepest: int, count: int) -> tuple[int, ...]:
    """`count` depths from 1 to `deepest`, or all of them if there are fewer."""
    depths = [1]
    while depths[-1] < deepest:
        ratio = (deepest / depths[-1]) ** (1 / max(count - len(depths), 1))
        depths.append(max(depths[-1] + 1, round(depths[-1] * ratio)))
    return tuple(depths)


def check_shallow_start(depths: Sequence[int]) -> None:
    """Likelihood fits start from shallow depths; deep ones alone fix angles up to aliases."""
    positive = [depth for depth in depths if depth]
    if len(positive) < 2 or positive[0] > _DEEPEST_FIRST_DEPTH:
        raise ValueError(
            f"depths needs two or more above 0, starting at {_DEEPEST_FIRST_DEPTH} or less: "
            "deep circuits alone fix the angles only up to aliases."
        )
    if (step := math.gcd(*positive)) > 1:
        warnings.warn(
            f"Every depth is a multiple of {step}, so errors beyond pi / {2 * step} would pass "
            "for smaller ones. Add depth 1.",
            stacklevel=7,
        )
