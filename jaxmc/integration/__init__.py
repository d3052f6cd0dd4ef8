"""Expectations and integrals, streamed in constant memory, with their errors and gradients.

A call of `expect` (`_calls.py`) goes through these stages:

1. The user's function and law become an `Integrand`, which a `Stream` cuts into chunks of draws
   (`stream/`). With `proposal="adaptive"`, a map of the draws is learned first (`adaptive/`).
2. The job `Averaging` summarises each chunk's terms, and merges the summaries (`_averaging.py`).
   The summary itself, and the formulas for the value and its error, are in
   `estimators/accumulator/`.
3. `_verdict.py` says when a run may stop, and adds the checks that concern the whole call.
4. If the call is being traced, derivatives are attached to its result (`derivatives/`).

`tally` (`_tally.py`) runs another job on the same stream, which sorts the terms into bins
(`_tallying.py`). `gradient`, `compare` and `tune_proposal` each have a file of their own.
"""

from jaxmc.integration._calls import expect, integrate, simulate
from jaxmc.integration._comparison import compare
from jaxmc.integration._gradient import gradient
from jaxmc.integration._tally import tally
from jaxmc.integration._tuning import tune_proposal

__all__ = ["compare", "expect", "gradient", "integrate", "simulate", "tally", "tune_proposal"]
