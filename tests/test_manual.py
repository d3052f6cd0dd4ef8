"""Every example script runs, and every Python block of the manual prints what its page shows."""

import re
import runpy
import sys

import pytest

from tests.outputs import agree
from tests.pages import BLOCK, PAGES, ROOT, run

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
        ("10.550 ± 0.012 (n = 4,096) ok", True, False),
        ("10.450 ± 0.020 (n = 4,096) ok", True, False),
        ("10.450 ± 0.012 (n = 4,096) not ok", True, False),
    ],
)
def test_outputs_are_compared_to_rounding(printed, varies, expected):
    assert agree("10.450 ± 0.012 (n = 4,096) ok", printed, varies) == expected


SUMMARY = """\
        mean     sd     5%    50%    95%    mcse    ess  tail ess   rhat
mu[1]  4.991  0.371  4.400  4.990  5.589  0.0027  20376     15195  1.001
Chains(16 chains × 2,000 draws, acceptance rate 0.85, 0 divergent, ok)
tau: mean 3.60, R-hat 1.00
(5.50 ± 0.11)e-07
"""


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("4.991", "5.002", True),
        ("4.991", "5.100", False),
        ("20376", "17000", True),
        ("20376", "2037", False),
        ("1.001", "1.004", True),
        ("1.001", "1.020", False),
        ("R-hat 1.00", "R-hat 1.01", True),
        ("R-hat 1.00", "R-hat 1.02", False),
        ("R-hat 1.00", "R-hat 1.40", False),
        ("0.85", "0.70", False),
        ("0 divergent", "3 divergent", True),
        ("0 divergent", "300 divergent", False),
        ("3.60", "4.40", False),
        ("e-07", "e-08", False),
    ],
)
def test_output_that_varies_is_compared_as_a_second_run(shown, printed, expected):
    assert agree(SUMMARY, SUMMARY.replace(shown, printed), varies=True) == expected
