"""What draws say about the chains that made them.

`_statistics.py` has the public functions, whose formulas are in `_rhat.py` and `_ess.py`.
`_verdict.py` turns a run's figures into checks.
"""
