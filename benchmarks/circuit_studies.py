"""Resynthesis against its targets and against Cirq, and random circuits against plain Cirq."""

import functools
import pathlib
import sys
import time
import warnings

import attrs
import cirq
import numpy as np
from study import main, row

import cirq_floquet_ring as cfr

A, B = PAIR = tuple(cirq.LineQubit.range(2))
ERRORS = {"zeta": 0.1, "chi": 0.2, "gamma": -0.05}
BASES = {
    "CZ": cfr.PhasedSqrtISwap(theta=0.02, phi=np.pi + 0.04, **ERRORS),
    "sqrt-iSWAP, theta + 0.04": cfr.PhasedSqrtISwap(theta=np.pi / 4 + 0.04, phi=0.14, **ERRORS),
    "sqrt-iSWAP, theta - 0.04": cfr.PhasedSqrtISwap(theta=np.pi / 4 - 0.04, phi=0.14, **ERRORS),
    "SYC": attrs.evolve(
        cfr.PhasedSqrtISwap(**ERRORS), theta=np.pi / 2 - 0.02, phi=np.pi / 6 + 0.04
    ),
}
GATESETS = {
    "weber": cirq.SqrtIswapTargetGateset(use_sqrt_iswap_inv=True),
    "willow_pink": cirq.CZTargetGateset(),
}


def random_gate(seed):
    return cirq.MatrixGate(cirq.testing.random_unitary(4, random_state=seed))


def infidelity(ops, target):
    """The average infidelity of these operations and channels, from Cirq's Kraus operators."""
    qubits = sorted(target.qubits)
    channel = np.eye(16)
    for op in ops:
        channel = (
            cirq.kraus_to_superoperator(cirq.kraus(cirq.Moment(op).expand_to(qubits))) @ channel
        )
    ideal = cirq.kraus_to_superoperator([cirq.Circuit(target).unitary()])
    return 0.8 * (1 - np.trace(ideal.conj().T @ channel).real / 16)


def exactness(trials):
    """Haar-random targets with gate_error=0: misses of 1e-10, those reported, and the worst hit."""
    targets = [random_gate(seed)(*PAIR[:: (-1) ** seed]) for seed in trials(1000)]
    # A wait keeps the gates of neighboring targets apart.
    circuit = cirq.Circuit([target, cirq.wait(A, B, nanos=1)] for target in targets)
    row("", ["missed", "reported", "worst hit", "gates"], "{:>10}")
    for name, actual in BASES.items():
        options = {"calibration": {PAIR: actual}, "gate_error": 0}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            built = cfr.resynthesize(circuit, **options)
            table = cfr.resynthesis_errors(circuit, **options).query("chosen")
        errors, ops = [], []
        for op in built.all_operations():
            if not isinstance(op.gate, cirq.WaitGate):
                ops.append(actual(*PAIR) if len(op.qubits) == 2 else op)
                continue
            product, target = (cirq.Circuit(c).unitary() for c in (ops, targets[len(errors)]))
            errors.append(1 - (4 + abs(np.trace(target.conj().T @ product)) ** 2) / 20)
            ops = []
        is_hit = np.array(errors) < 1e-10
        reported = (table.coherent_error.to_numpy() > 1e-10)[~is_hit].sum()
        worst = np.max(errors, where=is_hit, initial=0)
        row(name, [(~is_hit).sum(), reported, worst, table["count"].mean()], "{:10.3g}")


def speed(trials):
    """CPU seconds for 1,000 operations with 100 distinct targets."""
    noise = cfr.ProcessorNoiseModel.from_processor("weber")
    couplers = list(noise.gates)
    for used in (1, len(couplers)):
        rng = np.random.default_rng(used)
        gates = [random_gate(1000 * used + seed) for seed in range(100)]
        circuit = cirq.Circuit(gates[n % 100](*couplers[rng.integers(used)]) for n in range(1000))
        start = time.process_time()
        cfr.resynthesize(circuit, calibration=noise, gate_error=0)
        row(f"on {used} of weber's couplers", [time.process_time() - start], "{:10.2f}")


