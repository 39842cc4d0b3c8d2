"""Closed forms for an open chain of identical gates."""

import numpy as np
import scipy.optimize
from numpy.typing import ArrayLike

from cirq_floquet_ring import _checks
from cirq_floquet_ring.theory import cycle


@_checks.on_numbers
def chain_spectrum(size: int, *, theta: float = np.pi / 4, zeta: float = 0.0) -> np.ndarray:
    """Returns the ascending levels of a chain of `size` sites, edge states included."""
    return cycle.quasi_energies(_uniform_chain(size, theta, zeta))


@_checks.on_numbers
def quantisation_condition(
    k: ArrayLike, size: int, *, theta: float = np.pi / 4, zeta: float = 0.0
) -> np.ndarray:
    """Returns a function of k whose zeros in (0, pi) are the momenta of an even chain's band.

    (1 - s^2 cos^2 k - c cos zeta) sin((N-1) k) - s^2 sin k cos k cos((N-1) k), with s and c the
    sine and cosine of theta. Each zero has the energy `dispersion(k)`.
    """
    k, s2, links = np.asarray(k), np.sin(theta) ** 2, _even_size(size) - 1
    bulk = 1 - s2 * np.cos(k) ** 2 - np.cos(theta) * np.cos(zeta)
    return bulk * np.sin(links * k) - s2 * np.sin(k) * np.cos(k) * np.cos(links * k)


@_checks.on_numbers
def critical_zeta(size: int, *, theta: float = np.pi / 4) -> float:
    """Returns the |zeta| past which two edge states leave the band.

    It solves cos(zeta) = c - s^2 / ((N - 1) c), with c = cos(theta) and s = sin(theta).
    """
    cosine = np.cos(theta) - np.sin(theta) ** 2 / ((_even_size(size) - 1) * np.cos(theta))
    if abs(cosine) > 1:
        raise ValueError(f"A chain of {size} sites at theta = {theta} never has edge states.")
    return float(np.arccos(cosine))


@_checks.on_numbers
def edge_state(
    size: int | None = None, *, theta: float = np.pi / 4, zeta: float
) -> tuple[float, float]:
    """Returns the energy omega of the edge states at +-omega, and their decay u per site.

    omega = 2 arcsin(s cosh u), where k = iu solves the quantisation condition. For a long chain
    (`size=None`) that is e^{2u} = 2 (1 - c cos zeta) / s^2 - 1.

    Raises:
        ValueError: |zeta| is not above its critical value.
    """
    s, c = np.sin(theta), np.cos(theta)
    threshold = abs(theta) if size is None else critical_zeta(size, theta=theta)
    if abs(cycle.wrap(zeta)) <= threshold:
        raise ValueError(f"There are no edge states up to |zeta| = {threshold:.6f}.")
    decay = np.log(2 * (1 - c * np.cos(zeta)) / s**2 - 1) / 2
    if size is not None:
        links = size - 1

        def condition(u: float) -> float:
            bulk = 1 - (s * np.cosh(u)) ** 2 - c * np.cos(zeta)
            return bulk - s**2 * np.sinh(u) * np.cosh(u) / np.tanh(links * u)

        decay = scipy.optimize.brentq(condition, 1e-12, decay + 1e-6, xtol=1e-14)
    return float(2 * np.arcsin(s * np.cosh(decay))), float(decay)


def _even_size(size: int) -> int:
    size = _checks.whole_number(size, "The chain size", 2, _checks.MAX_RING_SIZE)
    if size % 2:
        raise ValueError(f"This closed form holds for an even number of sites, not {size}.")
    return size


def _uniform_chain(size: int, theta: float, zeta: float) -> np.ndarray:
    size = _checks.whole_number(size, "The chain size", 2, _checks.MAX_RING_SIZE)
    return cycle.cycle_unitary(np.full(size - 1, theta), zeta=zeta, closed=False)
