"""The package's structure: its layers, its import, and its docstrings."""

import ast
import collections
import graphlib
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxmc as mc
from jaxmc._compat.pickles import HISTORIES

ROOT = Path(mc.__file__).parent
LAYERS = [
    {"_compat"},
    {"_core"},
    {"_backend"},
    {"_numerics"},
    {"_tracing"},
    {"_run"},
    {"_variates"},
    {"random"},
    {"distributions"},
    {"estimators", "qmc"},
    {"sampling"},
    {"mcmc"},
    {"integration"},
    {"plot", "lattice", "classic"},
    {"particles"},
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
                if other != own and not other.startswith("_"):
                    inside = rest.split(".")[1:]
                    through_init = len(inside) < 2 and not any(x.startswith("_") for x in inside)
                    assert through_init, f"{path} imports the private {name}"


def module_name(path):
    return ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")


def test_imports_form_no_circle():
    """Those inside functions and those for type checking count too."""
    modules = {module_name(path): path for path in ROOT.rglob("*.py")}
    graph = {}
    for module, path in modules.items():
        names = [name for name in imported_names(path) if name.startswith("jaxmc.")]
        graph[module] = {x if x in modules else x.rpartition(".")[0] for x in names} - {module}
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(modules)


def test_only_the_backend_knows_the_platform():
    asks = re.compile(r"\bplatform\(\)|\)\.platform\b|default_backend")
    for path in set(ROOT.rglob("*.py")) - set(ROOT.glob("_backend/*.py")):
        assert not asks.search(path.read_text()), path


def test_the_histories_name_classes_that_exist():
    """A row that a rename left behind would silently stop applying."""
    classes = set(class_names())
    for history in HISTORIES:
        tables = history.renamed_fields, history.added_fields, history.converters
        for table in (*tables, history.saved_names):
            assert table.keys() <= classes


def test_the_architecture_names_files_that_exist():
    text = (ROOT.parent / "docs/architecture.md").read_text()
    paths = [path.as_posix() for path in [*ROOT.rglob("*.py"), *ROOT.parent.glob("tests/**/*.py")]]
    for name in re.findall(r"`([\w/]+\.py)`", text):
        assert any(path.endswith(f"/{name}") for path in paths), name


def class_names():
    for path in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ClassDef):
                yield node.name


def test_no_two_classes_share_a_name():
    names = collections.Counter(name.lstrip("_") for name in class_names())
    assert [name for name, count in names.items() if count > 1] == []


def test_only_one_package_reads_programs():
    for path in ROOT.rglob("*.py"):
        if "_tracing" not in path.relative_to(ROOT).parts:
            text = path.read_text()
            assert not any(x in text for x in ("jax.extend", "make_jaxpr", "eval_jaxpr")), path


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


@pytest.mark.parametrize("value", list(public_objects(mc)))
def test_every_public_name_documents_its_arguments_and_its_result(value):
    if value in (
        mc.Estimate,
        mc.mcmc.Chains,
        mc.mcmc.Kernel,
        mc.Distribution,
        mc.ReliabilityWarning,
    ):
        assert len(value.__doc__.splitlines()) > 3  # users do not call these
        return
    for name in inspect.signature(value).parameters:
        assert re.search(rf"^ +(\w+, )*\**{name}(, \w+)*:", value.__doc__, re.MULTILINE), name
    assert inspect.isclass(value) or "Returns:" in value.__doc__


def test_every_public_name_is_in_the_reference():
    text = "".join(page.read_text() for page in ROOT.parent.glob("docs/reference/*.md"))
    assert [x.id for x in public_objects(mc) if f"::: {x.id}\n" not in text] == []
