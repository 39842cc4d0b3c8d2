"""Derivatives by finite differences, and their way through the powers of a linear map.

A "jet" stacks a value and its derivatives with respect to each parameter along axis 0.
"""

from collections.abc import Callable, Sequence

import numpy as np

_STEP = 1e-7


def jet(
    function: Callable[[np.ndarray], np.ndarray], values: np.ndarray, derivatives: bool = True
) -> np.ndarray:
    """Returns the jet, over every parameter or none, of a function of rows of values."""
    varied = range(len(values) * derivatives)
    return jets_along(lambda rows: (function(rows),), values, varied)[0]


def jets_along(
    build: Callable[[np.ndarray], tuple[np.ndarray, ...]], values: np.ndarray, varied: Sequence[int]
) -> list[np.ndarray]:
    """The jets, over the `varied` parameters, of what `build` makes from each row of values.

    These are forward differences, for parameters of order 1 or less. They are most accurate on
    a single cycle, whose jet `evolve` then carries through any depth exactly.
    """
    rows = np.tile(np.asarray(values, dtype=float), (1 + len(varied), 1))
    rows[range(1, len(rows)), varied] += _STEP
    parts = list(build(rows))
    for part in parts:
        part[1:] -= part[0]
        part[1:] /= _STEP
    return parts


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The jet of a matrix product: (L R)' = L' R + L R'."""
    result = left @ right[0]
    result[1:] += left[0] @ right[1:]
    return result


def evolve(maps: np.ndarray, states: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The jet of map^depth applied to each state, by repeated squaring.

    Args:
        maps: Shape (jet, *variants, n, n).
        states: Shape (jet, count, n), or (jet, *variants, count, n) if they differ by variant.
        depths: Whole numbers.

    Returns:
        Shape (jet, *variants, depths, count, n).
    """
    *leading, size, _ = maps.shape
    result = np.empty((*leading, len(depths), *states.shape[-2:]))
    result[:] = np.expand_dims(states, tuple(range(states.ndim - 2, maps.ndim - 1)))
    power = np.ascontiguousarray(maps.swapaxes(-1, -2))
    for bit in range(int(depths.max()).bit_length()):
        if bit:
            power = product(power, power)
        chosen = np.flatnonzero(depths >> bit & 1)
        if len(chosen):
            rows = result[..., chosen, :, :]
            moved = product(rows.reshape(*leading, -1, size), power)
            result[..., chosen, :, :] = moved.reshape(rows.shape)
    return result
