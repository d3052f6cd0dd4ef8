"""Numerical inversion: a table of quantiles from a density alone.

The method is that of Derflinger, Hörmann and Leydold, "Random variate generation by numerical
inversion when only the density is known", 2010. It cuts the support into pieces, integrates the
density over each, and fits x as a polynomial in that integral. Its accuracy is the u-error, the
greatest |u - F(quantile(u))|. `tabulate` runs the first five of these steps:

    _survey       finds where the mass lies
    _subdivision  halves pieces until each is accurate, as `_pieces` measures it
    _derivatives  gives the edges and the densities that were found their derivatives
    _table        holds the polynomials, and looks quantiles up
    _accuracy     adds up the u-error, and gives the verdict
    _shortcut     is a second table, which a CPU reads with no search
    _inverted     is the law
"""
