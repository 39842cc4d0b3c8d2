"""Every public argument, given wrong and unusual values, is understood or refused in words."""

import contextlib
import fractions
import functools
import inspect
import re
import traceback
import warnings

import cirq
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import sympy
from helpers import line_ring, sample_jobs, simulator
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler

import cirq_floquet_ring as cfr

Q = cirq.LineQubit.range(4)
A, B = PAIR = Q[0], Q[1]
RING = line_ring(4)
CIRCUIT = cirq.Circuit(cirq.X(A), cirq.SQRT_ISWAP_INV(A, B), cirq.measure(A, B, key="m"))
TRUTH = cfr.ProcessorNoiseModel().with_random_gates(RING.links, seed=0)
SMALL = {"depths": [1, 2, 4], "repetitions": 200}
SHORT = {"depths": range(14), "repetitions": 2000}
DEPTHS = np.arange(12)
FLUXES = np.linspace(-1, 1, 7)


class Stranger:
    """It suits no argument."""


WRONG = [
    Stranger(),
    Stranger,
    "text",
    b"bytes",
    None,
    True,
    -1,
    2.5,
    1j,
    float("nan"),
    fractions.Fraction(3),
    np.float32(3),
    np.array(2.0),
    np.ones((2, 2)),
    sympy.Symbol("t"),
    [],
    ["a", "b", "c", "d"],
    [None] * 4,
    [[1, 2], [3]],
    {"a": 1},
    {1, 2, 3, 4},
    pd.Series([1.0, 2.0]),
    A,
    cirq.CZ,
    CIRCUIT,
    cirq.Duration(nanos=3),
]
# Anything can be a tag.
TAKES_ANYTHING = {"tags_to_ignore"}
# These go straight to Cirq, as in any sampler.
OF_CIRQ = {"params", "param_resolver"}


@functools.cache
def pair_result():
    return cfr.FloquetCalibration([PAIR], **SMALL).run(simulator())


@functools.cache
def sweep():
    return cfr.FluxSweep(RING, fluxes=np.linspace(-1.5, 1.5, 6), **SHORT).run(simulator())


@functools.cache
def disorder():
    options = {"pattern": [1, 0, 0, 0], "strengths": [0.5], "fluxes": np.linspace(-1, 1, 4)}
    return cfr.DisorderSweep(RING, **options, **SHORT).run(simulator())


@functools.cache
def chain():
    return cfr.ChainCalibration(Q[:3], **SMALL).run(simulator())


@functools.cache
def band():
    return cfr.BandStructure(RING, **SHORT).run(simulator())


@functools.cache
def readout():
    return cfr.ReadoutCalibration(Q[:2], repetitions=200).run(simulator())


@functools.cache
def ring_result():
    return cfr.calibrate_ring(simulator(), RING)


@functools.cache
def circuit_result():
    return cfr.CircuitCalibration.for_circuit(CIRCUIT).run(simulator())


@functools.cache
def spectrum():
    return cfr.RingSpectroscopy(RING, **SHORT).run(simulator())


@functools.cache
def lines():
    return spectrum().fit


@functools.cache
def crossing():
    return cfr.estimation.fit_avoided_crossing(**REQUIRED["estimation.fit_avoided_crossing"])


@functools.cache
def drift():
    return cfr.check_drift(**REQUIRED["check_drift"])


@functools.cache
def fitted_gate():
    return cfr.fit_gate(**REQUIRED["fit_gate"])


@functools.cache
def stored_run():
    READOUT.run(simulator(), checkpoint="run")
    return cfr.load("run")


@functools.cache
def qiskit_sampler():
    return cfr.QiskitSampler(StatevectorSampler())


class Reached(BaseException):
    pass


class Stopping(cirq.Sampler):
    """A call that gets as far as sampling has accepted its arguments."""

    def run_sweep(self, program, params, repetitions=1):
        raise Reached


