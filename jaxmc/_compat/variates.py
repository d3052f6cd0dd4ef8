"""What earlier releases stored of `_numerics`, `_variates` and `random`."""

from jaxmc._compat.history import History

HISTORY = History(
    moved={
        "random._alias.AliasTable": "_variates.alias.AliasTable",
        "random._covariance.Factor": "_variates.covariance.Factor",
        "random._weighted.Cumulative": "_variates.cumulative.CumulativeWeights",
        "random._wide.Wide": "_numerics.wide.Wide",
        "_variates.weighted.AliasTable": "_variates.alias.AliasTable",
        "_variates.weighted.Cumulative": "_variates.cumulative.CumulativeWeights",
        "random._normal_samplers.double_sided_maxwell": "random.double_sided_maxwell",
        "random._normal_samplers.maxwell": "random.maxwell",
        "random._normal_samplers.wald": "random.wald",
    },
    saved_names={
        "KahanSum": ("total", "lost"),
    },
)
