"""What makes two calls for an estimate the same run, for a checkpoint."""

from collections.abc import Callable
from typing import Any

import jax

from jaxmc._core.bits import Bits
from jaxmc._core.types import Tree
from jaxmc._run.identity import Identity, Probe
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

    def at_each_point(function: Callable[[Tree], Tree]) -> Probe:
        def probe(points: Tree) -> Tree:
            if form.simulated:
                points = jax.random.wrap_key_data(points, impl="threefry2x32")
            return jax.vmap(function)(points)

        return probe

    functions = {
        form.name: integrand.values,
        "controls": integrand.controls,
        "dist": integrand.log_target,
    }
    functions[law_name] = integrand.log_law
    laws = {"dist": integrand.target if isinstance(integrand.target, Distribution) else None}
    laws[law_name] = integrand.law
    return Identity(
        settings={"proposal": form.weighted, "controls": integrand.control is not None} | settings,
        data=data | {"key": integrand.key},
        points=jax.jit(points),
        probes={name: at_each_point(function) for name, function in functions.items()},
        objects=laws,
        bit_dependent=("simulator", "controls") if form.simulated else (),
    )