READOUT = cfr.ReadoutCalibration(Q[:2], repetitions=5)
ON_PAIR = {"a": A, "b": B}
CORRECTING = {"circuit": CIRCUIT, "calibration": TRUTH}
RING_THEORY = {"theta": np.full(4, 0.7)}
LAYERS = cfr.theory.layer_unitaries(**RING_THEORY, chi=0.1)
OPEN_SYSTEM = {"layers": LAYERS, "depths": DEPTHS}
BOUND = {"depths": DEPTHS, "damping": 0.01, "repetitions": 100}
# For each owner and method, a valid value of each required argument.
REQUIRED = {
    "PhasedSqrtISwap": {},
    "GateDurations": {},
    "JobLimits": {},
    "DecoherenceNoiseModel": {},
    "ProcessorNoiseModel": {},
    "ProcessorNoiseModel.from_processor": {"processor": "rainbow"},
    "SubspaceSimulator": {},
    "QiskitSampler": {"sampler": StatevectorSampler()},
    "RingDevice": {"qubits": Q},
    "RingDevice.on_processor": {"processor": "rainbow", "size": 4},
    "RingDevice.on_sycamore": {"size": 4},
    "FloquetCalibration": {"pairs": [PAIR]},
    "FloquetCalibration.for_circuit": {"circuit": CIRCUIT},
    "CircuitCalibration.for_circuit": {"circuit": CIRCUIT},
    "ChainCalibration": {"qubits": Q},
    "ReadoutCalibration": {"qubits": Q},
    "RingSpectroscopy": {"device": RING},
    "BandStructure": {"device": RING},
    "FluxSweep": {"device": RING},
    "DisorderSweep": {"device": RING, "pattern": [1, 0, 0, 0], "strengths": [1]},
    "calibrate_ring": {"sampler": Stopping(), "device": RING},
    "calibrate_circuit": {"sampler": Stopping(), "circuit": CIRCUIT},
    "compensate": CORRECTING,
    "residual_errors": CORRECTING,
    "resynthesize": CORRECTING,
    "resynthesis_errors": CORRECTING,
    "lower_to_native": {"circuit": CIRCUIT},
    "regroup_layers": {"circuit": CIRCUIT},
    "compare_calibrations": {"old": TRUTH, "new": TRUTH},
    "plot_comparison": {"comparison": cfr.compare_calibrations(TRUTH, TRUTH), "ax": "axes"},
    "check_drift": {"results": cirq.Simulator(seed=0).run(CIRCUIT, repetitions=50)},
    "fit_gate": {"circuits": [CIRCUIT], "counts": [{1: 5, 2: 5}], "gate": cirq.SQRT_ISWAP_INV},
    "fit_spectrum": {"depths": DEPTHS, "signal": np.exp(-0.5j * DEPTHS)},
    "plan_calibration": {"target": 1e-2, "limits": cfr.JobLimits(max_moments=16)},
    "plan_spectroscopy": {"size": 4, "target": 1e-2, "limits": cfr.JobLimits(max_moments=60)},
    "read_signal_table": {"path": "table.csv"},
    "load": {"path": "stored.json"},
    "save": {"value": RING, "path": "stored.json", "overwrite": True},
    "PhasedSqrtISwap.from_phased_fsim": {"gate": cirq.PhasedFSimGate(0.7)},
    "READOUT.run": {"sampler": Stopping()},
    "READOUT.analyze": {"results": sample_jobs(READOUT, simulator())},
    "READOUT.jobs": {},
    "READOUT.cost": {},
    "READOUT.check": {},
    "RING.plot": {"ax": "axes"},
    "RING.validate_operation": {"operation": cirq.X(A)},
    "RING.validate_circuit": {"circuit": cirq.Circuit()},
    "TRUTH.gate": ON_PAIR,
    "TRUTH.detuning": {"qubit": A},
    "TRUTH.gate_nanos": ON_PAIR,
    "TRUTH.gate_error": ON_PAIR,
    "TRUTH.frozen": {},
    "TRUTH.with_setting": {"name": "quiet"},
    "TRUTH.with_random_gates": {"couplers": [PAIR]},
    "TRUTH.with_crowding": {"couplers": [PAIR]},
    "DURATIONS.of": {"moments": CIRCUIT},
    "DURATIONS.of_gate": {"gate": cirq.CZ},
    "SIMULATOR.run_sweep": {"program": CIRCUIT, "params": None},
    "SIMULATOR.probabilities": {"program": CIRCUIT},
    "SIMULATOR.expectation_values": {"program": CIRCUIT[:2], "observables": cirq.Z(A)},
    "SIMULATOR.mean_gate": ON_PAIR,
    "qiskit_sampler.from_qiskit": {"circuit": QuantumCircuit(2)},
    "qiskit_sampler.to_qiskit": {"circuit": CIRCUIT[:1]},
    "qiskit_sampler.run_sweep": {"program": CIRCUIT[::2], "params": None},
    "readout.correct": {"measured": np.eye(2, dtype=int)},
    "pair_result.gate": ON_PAIR,
    "pair_result.is_reliable": ON_PAIR,
    "pair_result.goodness_of_fit": ON_PAIR,
    "pair_result.notes": ON_PAIR,
    "pair_result.problem": ON_PAIR,
    "pair_result.stderr": ON_PAIR,
    "pair_result.swap_phase": ON_PAIR,
    "pair_result.undetermined": ON_PAIR,
    "pair_result.bootstrap_stderr": ON_PAIR | {"samples": 2},
    "pair_result.plot": {"ax": "axes"},
    "pair_result.plot_fit": ON_PAIR | {"ax": "axes"},
    "pair_result.slow_noise": {},
    "pair_result.to_noise_model": {},
    "pair_result.to_zphase_data": {},
    "pair_result.to_phased_fsim_gates": {},
    "pair_result.error_budget": {"circuit": CIRCUIT},
    "pair_result.reanalyze": {},
    "sweep.crossing": {"level": 1},
    "sweep.currents": {"flux": 0.5},
    "sweep.total_current": {"flux": 0.5, "occupations": [1, 0, 0, 0]},
    "sweep.drude_weight": {"occupations": [1, 0, 0, 0]},
    "sweep.plot_current": {"level": 1, "ax": "axes"},
    "sweep.plot_currents": {"ax": "axes"},
    "disorder.plot": {"ax": "axes"},
    "band.fourier_transform": {"energies": np.zeros(3)},
    "chain.check_drift": {},
    "chain.bootstrap_stderr": {"samples": 2},
    "crossing.currents": {"flux": 0.1},
    "crossing.curvature": {"lower": 1, "upper": 0},
    "crossing.energies": {"flux": 0.1},
    "ring_result.reanalyze": {},
    "fitted_gate.goodness_of_fit": ON_PAIR,
    "stored_run.analyze": {},
    "circuit_result.plot_stray_zz": {"ax": "axes"},
    **{
        f"{owner}.plot": {"ax": "axes"}
        for owner in ("band", "chain", "drift", "lines", "readout", "spectrum", "sweep")
    },
    "theory.band": {"size": 4},
    "theory.bloch_vectors": {"size": 4},
    "theory.crossings": {"size": 4},
    "theory.currents": RING_THEORY,
    "theory.current_operator": RING_THEORY,
    "theory.curvatures": RING_THEORY,
    "theory.cycle_unitary": RING_THEORY,
    "theory.layer_unitaries": RING_THEORY,
    "theory.gauge_invariants": RING_THEORY,
    "theory.thouless_conductance": RING_THEORY,
    "theory.drude_weight": RING_THEORY | {"occupations": [1, 0, 0, 0]},
    "theory.dispersion": {"kappa": 0.3},
    "theory.group_velocity": {"kappa": 0.3},
    "theory.potential_coupling": {"kappa": 0.3},
    "theory.gate_block": {"theta": 0.3},
    "theory.eigenmodes": {"unitary": np.eye(2)},
    "theory.quasi_energies": {"unitary": np.eye(2)},
    "theory.level_order": RING_THEORY,
    "theory.level_spacing": {"size": 4},
    "theory.momenta": {"size": 4},
    "theory.chain_spectrum": {"size": 4},
    "theory.critical_zeta": {"size": 4},
    "theory.edge_state": {"zeta": 1.0},
    "theory.quantisation_condition": {"k": 0.3, "size": 4},
    "theory.coherences": OPEN_SYSTEM,
    "theory.populations": OPEN_SYSTEM,
    "theory.secular_error": OPEN_SYSTEM,
    "theory.secular_populations": OPEN_SYSTEM,
    "theory.secular_rates": {"layers": LAYERS},
    "theory.rate_sensitivity": {"layers": LAYERS},
    "theory.uniform_lines": {"size": 4},
    "theory.isolated_line_bound": BOUND | {"weight": 1.0},
    "theory.spectrum_bound": BOUND | {"energies": [0.5], "weights": [1.0]},
    "estimation.chi_square": {"table": [[5, 3], [4, 4]]},
    "estimation.fit_avoided_crossing": {
        "fluxes": FLUXES,
        "energies": np.outer(np.hypot(0.1, 0.2 * FLUXES), [-1, 1]),
        "covariances": np.tile(1e-6 * np.eye(2), (len(FLUXES), 1, 1)),
    },
    "estimation.kruskal_wallis": {"table": [[5, 3], [4, 4]]},
    "estimation.chunk_table": {"outcomes": [0, 1, 1, 0], "chunks": 2},
    "estimation.combined_p_value": {"p_values": [0.5]},
    "estimation.outcome_counts": {"bits": [[0, 1]]},
    "estimation.correct_readout": {"references": 9 * np.eye(4, 3).T + 1, "counts": [1, 2, 3, 4]},
    "theory.weak_disorder": {"kappa": 1.0, "theta_errors": np.zeros(4), "potentials": 0},
}
# These take long with each value that they accept, and so get a seeded few.
SLOW = {p for p in REQUIRED if re.search("plot|plan_|calibrate_|bootstrap|ring_result", p)}
DURATIONS, SIMULATOR = cfr.GateDurations(), cfr.SubspaceSimulator(noise=TRUTH)


