"""Write `docs/api.md` from the docstrings, and the README's picture. Run it with `make docs`."""

import ast
import inspect
import re
import textwrap
from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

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
    """The names that `module` defines, functions first."""
    values = {name: getattr(module, name) for name in module.__all__}
    ours = {name: inspect.unwrap(x) for name, x in values.items() if is_ours(x)}
    return dict(sorted(ours.items(), key=lambda item: (item[0][0].isupper(), item[0].lower())))


def parameters(function):
    """As the source writes them, so that the page does not depend on the versions installed."""
    if not (inspect.isfunction(function) and function.__code__.co_filename.endswith(".py")):
        return ""  # a result, which users do not build
    arguments = ast.parse(textwrap.dedent(inspect.getsource(function))).body[0].args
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
                called = "" if hasattr(member, "fget") else parameters(function)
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


def picture():
    def log_density(t):
        return 0.5 * jnp.log(t) - t / 4 - t**2 / 2

    key, figure = jax.random.key(0), Figure(figsize=(11, 3.2), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=[3, 3, 2])
    mc.plot.envelope(key, log_density, mc.Exponential(1.686), 2000, ax=left)
    draws = mc.from_density(log_density, low=0).sample(key, 10**5)
    mc.plot.running_mean(draws, exact=0.950578, ax=middle)
    model, kernel = mc.lattice.Ising((128, 128), 2.3), mc.lattice.Sweep()
    state = kernel.init(model.uniform.sample(key), model.log_density)
    for sweep_key in jax.random.split(key, 300):
        state, _ = kernel.step(sweep_key, state, model.log_density)
    mc.plot.lattice(state.position, ax=right)
    return figure


if __name__ == "__main__":
    PAGE.write_text(page())
    picture().savefig(PAGE.with_name("tour.png"), dpi=90, metadata={"Software": None})
