"""A chain's populations, averaged over detunings that vary from shot to shot."""

import numpy as np

# Levels closer than this are not pushed apart without bound. A working chain has none.
_LEAST_DISTANCE = 0.02


def averaged_populations(
    layers: np.ndarray,
    states: np.ndarray,
    variances: np.ndarray,
    decoherence: np.ndarray,
    depths: np.ndarray,
    source: int,
) -> np.ndarray:
    """Expands each level to second order in the detunings, and averages over them exactly.

    With levels omega_a and modes psi_ja, and primes for derivatives by site q's detuning, the
    element rho_ab gains the factor

        F_ab = exp(-i (s_a - s_b) d - sum_q variance_q (omega_a' - omega_b')^2 d^2 / 2)

    where s is the mean shift of second order. A detuning also changes u_ja = psi_ja conj(psi_ra)
    along with the levels, which adds the real part of

        -2 i d sum_abq variance_q (omega_a' - omega_b') u_ja' conj(u_jb) F_ab T_ab

    to population j. T_ab = e^{-(i omega_a - i omega_b + decoherence) d}.

    Args:
        layers: Shape (2, ..., N, N): the even and the odd one, each after half the potentials.
        states: Shape (..., depths, N, N): the density matrices without detunings.
        variances: Shape (..., N), in rad^2 per cycle^2.
        decoherence: Shape (...): a typical rate between two levels, per cycle.
        depths: Shape (depths,).
        source: The site r.

    Returns:
        Shape (..., depths, N).
    """
    roots, modes = np.linalg.eig(layers[1] @ layers[0])
    # A detuning acts as V = H0 + H1, before each layer. Shapes are (..., q, a, b).
    first, second = (_outer(m.conj(), m) / 2 for m in (modes, layers[0] @ modes))
    couplings = first + second
    level_derivatives = np.einsum("...aa->...a", couplings).real
    gaps = roots[..., :, None] - roots[..., None, :]
    mixing = -1j * roots[..., None, :] * gaps.conj() / (np.abs(gaps) ** 2 + _LEAST_DISTANCE**2)
    pushes = np.abs(couplings) ** 2 * mixing.real[..., None, :, :] + (second * first.conj()).imag
    shifts = np.einsum("...q,...qab->...a", variances, pushes)
    gap_derivatives = _differences(level_derivatives)
    widths = np.einsum("...q,...qab->...ab", variances, gap_derivatives**2)

    d = depths[:, None, None]
    factors = np.exp(
        -(1j * _differences(shifts)[..., None, :, :] + widths[..., None, :, :] * d / 2) * d
    )
    each = modes[..., None, :, :]
    in_modes = each.conj().swapaxes(-1, -2) @ states @ each
    main = np.sum(each @ (in_modes * factors) * each.conj(), axis=-1).real

    moved = each @ (couplings.conj() * mixing[..., None, :, :]).swapaxes(-1, -2)  # psi'
    start = modes[..., [source], :].conj()
    shares = modes * start
    share_derivatives = moved * start[..., None, :, :] + each * moved[..., [source], :].conj()
    cross = np.einsum(
        "...qab,...qja->...jab", variances[..., None, None] * gap_derivatives, share_derivatives
    )
    rates = 1j * _differences(-np.angle(roots)) + decoherence[..., None, None]
    fading = -2j * d * factors * np.exp(-rates[..., None, :, :] * d)
    cross *= shares.conj()[..., None, :]
    return main + (_flat(fading) @ _flat(cross).swapaxes(-1, -2)).real


def _outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return left[..., :, None] * right[..., None, :]


def _differences(values: np.ndarray) -> np.ndarray:
    return values[..., :, None] - values[..., None, :]


def _flat(matrices: np.ndarray) -> np.ndarray:
    return matrices.reshape(*matrices.shape[:-2], -1)
