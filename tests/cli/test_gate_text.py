import cirq
import cirq_google
import numpy as np
import pytest

from cirq_floquet_ring.cli.gate_text import parse_gate


@pytest.mark.parametrize(
    ("text", "gate"),
    [
        ("sqrt_iswap_inv", cirq.SQRT_ISWAP_INV),
        ("cirq_google.WILLOW", cirq_google.WILLOW),
        ("ISWAP**-0.3", cirq.ISWAP**-0.3),
        ("cz^(1/4)", cirq.CZ**0.25),
        (" fsim(pi/4 + 0.1, -pi/24)", cirq.FSimGate(np.pi / 4 + 0.1, -np.pi / 24)),
        ("cirq.FSimGate(theta=0.3, phi=2*np.pi/3)", cirq.FSimGate(0.3, 2 * np.pi / 3)),
    ],
)
def test_gates(text, gate):
    assert parse_gate(text).gate == gate


def test_tags():
    tags = parse_gate("fsim(0.3,0)", ["TwoPulseFSimTag", "calibration:a:b c"]).tags
    assert set(tags) == {cirq_google.TwoPulseFSimTag(), cirq_google.CalibrationTag("a:b c")}


@pytest.mark.parametrize(
    "text",
    ["", "cnot", "fsim(1)", "fsim(1/0,0)", "fsim(1e999,0)", "cz**9**9**9", "print(1)", "-" * 999],
)
def test_other_text_is_refused(text):
    with pytest.raises(ValueError, match="Cannot read --gate"):
        parse_gate(text)


@pytest.mark.parametrize(
    ("text", "tag"), [("cz", "fsim-via-model"), ("cz", "calibration"), (None, "calibration:x")]
)
def test_a_tag_that_would_do_nothing_is_refused(text, tag):
    with pytest.raises(ValueError, match="--tag"):
        parse_gate(text, [tag])
