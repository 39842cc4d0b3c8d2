"""Argument checks, and the size limits that they enforce before anything is allocated."""

import itertools
import math
import numbers
import operator
from collections.abc import Iterable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

T = TypeVar("T")

MAX_RING_SIZE = 1_000
MAX_CHAIN_SIZE = 16
MAX_SWEEP_POINTS = 1_000
MAX_DEPTH = 100_000
MAX_DEPTH_COUNT = 5_000
MAX_REPETITIONS = 1_000_000_000
MAX_TOTAL_SHOTS = 100_000_000_000
MAX_STORED_COUNTS = 50_000_000
MAX_TABLE_ROWS = 1_000_000
MAX_TABLE_BYTES = 20_000_000
MAX_JSON_BYTES = 1_000_000_000


def whole_number(value: object, name: str, lowest: int, highest: int) -> int:
    """Returns `value` as a plain int (Engine refuses NumPy's), if it is whole and in range."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, got {value!r}.")
    if value < lowest or not value <= highest:
        raise ValueError(f"{name} must be between {lowest:,} and {highest:,}, got {value}.")
    if math.floor(value) != value:
        raise ValueError(f"{name} must be a whole number, got {value}.")
    return operator.index(math.floor(value))


def real_number(value: object, name: str) -> float:
    """Returns `value` as a finite float."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value}.")
    return float(value)


def positive_number(value: object, name: str) -> float:
    """Returns `value` as a finite float above zero."""
    number = real_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, got {value}.")
    return number


def non_negative(value: object, name: str, below: float = math.inf) -> float:
    """Returns a rate or a probability."""
    if not 0 <= (number := real_number(value, name)) < below:
        allowed = "cannot be negative" if number < 0 else f"must be below {below:g}"
        raise ValueError(f"{name} {allowed}, got {value}.")
    return number


def bounded_tuple(values: Iterable[T], name: str, most: int) -> tuple[T, ...]:
    """Reads an iterable, giving up as soon as it proves too long."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a sequence, got {values!r}.")
    items = tuple(itertools.islice(values, most + 1))
    if len(items) > most:
        raise ValueError(f"{name} has more than the limit of {most:,} entries.")
    return items


def real_tuple(values: Iterable[float], name: str, length: int | None = None) -> tuple[float, ...]:
    """Returns finite floats: `length` of them if that is given, or else at least one."""
    items = bounded_tuple(values, name, MAX_DEPTH_COUNT)
    if length is not None and len(items) != length:
        raise ValueError(f"{name} needs {length} values, got {len(items)}.")
    if not items:
        raise ValueError(f"{name} is empty.")
    return tuple(real_number(item, f"Each of {name}") for item in items)


def depth_tuple(depths: Iterable[int]) -> tuple[int, ...]:
    """Returns distinct depths in ascending order."""
    items = bounded_tuple(depths, "depths", MAX_DEPTH_COUNT)
    checked = sorted(whole_number(depth, "Each depth", 0, MAX_DEPTH) for depth in items)
    if not checked:
        raise ValueError("depths is empty.")
    for first, second in itertools.pairwise(checked):
        if first == second:
            raise ValueError(f"depths lists {first} twice; raise repetitions for more shots.")
    return tuple(checked)


def repetition_count(repetitions: int) -> int:
    """Returns a number of shots."""
    return whole_number(repetitions, "repetitions", 1, MAX_REPETITIONS)


def sweep_size(points: int) -> None:
    """Refuses a sweep over too many fluxes or potentials."""
    if points > MAX_SWEEP_POINTS:
        raise ValueError(f"A sweep of {points:,} points is over the limit of {MAX_SWEEP_POINTS:,}.")


def ring_size(size: int) -> int:
    """Returns a number of sites that two alternating layers of gates can cover."""
    checked = whole_number(size, "The ring size", 4, MAX_RING_SIZE)
    if checked % 2:
        raise ValueError(
            f"A ring needs an even number of qubits, got {checked}: its links are split into "
            "two alternating layers, and a square grid has no loop of odd length."
        )
    return checked


def per_item(values: ArrayLike, name: str, length: int) -> np.ndarray:
    """Returns `length` finite floats, repeating a lone number."""
    array = np.asarray(values, dtype=float)
    if array.shape not in ((), (length,)):
        raise ValueError(f"{name} needs one value or {length}, got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite.")
    return np.broadcast_to(array, (length,))
