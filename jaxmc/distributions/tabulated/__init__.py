"""Laws that are tabulated from a formula: a density, a CDF, a quantile function or SciPy's."""
