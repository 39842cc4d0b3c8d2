"""The cycle of a ring or chain as native moments, for one setting or a sweep over several."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import cirq
import numpy as np
import sympy

from cirq_floquet_ring.devices.ring_device import RingDevice
from cirq_floquet_ring.gates import moments, pairs
from cirq_floquet_ring.gates.native import Native
from cirq_floquet_ring.gates.phased_sqrt_iswap import z_dressing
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


def ring_gate(device: RingDevice) -> Native:
    """The gate that a ring's links are built from: sqrt-iSWAP, or else CZ."""
    for gate in (GATE, Native.CZ):
        if gate.gate in device.two_qubit_gates:
            return gate
    raise ValueError("Ring experiments need sqrt-iSWAP or CZ, and this device has neither.")


def optional_calibration(
    calibration: known_gates.Calibration | None,
) -> known_gates.Calibration | None:
    """Checks anything that `compensate` takes as a calibration."""
    return None if calibration is None else known_gates.checked_calibration(calibration)


def known_links(
    links: Sequence[pairs.Pair], calibration: known_gates.Calibration | None, gate: Native = GATE
) -> list[known_gates.KnownGate]:
    """What is known of each link's coupler. Unlike elsewhere, pairs run along the link."""
    if calibration is None:
        return [known_gates.KnownGate(link, gate, gate.ideal) for link in links]
    known = known_gates.KnownGates(calibration)
    layers = [frozenset(map(pairs.sorted_pair, links[parity::2])) for parity in (0, 1)]
    try:
        entries = [known.entry(link, gate, [layers[j % 2]]) for j, link in enumerate(links)]
    except known_gates.UncalibratedPairError as error:
        raise ValueError(f"Cannot use this calibration: {error}.") from None
    return [
        entry if entry.pair == link else _reversed(entry) for entry, link in zip(entries, links)
    ]


def _reversed(entry: known_gates.KnownGate) -> known_gates.KnownGate:
    signs = np.array([1, -1, -1, 1, 1])
    return entry._replace(
        pair=entry.pair[::-1],
        actual=entry.actual.with_qubits_swapped(),
        covariance=None if entry.covariance is None else entry.covariance * np.outer(signs, signs),
        detuning=entry.detuning[::-1],
        wander=entry.wander[::-1],
    )


