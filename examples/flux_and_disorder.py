"""One harmonic of disorder opens two gaps (Neill et al., Fig. 3). --quick shrinks it."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import cirq_floquet_ring as cfr

size, harmonic, flux_count = (6, 2, 13) if "--quick" in sys.argv else (18, 4, 25)
ring = cfr.RingDevice.on_processor("weber", size)
sampler = cfr.SubspaceSimulator(noise=cfr.ProcessorNoiseModel.from_processor("weber"), seed=1)
calibration = cfr.calibrate_ring(sampler, ring)

figure, axes = plt.subplots(1, 2, figsize=(11, 6), sharey=True, layout="constrained")
for amplitude, ax in zip((0, 0.08), axes):
    sweep = cfr.FluxSweep(
        ring,
        fluxes=np.linspace(-np.pi / 2, 3 * np.pi / 2, flux_count),
        potentials=amplitude * np.cos(2 * np.pi * harmonic * np.arange(size) / size + 1),
        calibration=calibration,
        correct_swap_angles=True,
    ).run(sampler)
    sweep.plot(ax).set_title(f"Harmonic {harmonic} with amplitude {amplitude}")
    print(f"\nAmplitude {amplitude}: {sweep}")

figure.suptitle("Simulated weber, fully corrected")
figure.savefig("flux_and_disorder.png")
