"""The package's structure: its layers, its import, and its docstrings."""

import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmc as mc

ROOT = Path(mc.__file__).parent
LAYERS = [
    {"_core"},
    {"random"},
    {"distributions"},
    {"sampling", "estimators", "qmc"},
    {"integration", "mcmc"},
    {"plot", "lattice", "classic"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_down_the_layers():
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        for name in imported_names(path):
            assert not name.startswith("jax._src"), path
            package, _, rest = name.partition(".")
            if package == "jaxmc":
                other = rest.partition(".")[0]
                assert HEIGHT[other] <= HEIGHT[own], f"{path} imports {name}"
                assert other != "classic" or own == "classic", f"{path} imports {name}"


def test_import_changes_nothing():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxmc
assert before == dict(jax.config.values)
assert not {"scipy", "matplotlib", "arviz", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # raises once a backend has started
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=ROOT.parent)


def public_objects(module):
    for name in module.__all__:
        value = getattr(module, name)
        if inspect.ismodule(value):
            yield from public_objects(value)
        elif getattr(value, "__module__", "").startswith("jaxmc"):
            yield pytest.param(value, id=f"{module.__name__}.{name}")


@pytest.mark.parametrize("value", list(public_objects(mc)))
def test_every_public_name_has_an_example(value):
    assert ">>>" in value.__doc__
