"""How terms become an `Estimate`. Every mean of independent draws takes these three steps.

1. `Estimator.summarize` reduces a block of terms to an `Accumulator` of fixed size, and
   accumulators merge (`_accumulator.py`, which rests on `_moments.py` and `_scaling.py`).
2. `fit_mean` finds the value and its standard error (`_fit.py`, with `_controls.py`).
3. `checked_estimate` adds the checks that decide `ok` (`_verdict.py`, with `_tails.py`).
"""
