"""What earlier releases stored of `estimators` and `integration`."""

from jaxmc._compat.history import History

HISTORY = History(
    added_fields={
        "Estimate": {"log_normalizer_stderr": None},
    },
    saved_names={
        "Accumulator": ("terms", "weights", "heaviest"),
        "Bins": ("fine", "coarse", "extremes"),
        "Count": ("high", "low"),
        "Grid": ("centre", "scale", "cells"),
        "Moments": ("count", "exponent", "centre", "offsets", "factor", "squares", "hits", "tail"),
    },
)
