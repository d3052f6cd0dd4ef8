"""Run the Python blocks of a page, in order, beside the output that the page shows for them.

A `text` block straight after a `python` block is its output. `make outputs` runs this file, which
writes those blocks afresh and saves the pages' pictures. Name pages to refresh only them.
"""

import contextlib
import io
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(
    r"^```python\n(?P<code>(?:.*\n)*?)```\n"
    r"(?:\n(?P<varies><!-- varies -->\n)?```text\n(?P<shown>(?:.*\n)*?)```$)?",
    re.MULTILINE,
)
NUMBER = re.compile(r"(-?\d(?:,?\d)*(?:\.\d*)?(?:e[-+]?\d+)?)")


def run(page):
    """Each block of the page, with what it printed."""
    text, names = page.read_text(), {"__name__": "page"}
    for block in BLOCK.finditer(text):
        lines_before = "\n" * text.count("\n", 0, block.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(lines_before + block["code"], page, "exec"), names)
        yield block, printed.getvalue()


def agree(shown, printed, varies):
    """Whether the words are the same, and the numbers differ by no more than rounding.

    An accept test turns rounding into another path of a chain, and an optimiser amplifies it. The
    output of such a block is marked as one that `varies`, and its numbers need only be near.
    """
    shown, printed = (NUMBER.split(text) for text in (shown, printed))
    if [x.split() for x in shown[::2]] != [x.split() for x in printed[::2]]:
        return False
    for a, b in zip(shown[1::2], printed[1::2], strict=True):
        digits, _, exponent = a.partition("e")
        last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        a, b = (float(x.replace(",", "")) for x in (a, b))
        if varies:
            allowed = 0.3 * abs(a) + 20 * last_place
        else:
            allowed = 1e-5 * abs(a) + 2.5 * last_place * ("." in digits)
        if abs(a - b) > allowed:
            return False
    return True


def refresh(page):
    text = page.read_text()
    for block, printed in reversed(list(run(page))):
        if block["shown"] is not None:
            text = text[: block.start("shown")] + printed + text[block.end("shown") :]
    page.write_text(text)


if __name__ == "__main__":
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in chosen or PAGES:
            refresh(page)
        if not chosen:
            runpy.run_path(str(ROOT / "examples/tour.py"))
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, ROOT / "docs/pictures")
