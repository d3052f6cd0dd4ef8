"""What earlier releases stored of the shared packages."""

from jaxmc._compat.history import History

HISTORY = History(
    moved={
        "_core.pytree.Opaque": "_core.pytree.StaticWrapper",
        "distributions._foreign._Opaque": "_core.pytree.StaticWrapper",
        "distributions._parts.Function": "_core.pytree.StaticWrapper",
        "random._alias.AliasTable": "_variates.weighted.AliasTable",
        "random._covariance.Factor": "_variates.covariance.Factor",
        "random._weighted.Cumulative": "_variates.weighted.Cumulative",
        "random._wide.Wide": "_numerics.wide.Wide",
    },
    renamed_fields={"StaticWrapper": {"function": "held", "law": "held"}},
    added_fields={
        "Check": {"culprit": None, "elements": None},
    },
    saved_names={
        "Sum": ("total", "lost"),
    },
)
