"""The likelihood's model of each design, against brute force on the circuits that are sent."""

import cirq
import cirq_google
import numpy as np
import pytest
from helpers import PAIR
from oracle import Chip

import cirq_floquet_ring as cfr
from cirq_floquet_ring.estimation.pair.model import channels
from cirq_floquet_ring.estimation.pair.model import parameters as p
from cirq_floquet_ring.estimation.pair.model.probabilities import PairModel

DEPTHS = [1, 2, 7, 30]
CASES = [
    (cirq.SQRT_ISWAP_INV, False, {}),
    (cirq.SQRT_ISWAP, True, {}),
    (cirq_google.SYC, False, {}),
    (cirq.PhasedFSimGate(0.5, 0.3, -1, 0.2, 2), True, {}),
    (cirq.CZ, False, {"slip": 0.7}),
    (cirq.CZ, False, {"virtual_z": True}),
    (cirq.CZ**0.5, True, {"slip": -0.3, "virtual_z": True}),
]


def model_and_chip(gate, echo, hardware, errors=(0.05, 0.2, -0.1, 0.3, 0.15)):
    experiment = cfr.FloquetCalibration([PAIR], gate=gate, echo=echo, depths=DEPTHS)
    (run,) = experiment._runs()
    model = PairModel(run.design, run.depths)
    angles = model.chart.ideal + errors
    chip = Chip(
        {PAIR: angles}, t1=3, t_phi=5, t2_star=2, depolarizing=0.01, share_before=0, **hardware
    )
    chip.over_rotation = stretch = 0.02, -0.01
    values = np.zeros(len(p.NAMES))
    values[p.GATE] = model.chart.coordinates(angles)
    values[p.DECAY], values[p.DEPHASING], values[p.VARIANCE] = 0.032 / 3, 0.032 / 5, 2 * 0.016**2
    values[p.DEPOLARIZING] = -np.log1p(-0.16 / 15)
    # The model counts decay during the last pulse as readout error.
    values[p.FALSE_ONE], values[p.FALSE_ZERO] = 0.01, 0.99 - 0.94 * np.exp(-0.025 / 3)
    values[p.OVER_ROTATION] = values[p.ECHO_OVER_ROTATION] = stretch
    values[p.ECHO_DURATION], values[p.ECHO_VARIANCE] = 25 / 32, (7 / 32) ** 2 * 4 * 0.016**2
    values[p.SLIP], values[p.VIRTUAL_Z] = chip.slip, chip.virtual_z
    return experiment, run, model, values, chip


@pytest.mark.parametrize(("gate", "echo", "hardware"), CASES)
def test_probabilities_and_their_derivatives(gate, echo, hardware):
    experiment, run, model, values, chip = model_and_chip(gate, echo, hardware)
    by_time = [chip.probabilities(j.circuit, list(j.sweep))[PAIR] for j in experiment.jobs()]
    rows = len(model.row_depths)
    jet = model.predict(values, rows, True)
    misses = np.abs(jet[0, run.circuits] - np.vstack(by_time)[run.times])
    echoed = model.circuits.sweeps[run.circuits] == 1
    # The echo's model keeps only the part of the detuning that grows with depth.
    assert misses[~echoed].max() < 1e-4
    assert misses[echoed].max(initial=0) < 1e-3

    varied = np.flatnonzero(model.parameters.width).tolist() + p.FRAME + [p.SLIP] * bool(chip.slip)
    for index in varied:
        step = 1e-6 * np.eye(len(values))[index]
        change = model.predict(values + step, rows, False) - model.predict(
            values - step, rows, False
        )
        np.testing.assert_allclose(
            jet[1 + index], change[0] / 2e-6, atol=1e-3, err_msg=p.NAMES[index]
        )


@pytest.mark.parametrize("echo", [False, True])
def test_the_swap_response_sums_to_the_slope_at_any_slip(echo):
    *_, model, values, _ = model_and_chip(cirq.CZ, echo, {}, errors=(0, 0.2, 0, 0.3, 0.15))
    slipping = values + 0.7 * np.eye(len(values))[p.SLIP]
    jet = model.predict(slipping, len(model.row_depths), True)
    for sweep, own, depths in model.shares(len(model.row_depths)):
        slopes = sweep.swap_response(values, depths) @ np.exp(-0.7j * np.arange(depths[-1]))
        np.testing.assert_allclose(
            slopes, jet[1 + p.THETA, own] + 1j * jet[1 + p.CHI, own], atol=1e-4
        )


@pytest.mark.parametrize("reach", [0, 0.3, 2, 3.5, 5, 12, 60])
def test_the_gaussian_average_has_no_false_revival(reach):
    points, weights = channels.gaussian_nodes(reach)
    k = np.linspace(0, reach, 200)
    np.testing.assert_allclose(
        np.cos(np.outer(k, points)) @ weights, np.exp(-(k**2) / 2), atol=1e-4
    )
