"""Exact results for one excitation on a ring or chain. Arrays in, arrays out."""

from cirq_floquet_ring.theory.chain import (
    chain_spectrum, critical_zeta, edge_state, quantisation_condition,
)
from cirq_floquet_ring.theory.cycle import (
    GaugeInvariants, cycle_unitary, eigenmodes, gate_block, gauge_invariants, layer_unitaries, quasi_energies,
)
from cirq_floquet_ring.theory.open_system import (
    SecularRates, coherences, populations, rate_sensitivity, secular_error, secular_populations, secular_rates,
)
from cirq_floquet_ring.theory.precision import isolated_line_bound, spectrum_bound, uniform_lines
from cirq_floquet_ring.theory.transport import (
    current_operator, currents, curvatures, drude_weight, level_spacing, thouless_conductance,
)
from cirq_floquet_ring.theory.uniform import (
    Crossing, band, bloch_vectors, crossings, dispersion, group_velocity, momenta, potential_coupling, weak_disorder,
)

__all__ = ['Crossing', 'GaugeInvariants', 'SecularRates', 'band', 'bloch_vectors', 'chain_spectrum', 'coherences', 'critical_zeta', 'crossings', 'current_operator', 'currents', 'curvatures', 'cycle_unitary', 'dispersion', 'drude_weight', 'edge_state', 'eigenmodes', 'gate_block', 'gauge_invariants', 'group_velocity', 'isolated_line_bound', 'layer_unitaries', 'level_spacing', 'momenta', 'populations', 'potential_coupling', 'quantisation_condition', 'quasi_energies', 'rate_sensitivity', 'secular_error', 'secular_populations', 'secular_rates', 'spectrum_bound', 'thouless_conductance', 'uniform_lines', 'weak_disorder']
