"""Immutable values that compare, print and round-trip through Cirq's JSON.

Cirq's JSON protocol is duck-typed, so nothing here imports Cirq.
"""

import abc
import functools
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Protocol, Self, TypeVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from cirq_floquet_ring import _signatures

NAMESPACE = "cirq_floquet_ring"
FORMAT_VERSION = 3

STORED_TYPES: dict[str, type] = {}
_ARRAY_TYPES = ("bool", "int64", "float64", "complex128")

K = TypeVar("K")
V = TypeVar("V")
Stored = dict[str, Any]
Upgrade = Callable[[Stored], Stored]
# For each format version, how the fields of each class that changed follow from the version before.
UPGRADES: dict[int, dict[type, Upgrade]] = {}


class _Printer(Protocol):
    def text(self, text: str) -> None: ...


class FrozenMap(Mapping[K, V]):
    """A read-only dict that, unlike `types.MappingProxyType`, can cross into another process."""

    def __init__(self, items: Mapping[K, V] | Iterable[tuple[K, V]] = ()) -> None:
        self._items: dict[K, V] = dict(items)

    def __getitem__(self, key: K) -> V:
        return self._items[key]

    def __iter__(self) -> Iterator[K]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def frozen_array(values: ArrayLike) -> np.ndarray:
    """Returns a read-only copy. It lives in immutable bytes, so no flag can make it writable."""
    array = np.asarray(values)
    if array.dtype.hasobject:
        raise TypeError(f"Expected an array of numbers, got {values!r}.")
    return np.ndarray(array.shape, array.dtype, array.tobytes())


def checked_field(check: Callable[[Any, str], Any], default: Any = attrs.NOTHING) -> Any:
    """Returns a keyword-only attrs field that holds `check(value, the field's name)`."""
    converter: Any = attrs.Converter(
        lambda value, field: check(value, field.name), takes_field=True
    )
    return attrs.field(default=default, converter=converter, kw_only=True)


def dependent_field(check: Callable[[Any, Any, str], Any], default: Any) -> Any:
    """Returns a `checked_field` whose `check(value, instance, name)` may use earlier fields."""
    converter: Any = attrs.Converter(
        lambda value, instance, field: check(value, instance, field.name),
        takes_self=True,
        takes_field=True,
    )
    return attrs.field(default=default, converter=converter, kw_only=True)


def array_field() -> Any:
    """Returns an attrs field that holds a read-only copy of an array."""
    return attrs.field(converter=frozen_array)


def optional_array_field() -> Any:
    """Returns a field like `array_field` that is None by default."""
    return attrs.field(default=None, converter=attrs.converters.optional(frozen_array))


