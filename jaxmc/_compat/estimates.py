"""What earlier releases stored of `estimators` and `integration`."""

from jaxmc._compat.history import History

HISTORY = History(
    moved={
        "estimators._moments.Count": "estimators._count.Count",
        "estimators._tally.Masses": "estimators.tallies._binned.Masses",
        "estimators._tally.Sampled": "estimators.tallies._binned.TallyInfo",
        "estimators._tally.Tally": "estimators.tallies._tally.Tally",
    },
    renamed_fields={"Tally": {"_sampled": "_info"}},
    added_fields={
        "Estimate": {"log_normalizer_stderr": None},
    },
    saved_names={
        "Accumulator": ("terms", "weights", "heaviest"),
        "AveragingState": ("accumulator", "done"),
        "BinTotals": ("0", "1"),
        "Count": ("high", "low"),
        "Grid": ("centre", "scale", "cells"),
        "Moments": ("count", "exponent", "centre", "offsets", "factor", "squares", "hits", "tail"),
        "TallyingState": ("grid", "shift", "sums", "extremes", "done"),
        "Bins": ("fine", "coarse", "extremes"),
    },
)


def resumed_chunk_width(saved_width: int | None, unpadded_width: int) -> int:
    """The width of a resumed run's chunks. The first release saved none, and never padded them."""
    return unpadded_width if saved_width is None else saved_width
