"""What earlier releases stored of `distributions.tabulated`, `sampling` and `classic`."""

from jaxmc._compat.history import History

_TABLES = "distributions.tabulated"

HISTORY = History(
    moved={
        # Release 0.1.
        "sampling._atoms.Atoms": f"{_TABLES}._atoms.Atoms",
        "sampling._atoms.Blocks": f"{_TABLES}._atoms.Blocks",
        "sampling._cells.Cells": f"{_TABLES}._cells.Cells",
        "sampling._grid.Interpolated": f"{_TABLES}._grid.Interpolated",
        # Release 0.2.
        f"{_TABLES}._density.Inverted": f"{_TABLES}.inversion._inverted.Inverted",
        f"{_TABLES}._numerical.Cells": f"{_TABLES}._cells.Cells",
        f"{_TABLES}._pmf.Atoms": f"{_TABLES}._atoms.Atoms",
        f"{_TABLES}._pmf.Blocks": f"{_TABLES}._atoms.Blocks",
        f"{_TABLES}._scipy._Polynomials": f"{_TABLES}._piecewise.PiecewisePolynomial",
        f"{_TABLES}._scipy._fitted": f"{_TABLES}._piecewise.evaluate_piecewise",
        f"{_TABLES}._tabulate.QuantileTable": f"{_TABLES}.inversion._table.QuantileTable",
        f"{_TABLES}._tabulate.Shortcut": f"{_TABLES}.inversion._shortcut.Shortcut",
        # Both.
        "classic._generators.Congruential": "classic._congruential.Congruential",
        "sampling._resample.Resampled": "sampling._sir.Resampled",
    },
    renamed_fields={
        "Atoms": {"_program": "_curve"},
        "Draws": {"_tilts": "_scores", "_support": "_support_motion"},
    },
)
