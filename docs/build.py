"""Write `docs/api.md` from the docstrings. Run it with `make docs`."""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import jaxmc as mc

PAGE = Path(__file__).with_name("api.md")
PREFACE = """# API reference

`make docs` builds this page from the docstrings. The examples assume `import jax`,
`import jax.numpy as jnp`, `import jaxmc as mc` and `key = jax.random.key(0)`.
"""


def is_ours(value):
    return getattr(value, "__module__", "").startswith("jaxmc")


def modules():
    inner = [getattr(mc, name) for name in sorted(mc.__all__)]
    return [mc, *filter(inspect.ismodule, inner)]


def public(module):
    """The names that `module` defines, in the order of their files and lines."""
    values = {name: getattr(module, name) for name in module.__all__}
    ours = {name: inspect.unwrap(x) for name, x in values.items() if is_ours(x)}
    return dict(sorted(ours.items(), key=lambda item: (item[1].__module__, item[0])))


def parameters(function):
    """As the source writes them, so that the page does not depend on the versions installed."""
    try:
        arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
    except (OSError, TypeError):  # a result, which users do not build
        return ""
    for node in ast.walk(arguments):
        if isinstance(node, ast.arg):
            node.annotation = None
    return "(" + re.sub(r"^(self|cls)(, )?", "", ast.unparse(arguments)) + ")"


def prose(value):
    """The docstring, with its examples fenced."""
    text = inspect.cleandoc(value.__doc__ or "") + "\n"
    return re.sub(r"(?m)^>>> .*\n(.+\n)*", lambda found: f"```pycon\n{found[0]}```\n", text)


def members(cls):
    """The public methods and properties that have a docstring, and the class that gives it."""
    for base in reversed(cls.__mro__):
        for name, member in vars(base).items() if is_ours(base) else ():
            function = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if name[0] != "_" and inspect.isfunction(function) and function.__doc__:
                called = "" if isinstance(member, property) else parameters(function)
                yield base, name + called, function


def page():
    parts, described = [PREFACE], {}
    for module in modules():
        prefix = module.__name__.replace("jaxmc", "mc")
        parts += [f"## `{prefix}`\n", prose(module)]
        for name, value in public(module).items():
            is_class = inspect.isclass(value)
            called = parameters(value.__init__ if is_class else value)
            parts += [f"### {name}\n", f"`{prefix}.{name}{called}`\n", prose(value)]
            shared = {}
            for base, member, function in members(value) if is_class else ():
                first = described.setdefault((base, member), name)
                if first == name:
                    parts += [f"#### `{member}`\n", prose(function)]
                else:
                    shared.setdefault(first, []).append(f"`{member.partition('(')[0]}`")
            parts += [f"As in `{first}`: {', '.join(names)}.\n" for first, names in shared.items()]
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page())
