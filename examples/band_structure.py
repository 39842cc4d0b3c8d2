"""The band structure of a ring on simulated weber (Neill et al., Fig. 2). --quick shrinks it."""

import sys

import cirq_floquet_ring as cfr

size = 6 if "--quick" in sys.argv else 18
ring = cfr.RingDevice.on_processor("weber", size)
sampler = cfr.SubspaceSimulator(noise=cfr.ProcessorNoiseModel.from_processor("weber"), seed=1)

calibration = cfr.calibrate_ring(sampler, ring)
experiment = cfr.RingSpectroscopy(ring, calibration=calibration, correct_swap_angles=True)
spectrum = experiment.run(sampler)

print(spectrum)
figure = spectrum.plot().figure
figure.suptitle("Simulated weber, fully corrected")
figure.savefig("band_structure.png")