class Record:
    """Base of every stored type. Its content is its attrs fields.

    A class whose fields change needs an entry in `_upgrades.py`. Those of its bases run first.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.__module__.startswith(f"{NAMESPACE}."):
            STORED_TYPES[f"{NAMESPACE}.{cls.__name__}"] = cls

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        # attrs takes an argument's type from its converter, and most converters here check
        # anything that they are given. `help` should show what is wanted.
        shown = cls.__init__.__annotations__
        for name, field in _init_fields(cls).items():
            if shown.get(name, object) in (object, Any):
                shown[name] = field.type
        _signatures.make_brief(cls.__init__)

    def _fields(self) -> Stored:
        """Returns the constructor arguments that rebuild this value."""
        return {name: getattr(self, f.name) for name, f in _init_fields(type(self)).items()}

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        assert isinstance(other, Record)
        return self is other or _equal(self._fields(), other._fields())

    def __hash__(self) -> int:
        plain = (v for v in self._fields().values() if isinstance(v, int | str))
        return hash((type(self).__name__, *plain))

    def __getstate__(self) -> Stored:
        """Returns the fields alone, so that a copy works out what was cached anew."""
        return {
            name: value
            for name, value in vars(self).items()
            if not isinstance(getattr(type(self), name, None), functools.cached_property)
        }

    def __setstate__(self, state: Stored) -> None:
        for name, value in state.items():
            is_array = isinstance(value, np.ndarray)
            object.__setattr__(self, name, frozen_array(value) if is_array else value)

    def __repr__(self) -> str:
        defaults = {name: _default(f, self) for name, f in _init_fields(type(self)).items()}
        given = {name: v for name, v in self._fields().items() if not _equal(v, defaults[name])}
        arguments = ", ".join(f"{name}={_source(value)}" for name, value in given.items())
        return f"{_dotted_name(type(self))}({arguments})"

    def _repr_pretty_(self, printer: "_Printer", cycle: bool) -> None:
        """Shows the readable form in notebooks, since an evaluable repr can run to pages."""
        printer.text(str(self))

    @classmethod
    def _json_namespace_(cls) -> str:
        return NAMESPACE

    def _json_dict_(self) -> Stored:
        fields = {name: encode(value) for name, value in self._fields().items()}
        return {"format_version": FORMAT_VERSION, **fields}

    @classmethod
    def _from_json_dict_(cls, **stored: Any) -> Self:
        stored.pop("cirq_type", None)
        subject = f"This stored {cls.__name__}"
        version = check_version(stored.pop("format_version", None), subject)
        try:
            fields = cls._upgraded({name: decode(item) for name, item in stored.items()}, version)
            # A default must never stand in for what was lost.
            if missing := _init_fields(cls).keys() - fields.keys():
                raise ValueError(f"{subject} lacks {', '.join(sorted(missing))}.")
            return cls(**fields)
        except (TypeError, KeyError, AttributeError, OverflowError) as error:
            raise ValueError(f"{subject} is malformed: {error!r}") from error

    @classmethod
    def _upgraded(cls, fields: Stored, version: int) -> Stored:
        for newer in range(version + 1, FORMAT_VERSION + 1):
            for owner in reversed(cls.__mro__):
                if upgrade := UPGRADES[newer].get(owner):
                    fields = upgrade(fields)
        return fields


class Report(Record, abc.ABC):
    """A record too large to spell out: its repr is one line."""

    @abc.abstractmethod
    def _headline(self) -> str:
        """Returns a summary in one line."""

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._headline()}>"

    def __str__(self) -> str:
        return self._headline()


def _dotted_name(cls: type) -> str:
    """Returns a name by which the class can be reached after importing the package."""
    homes = (name for name in (NAMESPACE, f"{NAMESPACE}.estimation") if name in sys.modules)
    exporting = (name for name in homes if hasattr(sys.modules[name], cls.__name__))
    return f"{next(exporting, cls.__module__)}.{cls.__name__}"


def check_version(version: object, subject: str) -> int:
    """Returns the version, unless this release cannot read such data whole."""
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{subject} has no valid format version.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{subject} has format version {version}, newer than version {FORMAT_VERSION} that "
            "this release reads. Upgrade cirq-floquet-ring."
        )
    return version


def encode(value: object) -> object:
    """Rewrites what JSON lacks: arrays, maps with qubit keys, NaN and infinity."""
    if isinstance(value, np.ndarray):
        text = " ".join(map(repr, value.ravel().tolist()))
        return {"array": text, "dtype": value.dtype.name, "shape": list(value.shape)}
    if isinstance(value, Mapping):
        return {"map": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(float(value))}
    return value


def decode(value: Any) -> Any:
    """Returns the inverse of `encode`."""
    if isinstance(value, list):
        return tuple(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if "map" in value:
        return FrozenMap(decode(value["map"]))
    if "float" in value:
        return float(value["float"])
    if value["dtype"] not in _ARRAY_TYPES:
        raise ValueError(f"A stored array has the unknown type {value['dtype']!r}.")
    words = value["array"].split()
    items = [word == "True" for word in words] if value["dtype"] == "bool" else words
    return frozen_array(np.array(items, dtype=value["dtype"]).reshape(value["shape"]))


def _init_fields(cls: type) -> dict[str, attrs.Attribute]:
    """Returns the fields that a constructor takes, each under the name of its argument."""
    return {field.alias: field for field in attrs.fields(cls) if field.init}


def _default(field: attrs.Attribute, instance: Record) -> object:
    default: Any = field.default
    if not hasattr(default, "factory"):
        return default
    return default.factory(instance) if default.takes_self else default.factory()


def _equal(left: object, right: object) -> bool:
    if isinstance(left, np.ndarray) or isinstance(right, np.ndarray):
        return (
            isinstance(left, np.ndarray)
            and isinstance(right, np.ndarray)
            and np.array_equal(left, right, equal_nan=True)
        )
    if isinstance(left, Mapping) and isinstance(right, Mapping):
        return left.keys() == right.keys() and all(_equal(left[k], right[k]) for k in left)
    if isinstance(left, tuple) and isinstance(right, tuple):
        return len(left) == len(right) and all(map(_equal, left, right))
    return bool(left == right or (left != left and right != right))


def _source(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"np.array({_source(value.tolist())})" if value.size else f"np.zeros({value.shape})"
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    if isinstance(value, list):
        return f"[{', '.join(map(_source, value))}]"
    if isinstance(value, tuple) and len(value) > 8 and value == tuple(range(len(value))):
        return f"range({len(value)})"
    return repr(value)


def json_resolver(cirq_type: str) -> type | None:
    """Finds our classes for `cirq.read_json`. Importing the package installs it."""
    return STORED_TYPES.get(cirq_type)
