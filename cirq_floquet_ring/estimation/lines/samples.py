"""From the rows that a user gives to a signal in units of its own size and step."""

from collections.abc import Iterable
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks
from cirq_floquet_ring.estimation.lines.search import MIN_DEPTH_COUNT
from cirq_floquet_ring.estimation.lines.signal import Signal

# The units of whole depths, and of times whose unit was not given.
CYCLE, UNNAMED = "cycle", "unit"
# Readout correction can push a mean of +-1 somewhat past 1.
LARGEST_MEAN = 1.5
MAX_POINTS = 50_000
# Exact data are taken to have this much noise, relative to the signal: about that of float32.
_LEAST_NOISE = 1e-7
# Times that miss a grid by less than this many steps cannot tell a line from its alias.
_GRID_TOLERANCE = 0.02
# A larger miss than this is taken to be real, and not rounding.
_ROUNDED_TIMES = 1e-3
_MOST_STEPS = 100_000
# A grid is sought whose step is the shortest gap, or down to this fraction of it.
_MOST_DIVISIONS = 8
# Uneven times are searched up to this many times the energy that their mean gap resolves.
_FINEST_SHARE = 20
# Fewer values than this, such as those of i^d, lie on a lattice without any rounding.
_FEWEST_ON_LATTICE = 5
# The most often that values may lie on a lattice by luck.
_LUCKY_LATTICE = 1e-3


class Rows(NamedTuple):
    """The checked input, and its mean at each of n distinct depths.

    Attributes:
        values: X + iY in each row.
        shots: In each row; 1 if they were not given.
        group: The position of each row's depth among `depths`.
        depths: Shape (n,), ascending; integers if all are whole.
        means: Shape (n,).
        totals: Shape (n,): the shots behind each mean.
        has_shots: Whether they were given.
    """

    values: np.ndarray
    shots: np.ndarray
    group: np.ndarray
    depths: np.ndarray
    means: np.ndarray
    totals: np.ndarray
    has_shots: bool


class Frame(NamedTuple):
    """The user's depth is origin + step d, and the user's signal is center + factor z."""

    origin: float
    step: float
    center: complex
    factor: complex


def checked_rows(depths: ArrayLike, signal: ArrayLike, repetitions: ArrayLike | None) -> Rows:
    """Checks the arguments of `fit_spectrum`, and averages repeats."""
    times = _times(depths)
    values = np.asarray(_checks.numbers_of(signal, "signal"), dtype=complex)
    if values.shape != times.shape:
        raise ValueError(f"There are {len(times)} depths, but signal has shape {values.shape}.")
    if not np.isfinite(values).all():
        raise ValueError(
            f"The signal at depth {times[np.isfinite(values).argmin()]:g} is not finite."
        )
    # A column of the signal's own table is in its order, so its index needs no warning.
    given = 1 if repetitions is None else _checks.real_array(repetitions, "repetitions")
    shots = _checks.per_item(given, "repetitions", len(times))
    if (shots < 1).any():
        raise ValueError("repetitions must be at least 1.")
    if repetitions is not None and (np.abs([values.real, values.imag]) > LARGEST_MEAN).any():
        raise ValueError(
            "With repetitions, X and Y must be expectation values between -1 and 1. Rescale "
            "them, or leave the repetitions out."
        )
    # Summing in a fixed order makes the fit independent of the order of the rows.
    order = np.lexsort((shots, values.imag, values.real, times))
    ordered = times[order]
    # Times that differ only by rounding in their last bits are repeats.
    is_new = np.diff(ordered, prepend=-np.inf) > 4e-16 * np.abs(ordered).max(initial=0)
    starts, group = np.flatnonzero(is_new), np.empty(len(times), dtype=int)
    group[order] = np.cumsum(is_new) - 1
    if not MIN_DEPTH_COUNT <= len(starts) <= MAX_POINTS:
        raise ValueError(
            f"A spectrum needs {MIN_DEPTH_COUNT} to {MAX_POINTS:,} distinct depths, "
            f"got {len(starts):,}."
        )
    totals = np.add.reduceat(shots[order], starts)
    means = np.add.reduceat((shots * values)[order], starts) / totals
    return Rows(values, shots, group, ordered[starts], means, totals, repetitions is not None)