def function_of(path):
    first, *rest = path.split(".")
    owner = getattr(cfr, first, None) or globals()[first]
    return functools.reduce(getattr, rest, owner() if hasattr(owner, "cache_info") else owner)


def complaint(function, arguments, name):
    """Says what is wrong with the way in which the call ends, or returns None."""
    try:
        with warnings.catch_warnings(action="ignore"):
            function(**arguments)
    except (Reached, FileNotFoundError, FileExistsError):
        pass
    except (TypeError, ValueError) as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        # Cirq words the errors for its own types, such as sweeps and noise models.
        is_worded = "/cirq" in last.filename and last.line.startswith("raise")
        return None if is_worded or "could not be broadcast" in str(error) else repr(error)
    except Exception as error:
        return repr(error)
    is_stranger = isinstance(arguments[name], Stranger)
    return "it is accepted" if is_stranger and name not in TAKES_ANYTHING else None


@pytest.mark.parametrize("path", REQUIRED)
def test_a_wrong_argument_is_understood_or_refused_in_words(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "table.csv").write_text("depth,x,y\n" + "".join(f"{d},1,0\n" for d in DEPTHS))
    cfr.save(RING, "stored.json")
    function, valid = function_of(path), dict(REQUIRED[path])
    if "ax" in valid:
        valid["ax"] = plt.subplots()[1]
    with contextlib.suppress(Reached), warnings.catch_warnings(action="ignore"):
        function(**valid)
    rng, found = np.random.default_rng(list(path.encode())), []
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is not parameter.VAR_KEYWORD and name not in OF_CIRQ:
            for index in rng.permutation(len(WRONG))[: 5 if path in SLOW else None]:
                if text := complaint(function, valid | {name: WRONG[index]}, name):
                    found.append(f"{name}={WRONG[index]!r:.20}: {text:.100}".replace("\n", " "))
    assert not found, "\n".join(found)


