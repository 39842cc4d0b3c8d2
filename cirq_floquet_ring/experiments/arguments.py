"""The arguments that experiments share: depths, shots and flags."""

import math
from collections.abc import Sequence

import attrs

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring._warning import warn

_DEEPEST_FIRST_DEPTH = 4


def depths_field(default: Sequence[int]) -> Sequence[int]:
    """Returns an attrs field for distinct depths, which it sorts."""
    return attrs.field(default=default, converter=_checks.depth_tuple, kw_only=True)


def repetitions_field(default: int) -> int:
    """Returns an attrs field for the shots of each circuit."""
    return attrs.field(default=default, converter=_checks.repetition_count, kw_only=True)


def flag_field() -> bool:
    """Returns an attrs field for an option that is off by default."""
    return _records.checked_field(_checks.flag, False)


def geometric_depths(deepest: int, count: int) -> tuple[int, ...]:
    """Returns `count` depths from 1 to `deepest`, or all of them if there are fewer."""
    depths = [1]
    while depths[-1] < deepest:
        ratio = (deepest / depths[-1]) ** (1 / max(count - len(depths), 1))
        depths.append(max(depths[-1] + 1, round(depths[-1] * ratio)))
    return tuple(depths)


def check_shallow_start(depths: Sequence[int]) -> None:
    """Refuses depths without shallow ones, since deep ones fix angles only up to aliases."""
    positive = [depth for depth in depths if depth]
    if len(positive) < 2 or positive[0] > _DEEPEST_FIRST_DEPTH:
        raise ValueError(
            f"depths needs two or more above 0, starting at {_DEEPEST_FIRST_DEPTH} or less: "
            "deep circuits alone fix the angles only up to aliases."
        )
    if (step := math.gcd(*positive)) > 1:
        warn(
            f"Every depth is a multiple of {step}, so errors beyond pi / {2 * step} would pass "
            "for smaller ones. Add depth 1."
        )