def comparison(trials):
    """Mean infidelity of one operation: Cirq's decomposition and compensate, or resynthesize."""
    workloads = {
        "random": random_gate,
        "sqrt-iSWAP": lambda _: cirq.SQRT_ISWAP_INV,
        "CZ": lambda _: cirq.CZ,
        "Givens(0.3)": lambda _: cirq.givens(0.3),
        "ZZ**0.1": lambda _: cirq.ZZ**0.1,
    }
    for name, gateset in GATESETS.items():
        noisy = cfr.ProcessorNoiseModel.from_processor(name, gate_errors=True)
        coherent = cfr.ProcessorNoiseModel(gates=noisy.gates, native_gate=noisy.native_gate)
        couplers = _couplers(noisy, trials(40))
        for noise, kind in [(coherent, "without"), (noisy, "with")]:
            print(f"  {name}, {kind} decoherence")
            row("", ["compensate", "split_phi", "resynth.", "wins", "gates", "resynth."], "{:>11}")
            for label, gate_of in workloads.items():
                ops = (gate_of(seed)(*pair) for seed, pair in enumerate(couplers))
                errors, counts = np.array(
                    [_contest(op, gateset, noise, noise) for op in ops]
                ).swapaxes(0, 1)
                wins = np.mean(errors[:, 2] < errors[:, :2].min(axis=1) - 1e-9)
                cells = [*map("{:.2e}".format, errors.mean(axis=0)), f"{wins:.0%}"]
                row(label, [*cells, *map("{:.2f}".format, counts.mean(axis=0)[1:])], "{:>11}")


def measured(trials):
    """Coherent infidelity of random targets, after an echoed, realistic calibration."""
    row("", ["compensate", "split_phi", "resynth."], "{:>11}")
    slipping = {"virtual_z": True, "swap_slip": 0.7}
    for name, hardware in [("weber", {}), ("willow_pink", {}), ("willow_pink", slipping)]:
        chip = attrs.evolve(cfr.ProcessorNoiseModel.from_processor(name), **hardware)
        truth = cfr.ProcessorNoiseModel(gates=chip.gates, native_gate=chip.native_gate, **hardware)
        couplers = _couplers(chip, trials(12))
        sampler = cfr.SubspaceSimulator(noise=chip.with_setting("realistic"), seed=0)
        result = cfr.FloquetCalibration(couplers, gate=chip.native_gate, echo=True).run(sampler)
        reliable = [pair for pair in couplers if result.is_reliable(*pair)]
        ops = (random_gate(seed)(*pair) for seed, pair in enumerate(reliable * 3))
        errors = [_contest(op, GATESETS[name], truth, result, gate_error=0)[0] for op in ops]
        label = f"{name}{' slipping' * bool(hardware)}, {len(reliable)} reliable"
        row(label, np.mean(errors, axis=0), "{:11.1e}")


def _couplers(noise, trials):
    couplers = list(noise.gates)
    order = np.random.default_rng(0).permutation(len(couplers))
    return [couplers[order[trial % len(order)]] for trial in trials]


@functools.cache
def _decomposed(op, gateset):
    return cirq.optimize_for_target_gateset(cirq.Circuit(op), gateset=gateset)


def _contest(op, gateset, noise, calibration, gate_error=None):
    """The infidelity and the number of two-qubit gates of each method."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Resynthesized with reservations")
        circuits = [
            cfr.compensate(_decomposed(op, gateset), calibration=calibration),
            cfr.compensate(_decomposed(op, gateset), calibration=calibration, split_phi=True),
            cfr.resynthesize(cirq.Circuit(op), calibration=calibration, gate_error=gate_error),
        ]
    errors = [infidelity(circuit.with_noise(noise).all_operations(), op) for circuit in circuits]
    return errors, [sum(len(o.qubits) == 2 for o in c.all_operations()) for c in circuits]


def random_circuits(trials):
    """The test suite's random circuits, on other seeds: circuits checked, and failures."""
    sys.path.insert(0, str(pathlib.Path(__file__).parents[1] / "tests"))
    import random_circuits as generator

    for index, check in enumerate(generator.CHECKS):
        count = 1500 if check is generator.check_resynthesize else 4000
        failures = []
        for seed in (100_000 * (index + 1) + trial for trial in trials(count)):
            try:
                check(seed)
            except Exception as error:
                failures.append(f"{seed} ({type(error).__name__})")
        row(check.__name__, [len(trials(count)), len(failures), " ".join(failures[:9])], "{:>8} ")


if __name__ == "__main__":
    main(exactness, speed, comparison, measured, random_circuits)
