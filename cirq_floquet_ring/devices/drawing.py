"""Where qubits lie, and pictures of a ring."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

import cirq
import networkx as nx
import numpy as np

from cirq_floquet_ring import _checks
from cirq_floquet_ring.gates.pairs import Pair

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _on_grid(qubits: Iterable[cirq.Qid]) -> bool:
    return all(isinstance(qubit, cirq.GridQubit) for qubit in qubits)


def positions(graph: nx.Graph) -> dict[cirq.Qid, np.ndarray]:
    """Returns (column, row) for grid qubits, and places on a circle for others."""
    if _on_grid(graph):
        return {qubit: np.array([qubit.col, qubit.row]) for qubit in graph}
    return nx.circular_layout(list(nx.dfs_preorder_nodes(graph)))


def label_grid(ax: "Axes", qubits: Iterable[cirq.Qid]) -> None:
    """Numbers the rows and columns, if the qubits have any."""
    shown = _on_grid(qubits)
    ax.tick_params(left=shown, bottom=shown, labelleft=shown, labelbottom=shown)
    if shown:
        ax.set(xlabel="column", ylabel="row")
        ax.yaxis.set_inverted(True)
        ax.locator_params(integer=True)


def plot_ring(links: Sequence[Pair], ax: "Axes | None") -> "Axes":
    """Draws the sites by number, and the two layers of links in two colors."""
    import matplotlib.pyplot as plt

    _checks.instance(ax, "ax", plt.Axes | None, "a Matplotlib Axes or None")
    ax = ax or plt.subplots(layout="constrained")[1]
    graph = nx.Graph(links)
    place = positions(graph)
    for parity, name in enumerate(("even links", "odd links")):
        style = {"width": 4, "edge_color": f"C{parity}", "label": name}
        nx.draw_networkx_edges(graph, place, links[parity::2], ax=ax, **style)
    nx.draw_networkx_nodes(graph, place, node_color="0.9", edgecolors="k", ax=ax)
    sites = {link[0]: site for site, link in enumerate(links)}
    nx.draw_networkx_labels(graph, place, sites, font_size=9, ax=ax)
    label_grid(ax, graph)
    ax.set(aspect="equal", title=f"Ring of {len(links)} qubits")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def text_diagram(links: Sequence[Pair]) -> str:
    """Returns the ring as it lies on the grid, or else in one line."""
    qubits = [a for a, _ in links if isinstance(a, cirq.GridQubit)]
    if len(qubits) < len(links):
        return "───".join(str(a) for a, _ in (*links, links[0]))
    top, left = min(q.row for q in qubits), min(q.col for q in qubits)
    diagram = cirq.TextDiagramDrawer()
    for a, b in nx.utils.pairwise(qubits, cyclic=True):
        diagram.write(a.col - left, a.row - top, str(a))
        diagram.grid_line(a.col - left, a.row - top, b.col - left, b.row - top)
    return diagram.render(horizontal_spacing=3, vertical_spacing=2)
