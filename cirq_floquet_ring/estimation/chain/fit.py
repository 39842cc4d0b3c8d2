"""The parameters and levels of an open chain, and which of them the data fix."""

import concurrent.futures
from collections.abc import Iterator

import attrs
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring._diagnostics import NOT_CONVERGED
from cirq_floquet_ring.estimation.chain.model import ChainDesign, ChainModel
from cirq_floquet_ring.estimation.statistics import drift, effects, likelihood, propagation, wander
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.theory import cycle

QUANTITIES = ("swap_angles", "potentials", "energy_differences", "decay", "dephasing")

_RESTARTS = 12
_NEAR_TIE = 25.0
# A combination is undetermined if the data leave more than this share of its prior width.
_UNDETERMINED = 0.3
# The fall in -2 log(likelihood) that Gaussian dephasing must earn, besides one for each site.
_GAUSSIAN_GAIN = 6.0
_WANDER_ODDS = 5.0
# The terms that the average over detunings leaves out move angles by this times their variance.
_AVERAGING_ERROR = 0.2


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ChainFit(_records.Record):
    """The fit of a chain. Arrays run over all of `QUANTITIES`, one after another.

    Attributes:
        values: The estimates.
        covariance: From the Fisher information, widened by wander and misfit.
        stderr: Infinite for whatever the data cannot fix.
        undetermined: Each such combination, in words.
        parameters: All of `ChainModel`'s, for drawing the fit and for the bootstrap.
        goodness_of_fit: Over all depths and biases.
        problem: Why the fit is unreliable, or None.
        is_gaussian: Whether the data called for Gaussian dephasing, which the model then has.
        wander: The size of each site's wander in rad per cycle, or 0 if none was seen.
        wander_stderr: What it adds to each error.
    """

    values: np.ndarray = _records.array_field()
    covariance: np.ndarray = _records.array_field()
    stderr: np.ndarray = _records.array_field()
    undetermined: tuple[str, ...] = attrs.field(converter=tuple[str, ...])
    parameters: np.ndarray = _records.array_field()
    goodness_of_fit: GoodnessOfFit
    problem: str | None
    is_gaussian: bool
    wander: float
    wander_stderr: np.ndarray = _records.array_field()


def split_quantities(flat: np.ndarray) -> dict[str, np.ndarray]:
    """Cuts an array over all quantities into one for each."""
    size = (len(flat) + 2) // 5
    return dict(zip(QUANTITIES, np.split(flat, np.cumsum([size - 1, size, size - 1, size]))))


def fit_chain(design: ChainDesign, chunked_counts: np.ndarray, times: np.ndarray) -> ChainFit:
    """Fits the counts by maximum likelihood, with slow noise as far as they call for it.

    Args:
        design: What was run.
        chunked_counts: Shape (rows, chunks in time, outcomes).
        times: The position of each row in the run.
    """
    model = ChainModel(design)
    counts = model.used(chunked_counts.sum(axis=1))
    estimate = _on_nearest_branch(model, likelihood.fit_outward(model, counts, _starts(model)))
    # One bias alone gives the same populations for potentials nu + bias and -(nu + bias).
    flipped = estimate.values.copy()
    flipped[model.potentials] = (
        -flipped[model.potentials] - 2 * (design.biases[0] - design.biases[0].mean())[:-1]
    )
    mirror = _on_nearest_branch(model, likelihood.fit_outward(model, counts, [flipped]))
    model, estimate, mirror = _with_gaussian_dephasing(model, [estimate, mirror], counts)
    has_converged = likelihood.has_converged(model, counts, estimate)
    estimate, size, of_wander = _with_wander(model, estimate, counts, times)
    dynamics = slice(model.variances.start)
    values = estimate.values[dynamics]
    jet = propagation.jet(lambda rows: _quantities(model, rows), values)
    spread = estimate.covariance[dynamics, dynamics]
    of_wander = jet[1:].T @ of_wander[dynamics, dynamics] @ jet[1:]
    covariance = jet[1:].T @ spread @ jet[1:] * estimate.goodness.widening**2 + of_wander
    stderr = np.sqrt(covariance.diagonal())

    width = model.parameters.width[dynamics]
    shares, directions = np.linalg.eigh(spread / np.outer(width, width))
    loose = directions[:, shares > _UNDETERMINED**2].T
    undetermined = [_in_words(model, direction * width) for direction in loose]
    from_loose = np.linalg.norm(_UNDETERMINED * (loose * width) @ jet[1:], axis=0)
    stderr[from_loose > 0.2 * stderr] = np.inf

    apart = np.abs(_quantities(model, mirror.values[None])[0] - jet[0])
    is_mirror_tied = mirror.cost < estimate.cost + _NEAR_TIE and (apart > 3 * stderr).any()
    if is_mirror_tied or np.ptp(np.diff(design.biases), axis=0).max() < 1e-9:
        undetermined.append("the sign of the potentials, which takes biases that differ more")
        stderr = np.hypot(stderr, apart)
        split_quantities(stderr)["potentials"][:] = np.inf

    problem = _problem(design, estimate, chunked_counts) or (
        None if has_converged else NOT_CONVERGED
    )
    return ChainFit(
        values=jet[0],
        covariance=covariance,
        stderr=np.full(len(stderr), np.inf) if problem else stderr,
        undetermined=tuple(undetermined),
        parameters=estimate.values,
        goodness_of_fit=estimate.goodness,
        problem=problem,
        is_gaussian=model.is_gaussian,
        wander=size,
        wander_stderr=np.sqrt(np.maximum(of_wander.diagonal(), 0)),
    )


