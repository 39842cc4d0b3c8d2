"""Persistent current and Thouless conductance (Neill et al., Fig. 4). --quick shrinks it."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import cirq_floquet_ring as cfr

size, harmonic = (6, 2) if "--quick" in sys.argv else (18, 6)
strengths = [0.1, 0.3] if "--quick" in sys.argv else [0.05, 0.07, 0.1, 0.15, 0.2, 0.3]
level = harmonic - 1  # The lower of the two levels that this harmonic parts at zero flux.
ring = cfr.RingDevice.on_processor("weber", size)
sampler = cfr.SubspaceSimulator(noise=cfr.ProcessorNoiseModel.from_processor("weber"), seed=1)

result = cfr.DisorderSweep(
    ring,
    pattern=np.cos(2 * np.pi * harmonic * np.arange(size) / size + 1),
    strengths=strengths,
    fluxes=np.linspace(-1.5, 1.5, 13),
    calibration=cfr.calibrate_ring(sampler, ring),
    correct_swap_angles=True,
).run(sampler)

weakest = result.sweeps[0]
print(weakest.crossing(level))
value, stderr = weakest.drude_weight(np.arange(size) <= level)
print(f"Drude weight with the lowest {level + 1} levels filled: {value:.2f} +- {stderr:.2f}")
print(result.to_dataframe().query("level == @level").to_string(index=False))

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.4), layout="constrained")
weakest.plot_current(level, left)
result.plot(right, level=level)
figure.suptitle("Simulated weber, fully corrected")
figure.savefig("current_and_conductance.png")
