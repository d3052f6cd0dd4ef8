"""Every example script, and every Python block of the README and the docs, runs."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# It starts processes of its own, in `tests/scale`.
EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples/many_hosts.py"})


def python_blocks(page):
    """The page with all but its Python blocks blanked, so that line numbers hold."""
    parts = re.split(r"(?ms)^```python\n(.*?)^```$", page.read_text())
    return "".join(
        "\n" + part if index % 2 else "\n" * part.count("\n") for index, part in enumerate(parts)
    )


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.name)
def test_example(script, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    exec(compile(python_blocks(page), page, "exec"), {"__name__": "page"})
    for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
        assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_api_reference_is_current():
    built = runpy.run_path(str(ROOT / "docs/build.py"))["page"]()
    assert built == (ROOT / "docs/api.md").read_text(), "run `make docs`"
