"""Derivatives by finite differences, and their way through the powers of a linear map.

A "jet" stacks a value and its derivatives with respect to each parameter along axis 0.
"""

from collections.abc import Callable, Sequence

import numpy as np

STEP = 1e-7


def jet(
    function: Callable[[np.ndarray], np.ndarray], values: np.ndarray, derivatives: bool = True
) -> np.ndarray:
    """Returns the jet, over every parameter or none, of a function of rows of values."""
    varied = range(len(values) * derivatives)
    return jets_along(lambda rows: (function(rows),), values, varied)[0]


def jets_along(
    build: Callable[[np.ndarray], tuple[np.ndarray, ...]],
    values: np.ndarray,
    varied: Sequence[int],
    steps: np.ndarray | float = STEP,
) -> list[np.ndarray]:
    """Returns the jets, over the `varied` parameters, of what `build` makes of each row of values.

    These are forward differences, and the default step suits parameters of order 1 or less. They
    are most accurate on a single cycle, whose jet `evolve` then carries through any depth exactly.
    """
    rows = np.tile(np.asarray(values, dtype=float), (1 + len(varied), 1))
    rows[range(1, len(rows)), varied] += steps
    parts = list(build(rows))
    for part in parts:
        part[1:] -= part[0]
        part[1:].T[...] /= steps
    return parts


def nested(jet: np.ndarray) -> np.ndarray:
    """Returns the jet of rows of numbers with its own axis moved inside, as `product` takes it."""
    return np.ascontiguousarray(jet.transpose(*range(1, jet.ndim - 1), 0, -1))


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns the jet of a matrix product, (L R)' = L' R + L R'.

    With the jet as an inner axis, that takes two large products instead of many small ones.

    Args:
        left: Shape (..., rows, jet, n).
        right: Shape (..., n, jet, m). Its jet may end early, where it depends on nothing more.
    """
    rows, length, size = left.shape[-3:]
    result = left.reshape(*left.shape[:-3], -1, size) @ right[..., 0, :]
    result = result.reshape(*result.shape[:-2], rows, length, -1)
    if (count := right.shape[-2]) > 1:
        changes = left[..., 0, :] @ right[..., 1:, :].reshape(*right.shape[:-2], -1)
        result[..., 1:count, :] += changes.reshape(*changes.shape[:-1], count - 1, -1)
    return result


def evolve(states: np.ndarray, matrix: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """Returns the jet of states @ matrix^depth, by repeated squaring.

    Args:
        states: Shape (..., count, jet, n).
        matrix: Shape (..., n, jet, n).
        depths: Whole numbers.

    Returns:
        Shape (..., depths, count, jet, n).
    """
    variants = np.broadcast_shapes(states.shape[:-3], matrix.shape[:-3])
    result = np.empty((*variants, len(depths), *states.shape[-3:]))
    result[:] = states[..., None, :, :, :]
    for bit in range(int(depths.max()).bit_length()):
        if bit:
            matrix = product(matrix, matrix)
        chosen = np.flatnonzero(depths >> bit & 1)
        if len(chosen):
            rows = result[..., chosen, :, :, :]
            moved = product(rows.reshape(*variants, -1, *rows.shape[-2:]), matrix)
            result[..., chosen, :, :, :] = moved.reshape(rows.shape)
    return result
