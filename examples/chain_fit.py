"""An open-system fit of a four-qubit chain, and its drift check. --quick shrinks it."""

import sys

import cirq_floquet_ring as cfr

repetitions = 1_000 if "--quick" in sys.argv else 16_000
qubits = cfr.RingDevice.on_processor("weber", 18).qubits[:4]
sampler = cfr.SubspaceSimulator(noise=cfr.ProcessorNoiseModel.from_processor("weber"), seed=1)
chain = cfr.ChainCalibration(qubits, repetitions=repetitions, correct_readout=True).run(sampler)
drift = chain.check_drift()

print(chain)
print(drift)
for name, result in (("chain_fit", chain), ("chain_drift", drift)):
    figure = result.plot().figure
    figure.suptitle("Simulated weber")
    figure.savefig(f"{name}.png")
