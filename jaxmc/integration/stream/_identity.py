"""What makes two calls for an estimate or a tally the same run, for a checkpoint."""

from typing import Any

import jax

from jaxmc._core.bits import Bits
from jaxmc._core.types import Function, Tree
from jaxmc._run.identity import Identity, Probe
from jaxmc.distributions import Distribution
from jaxmc.integration.stream._integrand import Integrand, draw_or_key_at

_POINTS = 8  # at which the functions are compared. Checkpoints hold them, so this cannot change


def call_identity(
    integrand: Integrand, settings: dict[str, Any], data: dict[str, Tree]
) -> Identity:
    """The call with these options and data, whose functions are known at a few draws."""
    info = integrand.info()
    bits = Bits.from_key(integrand.key).fork("identity")

    def points() -> Tree:
        draws = draw_or_key_at(integrand.law, bits.first((_POINTS,)))
        # A file cannot hold a key, so its words are saved.
        return jax.random.key_data(draws) if info.simulated else draws

    def at_each_point(function: Function) -> Probe:
        def probe(points: Tree) -> Tree:
            if info.simulated:
                points = jax.random.wrap_key_data(points, impl="threefry2x32")
            return jax.vmap(function)(points)

        return probe

    # Each entry bears the name of the user's argument, which an error message then shows.
    functions = {info.function_name: integrand.values, "controls": integrand.controls}
    if info.weighted:
        functions |= {"dist": integrand.log_target, "proposal": integrand.log_law}
        target = integrand.target if isinstance(integrand.target, Distribution) else None
        laws = {"dist": target, "proposal": integrand.law}
    else:
        functions |= {"dist": integrand.log_law}
        laws = {"dist": integrand.law}
    return Identity(
        settings={"proposal": info.weighted, "controls": integrand.control is not None} | settings,
        data=data | {"key": integrand.key},
        points=jax.jit(points),
        probes={name: at_each_point(function) for name, function in functions.items()},
        objects=laws,
        bit_dependent=("simulator", "controls") if info.simulated else (),
    )
