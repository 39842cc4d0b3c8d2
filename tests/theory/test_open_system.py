import cirq
import numpy as np
from helpers import cirq_layers, density_matrix

from cirq_floquet_ring import theory

RATES = {"decay": np.array([4, 6, 3, 9]) * 1e-3, "dephasing": np.array([5, 2, 7, 1]) * 1e-3}
CHAIN = theory.layer_unitaries([np.pi / 4] * 3, closed=False)


def test_exact_maps_match_cirq():
    angles = {"theta": [0.7, 0.8, 0.9, 0.6], "chi": 0.1, "zeta": [0.1, 0, 0.3, -0.2]}
    qubits, layers = cirq_layers(**angles)
    noise = [
        (cirq.amplitude_damp(1 - np.exp(-g1 / 2))(q), cirq.phase_damp(1 - np.exp(-g2))(q))
        for q, g1, g2 in zip(qubits, *RATES.values())
    ]
    rho = density_matrix(cirq.Circuit(cirq.H(qubits[1]), [layers[0], noise, layers[1], noise] * 5))
    states, ours = [8, 4, 2, 1], theory.layer_unitaries(**angles)
    np.testing.assert_allclose(
        theory.coherences(ours, [5], source=1, **RATES)[0], 2 * rho[states, 0], atol=1e-12
    )
    np.testing.assert_allclose(
        theory.populations(ours, [5], source=1, **RATES)[0], 2 * rho[states, states], atol=1e-12
    )


def test_published_secular_rates():
    rates = theory.secular_rates(CHAIN, **RATES)
    found = rates.damping[0], rates.decay[0], rates.transitions[0, 1], rates.decoherence[0, 1]
    np.testing.assert_allclose(
        found, [0.0065893517, 0.0051425933, 0.0016354883, 0.0113645117], atol=1e-9
    )


def test_secular_error_shrinks_with_noise_only_on_a_disordered_chain():
    def worst(layers, scale):
        depths = np.arange(0, 300, 3) * round(1 / scale)
        return np.abs(
            theory.secular_error(layers, depths, decay=0.004 * scale, dephasing=0.005 * scale)
        ).max()

    disordered = theory.layer_unitaries(
        [0.7, 0.85, 0.8], potentials=[0.3, -0.1, 0.2, -0.4], closed=False
    )
    assert worst(disordered, 0.01) < 0.001 < worst(disordered, 1) < 0.035
    assert 0.005 < worst(CHAIN, 0.01) < 0.035
    assert 0.005 < worst(CHAIN, 1) < 0.035


def test_sensitivity_and_rank():
    matrix, rank = theory.rate_sensitivity(CHAIN)
    np.testing.assert_allclose(
        np.linalg.eigvalsh(matrix)[4:], [0.1423, 0.6880, 0.9448, 13.2074], atol=1e-4
    )
    assert rank == 4
    generic = theory.layer_unitaries(
        [0.7, 0.85, 0.8], potentials=[0.3, -0.1, 0.2, -0.4], closed=False
    )
    assert theory.rate_sensitivity(generic)[1] == 8
