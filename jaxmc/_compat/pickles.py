"""Loading the pickles of earlier releases, whose classes have since moved or changed."""

import importlib
import sys
import types

from jaxmc._compat import chains, estimates, laws, shared, tables, variates
from jaxmc._compat.history import Fields, lineage

HISTORIES = tuple(part.HISTORY for part in (shared, variates, laws, tables, estimates, chains))


def install_former_paths() -> None:
    """Make each path that a pickle may name lead to today's class. Call it after all imports."""
    for history in HISTORIES:
        for former_path, path in history.moved.items():
            module_name, _, name = f"jaxmc.{path}".rpartition(".")
            value = getattr(importlib.import_module(module_name), name)

            former_module_name, _, former_name = f"jaxmc.{former_path}".rpartition(".")
            stand_in = types.ModuleType(former_module_name)
            former_module = sys.modules.setdefault(former_module_name, stand_in)
            vars(former_module).setdefault(former_name, value)


def upgraded_fields(kind: type, fields: Fields) -> Fields:
    """Today's fields of an object, from those that this or an earlier release pickled."""
    for name in lineage(kind):
        for history in HISTORIES:
            new_names = history.renamed_fields.get(name, {})
            fields = {new_names.get(field, field): value for field, value in fields.items()}
            fields = history.added_fields.get(name, {}) | fields
            if name in history.converters:
                fields = history.converters[name](fields)
    return fields
