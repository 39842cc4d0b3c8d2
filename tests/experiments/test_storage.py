import json
import os

import cirq
import pytest
from helpers import REFERENCE, simulator, small_experiments

import cirq_floquet_ring as cfr

VALUE = cfr.PhasedSqrtISwap(zeta=0.1)


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@pytest.mark.parametrize("experiment", small_experiments(), ids=lambda e: type(e).__name__)
def test_results_round_trip_as_strict_json_and_are_immutable(experiment, tmp_path):
    result = experiment.run(simulator(**REFERENCE))
    cfr.save(result, tmp_path / "result.json")
    json.loads((tmp_path / "result.json").read_text(), parse_constant=refuse)
    loaded = cirq.read_json(tmp_path / "result.json")
    assert loaded == result == loaded.reanalyze()
    assert hash(loaded) == hash(result)
    assert str(loaded) == str(result)
    assert len(repr(loaded)) < 130
    with pytest.raises(ValueError, match="read-only"):
        loaded.counts[0] = 0
    with pytest.raises(AttributeError):
        loaded.counts = None


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-20], "truncated"),
        (lambda text: text[:9], "truncated"),
        (lambda text: "", "empty"),
        (lambda text: "depth,X,Y", "not written by cirq_floquet_ring"),
        (lambda text: cirq.to_json(cirq.X), "not written by cirq_floquet_ring"),
        (lambda text: "[" * 100_000, "not written by cirq_floquet_ring"),
        (lambda text: text.replace('version": 3', 'version": 4'), "newer"),
        (lambda text: text.replace("PhasedSqrtISwap", "Future"), "newer release"),
        (lambda text: text.replace('"zeta": 0.1,', ""), "lacks zeta"),
        (lambda text: text.replace("0.1", "\"__import__('os')\""), "damaged"),
    ],
)
def test_bad_files_say_what_is_wrong(change, message, tmp_path):
    (tmp_path / "file").write_text(change(cirq.to_json(VALUE)))
    with pytest.raises(ValueError, match=message):
        cfr.load(tmp_path / "file")


def test_plain_read_json_refuses_a_newer_version_too():
    with pytest.raises(ValueError, match="Upgrade"):
        cirq.read_json(json_text=cirq.to_json(VALUE).replace('version": 3', 'version": 4'))


def test_saving_never_damages_an_earlier_file(tmp_path, monkeypatch):
    path = tmp_path / "file.json"
    cfr.save(VALUE, path)
    with pytest.raises(FileExistsError):
        cfr.save(VALUE**-1, path)

    def full_disk(descriptor):
        raise OSError("No space left")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        cfr.save(VALUE**-1, path, overwrite=True)
    assert cfr.load(path) == VALUE
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("has_links", [True, False])
def test_a_file_that_appears_meanwhile_is_not_overwritten(tmp_path, monkeypatch, has_links):
    def no_links(*paths):
        raise PermissionError

    if not has_links:
        monkeypatch.setattr(os, "link", no_links)
    cfr.save(VALUE, tmp_path / "ours")
    monkeypatch.setattr(os, "fsync", lambda descriptor: (tmp_path / "theirs").write_text("theirs"))
    with pytest.raises(FileExistsError, match="overwrite=True"):
        cfr.save(VALUE, tmp_path / "theirs")
    assert (tmp_path / "theirs").read_text() == "theirs"
    assert cfr.load(tmp_path / "ours") == VALUE
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("value", [VALUE, [VALUE, VALUE**-1], {"monday": [VALUE]}])
@pytest.mark.parametrize("write", [cfr.save, cirq.to_json, cirq.to_json_gzip])
def test_lists_and_gzipped_files_open(value, write, tmp_path):
    write(value, path := tmp_path / "file")
    assert cfr.load(path) == value
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="truncated"):
        cfr.load(path)


def test_the_size_limit_holds_after_unpacking(tmp_path, monkeypatch):
    cirq.to_json_gzip([VALUE] * 100, tmp_path / "file")
    monkeypatch.setattr("cirq_floquet_ring._checks.MAX_JSON_BYTES", 1000)
    with pytest.raises(ValueError, match="size limit"):
        cfr.load(tmp_path / "file")
