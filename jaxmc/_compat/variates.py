"""What earlier releases stored of `_numerics` and `_variates`."""

from jaxmc._compat.history import History

HISTORY = History(
    moved={
        "random._alias.AliasTable": "_variates.weighted.AliasTable",
        "random._covariance.Factor": "_variates.covariance.Factor",
        "random._weighted.Cumulative": "_variates.weighted.Cumulative",
        "random._wide.Wide": "_numerics.wide.Wide",
    },
    saved_names={
        "Sum": ("total", "lost"),
    },
)
