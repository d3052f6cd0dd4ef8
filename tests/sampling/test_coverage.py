"""The probes that `expect` and `Independence` use. The other tests reach `coverage_check`."""

import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from jaxmc._core.bits import Bits
from jaxmc.sampling import missed_part, point_beyond
from tests.helpers import assert_within


def test_the_missed_part_of_a_mean(key):
    def f(x):
        return {"powers": jnp.stack([x, x**2]), "undefined there": jnp.sqrt(x)}

    bits = Bits.from_key(key)
    anywhere, lost = missed_part(bits, mc.Normal(), mc.Exponential().log_prob, f)
    assert anywhere
    # The lower half of a normal law, from 512 draws.
    assert_within(lost["powers"], [1 / np.sqrt(2 * np.pi), 0.5], np.array([0.59, 1.12]) / 512**0.5)
    assert lost["undefined there"] == 0


def test_a_point_beyond_is_a_mirror_image_or_one_step_down():
    assert point_beyond(jnp.float32(1), jnp.float32(3)) == -1
    assert point_beyond(jnp.array([0, 2]), jnp.array([5, 5])).tolist() == [0, 1]
