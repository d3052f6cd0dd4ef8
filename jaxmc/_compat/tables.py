"""What earlier releases stored of `distributions.tabulated`, `sampling` and `classic`."""

from jaxmc._compat.history import History

HISTORY = History(
    moved={
        "classic._generators.Congruential": "classic._congruential.Congruential",
        "sampling._atoms.Atoms": "distributions.tabulated._pmf.Atoms",
        "sampling._atoms.Blocks": "distributions.tabulated._pmf.Blocks",
        "sampling._cells.Cells": "distributions.tabulated._numerical.Cells",
        "sampling._grid.Interpolated": "distributions.tabulated._grid.Interpolated",
        "sampling._resample.Resampled": "sampling._sir.Resampled",
    },
    renamed_fields={
        "Atoms": {"_program": "_curve"},
        "Draws": {"_tilts": "_scores", "_support": "_support_motion"},
    },
)
