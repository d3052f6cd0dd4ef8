"""What the site needs beyond the pages in `docs/`, which are written to read as plain Markdown."""

import ast
import html
import re
from pathlib import Path

import griffe
from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    """Add the pages whose text lies elsewhere in the repository."""
    pages = {"examples.md": examples()}
    for name, source in {"index.md": "README.md", "contributing.md": "CONTRIBUTING.md"}.items():
        pages[name] = (ROOT / source).read_text().replace("](docs/", "](")
    for name, text in pages.items():
        files.append(File.generated(config, name, content=text))


def examples():
    parts = ["# Examples", "Each of these scripts is in the folder `examples`, and runs as it is."]
    for script in sorted(ROOT.glob("examples/*.py")):
        source = script.read_text()
        module = ast.parse(source)
        code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
        parts += [f"## {script.stem}", ast.get_docstring(module), f"```python\n{code}\n```"]
    return "\n\n".join(parts)


def on_page_markdown(markdown, **_):
    """Point the links that leave `docs/` at those pages."""
    markdown = re.sub(r"(?<=[(/])examples/(\w+)\.py\)", r"examples.md#\1)", markdown)
    markdown = markdown.replace("](examples)", "](examples.md)")
    markdown = markdown.replace("CONTRIBUTING.md)", "contributing.md)")
    return re.sub(r"\.\./(?=examples\.md|contributing\.md)", "", markdown)


def on_page_content(page_html, **_):
    """Write formulas as MathML, which a browser renders with no script to fetch."""

    def rendered(found):
        tag, latex = found.groups()
        latex = html.unescape(latex).replace(r"\log ", r"\log \, ")  # MathML sets no space there
        formula = convert(latex, display="block" if tag == "div" else "inline")
        return f'<{tag} class="arithmatex">{formula}</{tag}>'

    return re.sub(
        r'(?s)<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', rendered, page_html
    )


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Fence each example, which the source writes as a bare paragraph."""
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"(?m)^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value
            )

    def on_function_instance(self, *, func, **_):
        """Show jaxmc's own kinds of property as attributes, and not as methods to call."""
        if {str(decorator.value) for decorator in func.decorators} & {"overridable", "_described"}:
            attribute = griffe.Attribute(func.name, lineno=func.lineno, docstring=func.docstring)
            func.parent.set_member(func.name, attribute)
