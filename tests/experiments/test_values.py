"""Results, experiments and gates behave as values."""

import copy
import inspect
import pickle

import attrs
import cirq
import cirq_google
import numpy as np
import pandas as pd
import pytest
from helpers import PAIR, A, B, simulator, small_experiments

import cirq_floquet_ring as cfr
from cirq_floquet_ring import _records

C, D = OTHER = cirq.GridQubit(5, 4), cirq.GridQubit(5, 5)
QUICK = {"depths": [1, 2, 5, 13], "repetitions": 2000}


def handed_out(value, depth=3):
    """The arrays and tables that public attributes, and methods without arguments, lead to."""
    if isinstance(value, np.ndarray | pd.DataFrame):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from handed_out(item, depth)
    elif isinstance(value, _records.Report) and depth:
        slow = ("plot", "reanalyze", "bootstrap_stderr", "to_noise_model")
        for name in (name for name in dir(value) if name[0] != "_" and not name.startswith(slow)):
            member = getattr(value, name)
            if inspect.ismethod(member):
                given = inspect.signature(member).parameters.values()
                if any(parameter.default is parameter.empty for parameter in given):
                    continue
                member = (
                    member(skip_unreliable=True) if name.startswith("to_") and given else member()
                )
            yield from handed_out(member, depth - 1)


def scribble(item):
    if isinstance(item, pd.DataFrame):
        for name in item.select_dtypes(float):
            item.loc[:, name] = 7.0
        return
    try:
        item.flags.writeable = True
    except ValueError:
        return
    item[...] = 7


@pytest.mark.parametrize("experiment", small_experiments(), ids=lambda e: type(e).__name__)
def test_nothing_that_a_result_hands_out_can_change_it(experiment):
    original = experiment.run(simulator())
    before = copy.deepcopy(list(handed_out(original)))
    for result in (original, pickle.loads(pickle.dumps(original)), copy.deepcopy(original)):
        for item in list(handed_out(result)):
            scribble(item)
        for now, then in zip(handed_out(result), before, strict=True):
            assert now.equals(then) if hasattr(now, "equals") else np.array_equal(now, then, True)


def test_lists_given_to_a_result_are_copied():
    result = cfr.FloquetCalibration([PAIR], **QUICK).run(simulator())
    parts = [result]
    merged = cfr.MergedCalibration(parts)
    parts.clear()
    assert merged == cfr.merge_calibrations(result)


def gates_in(experiment):
    operations = (op for job in experiment.jobs() for op in job.circuit.all_operations())
    return {op for op in operations if len(op.qubits) == 2 and not cirq.is_measurement(op)}


@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_copy_of_a_calibration_runs_the_gate_and_the_pairs_that_it_names(is_loaded):
    experiment = cfr.FloquetCalibration([PAIR], **QUICK)
    if is_loaded:
        experiment = cirq.read_json(json_text=cirq.to_json(experiment))
    for change in ({"gate": cirq.CZ}, {"pairs": [OTHER, (A, C)]}, {"echo": True}):
        direct = cfr.FloquetCalibration(**{"pairs": [PAIR], **QUICK, **change})
        assert attrs.evolve(experiment, **change) == direct
    assert gates_in(attrs.evolve(experiment, gate=cirq.CZ)) == {cirq.CZ(A, B)}
    with_layers = attrs.evolve(experiment, layers=[[(A, B, cirq.CZ)]])
    assert (with_layers.gate, gates_in(with_layers)) == (cirq.CZ, {cirq.CZ(A, B)})
    assert attrs.evolve(with_layers, gate=cirq.SQRT_ISWAP_INV) == experiment
    assert gates_in(cfr.FloquetCalibration([PAIR], layers=with_layers.layers)) == {cirq.CZ(A, B)}


def test_a_copy_with_another_gate_keeps_the_layers_of_its_circuit():
    circuit = cirq.Circuit.from_moments(cirq.CZ(A, B), cirq.CZ(C, D))
    other = attrs.evolve(cfr.FloquetCalibration.for_circuit(circuit, **QUICK), gate=cirq_google.SYC)
    assert len(other.layers) == 2
    assert gates_in(other) == {cirq_google.SYC(A, B), cirq_google.SYC(C, D)}


def test_a_gate_is_sent_as_it_is_spelled_whatever_equal_gate_came_before():
    assert cirq.CZ**0.375 == cirq.CZ**2.375
    for exponent in (0.375, 2.375):
        experiment = cfr.FloquetCalibration([PAIR], gate=cirq.CZ**exponent, **QUICK)
        assert [op.gate.exponent for op in gates_in(experiment)] == [exponent]


def test_a_simulator_warns_in_each_call_that_leaves_a_gate_ideal():
    sampler = simulator(gates={PAIR: cfr.PhasedSqrtISwap(zeta=0.1)})
    circuit = cirq.Circuit(cirq.CZ(A, B), cirq.measure(A, B))
    for _ in range(2):
        with pytest.warns(UserWarning, match="ideal angles") as caught:
            sampler.run_sweep(circuit, cirq.Points("unused", [0, 1]))
        assert len(caught) == 1


@pytest.mark.parametrize("gate", [cirq.CZ, cirq.FSimGate(0.4, np.pi), cirq.FSimGate(0.4, 3.1)])
def test_phi_does_not_jump_where_it_passes_pi(gate):
    theta = getattr(gate, "theta", 0)
    for phi in (np.pi - 0.04, np.pi + 0.04):
        truth = cfr.PhasedSqrtISwap(theta=theta, phi=phi)
        sampler = simulator(gates={PAIR: truth}, native_gate=gate)
        result = cfr.FloquetCalibration([PAIR], gate=gate, **QUICK).run(sampler)
        merged = cirq.read_json(json_text=cirq.to_json(cfr.merge_calibrations(result)))
        reported = [result.gate(A, B), merged.gate(B, A), sampler.noise.gate(B, A)]
        reported.append(result.to_noise_model().gates[PAIR])
        shown = [*(each.phi for each in reported), result.to_dataframe().phi[0]]
        assert shown == pytest.approx([phi] * 5, abs=0.01)
        assert sampler.noise.gate(A, B) == truth
        cirq.testing.assert_json_roundtrip_works(reported[0])
        cirq.testing.assert_equivalent_repr(reported[0], setup_code="import cirq_floquet_ring")
