"""Signals that repeat exactly, so that their errors of rounding are lines too."""

import numpy as np
import pytest

import cirq_floquet_ring as cfr

D = np.arange(60)
TURNING = np.round(np.exp(-2j * np.pi * D / 9), 2)
COSINE = np.cos(2 * np.pi * D / 12 + 0.4)
COUNTS = np.round(100 * COSINE)


@pytest.mark.parametrize(
    "signal",
    [0.37 * TURNING, TURNING + np.pi, TURNING * np.exp(0.3j), (TURNING + 100) * (1e-7 + 3e-7j)],
)
def test_rounding_is_seen_at_any_scale_offset_and_phase(signal):
    fit = cfr.fit_spectrum(D, signal)
    assert fit.problem is None
    assert fit.energies == pytest.approx([2 * np.pi / 9], abs=1e-4)
    assert fit.stderr == pytest.approx(cfr.fit_spectrum(D, TURNING).stderr, rel=1e-3)


@pytest.mark.parametrize(
    "signal",
    [
        COUNTS / 2048,
        COUNTS * 3.3 / 4096 + 1.65,
        COUNTS * np.exp(1j),
        np.round(COUNTS * np.pi / 1000, 7),
        (COUNTS * np.pi).astype(np.float32),
        COUNTS * np.pi + 1j * np.round(80 * np.sin(2 * np.pi * D / 12)) * np.e,
    ],
)
def test_a_digitizers_counts_give_no_harmonics(signal):
    fit = cfr.fit_spectrum(D, signal)
    assert fit.problem is None
    assert fit.energies == pytest.approx([-np.pi / 6, np.pi / 6], abs=2e-4)


def test_faint_lines_from_unknown_rounding_are_a_problem():
    # Rounded on a logarithmic scale, which is no lattice.
    fit = cfr.fit_spectrum(D, np.exp(np.round(np.log(2 + COSINE), 2)))
    assert len(fit.energies) > 2
    assert "may be from rounding" in fit.problem


@pytest.mark.parametrize(("energy", "weight"), [(np.pi, 1 / 7), (1.0, 1e-4)])
def test_exact_lines_are_not_taken_for_rounding(energy, weight):
    fit = cfr.fit_spectrum(D, 1j**D + weight * np.exp(-1j * energy * D))
    assert fit.problem is None
    assert np.sort(np.abs(fit.weights)) == pytest.approx([weight, 1], rel=1e-3)