def _with_gaussian_dephasing(
    model: ChainModel, candidates: list[likelihood.Estimate], counts: np.ndarray
) -> tuple[ChainModel, likelihood.Estimate, likelihood.Estimate]:
    """Returns the model that the data call for, and in it the better and the worse of two fits."""
    richer = ChainModel(model.design, is_gaussian=True)

    def carried_over(estimate: likelihood.Estimate) -> likelihood.Estimate:
        start = np.insert(estimate.values, model.dynamics, np.zeros(model.size))
        return likelihood.maximize(richer, counts, start, tolerance=_GAUSSIAN_GAIN)

    best, other = sorted(candidates, key=lambda option: option.cost)
    if best.cost - (better := carried_over(best)).cost < _GAUSSIAN_GAIN + model.size:
        return model, best, other
    best, other = sorted([better, carried_over(other)], key=lambda option: option.cost)
    # Misfit no longer passes for a risk of aliases once the depths are walked again.
    return (
        richer,
        _on_nearest_branch(richer, likelihood.fit_outward(richer, counts, [best.values])),
        other,
    )


def _with_wander(
    model: ChainModel, estimate: likelihood.Estimate, counts: np.ndarray, times: np.ndarray
) -> tuple[likelihood.Estimate, float, np.ndarray]:
    """Returns the fit with wander as a random effect, its size, and the covariance that it adds.

    That includes the wander's mean over the run, which is no lasting part of the potentials,
    and the error of the average over detunings.
    """
    _, width, lower, upper = model.parameters
    # A detuning of each site, as a change of the N - 1 free potentials.
    by_site = np.zeros((model.size, len(width)))
    by_site[:, model.potentials] = np.eye(model.size, model.size - 1) - 1 / model.size
    patterns = wander.modes(times, len(times))[:, None, :, None] * np.tensordot(
        by_site, estimate.jet[1:], 1
    )
    problem = effects.Linearized(counts, estimate.jet[0], estimate.jet[1:] * width[:, None, None])
    variance = estimate.values[model.variances].sum() / model.size
    posterior = wander.posterior(problem, np.vstack(patterns), variance**0.5)
    (weights,) = posterior.weights
    if not model.is_gaussian and weights[0] > 1 / (1 + _WANDER_ODDS):
        return estimate, 0.0, np.zeros_like(estimate.covariance)
    shift, added, _ = posterior.correction
    square = float(weights @ wander.CYCLE_SIZES**2)
    added = (
        added * np.outer(width, width)
        + square * wander.correlations(times).mean() * by_site.T @ by_site
    )
    added[model.amplified, model.amplified] += (_AVERAGING_ERROR * variance) ** 2
    values = np.clip(estimate.values + shift * width, lower, upper)
    return estimate._replace(values=values, goodness=posterior.goodness), square**0.5, added


