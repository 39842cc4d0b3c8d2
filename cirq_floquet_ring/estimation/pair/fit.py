"""The five angles of one gate from its counts, and whether to believe them."""

import concurrent.futures
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.estimation.pair import model as pair_model
from cirq_floquet_ring.estimation.pair.model import PairDesign, PairModel
from cirq_floquet_ring.estimation.statistics import drift, likelihood
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.theory import cycle

_RESTARTS = 24
_FRAME_P_VALUE = 1e-3
_LEAST_CONTRAST = 0.05
_LARGEST_RATE = 0.3
_LARGEST_THETA_ERROR, _LARGEST_PHI_ERROR = 0.35, 1.0
_LARGEST_STDERR = 0.15


class PairData(NamedTuple):
    """What was run on one pair, and what came out.

    Attributes:
        design: The settings.
        depths: Ascending.
        counts: Shape (rows, chunks, 4): the rows of `PairModel`, each cut up in time.
        times: When each row was submitted, in any unit.
        names: Of the two qubits, for messages.
    """

    design: PairDesign
    depths: Sequence[int]
    counts: np.ndarray
    times: np.ndarray
    names: tuple[str, str]


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class PairFit(_records.Record):
    """The fit of one pair in one layer.

    Attributes:
        angles: theta, zeta, chi, gamma and phi. A hidden angle is 0.
        stderr: Widened by misfit. Infinite for a hidden angle, and for all if the fit failed.
        parameters: All of `PairModel`'s, for drawing the fit and for the bootstrap.
        goodness_of_fit: Over all depths and settings.
        problem: Why the pair is unreliable, or None.
    """

    angles: np.ndarray = _records.array_field()
    stderr: np.ndarray = _records.array_field()
    parameters: np.ndarray = _records.array_field()
    goodness_of_fit: GoodnessOfFit
    problem: str | None


def fit_pair(data: PairData) -> PairFit:
    """Fits gate, decoherence, pulse errors and readout together, by maximum likelihood."""
    design, counts = data.design, data.counts.sum(axis=1)
    model = PairModel(design, data.depths)
    silence = _silent_qubit(counts, data.names)
    if silence:
        values = model.parameters.centre
        goodness = likelihood.pearson(model.predict(values, len(counts), False)[0], counts, 0)
        failure: str | None = silence
    else:
        estimate = likelihood.fit_outward(model, counts, _starts(model))
        # A phase offset between the first and last pulses would bias gamma. Allowing for it
        # costs precision, so it is freed only when the data ask for it.
        slopes = estimate.jet[1:][pair_model.FRAME]
        if likelihood.score_test(model, estimate, counts, slopes) < _FRAME_P_VALUE:
            model = PairModel(design, data.depths, free_frame=True)
            estimate = likelihood.fit_outward(model, counts, _starts(model))
        values, goodness = estimate.values, estimate.goodness
        failure = _failure(model, estimate, data)
    angles = _reported_angles(design, values)
    stderr = np.full(5, np.inf)
    if not failure:
        stderr = goodness.widening * angle_stderr(design, values, estimate.covariance)
        stderr = _with_frame_error(stderr, values)
    return PairFit(
        angles=angles,
        stderr=stderr,
        parameters=values,
        goodness_of_fit=goodness,
        problem=failure or _wrong_gate(design, angles) or _too_vague(stderr),
    )


def bootstrap_stderr(
    data: PairData,
    fit: PairFit,
    *,
    samples: int,
    seed: int | None,
    executor: concurrent.futures.Executor | None,
) -> np.ndarray:
    """The spread of the five angles over resampled shots, widened by the fit's misfit."""
    if np.isinf(fit.stderr).all():
        return fit.stderr
    model = PairModel(data.design, data.depths, bool(fit.parameters[pair_model.FRAME].any()))
    counts = data.counts.sum(axis=1)
    resampled = likelihood.bootstrap(
        model, counts, fit.parameters, samples=samples, seed=seed, executor=executor
    )
    angles = np.array([_reported_angles(data.design, values) for values in resampled])
    spread = cycle.wrap(angles - fit.angles).std(axis=0, ddof=1) * fit.goodness_of_fit.widening
    return np.where(np.isinf(fit.stderr), np.inf, _with_frame_error(spread, fit.parameters))


def _with_frame_error(stderr: np.ndarray, values: np.ndarray) -> np.ndarray:
    """If qubit a has a frame offset, b may have one as large, and that would pass for chi."""
    return np.hypot(stderr, np.eye(5)[2] * values[pair_model.FRAME][0])


