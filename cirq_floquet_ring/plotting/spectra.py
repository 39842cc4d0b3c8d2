"""Signals, their Fourier spectra, and band structures."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cirq_floquet_ring.estimation.lines.spectrum import SpectrumFit
from cirq_floquet_ring.plotting import canvas

_MOMENTUM = "momentum per site (rad)"


def line_fit(fit: SpectrumFit) -> Axes:
    """The signal and its Fourier spectrum."""
    left, right = map(canvas.required, canvas.panels(None, 2))
    _signal(left, fit)
    _fourier(right, fit)
    return right


def ring_spectrum(
    ax: Axes | None,
    fit: SpectrumFit,
    levels: pd.DataFrame,
    band: tuple[np.ndarray, np.ndarray] | None,
) -> Axes:
    """The signal, its Fourier spectrum, and the levels over the ideal `band` or ideal levels."""
    signal_ax, fourier_ax, band_ax = canvas.panels(ax, 3, main=2)
    if signal_ax and fourier_ax:
        _signal(signal_ax, fit)
        _fourier(fourier_ax, fit)
    main = canvas.required(band_ax)
    if band is None:
        main.plot(levels.momentum, levels.ideal, "_", markersize=14, label="ideal", **canvas.EXACT)
    else:
        main.plot(*band, label="ideal", **canvas.EXACT)
    canvas.levels(main, levels.momentum, levels)
    main.set(xlabel=_MOMENTUM, ylabel=canvas.ENERGY, title="Band structure")
    main.legend(loc="lower center")
    return main


def corrections(
    fit: SpectrumFit, stages: Mapping[str, pd.DataFrame], band: tuple[np.ndarray, np.ndarray]
) -> Axes:
    """The last stage's signal and spectrum, and every stage's levels and their errors."""
    signal_ax, fourier_ax, band_ax, error_ax = map(
        canvas.required, canvas.panels(None, 4, columns=2)
    )
    _signal(signal_ax, fit)
    _fourier(fourier_ax, fit)
    band_ax.plot(*band, label="ideal", **canvas.EXACT)
    for (name, levels), marker, colour in zip(stages.items(), "xso", ("C3", "C1", "C0")):
        size = 7 if marker == "s" else 4
        band_ax.plot(levels.momentum, levels.energy, marker, ms=size, color=colour, label=name)
        errors = (levels.energy - levels.ideal).abs()
        error_ax.semilogy(levels.momentum, errors, marker, ms=5, color=colour)
    error_ax.axhline(0.01, linestyle="--", label="Neill et al., on hardware", **canvas.EXACT)
    band_ax.set(xlabel=_MOMENTUM, ylabel=canvas.ENERGY, title="Band structure")
    error_ax.set(xlabel=_MOMENTUM, ylabel="|measured - ideal| (rad)", title="Level error")
    error_ax.set_ylim(3e-6, 0.5)
    band_ax.legend(loc="lower center", fontsize="small")
    error_ax.legend(loc="lower center", fontsize="small")
    return band_ax


def band_structure(
    ax: Axes | None,
    depths: np.ndarray,
    signals: np.ndarray,
    energies: np.ndarray,
    fourier: np.ndarray,
    table: pd.DataFrame,
) -> Axes:
    """Every site's signal, the two-dimensional Fourier transform, and each level's error."""
    signal_ax, fourier_ax, error_ax = canvas.panels(ax, 3, main=1)
    if signal_ax and error_ax:
        sites = np.arange(signals.shape[1])
        mesh = signal_ax.pcolormesh(sites, depths, np.abs(signals), vmin=0, vmax=0.5)
        signal_ax.figure.colorbar(mesh, ax=signal_ax, label="|X + iY|", extend="max")
        signal_ax.set(xlabel="site", ylabel="depth (cycles)", title="Signal")
        error_ax.axhline(0, **canvas.EXACT)
        canvas.error_points(error_ax, table.momentum, table.energy - table.ideal, table.stderr)
        error_ax.set(xlabel=_MOMENTUM, ylabel="measured - ideal (rad)", title="Level error")
    main, order = canvas.required(fourier_ax), np.argsort(table.momentum.to_numpy())
    band = table.iloc[order]
    main.pcolormesh(band.momentum, energies, fourier[:, order], cmap="Greys")
    main.plot(band.momentum, band.ideal, color="C1", linewidth=1, label="ideal")
    main.plot(band.momentum, band.energy, "o", markersize=3, color="C0", label="by projection")
    main.set(xlabel=_MOMENTUM, ylabel=canvas.ENERGY, title="Fourier transform")
    main.legend(loc="center", fontsize="small")
    return main


def _signal(ax: Axes, fit: SpectrumFit) -> None:
    for name, part, colour in (("X", np.real, "C0"), ("Y", np.imag, "C1")):
        ax.plot(fit.depths, part(fit.fitted), color=colour, linewidth=0.8, alpha=0.6)
        ax.plot(fit.depths, part(fit.signal), ".", color=colour, markersize=4, label=name)
    ax.set(xlabel="depth (cycles)", ylabel="expectation value", title="Signal and fit")
    ax.legend(loc="upper right", ncols=2)


def _fourier(ax: Axes, fit: SpectrumFit) -> None:
    reach = min(np.pi, 1.25 * np.abs(fit.energies).max(initial=1))
    energies = np.linspace(-reach, reach, 1501)
    transform = np.exp(1j * np.outer(energies, fit.depths)) @ (fit.signal - fit.offset)
    ax.plot(energies, np.abs(transform) / len(fit.depths), linewidth=1, label="data")
    ax.vlines(fit.energies, 0, np.abs(fit.weights), color="C3", linewidth=1, label="fitted lines")
    ax.set(xlabel=canvas.ENERGY, ylabel="weight", title="Fourier spectrum")
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
    ax.legend(loc="upper right", ncols=2)
