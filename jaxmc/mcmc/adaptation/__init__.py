"""What chains learn together in warm-up. Kernels move, and the adapters here tune them.

An adapter is a named tuple of arrays that all chains share, with `init` and `update`. Checkpoints
and pickles hold these tuples, so a change to their fields needs a row in `_compat/chains.py`.

`_mode_search.py` and `_stuck_chains.py` tune nothing. They are moves that only warm-up may make.
"""