def angle_stderr(design: PairDesign, values: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The standard errors of the five angles, from the covariance of the parameters."""
    stderr = np.sqrt(covariance.diagonal()[pair_model.GATE])
    if design.hidden is not None:
        plane = [0, design.hidden]
        error, spread = values[plane], covariance[np.ix_(plane, plane)]
        # Theta's sign is that of the first coordinate, and its size the radius. Where either
        # is within the noise, the error bar must reach across zero.
        if abs(error[0]) < 3 * stderr[0]:
            stderr[0] = np.sqrt(spread.trace() + error[1] ** 2)
        else:
            stderr[0] = np.sqrt(error @ spread @ error / (error @ error))
        stderr[design.hidden] = np.inf
    return stderr


def _reported_angles(design: PairDesign, values: np.ndarray) -> np.ndarray:
    *block, phi = design.angles(values)
    angles = np.append(cycle.nearest_angles(block, design.theta), cycle.wrap(phi))
    if design.hidden is not None:
        angles[design.hidden] = 0
    return angles


def _starts(model: PairModel) -> Iterator[np.ndarray]:
    yield model.parameters.centre
    rng = np.random.default_rng(0)
    for _ in range(_RESTARTS):
        start = model.parameters.centre.copy()
        phases = [index for index in range(1, 5) if index != model.design.hidden]
        start[phases] += rng.uniform(-np.pi, np.pi, len(phases))
        start[0] += rng.normal(0, 0.3)
        yield start


def _silent_qubit(counts: np.ndarray, names: tuple[str, str]) -> str | None:
    outcomes = counts.reshape(-1, 2, 2)
    for name, table in zip(names, (outcomes.sum(axis=2), outcomes.sum(axis=1))):
        if drift.homogeneity(table).p_value > 1e-6:
            return f"qubit {name} is dead, or has too few shots: it reads alike in every circuit"
    return None


def _failure(model: PairModel, estimate: likelihood.Estimate, data: PairData) -> str | None:
    values, counts = estimate.values, data.counts.sum(axis=1)
    contrasts = 1 - values[pair_model.FALSE_ONE] - values[pair_model.FALSE_ZERO]
    rates = values[pair_model.DECAY] + values[pair_model.DEPHASING]
    stretches = np.abs(values[pair_model.OVER_ROTATION])
    for name, contrast, rate, stretch in zip(data.names, contrasts, rates, stretches):
        if contrast < _LEAST_CONTRAST:
            return f"qubit {name} is dead: its readout has a contrast of {contrast:.2f}"
        if estimate.goodness.is_acceptable and (rate > _LARGEST_RATE or stretch > 0.5):
            return f"qubit {name} is dead: it ignores its pulses or decays within a few gates"
    if drift.homogeneity(data.counts).p_value < drift.CERTAIN:
        return drift.WITHIN_CIRCUITS
    if not estimate.goodness.is_acceptable:
        return (
            f"no single gate explains all depths ({estimate.goodness}); suspect drift during "
            "the run, a wrong gate, or too few shots"
        )
    trends = estimate.jet[1:][model.amplified] * (data.times - data.times.mean())[:, None]
    if likelihood.score_test(model, estimate, counts, trends) < drift.CERTAIN:
        return "drift: the angles changed in the course of the run"
    if estimate.is_ambiguous:
        # A wrong gate can hide an angle, which then looks like a leap in depth.
        angles = _reported_angles(data.design, values)
        return _wrong_gate(data.design, angles) or likelihood.AMBIGUITY
    return None


def _wrong_gate(design: PairDesign, angles: np.ndarray) -> str | None:
    theta, zeta, chi, gamma, phi = angles
    errors = np.abs(cycle.wrap([theta - design.theta, phi - design.phi]))
    if (errors > [_LARGEST_THETA_ERROR, _LARGEST_PHI_ERROR]).any():
        return f"wrong gate: the coupler applies theta = {theta:.3f} and phi = {phi:.3f}"
    if design.hidden is None and np.abs(cycle.wrap([zeta, chi - np.pi, gamma])).max() < 0.5:
        return "wrong gate: the coupler applies the other sign of sqrt-iSWAP"
    return None


def _too_vague(stderr: np.ndarray) -> str | None:
    if (worst := stderr[np.isfinite(stderr)].max()) > _LARGEST_STDERR:
        return f"too little signal: an angle is known only to {worst:.2f} rad"
    return None
