"""The fits' own models of the circuits, against simulating those circuits."""

import cirq
import numpy as np
import pytest
from helpers import angles_of, micros, random_gate

import cirq_floquet_ring as cfr
from cirq_floquet_ring import estimation, theory
from cirq_floquet_ring.estimation.chain.model import ChainModel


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


@pytest.mark.parametrize("options", [{}, {"post_select": True, "correct_readout": True}])
def test_chain_model(options):
    rng, qubits = np.random.default_rng(0), cirq.LineQubit.range(4)
    experiment = cfr.ChainCalibration(qubits, depths=[1, 2, 9], source=1, **options)
    model = ChainModel(experiment._design)
    assert_derivatives(model, model.parameters.center + 0.01)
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