def bootstrap_stderr(
    design: ChainDesign,
    counts: np.ndarray,
    fit: ChainFit,
    *,
    samples: int,
    seed: int | None,
    executor: concurrent.futures.Executor | None,
) -> np.ndarray:
    """Returns the spread of every quantity over resampled shots, readout references included."""
    model = ChainModel(design, fit.is_gaussian)
    resampled = likelihood.bootstrap(
        model, model.used(counts), fit.parameters, samples=samples, seed=seed, executor=executor
    )
    spread = _quantities(model, resampled).std(axis=0, ddof=1) * fit.goodness_of_fit.widening
    # Resampling stays near one solution, and one history of wander, so their errors carry over.
    beyond = np.sqrt(np.maximum(fit.stderr**2 - fit.covariance.diagonal(), 0))
    return np.linalg.norm([spread, beyond, fit.wander_stderr], axis=0)


def _on_nearest_branch(model: ChainModel, estimate: likelihood.Estimate) -> likelihood.Estimate:
    """Returns the fit with its potentials, each known modulo 2 pi, as close together as can be."""
    potentials = model.all_potentials(estimate.values)
    branches = (potentials - potentials[:, None]) % (2 * np.pi)
    nearest = branches[branches.var(axis=1).argmin()]
    values = estimate.values.copy()
    values[model.potentials] = (nearest - nearest.mean())[:-1]
    return estimate._replace(values=values)


def _quantities(model: ChainModel, rows: np.ndarray) -> np.ndarray:
    theta, potentials = rows[:, model.theta], model.all_potentials(rows)
    differences = [
        np.diff(cycle.quasi_energies(cycle.cycle_unitary(t, potentials=nu, closed=False)))
        for t, nu in zip(theta, potentials)
    ]
    return np.hstack(
        [theta, potentials, differences, rows[:, model.decay], rows[:, model.dephasing]]
    )


def _starts(model: ChainModel) -> Iterator[np.ndarray]:
    rng = np.random.default_rng(0)
    # Exactly zero potentials are a saddle point if no bias breaks their symmetry.
    for width in (0.01, *[0.4] * _RESTARTS):
        start = model.parameters.center.copy()
        start[model.potentials] = rng.normal(0, width, model.size - 1)
        yield start


def _in_words(model: ChainModel, direction: np.ndarray) -> str:
    groups = {
        "swap_angles": direction[model.theta],
        "potentials": model.all_potentials(direction),
        "decay": direction[model.decay],
        "dephasing": direction[model.dephasing],
    }
    terms = {f"{name}[{i}]": x for name, part in groups.items() for i, x in enumerate(part)}
    largest = max(terms.values(), key=abs)
    shown = (f"{x / largest:+.2f} {name}" for name, x in terms.items() if abs(x / largest) > 0.1)
    return "a shift along " + " ".join(shown)


def _problem(
    design: ChainDesign, estimate: likelihood.Estimate, chunked_counts: np.ndarray
) -> str | None:
    counts = chunked_counts.sum(axis=1)
    for site, lone in enumerate(counts[:, 1:-1].T):
        is_within_reach = abs(site - design.source) <= design.depths[-1]
        table = np.column_stack([lone, counts.sum(axis=1) - lone])
        if is_within_reach and drift.homogeneity(table).p_value > drift.CERTAIN:
            return (
                f"the excitation is never seen to come or go on site {site}: a qubit is dead, a "
                "link does not swap, or there are too few shots"
            )
    if drift.homogeneity(chunked_counts).p_value < drift.CERTAIN:
        return drift.WITHIN_CIRCUITS
    if not estimate.goodness.is_acceptable:
        return (
            f"the model does not fit ({estimate.goodness}); suspect drift, a wrong gate, or "
            "correlated readout error, which correct_readout=True removes"
        )
    return likelihood.AMBIGUITY if estimate.is_ambiguous else None
