"""The parameters and levels of an open chain, and which of them the data fix."""

import concurrent.futures
from collections.abc import Iterator

import attrs
import numpy as np

from cirq_floquet_ring import _records
from cirq_floquet_ring.estimation.chain.model import ChainDesign, ChainModel
from cirq_floquet_ring.estimation.statistics import drift, likelihood, propagation
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.theory import cycle

QUANTITIES = ("swap_angles", "potentials", "energy_differences", "decay", "dephasing")

_RESTARTS = 12
_NEAR_TIE = 25.0
# A combination is undetermined if the data leave more than this share of its prior width.
_UNDETERMINED = 0.3


@attrs.frozen(kw_only=True, eq=False, repr=False, slots=False)
class ChainFit(_records.Record):
    """The fit of a chain. Arrays run over all of `QUANTITIES`, one after another.

    Attributes:
        values: The estimates.
        covariance: From the Fisher information, widened by misfit.
        stderr: Infinite for whatever the data cannot fix.
        undetermined: Each such combination, in words.
        parameters: All of `ChainModel`'s, for drawing the fit and for the bootstrap.
        goodness_of_fit: Over all depths and biases.
        problem: Why the fit is unreliable, or None.
    """

    values: np.ndarray = _records.array_field()
    covariance: np.ndarray = _records.array_field()
    stderr: np.ndarray = _records.array_field()
    undetermined: tuple[str, ...]
    parameters: np.ndarray = _records.array_field()
    goodness_of_fit: GoodnessOfFit
    problem: str | None


def split_quantities(flat: np.ndarray) -> dict[str, np.ndarray]:
    """Cuts an array over all quantities into one for each."""
    size = (len(flat) + 2) // 5
    return dict(zip(QUANTITIES, np.split(flat, np.cumsum([size - 1, size, size - 1, size]))))


def fit_chain(design: ChainDesign, chunked_counts: np.ndarray) -> ChainFit:
    """Fits counts with shape (rows, chunks in time, outcomes) by maximum likelihood."""
    model = ChainModel(design)
    counts = model.used(chunked_counts.sum(axis=1))
    estimate = _on_nearest_branch(model, likelihood.fit_outward(model, counts, _starts(model)))
    # One bias alone gives the same populations for potentials nu + bias and -(nu + bias).
    flipped = estimate.values.copy()
    flipped[model.potentials] = (
        -flipped[model.potentials] - 2 * (design.biases[0] - design.biases[0].mean())[:-1]
    )
    mirror = _on_nearest_branch(model, likelihood.fit_outward(model, counts, [flipped]))
    estimate, mirror = sorted((estimate, mirror), key=lambda option: option.cost)
    values, dynamics = estimate.values[: model.dynamics], slice(model.dynamics)
    (jet,) = propagation.jets(lambda rows: (_quantities(model, rows),), values, True)
    spread = estimate.covariance[dynamics, dynamics]
    covariance = jet[1:].T @ spread @ jet[1:] * estimate.goodness.widening**2
    stderr = np.sqrt(covariance.diagonal())

    width = model.parameters.width[dynamics]
    shares, directions = np.linalg.eigh(spread / np.outer(width, width))
    loose = directions[:, shares > _UNDETERMINED**2].T
    undetermined = [_in_words(model, direction * width) for direction in loose]
    from_loose = np.linalg.norm(_UNDETERMINED * (loose * width) @ jet[1:], axis=0)
    stderr[from_loose > 0.2 * stderr] = np.inf

    apart = np.abs(_quantities(model, mirror.values[None])[0] - jet[0])
    is_rival = mirror.cost < estimate.cost + _NEAR_TIE and (apart > 3 * stderr).any()
    if is_rival or np.ptp(np.diff(design.biases), axis=0).max() < 1e-9:
        undetermined.append("the sign of the potentials, which takes biases that differ more")
        stderr = np.hypot(stderr, apart)
        split_quantities(stderr)["potentials"][:] = np.inf

    problem = _problem(estimate, chunked_counts)
    return ChainFit(
        values=jet[0],
        covariance=covariance,
        stderr=np.full(len(stderr), np.inf) if problem else stderr,
        undetermined=tuple(undetermined),
        parameters=estimate.values,
        goodness_of_fit=estimate.goodness,
        problem=problem,
    )


def bootstrap_stderr(
    design: ChainDesign,
    counts: np.ndarray,
    fit: ChainFit,
    *,
    samples: int,
    seed: int | None,
    executor: concurrent.futures.Executor | None,
) -> np.ndarray:
    """The spread of every quantity over resampled shots, readout references included."""
    model = ChainModel(design)
    resampled = likelihood.bootstrap(
        model, model.used(counts), fit.parameters, samples=samples, seed=seed, executor=executor
    )
    spread = _quantities(model, resampled).std(axis=0, ddof=1) * fit.goodness_of_fit.widening
    # Resampling stays near one solution, so what lies beyond the Fisher error carries over.
    beyond = np.sqrt(np.maximum(fit.stderr**2 - fit.covariance.diagonal(), 0))
    return np.hypot(spread, beyond)


def _on_nearest_branch(model: ChainModel, estimate: likelihood.Estimate) -> likelihood.Estimate:
    """Each potential is known modulo 2 pi; this takes the set that lies closest together."""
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
        start = model.parameters.centre.copy()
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


def _problem(estimate: likelihood.Estimate, chunked_counts: np.ndarray) -> str | None:
    if drift.homogeneity(chunked_counts).p_value < drift.CERTAIN:
        return drift.WITHIN_CIRCUITS
    if not estimate.goodness.is_acceptable:
        return (
            f"the model does not fit ({estimate.goodness}); suspect drift, a wrong gate, or "
            "correlated readout error, which correct_readout=True removes"
        )
    return likelihood.AMBIGUITY if estimate.is_ambiguous else None
