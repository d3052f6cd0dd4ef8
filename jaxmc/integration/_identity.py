"""What makes two calls for an estimate the same run, for a checkpoint."""

from typing import Any

import jax

from jaxmc._core.bits import Bits
from jaxmc._core.types import Tree
from jaxmc._run.identity import Identity, parameters
from jaxmc.distributions import Distribution
from jaxmc.integration._integrand import Integrand, draw_at

_POINTS = 8  # at which a checkpoint recognises the functions


def identity(integrand: Integrand, settings: dict[str, Any], data: dict[str, Tree]) -> Identity:
    """The call with these options and data, whose functions are known at a few draws."""
    form, bits = integrand.form(), Bits.from_key(integrand.key).fork("identity")
    law_name = "proposal" if form.weighted else "dist"

    def points() -> Tree:
        draws = draw_at(integrand.law, bits.first((_POINTS,)))
        return jax.random.key_data(draws) if form.simulated else draws

    def values(x: Tree) -> dict[str, Tree]:
        x = jax.random.wrap_key_data(x, impl="threefry2x32") if form.simulated else x
        found = {form.name: integrand.values(x), "controls": integrand.controls(x)}
        return found | {"dist": integrand.log_target(x)} | {law_name: integrand.log_law(x)}

    def with_parameters(points: Tree) -> dict[str, Tree]:
        found, target = jax.vmap(values)(points), integrand.target
        laws = {"dist": target if isinstance(target, Distribution) else None}
        laws[law_name] = integrand.law
        return found | {name: (found[name], parameters(law)) for name, law in laws.items()}

    return Identity(
        settings={"proposal": form.weighted, "controls": integrand.control is not None} | settings,
        data=data | {"key": integrand.key},
        points=jax.jit(points),
        values=jax.jit(with_parameters),
        bit_dependent=("simulator", "controls") if form.simulated else (),
    )
