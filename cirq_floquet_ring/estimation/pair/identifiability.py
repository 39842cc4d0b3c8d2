"""Which angles someone else's circuits leave undetermined, however many shots they get."""

import itertools

import numpy as np

from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel
from cirq_floquet_ring.estimation.statistics import likelihood
from cirq_floquet_ring.theory import cycle

# In rad. An angle that is known less well than this is of no use.
LARGEST_STDERR = 0.15
# With so many times the shots, a measured angle's error falls a hundredfold, and not just tenfold.
_MORE_SHOTS, _LEAST_FALL = 1e4, 10.0
# In chi-square: a mirror image that fits within this cannot be ruled out.
_RIVAL = 12.0


def undetermined(
    model: PairModel, estimate: likelihood.Estimate, counts: np.ndarray, stderr: np.ndarray
) -> np.ndarray:
    """Returns, for each angle, whether the counts leave it open: locally, or up to its sign.

    Args:
        model: That was fitted.
        estimate: Its fit.
        counts: Of each distinct circuit.
        stderr: Of the five angles.
    """
    shots = counts.sum(axis=1, keepdims=True)
    limit = likelihood.covariance(model.parameters, estimate.jet, _MORE_SHOTS * shots).diagonal()
    is_flat = (_LEAST_FALL**2 * limit > estimate.covariance.diagonal())[p.GATE]
    # A vague angle that the circuits do amplify is a sign of poor data, and spoils the others too.
    is_faint = ~np.isin(range(len(p.ANGLES)), model.amplified)
    hidden = (stderr > LARGEST_STDERR) & (is_flat | is_faint)
    if model.chart.polar is not None:
        hidden[model.chart.polar] = stderr[model.chart.polar] > 1
    return hidden | _has_mirror_image(model, estimate, counts, stderr)


def _has_mirror_image(
    model: PairModel, estimate: likelihood.Estimate, counts: np.ndarray, stderr: np.ndarray
) -> np.ndarray:
    """Tries each way to reverse the errors of some angles, which no derivative can reveal."""

    def cost(values: np.ndarray) -> float:
        return likelihood.deviances(model.predict(values, len(counts), False)[0], counts).sum()

    chart, found = model.chart, np.zeros(len(p.ANGLES), dtype=bool)
    angles, limit = chart.nearest_angles(estimate.values), _RIVAL * estimate.goodness.widening**2
    errors, least = cycle.wrap(angles - chart.ideal), cost(estimate.values)
    # The size of a leftover amplitude counts, whatever its sign.
    is_clear = (np.abs(errors) > 2 * stderr) & ((np.arange(5) != p.THETA) | (chart.polar is None))
    for flips in itertools.product(*([False, True][: 1 + clear] for clear in is_clear.tolist())):
        mirrored = estimate.values.copy()
        mirrored[p.GATE] = chart.coordinates(angles - 2 * errors * np.array(flips))
        if any(flips) and cost(mirrored) < least + limit:
            found |= flips
    return found
