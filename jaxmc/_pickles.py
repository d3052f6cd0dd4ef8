"""Where earlier releases kept their classes, so that what they pickled still loads.

A class whose fields have changed converts the old ones in its `_upgraded`.
"""

import importlib
import sys
import types

_MOVED = {
    # "old module: old names": "new module", with "Old=New" for a class that was renamed
    "random._wide: Wide": "_numerics.wide",
    "distributions._foreign: _Opaque=Opaque": "_core.pytree",
    "distributions._parts: Function=Opaque": "_core.pytree",
}


def install() -> None:
    """Make each old path lead to its class."""
    for old, new in _MOVED.items():
        path, _, names = f"jaxmc.{old}".partition(":")
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name in names.split():
            before, _, after = name.partition("=")
            found = getattr(importlib.import_module(f"jaxmc.{new}"), after or before)
            vars(module).setdefault(before, found)
