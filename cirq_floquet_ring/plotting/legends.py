"""Legends that hide no data."""

from matplotlib.axes import Axes

_HEADROOM = 0.15


def above_data(ax: Axes) -> None:
    """Adds a legend in one row at the top, and makes room for it. Call it after drawing."""
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + _HEADROOM * (high - low))
    ax.legend(
        loc="upper center",
        ncols=len(ax.get_legend_handles_labels()[1]),
        fontsize="small",
        frameon=False,
        columnspacing=0.8,
        handletextpad=0.3,
        handlelength=1.4,
    )
