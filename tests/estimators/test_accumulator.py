"""The accumulator at lengths that no test could reach through a public call."""

import jax
import jax.numpy as jnp
import pytest

from jaxmc._core.elements import Elements
from jaxmc.estimators import Estimator, Terms, fit_mean


def test_counts_past_2_to_the_32_do_not_drift():
    estimator = Estimator(values=Elements.of(jnp.zeros(2)), most_draws=2**33, pools=0)
    no_controls = jnp.zeros(0)
    chunks = 2**17 + 3

    @jax.jit
    def total(values):
        block = estimator.summarize(Terms(values, values[:0], None), no_controls)

        def add_chunk(index, moments):
            # Each chunk is a little different, as a drift would need.
            centre = block.terms.centre + 1e-3 * (index % 2)
            return moments.merge(block.terms._replace(centre=centre))

        moments = jax.lax.fori_loop(1, chunks, add_chunk, block.terms)
        return moments, fit_mean(estimator, block._replace(terms=moments), no_controls)

    moments, fit = total(jnp.full((1, 2**16), 0.1))
    assert moments.count.value == chunks * 2**16
    assert fit.value[0] == pytest.approx(0.1 + 0.5e-3 / 8, rel=2e-7)
