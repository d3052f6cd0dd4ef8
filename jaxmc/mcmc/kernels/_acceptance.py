"""The test of Metropolis and Hastings, which every kernel with a proposal shares."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxmc._core.bits import Bits
from jaxmc._core.pytree import select
from jaxmc.mcmc._state import Info, State


def accept_test(stream: Bits, log_ratio: Array) -> Info:
    """Accept with probability min(1, exp(log_ratio)). NaN and +inf are rejected and counted."""
    is_invalid = ~(log_ratio < jnp.inf)
    log_uniform = jnp.log(stream.fork("accept").uniform(log_ratio.dtype))
    return Info(accepted=(log_uniform < log_ratio) & ~is_invalid, invalid=is_invalid)


def metropolis_accept(
    stream: Bits, old: State, new: State, correction: ArrayLike = 0
) -> tuple[State, Info]:
    """Move each chain to `new` or not. `correction` is added to the log ratio of the densities."""
    log_ratio = new.log_density - old.log_density + correction
    info = accept_test(stream, log_ratio)
    probability = jnp.where(info.invalid, 0, jnp.exp(jnp.minimum(log_ratio, 0)))
    return select(info.accepted, new, old), info._replace(probability=probability)
