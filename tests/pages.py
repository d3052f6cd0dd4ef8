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


def run(page):
    """Each block of the page, with what it printed."""
    text, names = page.read_text(), {"__name__": "page"}
    for block in BLOCK.finditer(text):
        lines_before = "\n" * text.count("\n", 0, block.start("code"))
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(lines_before + block["code"], page, "exec"), names)
        yield block, printed.getvalue()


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
