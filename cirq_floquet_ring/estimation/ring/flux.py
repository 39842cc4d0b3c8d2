"""The flux through a ring whose other parameters are already calibrated."""

import numpy as np
import scipy.optimize

from cirq_floquet_ring.estimation.lines import spectrum
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit
from cirq_floquet_ring.theory import cycle, open_system

# Qubits' damping rates scatter around the common one by about this factor, in its logarithm.
_DAMPING_SCATTER = 0.7


def fit_ring_flux(
    depths: np.ndarray, signal: np.ndarray, *, repetitions: int, theta: np.ndarray, source: int
) -> tuple[float, float, GoodnessOfFit]:
    """The flux in (0, pi), its standard error and the goodness of fit, from a return signal.

    Fitting the ring's exact signal rather than its lines uses their weights too, and needs none
    of them to be resolved. Besides the flux, it frees a common error in theta, a common
    potential, each qubit's damping, a complex gain and a complex offset.
    """
    size = len(theta)
    data = np.concatenate([signal.real, signal.imag])
    noise = spectrum.shot_noise(data, repetitions)

    def residuals(values: np.ndarray) -> np.ndarray:
        flux, theta_error, potential, damping, gain, phase, x, y = values[:8]
        layers = cycle.layer_unitaries(theta + theta_error, chi=flux / size, potentials=potential)
        rates = damping * np.exp(values[8:])
        exact = open_system.coherences(layers, depths, dephasing=rates, source=source)[:, source]
        model = gain * np.exp(1j * phase) * exact + x + 1j * y
        misses = (np.concatenate([model.real, model.imag]) - data) / noise
        return np.append(misses, values[8:] / _DAMPING_SCATTER)

    starts = [
        np.append([flux, 0, 0, 0.005, 0.9, 0, 0, 0], np.zeros(size))
        for flux in np.linspace(0.1, np.pi - 0.1, 31)
    ]
    start = min(starts, key=lambda values: np.sum(residuals(values) ** 2))
    lower = np.full(len(start), -np.inf)
    lower[3] = 0
    solution = scipy.optimize.least_squares(residuals, start, bounds=(lower, np.inf), x_scale="jac")
    goodness = GoodnessOfFit(2 * solution.cost, len(solution.fun) - len(start))
    stderr = np.linalg.norm(np.linalg.pinv(solution.jac)[0]) * goodness.widening
    return float(solution.x[0]), float(stderr), goodness
