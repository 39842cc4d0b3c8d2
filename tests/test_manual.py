"""Runs every snippet of the README and the docs, and every example.

With UPDATE_MANUAL=1 in the environment, what the snippets print is written into the pages.
"""

import decimal
import os
import pathlib
import re
import runpy
import shlex
import sys

import pytest

from cirq_floquet_ring.cli import main

ROOT = pathlib.Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# A snippet, and the text block right after it that shows what it prints, if there is one.
SNIPPET = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[+-]\d+)?")


@pytest.fixture(autouse=True)
def _in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def commands(page):
    lines = [line for block in blocks(page, "sh") for line in block.splitlines()]
    return [
        shlex.split(line, comments=True)[1:] for line in lines if line.startswith("floquet-ring")
    ]


def is_as_shown(printed, shown):
    """The words must be the same, and four in five numbers within 20% or 2 in their last digit.

    Another processor rounds differently, and so draws other shots from the same seed. A number
    that is mostly shot noise can then be anything.
    """
    if NUMBER.sub("#", printed).split() != NUMBER.sub("#", shown).split():
        return False
    misses = []
    for got, wanted in zip(NUMBER.findall(printed), NUMBER.findall(shown)):
        digits = decimal.Decimal(wanted).as_tuple().exponent
        slack = 2.001 * 10.0**digits if digits else 0
        misses.append(float(got) != pytest.approx(float(wanted), rel=0.2, abs=slack))
    return 5 * sum(misses) <= len(misses)


@pytest.mark.parametrize(
    ("printed", "is_same"),
    [("gap  0.0055 in 4", True), ("gap 0.0070 in 4", False), ("slip 0.0050 in 4", False)],
)
def test_output_may_differ_only_by_noise(printed, is_same):
    assert is_as_shown(printed, "gap 0.0050 in 4") == is_same


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.stem)
def test_python_snippets_print_what_the_page_shows(page, capsys):
    namespace, printed, shown = {}, [], []

    def with_true_output(snippet):
        code, output = snippet.groups()
        exec(compile(code, str(page), "exec"), namespace)
        true_output = capsys.readouterr().out
        if output is None:
            return snippet[0]
        printed.append(true_output)
        shown.append(output)
        return f"```python\n{code}```\n\n```text\n{true_output}```"

    text = SNIPPET.sub(with_true_output, page.read_text(encoding="utf-8"))
    assert "cfr" in namespace
    if os.environ.get("UPDATE_MANUAL"):
        page.write_text(text, encoding="utf-8")
    else:
        assert is_as_shown("".join(printed), "".join(shown)), "".join(printed)


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.stem)
def test_commands(page):
    for arguments in commands(page):
        assert main(arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([\w/.-]+)[#)]", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_examples(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [script.name, "--quick"])
    runpy.run_path(str(script))
    assert pathlib.Path(f"{script.stem}.png").stat().st_size > 10_000
