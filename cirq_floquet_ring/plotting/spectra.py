"""Signals, their Fourier spectra, and band structures."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cirq_floquet_ring import _canvas
from cirq_floquet_ring.estimation.lines import drawing
from cirq_floquet_ring.plotting import legends

_MOMENTUM = "momentum per site (rad)"
_ASSIGNED = "momentum (rad), assigned by order"
_LEAST_ERROR = 1e-5
# By distance from the last stage: the marker, its size and its color.
_STAGE_STYLES = ("o", 4, "C0"), ("s", 7, "C1"), ("x", 5, "C3")


def ring_spectrum(
    ax: Axes | None,
    fit: drawing.Drawing,
    levels: pd.DataFrame,
    band: tuple[np.ndarray, np.ndarray] | None,
) -> Axes:
    """Draws the signal, its Fourier spectrum, and the levels over the ideal `band` or levels."""
    signal_ax, fourier_ax, band_ax = _canvas.panels(ax, 3, main=2)
    if signal_ax and fourier_ax:
        drawing.signal(signal_ax, fit)
        drawing.fourier(fourier_ax, fit)
    main = _canvas.required(band_ax)
    if band is None:
        main.plot(levels.momentum, levels.ideal, "_", markersize=14, label="ideal", **_canvas.EXACT)
    else:
        main.plot(*band, label="ideal", **_canvas.EXACT)
    _canvas.levels(main, levels.momentum, levels)
    main.set(xlabel=_ASSIGNED, ylabel=_canvas.ENERGY, title="Band structure")
    legends.above_data(main)
    return main


def corrections(
    fit: drawing.Drawing, stages: Mapping[str, pd.DataFrame], band: tuple[np.ndarray, np.ndarray]
) -> Axes:
    """Draws the last stage's signal and spectrum, and every stage's levels and their errors."""
    signal_ax, fourier_ax, band_ax, error_ax = map(
        _canvas.required, _canvas.panels(None, 4, columns=2)
    )
    drawing.signal(signal_ax, fit)
    drawing.fourier(fourier_ax, fit)
    band_ax.plot(*band, label="ideal", **_canvas.EXACT)
    for index, (name, levels) in enumerate(stages.items()):
        # The first stage looks the same, however many there are.
        marker, size, color = _STAGE_STYLES[len(stages) - 1 - index if index else -1]
        band_ax.plot(levels.momentum, levels.energy, marker, ms=size, color=color, label=name)
        errors = (levels.energy - levels.ideal).abs()
        error_ax.semilogy(levels.momentum, errors.clip(_LEAST_ERROR), marker, ms=5, color=color)
    band_ax.set(xlabel=_ASSIGNED, ylabel=_canvas.ENERGY, title="Band structure")
    error_ax.set(xlabel=_ASSIGNED, ylabel="|measured - ideal| (rad)", title="Level error")
    error_ax.set_ylim(_LEAST_ERROR / 2, max(error_ax.get_ylim()[1], 0.1))
    legends.above_data(band_ax)
    return band_ax


def band_structure(
    ax: Axes | None,
    depths: np.ndarray,
    signals: np.ndarray,
    energies: np.ndarray,
    fourier: np.ndarray,
    table: pd.DataFrame,
    ideal: tuple[np.ndarray, np.ndarray],
) -> Axes:
    """Draws every site's signal, the two-dimensional Fourier transform, and the levels' errors."""
    signal_ax, fourier_ax, error_ax = _canvas.panels(ax, 3, main=1)
    if signal_ax and error_ax:
        sites = np.arange(signals.shape[1])
        mesh = signal_ax.pcolormesh(sites, depths, np.abs(signals), vmin=0, vmax=0.5)
        signal_ax.figure.colorbar(mesh, ax=signal_ax, label="|X + iY|", extend="max")
        signal_ax.set(xlabel="site", ylabel="depth (cycles)", title="Signal")
        error_ax.axhline(0, **_canvas.EXACT)
        _canvas.error_points(error_ax, table.momentum, table.energy - table.ideal, table.stderr)
        error_ax.set(xlabel=_MOMENTUM, ylabel="measured - ideal (rad)", title="Level error")
    main, order = _canvas.required(fourier_ax), np.argsort(table.momentum.to_numpy())
    band = table.iloc[order]
    main.pcolormesh(band.momentum, energies, fourier[:, order], cmap="Greys")
    main.plot(*ideal, color="C1", linewidth=1, label="ideal")
    main.plot(band.momentum, band.energy, "o", markersize=3, color="C0", label="by projection")
    main.set(xlabel=_MOMENTUM, ylabel=_canvas.ENERGY, title="Fourier transform")
    legends.above_data(main)
    return main
