"""One excitation under T1 and T_phi, exactly and in the secular approximation.

`layers` comes from `layer_unitaries`; noise acts after each layer. Rates are per cycle:
`decay` is t_cycle / T1 and `dephasing` is t_cycle / T_phi, one for all sites or one each.
A qubit's coherence then falls at G = dephasing + decay / 2.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks
from cirq_floquet_ring.theory import cycle
from cirq_floquet_ring.theory.matrices import dagger


class SecularRates(NamedTuple):
    """Rates per cycle, indexed by ascending level.

    Attributes:
        damping: W_a, at which the spectral line of level a fades.
        decay: The rate from level a to the vacuum.
        transitions: [a, b] is the rate from level b to level a; the diagonal is zero.
        decoherence: Y_ab = W_a + W_b - transitions[a, b]; the diagonal is zero.
    """

    damping: np.ndarray
    decay: np.ndarray
    transitions: np.ndarray
    decoherence: np.ndarray


@_checks.on_numbers
def coherences(
    layers: np.ndarray,
    depths: ArrayLike,
    *,
    decay: ArrayLike = 0.0,
    dephasing: ArrayLike = 0.0,
    source: int = 0,
) -> np.ndarray:
    """Returns <X_j> + i <Y_j> with shape (depths, sites), when site `source` starts in |+>.

    It is column `source` of (E L1 E L0)^d, with E = diag(e^{-G_j / 2}).
    """
    g1, g2 = _rates(layers, decay, dephasing)
    even, odd = np.exp(-(g2 + g1 / 2) / 2)[:, None] * layers
    return _at_depths(
        np.eye(len(g1), dtype=complex)[_site(source, layers)], (odd @ even).dot, depths
    )


@_checks.on_numbers
def populations(
    layers: np.ndarray,
    depths: ArrayLike,
    *,
    decay: ArrayLike = 0.0,
    dephasing: ArrayLike = 0.0,
    source: int = 0,
) -> np.ndarray:
    """Returns the exact populations with shape (depths, sites), when `source` starts in |1>."""
    step = noisy_cycle(layers, *_rates(layers, decay, dephasing))
    start = np.diag(np.eye(layers.shape[-1], dtype=complex)[_site(source, layers)])
    return np.einsum("dii->di", _at_depths(start, step, depths)).real


def noisy_cycle(
    layers: np.ndarray, decay: np.ndarray, dephasing: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Returns the map of one cycle on density matrices. It broadcasts over the axes "...".

    Each layer takes rho to L rho L^dagger, and half a cycle of noise then scales each element.

    Args:
        layers: Shape (2, ..., N, N).
        decay: Shape (..., N).
        dephasing: Shape (..., N).
    """
    loss = dephasing + decay / 2
    exponent = loss[..., :, None] + loss[..., None, :]
    survival = np.exp(-(exponent - 2 * dephasing[..., None] * np.eye(decay.shape[-1])) / 2)

    def step(state: np.ndarray) -> np.ndarray:
        for layer in layers:
            state = survival * (layer @ state @ dagger(layer))
        return state

    return step


@_checks.on_numbers
def secular_rates(
    layers: np.ndarray, *, decay: ArrayLike = 0.0, dephasing: ArrayLike = 0.0
) -> SecularRates:
    """Returns the rates of the secular model. They need levels that are not degenerate.

    With p_ja = |psi_j^a|^2 averaged over the states after each layer: W_a = sum_j G_j p_ja,
    decay_a = sum_j g1_j p_ja and transitions_ab = 2 sum_j g2_j p_ja p_jb.
    """
    g1, g2 = _rates(layers, decay, dephasing)
    _, vectors = cycle.eigenmodes(layers[1] @ layers[0])
    weights = np.abs([layers[0] @ vectors, vectors]) ** 2
    damping = (g2 + g1 / 2) @ weights.mean(axis=0)
    distinct = 1 - np.eye(len(g1))
    transitions = np.einsum("j,tja,tjb->ab", g2, weights, weights) * distinct
    decoherence = (damping[:, None] + damping - transitions) * distinct
    return SecularRates(damping, g1 @ weights.mean(axis=0), transitions, decoherence)


