"""Everything that a release exported keeps working: names, arguments, defaults and flags.

To freeze a release, run this file as a script and save its output beside the other fixtures.
"""

import argparse
import inspect
import json
import pathlib

import attrs
import pytest

import cirq_floquet_ring as cfr
from cirq_floquet_ring.cli import arguments, main

FROZEN = sorted((pathlib.Path(__file__).parents[1] / "fixtures").glob("api-*.json"))
# Defaults that now depend on a new argument. The frozen checkpoints hold their old values.
COMPUTED = {("cirq_floquet_ring.FloquetCalibration", "repetitions")}
PLAIN = (bool, int, float, str, range, type(None))


def parameters(function):
    """[name, kind, default], where a default that is no plain value counts only as present."""

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if type(value) in PLAIN else "optional"

    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, default(p.default)] for p in listed]


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("cirq_floquet_ring")]
    names = {name for base in ours for name in vars(base)}
    names |= {field.name for field in attrs.fields(cls)} if attrs.has(cls) else set()
    for name in sorted(name for name in names if not name.startswith("_")):
        member = getattr(cls, name, None)
        yield name, parameters(member) if callable(member) else []


def flags(parser, command):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from flags(inner, f"{command} {name}")
        else:
            for flag in action.option_strings or [action.dest]:
                yield f"{command} {flag}", []


def surface():
    found = dict(flags(arguments.parser(), "floquet-ring")) | {"cli.main": parameters(main)}
    for module in (cfr, cfr.theory, cfr.estimation):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(value) if callable(value) else []
            if inspect.isclass(value):
                found |= {f"{path}.{member}": given for member, given in members(value)}
    return found


def breaks(released, now):
    """What a program written against `released` could trip over."""
    for name, before in released.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        after = dict_of(now[name])
        takes_any = any(kind == "VAR_KEYWORD" for _, kind, _ in now[name])
        for position, (argument, kind, default) in enumerate(before):
            if argument not in after:
                if not (takes_any and kind in ("KEYWORD_ONLY", "VAR_KEYWORD")):
                    yield f"{name} lost {argument}"
            elif "POSITIONAL" in kind and now[name][position][:2] != [argument, kind]:
                yield f"{name} moved {argument}"
            elif default not in ("required", "optional", after[argument][2]) and (
                (name, argument) not in COMPUTED
            ):
                yield f"{name} changed the default of {argument}"
            elif default != "required" == after[argument][2]:
                yield f"{name} now requires {argument}"
        for argument, kind, default in now[name]:
            if default == "required" and "VAR" not in kind and argument not in dict_of(before):
                yield f"{name} now requires {argument}"


def dict_of(listed):
    return {parameter[0]: parameter for parameter in listed}


@pytest.mark.parametrize("path", FROZEN, ids=lambda path: path.stem)
def test_a_released_program_keeps_working(path):
    assert list(breaks(json.loads(path.read_text()), surface())) == []


@pytest.mark.parametrize(
    ("now", "message"),
    [
        ({}, "gone"),
        (lambda a: 0, "lost b"),
        (lambda c, a, *, b=1: 0, "moved a"),
        (lambda a, *, b=2: 0, "default of b"),
        (lambda a, *, b=1, c: 0, "requires c"),
    ],
)
def test_each_kind_of_break_is_seen(now, message):
    released = {"f": parameters(lambda a, *, b=1: 0)}
    assert message in "".join(breaks(released, now and {"f": parameters(now)}))


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(given)}" for name, given in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
