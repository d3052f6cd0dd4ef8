"""Every example script runs, and every Python block of the manual prints what its page shows."""

import re
import runpy
import sys

import pytest

from tests.pages import BLOCK, PAGES, ROOT, agree, run

# It starts processes of its own, in `tests/run`.
EXAMPLES = sorted(set(ROOT.glob("examples/*.py")) - {ROOT / "examples/many_hosts.py"})


def named(paths):
    """`make test` runs what a newcomer tries first, and CI the rest."""
    for path in paths:
        marks = () if path.name in ("README.md", "quickstart.py") else pytest.mark.slow
        yield pytest.param(path, id=str(path.relative_to(ROOT)), marks=marks)


@pytest.mark.parametrize("script", list(named(EXAMPLES)))
def test_example(script, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [str(script)])
    runpy.run_path(str(script), run_name="__main__")
    printed = capsys.readouterr().out
    assert printed
    assert not re.search(r"\bnan\b", printed)


@pytest.mark.parametrize("page", list(named(x for x in PAGES if BLOCK.search(x.read_text()))))
def test_page(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for block, printed in run(page):
        if block["shown"] is not None:
            assert agree(block["shown"], printed, block["varies"]), (
                f"The page shows\n{block['shown']}but its code prints\n{printed}"
            )


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+)(?:#[\w-]+)?\)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize(
    ("printed", "varies", "expected"),
    [
        ("10.451  ± 0.012 (n = 4,096) ok", False, True),
        ("10.460 ± 0.012 (n = 4,096) ok", False, False),
        ("10.450 ± 0.012 (n = 4,097) ok", False, False),
        ("10.460 ± 0.014 (n = 4,500) ok", True, True),
        ("14.000 ± 0.012 (n = 4,096) ok", True, False),
        ("10.450 ± 0.012 (n = 4,096) not ok", True, False),
    ],
)
def test_outputs_are_compared_to_rounding(printed, varies, expected):
    assert agree("10.450 ± 0.012 (n = 4,096) ok", printed, varies) == expected