def test_a_map_of_potentials_gives_its_values():
    expected = cfr.RingSpectroscopy(RING, potentials=[0.1, 0, 0, 0.2])
    by_qubit = {Q[3]: 0.2, Q[0]: 0.1}
    for given in {0: 0.1, 1: 0, 2: 0, 3: 0.2}, {3: 0.2, 0: 0.1}, by_qubit, pd.Series(by_qubit):
        assert cfr.RingSpectroscopy(RING, potentials=given) == expected
        assert cfr.DisorderSweep(RING, pattern=given, strengths=[1]).pattern == expected.potentials
    assert cfr.ChainCalibration(Q, biases=[by_qubit]).biases == (expected.potentials,)
    for options, message in (
        ({"potentials": {4: 0.1}}, "key 4"),
        ({"potentials": {0: 0.1, Q[0]: 0.2}}, "one value for each"),
        ({"potentials": {0.1, 0.2, 0.3, 0.4}}, "in order"),
        ({"swap_angles": {0: 0.7}}, "one value for each"),
        ({"fluxes": {0: 0.7}}, "in order"),
    ):
        with pytest.raises((TypeError, ValueError), match=message):
            cfr.FluxSweep(RING, **options)


def test_text_as_a_flag_means_what_it_says(tmp_path):
    assert cfr.FloquetCalibration([PAIR], echo="False") == cfr.FloquetCalibration([PAIR])
    assert cfr.FloquetCalibration([PAIR], echo="true").protocol == "echo"
    assert not cfr.RingSpectroscopy(RING, correct_swap_angles="no").correct_swap_angles
    cfr.save(RING, tmp_path / "ring.json")
    with pytest.raises(FileExistsError):
        cfr.save(RING, tmp_path / "ring.json", overwrite="False")
    with pytest.raises(TypeError, match="echo must be True or False, got 'full'"):
        cfr.FloquetCalibration([PAIR], echo="full")


