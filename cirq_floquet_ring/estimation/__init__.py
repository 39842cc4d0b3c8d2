"""Fits and statistical tests on plain arrays, for data from any platform."""

from cirq_floquet_ring.estimation.crossing import AvoidedCrossing, fit_avoided_crossing
from cirq_floquet_ring.estimation.drift import (
    chi_square,
    chunk_table,
    combined_p_value,
    kruskal_wallis,
)
from cirq_floquet_ring.estimation.goodness import GoodnessOfFit, Measured
from cirq_floquet_ring.estimation.readout import correct_readout, outcome_counts
from cirq_floquet_ring.estimation.spectrum import SpectrumFit, fit_spectrum

__all__ = [
    "AvoidedCrossing",
    "GoodnessOfFit",
    "Measured",
    "SpectrumFit",
    "chi_square",
    "chunk_table",
    "combined_p_value",
    "correct_readout",
    "fit_avoided_crossing",
    "fit_spectrum",
    "kruskal_wallis",
    "outcome_counts",
]
