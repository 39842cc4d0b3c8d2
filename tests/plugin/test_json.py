"""Cirq's JSON conformance tests demand paths inside Cirq, so this is their short equivalent."""

import json
import pathlib

import cirq
import numpy as np
import pytest
import sympy
from cirq.testing.json import spec_for

import cirq_floquet_ring

pytestmark = pytest.mark.plugin
SPEC = spec_for("cirq_floquet_ring")
KEYS = [pathlib.Path(key) for key in SPEC.all_test_data_keys()]


def test_every_public_class_is_covered_or_excluded():
    assert {name for name, _ in SPEC.find_classes_that_should_serialize()} == {
        key.name for key in KEYS
    }
    assert set(SPEC.should_not_be_serialized) <= set(SPEC.get_all_names())


@pytest.mark.parametrize("key", KEYS, ids=lambda key: key.name)
def test_json_and_repr_agree(key):
    text, source = (pathlib.Path(f"{key}.{suffix}").read_text() for suffix in ("json", "repr"))
    value = eval(
        source, {"cirq": cirq, "cirq_floquet_ring": cirq_floquet_ring, "np": np, "sympy": sympy}
    )
    assert cirq.read_json(json_text=text) == value
    assert json.loads(cirq.to_json(value)) == json.loads(text)
    assert cirq.json_cirq_type(type(value)) == key.name
    assert json.loads(text)["format_version"] == 3
    resolvers = [cirq_floquet_ring.json_resolver, cirq.DEFAULT_RESOLVERS[0]]
    cirq.testing.assert_json_roundtrip_works(value, resolvers=resolvers)
    if not repr(value).startswith("<"):
        cirq.testing.assert_equivalent_repr(
            value, setup_code="import cirq, cirq_floquet_ring, sympy, numpy as np"
        )
