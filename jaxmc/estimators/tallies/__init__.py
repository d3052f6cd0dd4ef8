"""A whole law in a fixed number of bins, and the estimates that are read from them.

A run sorts its values into `Bins` (`_bins.py`), which a `Grid` lays out (`_grid.py`). Its result is
a `Tally` (`_tally.py`), whose methods read a `BinnedLaw` (`_binned.py`) for quantiles and
shortfalls (`_quantiles.py`), or for a histogram (`_histogram.py`).
"""
