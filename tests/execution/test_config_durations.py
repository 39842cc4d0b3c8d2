import cirq
import pytest
from engine_stand_ins import Processor, grid

import cirq_floquet_ring as cfr


@pytest.mark.parametrize("has_limits", [False, True])
def test_a_configs_durations_refuse_a_long_circuit_before_anything_is_sent(has_limits):
    processor = Processor()
    config = processor.publish("slow", grid(2, 2), cz=120)
    limits = cfr.JobLimits(durations=cfr.RingDevice.on_processor(config, 4).durations)
    limits = limits if has_limits else None
    with pytest.raises(ValueError, match="48"):
        cfr.FloquetCalibration(grid(1, 2), gate=cirq.CZ).run(config.sampler(), limits=limits)
    assert not processor.jobs


def test_a_result_has_the_durations_of_its_config():
    config = Processor().publish("slow", grid(2, 2), cz=120)
    experiment = cfr.FloquetCalibration(grid(1, 2), gate=cirq.CZ, depths=[1, 2], repetitions=50)
    assert experiment.run(config.sampler()).durations.of_gate(cirq.CZ) == cirq.Duration(nanos=120)
