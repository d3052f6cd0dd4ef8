"""Whether a run reached the regions in which its proposal's learning met large terms.

A map can lose a peak that an early round had found, and the run then shows no sign of it. So each
remembered point is given the term that it would have under the final map. If that is well above
every term of the run, the run never came near, and the point's share of the integral is missing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxmc._core.status import Check
from jaxmc.estimators import Accumulator, Count, Estimator, Fit, times_power_of_two

# Choices: a point is out of reach if its term is so many times the run's largest, and what is
# missing matters if it is so many standard errors.
_OUT_OF_REACH = 2
_MOST_LOST_ERRORS = 2.0

_LOST = (
    "While the adaptive proposal was being learned, it met large values in a region that the run "
    "then missed, so the estimate may be short by {:.2g} or more. Raise `n`, or split the range "
    "so that each part has one peak, or pass a `proposal` of your own, such as a `mc.Mixture`."
)


class LearningRecord(NamedTuple):
    """What the learning leaves for the verdict. Each array is `[remembered points, outputs]`."""

    final_terms: Array  # the size that each point's term would have under the final map
    contributions: Array  # what each added to the estimate of its own round
    evaluations: Count  # which the learning took


def lost_region_check(
    record: LearningRecord, estimator: Estimator, total: Accumulator, fit: Fit
) -> Check:
    moments = total.terms
    # The tail holds the means of pairs, of which one half may be twice as far out.
    deviation = moments.tail[-1].max(-1).astype(fit.value.dtype) * estimator.evaluations_per_draw
    deviation = times_power_of_two(deviation, moments.exponent[moments.outputs])
    largest_term = abs(fit.value) + deviation

    is_out_of_reach = record.final_terms > _OUT_OF_REACH * largest_term
    lost = jnp.sum(record.contributions, 0, where=is_out_of_reach)
    is_harmless = ~(lost > _MOST_LOST_ERRORS * fit.stderr)
    return Check.of_each(estimator.values, "value", is_harmless, _LOST, lost)
