"""Levels against flux, currents and conductance."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cirq_floquet_ring import _canvas
from cirq_floquet_ring.estimation.ring.crossing import AvoidedCrossing
from cirq_floquet_ring.plotting import legends

_FLUX = "flux (rad)"


def flux_spectrum(
    ax: Axes | None, table: pd.DataFrame, fluxes: np.ndarray, exact: np.ndarray
) -> Axes:
    """Measured levels over the exact ones, which have shape (fluxes, levels)."""
    ax = _canvas.single(ax)
    ax.plot(fluxes, exact, **_canvas.EXACT)[0].set_label("exact")
    _canvas.levels(ax, table.flux, table)
    ax.set(xlabel=_FLUX, ylabel=_canvas.ENERGY, title="Levels against flux")
    legends.above_data(ax)
    return ax


def avoided_crossing(
    ax: Axes | None,
    fit: AvoidedCrossing,
    table: pd.DataFrame,
    fluxes: np.ndarray,
    exact: np.ndarray,
) -> Axes:
    """Two levels with their fit, and their currents over the `exact` ones."""
    level_ax, current_ax = _canvas.panels(ax, 2, main=1)
    if level_ax:
        level_ax.plot(fluxes, fit.energies(fluxes).value.T, color="C1", lw=1)[0].set_label("fit")
        _canvas.levels(level_ax, table.flux, table)
        level_ax.set(xlabel=_FLUX, ylabel=_canvas.ENERGY, title="Avoided crossing")
        legends.above_data(level_ax)
    main = _canvas.required(current_ax)
    main.plot(fluxes, exact, **_canvas.EXACT)[0].set_label("exact")
    measured = np.unique(table.flux)
    for name, value, stderr in zip(("lower level", "upper level"), *fit.currents(measured)):
        _canvas.error_points(main, measured, value, stderr, label=name)
    main.set(xlabel=_FLUX, ylabel="d energy / d flux", title="Persistent current")
    legends.above_data(main)
    return main


def conductance(
    ax: Axes | None, table: pd.DataFrame, strengths: np.ndarray, exact: np.ndarray
) -> Axes:
    """One level's Thouless conductance against the strength of disorder."""
    ax = _canvas.single(ax)
    highest = table.conductance.max()
    # The exact curve diverges at zero disorder.
    ax.plot(
        strengths, np.where(exact > 1.25 * highest, np.nan, exact), label="exact", **_canvas.EXACT
    )
    _canvas.error_points(
        ax, table.strength, table.conductance, table.conductance_stderr, label="measured"
    )
    if highest > 0:
        ax.set_ylim(0, 1.25 * highest)
    else:
        ax.text(0.5, 0.5, "not resolved at any strength", ha="center", transform=ax.transAxes)
    ax.set(xlabel="disorder strength (rad per cycle)", ylabel="|curvature| / level spacing")
    ax.set_title(f"Thouless conductance of level {table.level.iloc[0]}")
    legends.above_data(ax)
    return ax
