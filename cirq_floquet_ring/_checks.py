"""Argument checks, and the size limits that they enforce before anything is allocated."""

import functools
import inspect
import itertools
import math
import numbers
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cirq_floquet_ring._warning import warn

T = TypeVar("T")
P = ParamSpec("P")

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

Occupations = ArrayLike | Mapping[int, float]

_NUMERIC_TYPES = float, complex, np.ndarray, ArrayLike, ArrayLike | None
_YES, _NO = ("true", "yes", "on", "1"), ("false", "no", "off", "0", "")


def flag(value: object, name: str) -> bool:
    """Returns an option as a bool. Text such as "False" means what it says, and None is False."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(value, str) and (word := value.strip().lower()) in (*_YES, *_NO, name):
        return word not in _NO
    if value is None or (isinstance(value, numbers.Real | np.bool_) and value in (0, 1)):
        return bool(value)
    if isinstance(value, numbers.Integral):
        warn(f"{name}={value} is taken as True.")
        return True
    raise TypeError(f"{name} must be True or False, got {shown(value)}.")


def instance(value: T, name: str, kind: Any, wanted: str) -> T:
    """Returns `value` if it is of that `kind`, which `wanted` puts in words."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {wanted}, got {shown(value)}.")
    return value


def one_of(value: T, name: str, options: Sequence[object]) -> T:
    """Returns `value` if it is among the options."""
    if not isinstance(value, Hashable) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, got {shown(value)}.")
    return value


def shown(value: object) -> str:
    """Returns a short form of a wrong argument, for a message."""
    if isinstance(value, type):
        return f"the class {value.__name__}"
    text = repr(value)
    return text if len(text) <= 80 and "\n" not in text else f"a {type(value).__name__}"


def generator(seed: Any) -> np.random.Generator:
    """Returns the generator of a `seed` argument."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"seed must be a whole number from 0, a NumPy generator or None, got {shown(seed)}."
        ) from None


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


def is_collection(value: object) -> bool:
    """Returns whether a value has items to go through. Text does not count."""
    is_lone = isinstance(value, str | bytes) or (isinstance(value, np.ndarray) and not value.ndim)
    return isinstance(value, Iterable) and not is_lone


def bounded_tuple(values: Iterable[T], name: str, most: int = MAX_TABLE_ROWS) -> tuple[T, ...]:
    """Reads an iterable, giving up as soon as it proves too long."""
    if not is_collection(values):
        raise TypeError(f"{name} must be a sequence, got {shown(values)}.")
    if hasattr(values, "columns"):  # A DataFrame would give its headings.
        table = np.asarray(values)
        values = table.ravel() if 1 in table.shape and table.dtype != object else table
    items = tuple(itertools.islice(values, most + 1))
    if len(items) > most:
        raise ValueError(f"{name} has more than the limit of {most:,} entries.")
    return items


def real_tuple(values: Iterable[float], name: str, length: int | None = None) -> tuple[float, ...]:
    """Returns finite floats: `length` of them if that is given, or else at least one."""
    if length:
        _warn_of_index(values, name)
    if isinstance(values, Mapping) and not length and all(isinstance(k, float) for k in values):
        warn(f"{name} is a map. Its keys are taken, and its values are not used.")
    elif isinstance(values, Mapping) or (length and isinstance(values, set | frozenset)):
        raise TypeError(f"{name} must list its numbers in order, got {shown(values)}.")
    items = bounded_tuple(values, name, MAX_DEPTH_COUNT)
    if length is not None and len(items) != length:
        raise ValueError(f"{name} needs {length} values, got {len(items)}.")
    if not items:
        raise ValueError(f"{name} is empty.")
    return tuple(real_number(item, f"Each of {name}") for item in items)


def _warn_of_index(values: object, name: str) -> None:
    """Warns of a pandas Series whose index puts its numbers in another order."""
    index = list(values.index) if hasattr(values, "iloc") else []  # type: ignore[attr-defined]
    if set(index) == set(range(len(index))) and index != sorted(index):
        warn(f"{name} is read by position, and not by its index. Pass its to_dict() for that.")


def for_each_site(
    values: Iterable[float] | Mapping[Any, float],
    name: str,
    sites: Sequence[Hashable],
    default: float | None = 0.0,
) -> tuple[float, ...]:
    """Returns one number for each of `sites`, from a list or from a map.

    A map's keys are sites or their positions. It may leave some out, unless `default` is None.
    """
    index = getattr(values, "index", None)
    if hasattr(values, "to_dict") and isinstance(index, Iterable) and set(index) <= set(sites):
        values = values.to_dict()  # A pandas Series that is indexed by the sites.
    if not isinstance(values, Mapping):
        return real_tuple(values, name, len(sites))
    places = {site: place for place, site in enumerate(sites)} | {i: i for i in range(len(sites))}
    if unknown := [key for key in values if key not in places]:
        raise ValueError(
            f"{name} has the key {shown(unknown[0])}. Its keys must be positions from 0 to "
            f"{len(sites) - 1}" + ("." if sites[0] == 0 else f", or such as {sites[0]!r}.")
        )
    given = {places[key]: value for key, value in values.items()}
    if len(given) < len(values) or (default is None and len(given) < len(sites)):
        raise ValueError(f"{name} must give one value for each of {len(sites)} positions.")
    return real_tuple([given.get(place, default or 0.0) for place in range(len(sites))], name)


def depth_tuple(depths: Iterable[int]) -> tuple[int, ...]:
    """Returns distinct depths in ascending order."""
    if isinstance(depths, Mapping):
        warn("depths is a map. Its keys are taken as the depths, and its values are not used.")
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


def real_array(values: ArrayLike, name: str) -> np.ndarray:
    """Returns finite floats, in any shape."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c" and not array.imag.any():
            array = array.real
        if array.dtype.hasobject and any(hasattr(item, "dimension") for item in array.flat):
            raise TypeError  # A LineQubit would pass for its number.
        array = array.astype(float, casting="safe" if array.dtype.kind in "cmM" else "unsafe")
    except (TypeError, ValueError):
        raise TypeError(f"{name} must hold real numbers, got {shown(values)}.") from None
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite.")
    return array


