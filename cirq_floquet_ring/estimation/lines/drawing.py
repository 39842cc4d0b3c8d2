"""A measured signal, its fit, and its Fourier spectrum."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from cirq_floquet_ring import _canvas
from cirq_floquet_ring.estimation.lines import samples
from cirq_floquet_ring.estimation.lines.samples import CYCLE, UNNAMED

# The most entries of e^{i energy d} that are held at once.
_BLOCK = 1_000_000


class Drawing(NamedTuple):
    """What the figures show of a `SpectrumFit`, under the names that it has there."""

    depths: np.ndarray
    signal: np.ndarray
    fitted: np.ndarray
    energies: np.ndarray
    weights: np.ndarray
    offset: complex
    unit: str
    has_shots: bool
    is_reliable: bool


def line_fit(ax: Axes | None, fit: Drawing) -> Axes:
    """The Fourier spectrum on `ax`; or the signal, the residuals and that spectrum."""
    signal_ax, residual_ax, fourier_ax = _canvas.panels(ax, 3, main=2)
    if signal_ax and residual_ax:
        signal(signal_ax, fit)
        _residuals(residual_ax, fit)
    main = _canvas.required(fourier_ax)
    fourier(main, fit)
    if not fit.is_reliable:
        main.set_title("Fourier spectrum (unreliable lines)", color="C3")
    return main


def signal(ax: Axes, fit: Drawing) -> None:
    """X and Y as points, and the fit as a line. An offset that would dwarf them is left out."""
    is_dwarfed = abs(fit.offset) > 3 * np.abs(fit.signal - fit.offset).max()
    offset = fit.offset * is_dwarfed
    for name, color, data, fitted in _quadratures(fit, fit.signal - offset, fit.fitted - offset):
        ax.plot(fit.depths, fitted, color=color, linewidth=0.8, alpha=0.6)
        ax.plot(fit.depths, data, ".", color=color, markersize=4, label=name)
    quantity = "expectation value" if fit.has_shots else "signal"
    ax.set(ylabel=f"{quantity} - offset" if is_dwarfed else quantity, title="Signal and fit")
    _label_depths(ax, fit)
    ax.legend(loc="upper right", ncols=2)


def fourier(ax: Axes, fit: Drawing) -> None:
    """|mean_d (signal - offset) e^{i energy d}|, and the weight of each fitted line."""
    limit = np.pi / samples.step_of(fit.depths, fit.unit == CYCLE)[0]
    elapsed = fit.depths - fit.depths[0]
    reach = 1.25 * np.abs(fit.energies).max(initial=0) + 10 / elapsed[-1]
    reach = (
        max(min(reach, limit), np.abs(fit.energies).max(initial=0)) if fit.energies.size else limit
    )
    energies = np.union1d(np.linspace(-reach, reach, 1501), fit.energies)
    blocks = np.array_split(energies, 1 + energies.size * elapsed.size // _BLOCK)
    transform = [np.exp(1j * np.outer(b, elapsed)) @ (fit.signal - fit.offset) for b in blocks]
    ax.plot(energies, np.abs(np.concatenate(transform)) / len(elapsed), linewidth=1, label="data")
    ax.vlines(fit.energies, 0, np.abs(fit.weights), color="C3", linewidth=1, label="fitted lines")
    ax.set(ylabel="weight", title="Fourier spectrum")
    ax.set_xlabel(f"energy (rad per {fit.unit})", parse_math=False)
    ax.ticklabel_format(scilimits=(-2, 4))
    ax.set_ylim(0, 1.2 * ax.get_ylim()[1])
    ax.legend(loc="upper right", ncols=2)


def _residuals(ax: Axes, fit: Drawing) -> None:
    ax.axhline(0, **_canvas.EXACT)
    for _, color, misses in _quadratures(fit, fit.signal - fit.fitted):
        ax.plot(fit.depths, misses, ".", color=color, markersize=4)
    ax.set(ylabel="signal - fit", title="Residuals")
    _label_depths(ax, fit)


def _quadratures(fit: Drawing, *curves: np.ndarray) -> list[tuple]:
    """For X and Y, as far as they were measured: a name, a color, and that part of each curve."""
    both = ("X", "C0", np.real), ("Y", "C1", np.imag)
    measured = [entry for entry in both if entry[2](fit.signal).any()] or both[:1]
    return [(name, color, *map(part, curves)) for name, color, part in measured]


def _label_depths(ax: Axes, fit: Drawing) -> None:
    label = {CYCLE: "depth (cycles)", UNNAMED: "time"}.get(fit.unit, f"time ({fit.unit})")
    ax.set_xlabel(label, parse_math=False)
