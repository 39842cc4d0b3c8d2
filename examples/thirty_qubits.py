"""All 30 levels of a ring under flux, from measuring every qubit. --quick shrinks it."""

import sys

import cirq

import cirq_floquet_ring as cfr

size, repetitions = (10, 2_000) if "--quick" in sys.argv else (30, 100_000)
noise = cfr.ProcessorNoiseModel(
    t1=cirq.Duration(micros=16), t_phi=cirq.Duration(micros=12.8), readout_errors=(0.01, 0.05)
)
experiment = cfr.BandStructure(cfr.RingDevice.on_sycamore(size), flux=1.0, repetitions=repetitions)
band = experiment.run(cfr.SubspaceSimulator(noise=noise, seed=1))

print(band)
figure = band.plot().figure
figure.suptitle("Simulated Sycamore with perfect gates")
figure.savefig("thirty_qubits.png")
