"""The fits' own models of the circuits, against simulating those circuits."""

import cirq
import cirq_google
import numpy as np
import pytest
from helpers import PAIR, A, B, angles_of, micros, random_gate

import cirq_floquet_ring as cfr
from cirq_floquet_ring import estimation, theory
from cirq_floquet_ring.estimation.chain.model import ChainModel
from cirq_floquet_ring.estimation.pair import model as pair_model
from cirq_floquet_ring.gates import native


def simulated(experiment, noise):
    jobs = sorted(experiment.jobs(), key=lambda job: len(job.circuit))
    sampler = cfr.SubspaceSimulator(noise=noise, method="dense")
    return np.array(
        [sampler.probabilities(job.circuit, point) for job in jobs for point in job.sweep]
    )


def assert_derivatives(model, values):
    rows = len(model.row_depths)
    for slope, step in zip(
        model.predict(values, rows, True)[1:], 1e-6 * np.eye(len(values)), strict=True
    ):
        change = model.predict(values + step, rows, False) - model.predict(
            values - step, rows, False
        )
        np.testing.assert_allclose(slope, change[0] / 2e-6, atol=1e-4)


@pytest.mark.parametrize("gate", [cirq.SQRT_ISWAP_INV, cirq.SQRT_ISWAP, cirq_google.SYC, cirq.CZ])
def test_pair_model(gate):
    ideal, depths = native.recognise(gate).ideal, [0, 1, 2, 7, 30]
    model = pair_model.PairModel(pair_model.PairDesign.for_gate(ideal.theta, ideal.phi), depths)
    values = np.zeros(22)
    values[:5] = model.parameters.centre[:5] + np.array([0.05, 0.2, -0.1, 0.3, 0.15])
    values[pair_model.DECAY], values[pair_model.DEPHASING] = (0.032 / 3, 0.032 / 9), 0.032 / 5
    values[pair_model.FALSE_ONE], values[pair_model.FALSE_ZERO] = (0.01, 0.03), (0.2, 0.05)
    # The model counts decay during the last pulse as readout error.
    survival = np.exp(-0.025 / np.array([3, 9]))
    true_down = 1 - values[12:14] - (1 - values[12:14] - values[14:16]) / survival
    noise = cfr.ProcessorNoiseModel(
        gates={PAIR: cirq.PhasedFSimGate(*model.design.angles(values))},
        t1={A: micros(3), B: micros(9)},
        t_phi=micros(5),
        readout_errors=dict(zip(PAIR, zip(values[12:14], true_down))),
    )
    expected = simulated(cfr.FloquetCalibration([PAIR], gate=gate, depths=depths), noise)
    np.testing.assert_allclose(model.predict(values, 50, False)[0], expected, atol=1e-12)
    assert_derivatives(model, values + 0.01)


@pytest.mark.parametrize("options", [{}, {"post_select": True, "correct_readout": True}])
def test_chain_model(options):
    rng, qubits = np.random.default_rng(0), cirq.LineQubit.range(4)
    experiment = cfr.ChainCalibration(qubits, depths=[1, 2, 9], source=1, **options)
    model = ChainModel(experiment._design)
    assert_derivatives(model, model.parameters.centre + 0.01)
    if options:
        return
    gates = {link: random_gate(rng) for link in experiment.links}
    noise = cfr.ProcessorNoiseModel(
        gates=gates,
        t1=micros(3.2),
        t_phi=micros(6.4),
        readout_errors=(0.02, 0.1),
        durations=cfr.GateDurations(microwave=micros(0)),
    )
    theta, zeta, _, gamma, _ = np.array([angles_of(gate) for gate in gates.values()]).T
    potentials = theory.gauge_invariants(theta, zeta=zeta, gamma=gamma, closed=False).potentials
    values = np.concatenate(
        [theta, (potentials - potentials.mean())[:-1], np.repeat([0.02, 0.01, 0.02, 0.1], 4)]
    )
    classes = [
        estimation.outcome_counts([[i >> 3 & 1, i >> 2 & 1, i >> 1 & 1, i & 1]]) for i in range(16)
    ]
    np.testing.assert_allclose(
        model.predict(values, 9, False)[0], simulated(experiment, noise) @ classes, atol=1e-12
    )
