"""What all figures share."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks

ENERGY = "energy (rad per cycle)"
EXACT: dict[str, Any] = {"color": "0.55", "linewidth": 1, "zorder": 1}


def panels(ax: Axes | None, count: int, main: int = 0, columns: int = 3) -> list[Axes | None]:
    """Returns `count` panels of a new figure; or `ax` as the main one, and None for the others."""
    if _checks.instance(ax, "ax", Axes | None, "a Matplotlib Axes or None") is not None:
        return [ax if index == main else None for index in range(count)]
    columns = min(columns, count)
    rows = -(-count // columns)
    size = (6.4, 4.4) if count == 1 else (4.4 * columns, 3.6 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def single(ax: Axes | None) -> Axes:
    """Returns `ax`, or the only panel of a new figure."""
    return required(panels(ax, 1)[0])


def required(ax: Axes | None) -> Axes:
    """Returns the main panel, which always exists."""
    assert ax is not None
    return ax


def error_points(ax: Axes, x: ArrayLike, y: ArrayLike, error: ArrayLike, **style: Any) -> None:
    """Draws points with error bars. Those with no value or an infinite error are left out."""
    x, y, error = np.asarray(x), np.asarray(y), np.asarray(error)
    shown = np.isfinite(y) & np.isfinite(error)
    if shown.any():
        ax.errorbar(x[shown], y[shown], error[shown], fmt="o", markersize=4, **style)


def levels(ax: Axes, x: ArrayLike, table: pd.DataFrame) -> None:
    """Draws the energy column of a table: filled where a level is resolved, and else hollow."""
    x, y, resolved = np.asarray(x), np.asarray(table.energy), np.asarray(table.resolved)
    error = np.asarray(table.stderr)
    error_points(ax, x[resolved], y[resolved], error[resolved], color="C0", label="measured")
    if not resolved.all():
        ax.plot(x[~resolved], y[~resolved], "o", ms=5, color="C0", mfc="none", label="not resolved")


def depth_axis(ax: Axes, deepest: float) -> None:
    """Makes the x axis linear where depths are dense, and logarithmic beyond."""
    ax.set_xscale("symlog", linthresh=10, linscale=1.2)
    ticks = [tick for tick in (0, 2, 5, 10, 30, 100, 300, 1000, 10_000) if tick <= deepest]
    ax.set_xticks(ticks, map(str, ticks))
    ax.set(xlabel="depth", xlim=(-0.5, 1.15 * deepest))


def fitted_curve(ax: Axes, depths: np.ndarray, values: np.ndarray, **style: Any) -> None:
    """Draws a line while the depths are evenly spaced, and beyond that a dash at each."""
    dense = depths == depths[0] + np.arange(len(depths)) * (depths[1] - depths[0])
    ax.plot(depths[dense], values[dense], linewidth=0.8, alpha=0.6, **style)
    ax.plot(depths[~dense], values[~dense], "_", markersize=12, color=style.get("color"))
