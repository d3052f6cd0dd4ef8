"""What earlier releases stored of `distributions.tabulated` and `sampling`."""

from jaxmc._compat.history import History

HISTORY = History(
    moved={
        "sampling._atoms.Atoms": "distributions.tabulated._pmf.Atoms",
        "sampling._atoms.Blocks": "distributions.tabulated._pmf.Blocks",
        "sampling._cells.Cells": "distributions.tabulated._numerical.Cells",
        "sampling._grid.Interpolated": "distributions.tabulated._grid.Interpolated",
    },
    renamed_fields={"Atoms": {"_program": "_curve"}},
)