def on_numbers(function: Callable[P, T]) -> Callable[P, T]:
    """Checks the arguments that a function on arrays annotates as numbers, arrays or flags.

    An array may stand for a number wherever NumPy can broadcast it.
    """
    parameters = inspect.signature(function).parameters
    kinds = {name: parameter.annotation for name, parameter in parameters.items()}

    def checked(name: str, value: Any) -> Any:
        kind = kinds.get(name)
        if kind is bool:
            return flag(value, name)
        if isinstance(value, float | int) or kind not in _NUMERIC_TYPES:
            return value
        if value is None and parameters[name].default is None:
            return None
        array = np.asarray(numbers_of(value, name))
        return value if hasattr(value, "__array_ufunc__") else array[()]

    @functools.wraps(function)
    def checking(*args: P.args, **kwargs: P.kwargs) -> T:
        call: Callable[..., T] = function
        listed = [*map(checked, parameters, args), *args[len(parameters) :]]
        named = {name: checked(name, value) for name, value in kwargs.items()}
        try:
            return call(*listed, **named)
        except (TypeError, ValueError, IndexError, ZeroDivisionError) as error:
            given: dict[str, Any] = dict(zip(parameters, listed)) | named
            for name, value in given.items():
                if kinds.get(name) is float and (np.ndim(value) or np.iscomplexobj(value)):
                    raise TypeError(f"{name} must be a real number, got {shown(value)}.") from error
                if kinds.get(name) in _NUMERIC_TYPES and not np.size(value):
                    raise ValueError(f"{name} is empty.") from error
            raise

    return checking


def numbers_of(value: Any, name: str) -> Any:
    """Returns real or complex numbers as they are, and what stands for some as an array."""
    try:
        array = np.asarray(value)
        if array.dtype.kind in "biufc":
            return value
        if array.dtype.kind in "OU" and np.isfinite(floats := array.astype(complex)).all():
            return (floats if floats.imag.any() else floats.real)[()]
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must hold numbers, got {shown(value)}.")


def per_item(values: ArrayLike, name: str, length: int) -> np.ndarray:
    """Returns `length` finite floats, repeating a lone number."""
    array = real_array(values, name)
    _warn_of_index(values, name)
    if array.shape not in ((), (length,)):
        raise ValueError(f"{name} needs one value or {length}, got shape {array.shape}.")
    return np.broadcast_to(array, (length,))


def occupations(values: Occupations, size: int) -> np.ndarray:
    """Returns how much each of `size` levels is occupied. A map may leave empty levels out."""
    if isinstance(values, Mapping):
        values = for_each_site(values, "occupations", range(size))
    filling = per_item(values, "occupations", size)
    advice = f"For n particles in the lowest levels, pass [1] * n + [0] * ({size} - n)."
    is_beyond = filling.min() < 0 or filling.max() > 1
    if np.ndim(values) == 0 and (is_beyond or (isinstance(values, numbers.Integral) and values)):
        message = f"occupations={values} puts that many particles on every level. {advice}"
        if is_beyond:
            raise ValueError(message)
        warn(message)
    elif is_beyond:
        warn(f"occupations lists how much each level is filled, usually from 0 to 1. {advice}")
    return filling
