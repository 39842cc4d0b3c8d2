"""Fits and statistical tests on plain arrays, for data from any platform."""

from cirq_floquet_ring.estimation.chain.readout import correct_readout, outcome_counts
from cirq_floquet_ring.estimation.lines.fitting import fit_spectrum
from cirq_floquet_ring.estimation.lines.spectrum import SpectrumFit
from cirq_floquet_ring.estimation.ring.crossing import AvoidedCrossing, fit_avoided_crossing
from cirq_floquet_ring.estimation.statistics.drift import (
    chi_square,
    chunk_table,
    combined_p_value,
    kruskal_wallis,
)
from cirq_floquet_ring.estimation.statistics.goodness import GoodnessOfFit, Measured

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
