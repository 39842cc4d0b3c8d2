"""The fit of one pair, and maps of a chip's gate errors."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from cirq_floquet_ring.devices.drawing import label_grid, positions
from cirq_floquet_ring.gates.pairs import Pair
from cirq_floquet_ring.plotting import canvas


def chip_maps(
    ax: Axes | None, pairs: Sequence[Pair], errors: Mapping[str, np.ndarray], main: str
) -> Axes:
    """Each coupler coloured by its error in each angle; grey where that is not known.

    A pair that is listed several times is drawn in as many segments.
    """
    place = positions(nx.Graph(pairs))
    segments = []
    for index, (a, b) in enumerate(pairs):
        edges = np.linspace(0.15, 0.85, pairs.count((a, b)) + 1)[pairs[:index].count((a, b)) :]
        segments.append(place[a] + np.outer(edges[:2], place[b] - place[a]))
    colours = mpl.colormaps["coolwarm"].with_extremes(bad="0.2")
    axes = dict(zip(errors, canvas.panels(ax, len(errors), list(errors).index(main))))
    for name, panel in axes.items():
        if panel is None:
            continue
        values = np.ma.masked_invalid(errors[name])
        reach = np.abs(values.filled(0)).max() or 1
        lines = LineCollection(segments, array=values, cmap=colours, clim=(-reach, reach), lw=7)
        panel.add_collection(lines)
        panel.plot(*np.array(list(place.values())).T, "o", color="0.4", markersize=4)
        panel.figure.colorbar(lines, ax=panel, label="rad", shrink=0.8)
        missing = " (dark: unknown)" if np.ma.is_masked(values) else ""
        panel.set(title=f"{name} error{missing}", aspect="equal", adjustable="datalim")
        label_grid(panel, place)
    return canvas.required(axes[main])


def pair_fit(
    ax: Axes | None,
    *,
    title: str,
    settings: Sequence[tuple[str, str]],
    probes: Sequence[float],
    depths: np.ndarray,
    measured: np.ndarray,
    repetitions: int,
    model_depths: np.ndarray,
    model: np.ndarray,
) -> Axes:
    """P(the first qubit reads 1), given with shape (depths, probes, settings), and its fit."""
    axes = canvas.panels(ax, len(settings))
    for setting, panel in enumerate(axes):
        if panel is None:
            continue
        for probe, alpha in enumerate(probes):
            points, colour = measured[:, probe, setting], f"C{probe}"
            canvas.fitted_curve(panel, model_depths, model[:, probe, setting], color=colour)
            errors = np.sqrt(points * (1 - points) / repetitions)
            canvas.error_points(
                panel, depths, points, errors, color=colour, label=f"probe {alpha:+.2f}"
            )
        canvas.depth_axis(panel, depths[-1])
        state, basis = settings[setting]
        panel.set(
            ylabel="P(first qubit reads 1)",
            title=f"prepare |{state}>, read {basis}",
            ylim=(0, 1.12),
        )
    main = canvas.required(axes[0])
    main.legend(loc="upper right", ncols=2, fontsize="small")
    # Qubit names are the user's text, and must not be read as TeX.
    heading: Any = main.set_title if ax else main.figure.suptitle
    heading(textwrap.fill(title, 60 if ax else 120), parse_math=False)
    return main