@_checks.on_numbers
def secular_populations(
    layers: np.ndarray,
    depths: ArrayLike,
    *,
    decay: ArrayLike = 0.0,
    dephasing: ArrayLike = 0.0,
    source: int = 0,
) -> np.ndarray:
    """Returns `populations` in the secular approximation.

    Levels exchange population by a rate equation, and each rho_ab goes as
    e^{-i (omega_a - omega_b) d - Y_ab d}. See `secular_error` for what that costs.
    """
    rates = secular_rates(layers, decay=decay, dephasing=dephasing)
    energies, vectors = cycle.eigenmodes(layers[1] @ layers[0])
    source = _site(source, layers)
    start = np.outer(vectors[source].conj(), vectors[source])
    generator = rates.transitions - np.diag(rates.transitions.sum(axis=0) + rates.decay)
    rows = []
    for depth in np.atleast_1d(depths):
        state = start * np.exp(-(1j * (energies[:, None] - energies) + rates.decoherence) * depth)
        np.fill_diagonal(state, scipy.linalg.expm(generator * depth) @ np.diag(start).real)
        rows.append(np.diag(vectors @ state @ vectors.conj().T).real)
    return np.array(rows)


@_checks.on_numbers
def secular_error(
    layers: np.ndarray,
    depths: ArrayLike,
    *,
    decay: ArrayLike = 0.0,
    dephasing: ArrayLike = 0.0,
    source: int = 0,
) -> np.ndarray:
    """Returns the secular less the exact populations, with shape (depths, sites)."""
    secular = secular_populations(layers, depths, decay=decay, dephasing=dephasing, source=source)
    return secular - populations(layers, depths, decay=decay, dephasing=dephasing, source=source)


@_checks.on_numbers
def rate_sensitivity(layers: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns the 2N x 2N matrix S = D^T D and its rank: how many qubit rates the levels reveal.

    D is the derivative of the secular rates with respect to (decay, dephasing) of each site.
    Its rows are the decay to the vacuum, the transition and decoherence rates of each ordered
    pair of levels, and twice the damping, for the coherences with the vacuum.
    """
    size = _size(layers)
    columns = []
    for unit in np.eye(2 * size):
        rates = secular_rates(layers, decay=unit[:size], dephasing=unit[size:])
        columns.append(np.concatenate([part.ravel() for part in (*rates, rates.damping)]))
    matrix = np.array(columns) @ np.array(columns).T
    return matrix, int(np.linalg.matrix_rank(matrix, rtol=1e-12))


def _size(layers: np.ndarray) -> int:
    if np.ndim(layers) != 3 or len(layers) != 2:
        raise ValueError("layers must have shape (2, N, N), as layer_unitaries returns.")
    return layers.shape[-1]


def _site(source: int, layers: np.ndarray) -> int:
    return _checks.whole_number(source, "source", -_size(layers), _size(layers) - 1)


def _rates(
    layers: np.ndarray, decay: ArrayLike, dephasing: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    size = _size(layers)
    rates = _checks.per_item(decay, "decay", size), _checks.per_item(dephasing, "dephasing", size)
    if np.min(rates) < 0:
        raise ValueError("decay and dephasing cannot be negative.")
    return rates


def _at_depths(
    state: np.ndarray, step: Callable[[np.ndarray], np.ndarray], depths: ArrayLike
) -> np.ndarray:
    wanted = [
        _checks.whole_number(d, "Each depth", 0, _checks.MAX_DEPTH) for d in np.atleast_1d(depths)
    ]
    ascending, positions = np.unique(wanted, return_inverse=True)
    return np.array(list(cycle.evolve(state, [step], ascending)))[positions]