def build_cycle(
    qubits: Sequence[cirq.Qid],
    links: Sequence[known_gates.KnownGate],
    settings: Sequence[Setting],
    swap_angles: Sequence[float] | np.ndarray | None = None,
) -> Cycle:
    """Even links, then odd links. With `swap_angles`, or from CZ, each link takes two gates.

    Every phase is computed here and swept as a plain wrapped number. Expressions in a swept
    flux would lose digits in Engine's float32.

    Args:
        qubits: The sites, in order.
        links: From `known_links`.
        settings: One for each point of the sweep.
        swap_angles: One for each link.
    """
    gate = links[0].asked
    chi = np.array([setting.flux for setting in settings]) / len(qubits)
    halves = np.array([setting.potentials for setting in settings]) / 2
    angles = [None] * len(links) if swap_angles is None else list(swap_angles)
    values: dict[str, np.ndarray] = {}
    if gate is Native.CZ:
        layers, write = _pulse_layers(links, chi, halves, angles), _pulse_moment
    else:
        layers, write = _phase_layers(links, chi, halves, angles), _z_moment
    names = [*(f"z{index}" for index in range(len(layers) - 1)), "z_end"]
    opening, *between, closing = (
        [
            moment
            for moment in [write(qubits, layer, functools.partial(_swept, values, name))]
            if moment
        ]
        for name, layer in zip(names, layers)
    )
    gates = [
        cirq.Moment(gate.on(*pairs.sorted_pair(link.pair)) for link in links[parity::2])
        for parity in (0, 1)
    ]
    body = [
        moment
        for index, layer in enumerate(between)
        for moment in (gates[2 * index // len(between)], *layer)
    ]
    return Cycle(opening, body, closing, values)


# Both kinds of layers are listed alike: the opening, one after each layer of gates, and the
# closing. The last of a cycle also begins the next, and the closing takes that part back.


def _phase_layers(
    links: Sequence[known_gates.KnownGate],
    chi: np.ndarray,
    halves: np.ndarray,
    angles: Sequence[float | None],
) -> np.ndarray:
    """Z phases, with shape (layers, settings, sites)."""
    size, count = halves.shape[1], 1 if angles[0] is None else 2
    phases = np.zeros((2 * count + 2, *halves.shape))
    phases[[0, count]] -= halves
    for j, (link, theta) in enumerate(zip(links, angles)):
        with _naming(j, link):
            own = synthesis.link_phases(link.actual, chi=chi, theta=theta)
        first = j % 2 * count
        phases[first : first + count + 1, :, [j, (j + 1) % size]] += own
    phases[-2] += phases[0]
    phases[-1] = -phases[0]
    return phases


def _pulse_layers(
    links: Sequence[known_gates.KnownGate],
    chi: np.ndarray,
    halves: np.ndarray,
    angles: Sequence[float | None],
) -> np.ndarray:
    """One-qubit matrices, with shape (layers, settings, sites, 2, 2)."""
    size = halves.shape[1]
    # Shape (parity, before / between / after, settings, sites, 2, 2).
    own = np.zeros((2, 3, *halves.shape, 2, 2), dtype=complex)
    before, after = synthesis.phase_matrices(np.swapaxes(z_dressing(0.0, chi, 0.0), 1, 2))
    for j, (link, theta) in enumerate(zip(links, angles)):
        with _naming(j, link):
            first, middle, last = synthesis.link_matrices(link, theta)
        for index, matrices in enumerate((first @ before, middle, after @ last)):
            own[j % 2, index][:, [j, (j + 1) % size]] = matrices
    own[:, 0] = own[:, 0] @ synthesis.phase_matrices(-halves)
    even, odd = own
    back = even[0].conj().swapaxes(-1, -2)
    return np.array([even[0], even[1], odd[0] @ even[2], odd[1], even[0] @ odd[2], back])


@contextlib.contextmanager
def _naming(index: int, link: known_gates.KnownGate) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"On link {index}, {pairs.pair_label(link.pair)}, {error}.") from None


_Sweeper = Callable[[str, np.ndarray], cirq.TParamVal]


def _swept(
    values: dict[str, np.ndarray], layer: str, name: str, exponents: np.ndarray
) -> cirq.TParamVal:
    """One number if all settings agree on it, or else a symbol that joins `values`."""
    wrapped = exponents - 2 * np.round(exponents / 2)
    if np.ptp(exponents) == 0:
        return float(wrapped[0])
    values[f"{layer}_{name}"] = wrapped
    return sympy.Symbol(f"{layer}_{name}")


def _z_moment(qubits: Sequence[cirq.Qid], layer: np.ndarray, swept: _Sweeper) -> cirq.Moment:
    return moments.z_moment(
        {qubit: swept(str(site), layer[:, site] / np.pi) for site, qubit in enumerate(qubits)}
    )


def _pulse_moment(qubits: Sequence[cirq.Qid], layer: np.ndarray, swept: _Sweeper) -> cirq.Moment:
    """PhasedXZ(x, z, a) is Z^{z + a} X^x Z^{-a}: its first column gives x and z + a."""
    unit = layer / np.sqrt(np.linalg.det(layer))[..., None, None]
    stay, flip = unit[..., 0, 0], 1j * unit[..., 1, 0]
    x = 2 * np.arctan2(np.abs(flip), np.abs(stay)) / np.pi
    z, axis = -2 * np.angle(stay) / np.pi, (np.angle(flip) + np.angle(stay)) / np.pi
    return cirq.Moment(
        cirq.PhasedXZGate(
            x_exponent=swept(f"{site}_x", x[:, site].round(13)),
            z_exponent=swept(f"{site}_z", z[:, site]),
            axis_phase_exponent=swept(f"{site}_axis", axis[:, site]),
        ).on(qubit)
        for site, qubit in enumerate(qubits)
    )
