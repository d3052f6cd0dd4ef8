"""What earlier releases stored of the shared packages."""

from jaxmc._compat.history import History

HISTORY = History(
    moved={
        "_core.pytree.Opaque": "_core.pytree.StaticWrapper",
        "distributions._foreign._Opaque": "_core.pytree.StaticWrapper",
        "distributions._parts.Function": "_core.pytree.StaticWrapper",
    },
    renamed_fields={"StaticWrapper": {"function": "held", "law": "held"}},
    added_fields={
        "Check": {"culprit": None, "elements": None},
    },
)
