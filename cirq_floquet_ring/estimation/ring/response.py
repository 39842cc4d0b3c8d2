"""How the lines of a ring respond to small errors of its links, to first and second order.

An error of link j is a Hermitian 2 x 2 "generator" H on its two sites: the link's block B
becomes e^{-iH} B. Generators are written for a link without flux.
"""

import functools
from typing import NamedTuple

import numpy as np

from cirq_floquet_ring.theory import cycle, uniform

# Against exact averages, each term of a shift is right to this fraction, and to a further
# multiple of coupling / distance of the two levels.
_TERM_ERROR, _TERM_ERROR_SLOPE = 0.05, 0.8


class Modes(NamedTuple):
    """The N levels of a ring, in the order of `cycle.in_level_order`.

    Attributes:
        energies: Shape (N,).
        vectors: Shape (sites, N).
        frames: Shape (links, 2, N): each level on each link's sites, just after the link acts.
    """

    energies: np.ndarray
    vectors: np.ndarray
    frames: np.ndarray


class Line(NamedTuple):
    """A set of levels that show as one line.

    Attributes:
        inside: Shape (N,): which levels it holds.
        amplitudes: Shape (N,): of each level in the state whose signal is seen.
        distances: Shape (N,): the line's energy minus that of each level, within +-pi.
    """

    inside: np.ndarray
    amplitudes: np.ndarray
    distances: np.ndarray

    @property
    def state(self) -> np.ndarray:
        """The unit vector of the amplitudes inside. A level of no weight stands for itself."""
        part = self.inside * (self.amplitudes + 1e-9)
        return part / np.linalg.norm(part)


class DetuningEffect(NamedTuple):
    """What detunings that vary from shot to shot do to each line.

    Attributes:
        shifts: Of its mean energy.
        shift_errors: The error of that prediction, with the sign of the shift.
        variances: Of its energy. The envelope is e^{-variance d^2 / 2}.
    """

    shifts: np.ndarray
    shift_errors: np.ndarray
    variances: np.ndarray


def ring_modes(theta: np.ndarray, flux: float, potentials: np.ndarray) -> Modes:
    """Returns the modes of `theory.cycle_unitary`, in closed form if the ring is uniform."""
    return _ring_modes(tuple(theta.tolist()), flux, tuple(potentials.tolist()))


# One analysis asks several times, and a ring of 1,000 takes seconds.
@functools.lru_cache(maxsize=2)
def _ring_modes(theta: tuple[float, ...], flux: float, potentials: tuple[float, ...]) -> Modes:
    size = len(theta)
    layers = cycle.layer_unitaries(theta, chi=flux / size, potentials=potentials)
    if np.ptp(theta) == 0 and not any(potentials) and 0 < theta[0] < np.pi / 2 - 1e-3:
        band = uniform.band(size, flux=flux, theta=theta[0])
        order = np.argsort(band.round(12), kind="stable")
        energies = band[order]
        vectors = uniform.bloch_vectors(size, flux=flux, theta=theta[0])[:, order]
    else:
        energies, vectors = cycle.eigenmodes(layers[1] @ layers[0])
        order, energies = cycle.in_level_order(energies, cycle.level_sum(np.array(potentials)))
        vectors = vectors[:, order]
    link = np.arange(size)
    ends = np.stack([link, (link + 1) % size], axis=1)
    frames = np.array([layers[1].conj().T @ vectors, vectors])[link[:, None] % 2, ends]
    return Modes(energies, vectors, frames * np.exp(0.5j * flux / size * np.array([[1], [-1]])))


def first_order(modes: Modes, lines: list[Line], generators: np.ndarray) -> np.ndarray:
    """Returns the shift <psi| H |psi> of each line's center, where psi is its `state`.

    Args:
        modes: Of the ring.
        lines: L of them.
        generators: Shape (links, K, 2, 2): K errors of each link.

    Returns:
        Shape (links, K, L).
    """
    states = modes.frames @ np.transpose([line.state for line in lines])
    return np.einsum("jal,jkab,jbl->jkl", states.conj(), generators, states, optimize=True).real


def by_qubit(by_link: np.ndarray) -> np.ndarray:
    """Sums shape (links, 2, ...) to (qubits, ...): qubit q begins link q and ends link q - 1."""
    return by_link[:, 0] + np.roll(by_link[:, 1], 1, axis=0)


def second_order(
    modes: Modes, lines: list[Line], generators: np.ndarray, span: float = np.inf
) -> DetuningEffect:
    """Returns the effect of independent Gaussian detunings of the qubits, averaged over shots.

    Qubit q acts as V = H0 + H1, through its even and its odd link. With D_b the distance to
    level b, c_b its amplitude and w the weight inside the line, summed over q:

        variance = sum_{b inside} |V_{b,psi}|^2
        shift = sum_{b outside} |V_{b,psi}|^2 cot(D_b / 2) / 2 + Im <psi| H1 H0 |psi>
                + Re sum_{b outside} (cot(D_b / 2) - i) conj(c_b) <b| V P V |psi> / sqrt(w)

    where P projects inside. The last term arises because a detuning changes a line's weight
    along with its energy. Distances are softened as for two levels, so that none diverges.

    Args:
        modes: Of the ring.
        lines: L of them.
        generators: Shape (links, 2, 2, 2): of one standard deviation of each end's detuning.
        span: If the other levels are not fitted along with a line, they push it only after
            1 / D_b cycles. This is then the range of the depths.
    """
    size = len(modes.energies)
    signs = (-1) ** np.arange(size)

    def elements(state: np.ndarray) -> np.ndarray:
        """Returns <b| H |state>, with shape (links, 2, levels)."""
        return np.einsum("jkab,jb->jka", generators, modes.frames @ state) @ modes.frames.conj()

    rows = []
    for line in lines:
        parts = elements(line.state)
        couplings, outside = by_qubit(parts), ~line.inside
        strengths = np.sum(np.abs(couplings) ** 2, axis=0)
        ordering = signs @ np.sum(np.roll(parts[:, 1], 1, axis=0).conj() * parts[:, 0], axis=1).imag
        distances = line.distances
        softened = (np.hypot(distances, 2 * np.sqrt(strengths)) + np.abs(distances)) / 2 + 1e-12
        cotangents = outside * np.sign(distances) / np.tan(softened / 2)
        cotangents /= 1 + 10 / (softened * span) ** 2
        terms = strengths * cotangents / 2
        if line.amplitudes[outside].any():
            twice = np.zeros(size, dtype=complex)
            for b in np.flatnonzero(line.inside):
                twice += couplings[:, b] @ by_qubit(elements(np.arange(size) == b))
            weight = max(np.linalg.norm(line.amplitudes[line.inside]), 0.2 / size**0.5)
            terms += ((cotangents - 1j * outside) * line.amplitudes.conj() * twice).real / weight
        errors = np.minimum(_TERM_ERROR + _TERM_ERROR_SLOPE * np.sqrt(strengths) / softened, 1)
        shift = terms.sum() + ordering
        shift_error = np.hypot(
            max(errors @ (terms * (side * terms > 0)) * side for side in (1, -1)), ordering / 2
        )
        rows.append((shift, np.copysign(shift_error, shift), strengths[line.inside].sum()))
    return DetuningEffect(*np.transpose(rows))
