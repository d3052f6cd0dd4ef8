"""The derivatives of an estimate.

Differentiating the code that made an estimate would miss every jump and every discrete draw, and
reverse mode would store all the chunks. So the run is a constant to JAX, and its derivatives come
from a custom rule, which answers three questions.

1. Which estimator is unbiased: the pathwise one, or the score function? `_choice.py` reads the
   user's function to find out.
2. What is differentiated? `_surrogate.py` writes each chunk's share of the mean in a form whose
   ordinary derivatives are those of that estimator.
3. How are the chunks' derivatives added up? `_direct.py` lets JAX differentiate their sum, and
   `_jacobians.py` adds up whole Jacobians in another run.

Start at `_rule.py`, which holds the custom rule and chooses between those two ways. `_spec.py` is
the record of which derivative is being taken.
"""
