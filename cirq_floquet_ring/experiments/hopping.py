"""The cycle of a ring or chain as native moments, for one setting or a sweep over several."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cirq
import numpy as np
import sympy

from cirq_floquet_ring.devices.ring_device import RingDevice
from cirq_floquet_ring.gates import moments, pairs
from cirq_floquet_ring.gates.native import Native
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
    pulse_strength: float = 1.0,
) -> Cycle:
    """Even links, then odd links. With `swap_angles`, or from CZ, each link takes two gates.

    Every phase is computed here and swept as a plain wrapped number. Expressions in a swept
    flux would lose digits in Engine's float32.

    Args:
        qubits: The sites, in order.
        links: From `known_links`.
        settings: One for each point of the sweep.
        swap_angles: One for each link.
        pulse_strength: Multiplies the angle of each pulse in a link from CZ.
    """
    size, is_from_cz = len(qubits), links[0].asked is Native.CZ
    chi = np.array([setting.flux for setting in settings]) / size
    # A link from CZ is one step, of fixed pulses and gates. Otherwise each gate is a step.
    steps = 1 if swap_angles is None or is_from_cz else 2
    # Z layer i comes before step i, and the last one ends the cycle.
    phases = np.zeros((2 * steps + 1, len(settings), size))
    phases[[0, steps]] -= np.array([setting.potentials for setting in settings]) / 2
    pulses: list[list[cirq.Operation]] = [[] for _ in range(6)]
    for j, link in enumerate(links):
        theta = None if swap_angles is None else swap_angles[j]
        try:
            if is_from_cz:
                own = synthesis.flux_phases(chi)
                for index, matrices in enumerate(synthesis.link_matrices(link, theta)):
                    pulses[j % 2 * 3 + index] += _pulses(matrices, link.pair, pulse_strength)
            else:
                own = synthesis.link_phases(link.actual, chi=chi, theta=theta)
        except ValueError as error:
            raise ValueError(f"On link {j}, {pairs.pair_label(link.pair)}, {error}.") from None
        first = j % 2 * steps
        phases[first : first + steps + 1, :, [j, (j + 1) % size]] += own

    values: dict[str, np.ndarray] = {}

    def z_layer(name: str, layer: np.ndarray) -> list[cirq.Moment]:
        exponents: dict[cirq.Qid, cirq.TParamVal] = {}
        for site, column in enumerate(layer.T / np.pi):
            exponents[qubits[site]] = float(column[0])
            if np.ptp(column) > 0:
                values[f"{name}_{site}"] = column - 2 * np.round(column / 2)
                exponents[qubits[site]] = sympy.Symbol(f"{name}_{site}")
        return [moment for moment in [moments.z_moment(exponents)] if moment]

    # One Z layer both ends a cycle and begins the next, so the closing takes that part back.
    phases[-1] += phases[0]
    body: list[cirq.Moment] = []
    for parity in (0, 1):
        layer = cirq.Moment(
            link.asked.on(*pairs.sorted_pair(link.pair)) for link in links[parity::2]
        )
        # Pulses of neighbouring links stay apart. Merged, their errors would act as potentials
        # that change with the flux.
        before, between, after = map(cirq.Moment, pulses[3 * parity : 3 * parity + 3])
        step = [m for m in (before, layer, between, layer, after) if m] if is_from_cz else [layer]
        for index in range(parity * steps + 1, (parity + 1) * steps + 1):
            body += [*step, *z_layer(f"z{index}", phases[index])]
    return Cycle(z_layer("z0", phases[0]), body, z_layer("z_end", -phases[0]), values)


def _pulses(matrices: np.ndarray, pair: pairs.Pair, strength: float) -> Iterator[cirq.Operation]:
    for gate, qubit in zip(map(moments.one_qubit_gate, matrices), pair):
        if isinstance(gate, cirq.PhasedXZGate):
            gate = cirq.PhasedXZGate(
                x_exponent=gate.x_exponent * strength,
                z_exponent=gate.z_exponent,
                axis_phase_exponent=gate.axis_phase_exponent,
            )
        if gate:
            yield gate.on(qubit)
