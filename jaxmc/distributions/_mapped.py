"""A law that `vmap` returned, in the forms that other code takes."""

import jax.numpy as jnp
from jax import Array

from jaxmc.distributions._base import Distribution
from jaxmc.distributions._parameters import declared_ranks, with_fields
from jaxmc.distributions._vmapped import Vmapped, map_over_laws


class Mapped(Vmapped, Distribution):
    """The hooks of `Vmapped` with the public methods, for the drivers and the combinators."""

    _broadcasts_over_vmap = True  # the law within notes any further axes


def as_plain_batch(law: Distribution) -> Distribution:
    """A named law whose parameters broadcast against each other, even if `vmap` returned it."""
    if not law._added_axes:
        return law

    def broadcast_parameters(one: Distribution) -> dict[str, Array]:
        parameters = {}
        for name, rank in (declared_ranks(one) or {}).items():
            value = vars(one)[name]
            event_shape = value.shape[value.ndim - rank :]
            parameters[name] = jnp.broadcast_to(value, one.batch_shape + event_shape)
        return parameters

    return with_fields(law, **map_over_laws(broadcast_parameters, law))
