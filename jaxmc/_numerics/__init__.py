"""Special functions, roots, minimisation and wide arithmetic, accurate far into the tails."""
