"""The cycle of a ring or chain as native moments, for one setting or a sweep over several."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import attrs
import cirq
import numpy as np
import sympy

from cirq_floquet_ring import _checks, _records
from cirq_floquet_ring.gates import moments, pairs
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.phased_sqrt_iswap import PhasedSqrtISwap
from cirq_floquet_ring.transformers import known_gates, synthesis

GATE = Native.SQRT_ISWAP_INV


class Setting(NamedTuple):
    """The total flux, and one potential for each site."""

    flux: float
    potentials: np.ndarray


class Cycle(NamedTuple):
    """opening + cycle x d + closing is exactly U^d of `theory.cycle_unitary`.

    `values` holds, for each symbol, its value at each setting.
    """

    opening: list[cirq.Moment]
    cycle: list[cirq.Moment]
    closing: list[cirq.Moment]
    values: dict[str, np.ndarray]


def calibration_field() -> Any:
    """An attrs field for anything that `compensate` takes as a calibration, or None."""
    check = attrs.converters.optional(known_gates.checked_calibration)
    return attrs.field(default=None, converter=check, kw_only=True)


def source_field(size_of: Callable[[Any], int]) -> Any:
    """An attrs field for the site that is excited, given how to count the experiment's sites."""
    return _records.dependent_field(
        lambda site, self, name: _checks.whole_number(site, name, 0, size_of(self) - 1), 0
    )


def link_gates(links: Sequence[pairs.Pair], calibration: Any) -> list[PhasedSqrtISwap]:
    """What each link's coupler applies, in the direction of the link, as far as is known."""
    if calibration is None:
        return [GATE.ideal] * len(links)
    known = known_gates.KnownGates(calibration)
    layers = [frozenset(map(pairs.sorted_pair, links[parity::2])) for parity in (0, 1)]
    try:
        return [known.find(link, GATE, layers) for link in links]
    except known_gates.UncalibratedPairError as error:
        raise ValueError(f"Cannot use this calibration: {error}.") from None


def build_cycle(
    qubits: Sequence[cirq.Qid],
    links: Sequence[pairs.Pair],
    settings: Sequence[Setting],
    *,
    calibration: Any,
    swap_angles: Sequence[float] | np.ndarray | None = None,
) -> Cycle:
    """Even links, then odd links. With `swap_angles`, each link takes two gates.

    Every Z phase is computed here and swept as a plain wrapped number. Expressions in a swept
    flux would lose digits in Engine's float32.
    """
    size, gates_per_link = len(qubits), 1 if swap_angles is None else 2
    chi = np.array([setting.flux for setting in settings]) / size
    # Z layer i comes before gate layer i, and the last one ends the cycle.
    phases = np.zeros((2 * gates_per_link + 1, len(settings), size))
    phases[[0, gates_per_link]] -= np.array([setting.potentials for setting in settings]) / 2
    for j, actual in enumerate(link_gates(links, calibration)):
        try:
            theta = None if swap_angles is None else swap_angles[j]
            own = synthesis.link_phases(actual, chi=chi, theta=theta)
        except ValueError as error:
            raise ValueError(f"On link {j}, {pairs.pair_label(links[j])}, {error}.") from None
        first = j % 2 * gates_per_link
        phases[first : first + gates_per_link + 1, :, [j, (j + 1) % size]] += own

    values: dict[str, np.ndarray] = {}

    def z_layer(name: str, layer: np.ndarray) -> list[cirq.Moment]:
        exponents: dict[cirq.Qid, Any] = {}
        for site, column in enumerate(layer.T / np.pi):
            exponents[qubits[site]] = float(column[0])
            if np.ptp(column) > 0:
                values[f"{name}_{site}"] = np.array([moments.wrapped_exponent(x) for x in column])
                exponents[qubits[site]] = sympy.Symbol(f"{name}_{site}")
        return [moment for moment in [moments.z_moment(exponents)] if moment]

    # One Z layer both ends a cycle and begins the next, so the closing takes that part back.
    phases[-1] += phases[0]
    body: list[cirq.Moment] = []
    for parity in (0, 1):
        gates = cirq.Moment(GATE.gate.on(*pairs.sorted_pair(link)) for link in links[parity::2])
        for index in range(parity * gates_per_link + 1, (parity + 1) * gates_per_link + 1):
            body += [gates, *z_layer(f"z{index}", phases[index])]
    return Cycle(z_layer("z0", phases[0]), body, z_layer("z_end", -phases[0]), values)
