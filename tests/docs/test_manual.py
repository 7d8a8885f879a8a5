"""The Python in the README and the manual runs, in JAX's default precision."""

import re
from pathlib import Path

import pytest

import diffrax_nsfd as nsfd

pytestmark = pytest.mark.optimised
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs" / "manual").glob("*.md"))]


def blocks(page, language):
    text = page.read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


@pytest.mark.every_case
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=() if page.name == "README.md" else pytest.mark.slow)
        for page in PAGES
        if blocks(page, "python")
    ],
    ids=lambda page: page.name,
)
def test_code_blocks_run(page, float32, capsys, monkeypatch):
    monkeypatch.chdir(ROOT)
    code = "\n".join(blocks(page, "python"))
    assert "assert " in code
    exec(compile(code, str(page), "exec"), {"__name__": "__docs__"})
    printed = capsys.readouterr().out
    if page.name == "choosing.md":
        assert printed == blocks(page, "text")[0]


def test_every_public_name_is_in_the_reference():
    reference = (ROOT / "docs" / "manual" / "api.md").read_text(encoding="utf-8")
    assert set(re.findall(r"::: diffrax_nsfd\.(\w+)", reference)) == set(nsfd.__all__)
