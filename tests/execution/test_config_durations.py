import cirq
import pytest
from engine_stand_ins import Processor, grid

import cirq_floquet_ring as cfr


def test_a_configs_durations_refuse_a_long_circuit_before_anything_is_sent():
    processor = Processor()
    config = processor.publish("slow", grid(2, 2), cz=120)
    limits = cfr.JobLimits(durations=cfr.RingDevice.on_processor(config, 4).durations)
    with pytest.raises(ValueError, match="48"):
        cfr.FloquetCalibration(grid(1, 2), gate=cirq.CZ).run(config.sampler(), limits=limits)
    assert not processor.jobs
