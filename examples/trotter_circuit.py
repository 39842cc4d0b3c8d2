"""A Trotter circuit on a crowded chip: raw, compensated and resynthesized. --quick shrinks it.

Four spins hop along a chain in a transverse field. The gates are off in all five angles.
"""

import itertools
import sys

import cirq
import matplotlib.pyplot as plt
import numpy as np

import cirq_floquet_ring as cfr

size, steps = (2, 4) if "--quick" in sys.argv else (4, 16)
qubits = cirq.LineQubit.range(size)
links = list(itertools.pairwise(qubits))
hops = [cirq.Moment(cirq.SQRT_ISWAP_INV.on_each(links[k::2])) for k in (0, 1) if links[k::2]]
step = [*hops, cirq.Moment(cirq.rx(0.25).on_each(qubits))]
circuits = [
    cirq.Circuit(cirq.Moment(cirq.X(qubits[0])), step * count, cirq.Moment(cirq.measure(*qubits)))
    for count in range(steps + 1)
]

lifetime = cirq.Duration(micros=300)
noise = cfr.ProcessorNoiseModel(t1=lifetime, t_phi=lifetime)
noise = noise.with_random_gates(links, theta=0.04, zeta=0.2, gamma=0.2, phi=0.08, seed=2)
noise = noise.with_crowding(links, seed=1)
sampler = cfr.SubspaceSimulator(noise=noise, seed=1)
calibration = cfr.calibrate_circuit(sampler, circuits[-1])
print(calibration.error_budget(circuits[-1]))

versions = {
    "raw": circuits,
    "compensated": [cfr.compensate(c, calibration=calibration, split_phi=True) for c in circuits],
    # Decoherence is weak here, so we ask for exact gates, whatever they take.
    "resynthesized": [cfr.resynthesize(c, calibration=calibration, gate_error=0) for c in circuits],
}
ideal = np.array([cfr.SubspaceSimulator().probabilities(circuit) for circuit in circuits])
first_excited = np.arange(2**size) >= 2 ** (size - 1)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
left.plot(ideal @ first_excited, color="0.6", linewidth=4, label="ideal")
for name, version in versions.items():
    found = np.array([sampler.probabilities(circuit) for circuit in version])
    left.plot(found @ first_excited, "o-", markersize=4, linewidth=1, label=name)
    right.plot(np.abs(found - ideal).sum(axis=1) / 2, "o-", markersize=4, linewidth=1)
left.set(xlabel="Trotter steps", ylabel="P(first qubit is 1)")
right.set(xlabel="Trotter steps", ylabel="total variation distance from the ideal")
left.legend()
figure.suptitle(f"A simulated crowded chain of {size} qubits")
figure.savefig("trotter_circuit.png")