def _times(depths: ArrayLike) -> np.ndarray:
    listed = _checks.bounded_tuple(cast(Iterable[float], depths), "depths", _checks.MAX_TABLE_ROWS)
    times = np.array([_checks.real_number(depth, "Each depth") for depth in listed])
    is_whole = (times == np.rint(times)).all() and np.abs(times).max(initial=0) < 2**53
    return times.astype(np.int64) if is_whole else times


def shot_noise(means: np.ndarray, shots: ArrayLike) -> np.ndarray:
    """The standard error of a mean of +-1. A floor keeps a lucky mean near 1 from ruling a fit."""
    return np.sqrt(np.maximum(1 - means**2, 0.05 + np.divide(2, shots)) / shots)


def normalized(rows: Rows, are_cycles: bool, is_ring: bool) -> tuple[Signal, Frame]:
    """The signal to fit, and the way back to the user's units.

    Without shots, a signal gives the same result in any unit, at any offset and at any phase.
    """
    step, is_on_grid = step_of(rows.depths, are_cycles)
    first, span = rows.depths[0], np.ptp(rows.depths)
    # Weights at a distant zero would be all but undetermined.
    origin = 0 if 0 <= first <= 2 * span else first
    depths = (rows.depths - origin) / step
    center, factor, is_real = _plane(rows)
    values, scale = (rows.means - center) / factor, abs(factor)
    # Rounded times are as bad as values rounded by the most that they change meanwhile.
    jitter = np.ptp((depths - depths[0] + 0.5) % 1) * is_on_grid
    rounding = max(_rounding(rows.values) / scale, np.pi * jitter * (jitter < _ROUNDED_TIMES))
    if rows.has_shots:
        parts = np.column_stack([rows.means.real, rows.means.imag])
        variances = (shot_noise(parts, rows.totals[:, None]) / scale) ** 2
        variances, least_level = variances[:, ::-1] if factor.imag else variances, 1.0
    else:
        variances = np.column_stack([1 / rows.totals] * 2)
        least_level = max(_LEAST_NOISE, rounding / 3, 1e-15 * abs(center) / scale)
    signal = Signal(
        depths=depths,
        values=values.real + 0j if is_real else values,
        scale=scale,
        variances=variances,
        least_level=least_level,
        has_shots=rows.has_shots,
        is_real=is_real,
        is_on_grid=is_on_grid,
        rounding=rounding,
        is_ring=is_ring,
    )
    return signal, Frame(float(origin), step, center, factor)


def step_of(depths: np.ndarray, are_cycles: bool) -> tuple[float, bool]:
    """The step of the grid that holds these distinct, ascending depths; or else a short gap.

    Energies are sought up to pi / step.

    Returns:
        The step, and whether it is that of a grid.
    """
    gaps, span = np.diff(depths), float(depths[-1] - depths[0])
    typical = float(np.quantile(gaps, 0.25, method="lower"))
    stride = float(np.gcd.reduce(gaps)) if depths.dtype.kind == "i" else 0.0
    has_stride = span <= _MOST_STEPS * stride
    if has_stride and gaps.min() <= _MOST_DIVISIONS * stride:
        return stride, True
    for division in range(1, _MOST_DIVISIONS + 1):
        step = float(gaps.min()) / division
        # The short gaps settle the step well enough to count the steps in the long ones.
        for longest in (2, 20, np.inf):
            known = gaps[gaps <= longest * gaps.min()]
            step = float(known.sum() / np.rint(known / step).sum())
        misses = ((depths - depths[0]) / step + 0.5) % 1 - 0.5
        if span / step <= _MOST_STEPS and np.abs(misses).max() < _GRID_TOLERANCE:
            return step, True
    # Times in whole nanoseconds have a stride of 1 too, but are not meant to probe such energies.
    if has_stride and are_cycles:
        return stride, True
    return max(typical, span / len(gaps) / _FINEST_SHARE), False


def _plane(rows: Rows) -> tuple[complex, complex, bool]:
    """The center and the complex unit of the signal, and whether it lies on one straight line."""
    means = rows.means
    if rows.has_shots:
        scale = float(np.abs(means).max()) or 1.0
        is_y = not means.real.any() and means.imag.any()
        return 0j, scale * (1j if is_y else 1 + 0j), bool(is_y or not means.imag.any())
    center = complex(means.mean())
    sizes = np.abs(means - center)
    if sizes.max() <= 1e-14 * abs(center):
        return center, complex(abs(center) or 1), False
    # The first large value sets the phase; the largest itself may have a twin.
    lead = (means - center)[np.argmax(sizes > 0.618 * sizes.max())]
    factor = complex(lead / abs(lead) * sizes.max())
    across = np.abs(((means - center) / factor).imag).max()
    return center, factor, bool(across < 1e-12 + 1e-14 * abs(center / factor))