def test_a_number_of_particles_is_no_list_of_occupations():
    theory = functools.partial(cfr.theory.drude_weight, np.full(4, 0.7), potentials=[1, 0, 0, 0])
    for weigh in sweep().drude_weight, theory:
        with pytest.raises(ValueError, match=r"every level.*\[1\] \* n"):
            weigh(occupations=3)
        with pytest.warns(UserWarning, match="every level"):
            weigh(occupations=1)
        assert weigh(occupations={0: 1}) == weigh(occupations=[1, 0, 0, 0])


def test_names_of_gates_and_tags_and_a_class_for_a_sampler():
    assert cfr.FloquetCalibration([PAIR], gate="CZ").gate == cirq.CZ
    with pytest.raises(ValueError, match="No gate has the name 'cnot'"):
        cfr.FloquetCalibration([PAIR], gate="cnot")
    with pytest.raises(TypeError, match="got the class Simulator"):
        READOUT.run(cirq.Simulator)
    tagged = CIRCUIT[:2] + cirq.CZ(*Q[2:]).with_tags("skip")
    assert cfr.FloquetCalibration.for_circuit(tagged, tags_to_ignore="skip").pairs == (PAIR,)


@pytest.mark.parametrize("name", [name for name in cfr.__all__ if callable(getattr(cfr, name))])
def test_help_opens_with_a_signature_that_can_be_read(name):
    signature = inspect.signature(getattr(cfr, name))
    for parameter in signature.parameters.values():
        assert len(str(parameter)) < 100
        assert not re.search("NOTHING|cirq_floquet_ring|collections", str(parameter))


def test_tables_give_their_values_and_not_their_headings():
    row = pd.DataFrame([[0.1, 0.2, 0.3, 0.4]])
    for given in row, row.T:
        sweep = cfr.FluxSweep(RING, potentials=given, fluxes=given)
        assert sweep.potentials == sweep.fluxes == (0.1, 0.2, 0.3, 0.4)
    with pytest.warns(UserWarning, match="read by position"):
        cfr.RingSpectroscopy(RING, potentials=row.T[0][::-1])
    pairs = pair_result().to_dataframe()[["qubit_a", "qubit_b"]]
    assert cfr.FloquetCalibration(pairs).pairs == (PAIR,)
