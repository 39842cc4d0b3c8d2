"""Powers of a linear map, with their derivatives.

A "jet" stacks a value and its derivatives with respect to each parameter along axis 0.
"""

from collections.abc import Callable

import numpy as np

_STEP = 1e-7


def jets(
    build: Callable[[np.ndarray], tuple[np.ndarray, ...]], values: np.ndarray, derivatives: bool
) -> list[np.ndarray]:
    """The jets of what `build` makes from each row of parameter values.

    Finite differences are accurate here because they only touch one cycle; `evolve` carries
    them through any depth exactly.
    """
    shifts = _STEP * np.eye(len(values) + 1, len(values), k=-1)
    parts = list(build(values + shifts[: None if derivatives else 1]))
    for part in parts:
        part[1:] -= part[0]
        part[1:] /= _STEP
    return parts


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The jet of a matrix product."""
    result = left @ right[0]
    result[1:] += left[0] @ right[1:]
    return result


def evolve(maps: np.ndarray, states: np.ndarray, depths: np.ndarray) -> np.ndarray:
    """The jet of map^depth applied to each state, by repeated squaring.

    Args:
        maps: Shape (jet, variants, n, n).
        states: Shape (jet, count, n).
        depths: Whole numbers.

    Returns:
        Shape (jet, variants, depths, count, n).
    """
    jet, variants, size, _ = maps.shape
    result = np.empty((jet, variants, len(depths), *states.shape[1:]))
    result[:] = states[:, None, None]
    power = np.ascontiguousarray(maps.swapaxes(-1, -2))
    for bit in range(int(depths.max()).bit_length()):
        if bit:
            power = product(power, power)
        chosen = np.flatnonzero(depths >> bit & 1)
        if len(chosen):
            rows = result[:, :, chosen]
            moved = product(rows.reshape(jet, variants, -1, size), power)
            result[:, :, chosen] = moved.reshape(rows.shape)
    return result