def _rounding(values: np.ndarray) -> float:
    """The step to which these were rounded, as they were saved or before they were rescaled."""
    digits = _last_digit(values)
    steps = [digits]
    # Arithmetic in float64 parts equal values by less than this.
    least = 1e-13 * float(np.abs(values).max()) + 1e-300
    for precision in {least, max(least, digits)}:
        # X and Y may also have been scaled each by its own gain.
        apart = [_lattice_step(part, precision) for part in (values.real, values.imag)]
        steps.append(_lattice_step(values, precision) or max(apart) * all(apart))
    return _coarsest(steps, values)


def _coarsest(steps: list[float], values: np.ndarray) -> float:
    # Numbers as round as 1, 0.5 and 0 are more likely exact.
    return float(max((step for step in steps if step <= 0.3 * np.std(values)), default=0))


def _lattice_step(values: np.ndarray, precision: float) -> float:
    """The largest |u| for which all values differ by u (m + i n) with whole m and n; or 0.

    This is Euclid's algorithm, and holds at any scale, offset and phase. The largest difference
    stays a whole multiple of u, which keeps the errors of the values from growing.
    """
    _, distinct = np.unique(np.rint(values / precision), return_index=True)
    if len(distinct) < _FEWEST_ON_LATTICE:
        return 0.0
    differences = values[distinct] - values[distinct[0]]
    unit = complex(differences[np.abs(differences).argmax()])
    size, tolerance = abs(unit), 3 * precision
    while abs(unit) > max(4 * tolerance, _LEAST_NOISE * size):
        counts = differences / unit
        misses = np.abs(counts - np.rint(counts))
        if misses.max() * abs(unit) <= tolerance:
            # Symmetric signals repeat each coincidence up to four times.
            luck = (2 * tolerance / abs(unit)) ** max(len(distinct) // 4 - 1, 1) * size / abs(unit)
            return abs(unit) * (luck < _LUCKY_LATTICE)
        unit /= _denominator(counts[misses.argmax()], tolerance / abs(unit))
    return 0.0


def _denominator(ratio: complex, tolerance: float) -> complex:
    """That of the first fraction within `tolerance`, from the continued fraction of `ratio`."""
    rest, earlier, denominator = ratio, 0j, 1 + 0j
    while abs(ratio - np.rint(ratio * denominator) / denominator) > tolerance:
        rest = 1 / (rest - np.rint(rest))
        earlier, denominator = denominator, np.rint(rest) * denominator + earlier
    return denominator


def _last_digit(values: np.ndarray) -> float:
    """The step of the decimals, the significant digits or the float32 that hold these; or 0."""
    parts = np.unique(np.abs([values.real, values.imag]))[::-1]
    parts = parts[(parts > 1e-200) & (parts < 1e30)]
    if not len(parts):
        return 0.0
    powers = 10.0 ** np.floor(np.log10(parts))
    steps = [parts[0] * 2.0**-23 * (parts.astype(np.float32) == parts).all()]
    # The largest few values may be round by design, as 1 is at depth 0.
    for units, size in ((powers[0], powers[0]), (powers, powers[:4][-1])):
        counts = parts / units * 10.0 ** np.arange(9)[:, None]
        is_whole = (np.abs(counts - np.rint(counts)) < 1e-5).all(axis=1)
        steps.append(size * 10.0 ** -int(is_whole.argmax()) * is_whole.any())
    return _coarsest(steps, values)


def are_probabilities(values: np.ndarray) -> bool:
    """Whether X and Y, or X alone, are centered on a half and fit in the Bloch sphere about it."""
    parts = np.array([values.real, values.imag] if values.imag.any() else [values.real])
    if (np.abs(parts.mean(axis=1) - 0.5) > 0.3).any() or (np.abs(parts - 0.5) > 0.55).any():
        return False
    return bool(np.quantile(np.linalg.norm(2 * parts - 1, axis=0), 0.98) < 1.2)
