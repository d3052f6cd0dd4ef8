"""Laws that are tabulated from a formula: a density, a CDF, a quantile function or SciPy's.

Each builder has a file. All return a `Numerical` law, which is also a result that says how accurate
it is. The folder `inversion` has the algorithm behind `from_density`, `from_cdf` and `from_scipy`.
"""
