"""The samplers of BlackJAX, as kernels for one chain. BlackJAX itself is never imported."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_callable
from jaxmc._core.pytree import Pytree, select
from jaxmc._core.types import Tree
from jaxmc.mcmc._positions import key_type
from jaxmc.mcmc._state import Info
from jaxmc.mcmc.kernels._base import Kernel
from jaxmc.mcmc.kernels._foreign import OneAtATime


def from_blackjax(algorithm: Callable[..., Any], **parameters: Any) -> Kernel:
    """The kernel `algorithm(log_density, **parameters)` of BlackJAX, for `sample` or a block.

    Divergences are counted. An algorithm with no accept test, such as `mclmc`, keeps the bias of
    its step size.

    Args:
        algorithm: a sampler of BlackJAX, such as `blackjax.nuts`.
        **parameters: its settings. They are used as given, since warm-up does not tune them.

    Returns:
        A `Kernel`.

    >>> import blackjax
    >>> kernel = mc.mcmc.from_blackjax(blackjax.mala, step_size=0.5)
    >>> chains = mc.mcmc.sample(key, lambda x: -(x - 3)**2 / 2, 0.0, kernel=kernel)
    >>> print(f"{chains.draws.mean():.0f}")
    3
    """
    check_callable("algorithm", algorithm)
    return OneAtATime(_BlackJAX(algorithm, parameters))


class _Seeded(NamedTuple):
    """A state with random parts, such as a momentum. `init` has no key, so a step draws them."""

    inner: Any
    is_drawn: Array

    @property
    def position(self) -> Tree:
        return self.inner.position


class _BlackJAX(Pytree):
    """An algorithm and its settings. Whole numbers may set shapes, so those `counts` are static."""

    algorithm: Callable[..., Any]
    parameters: dict[str, Any]
    counts: tuple[tuple[str, int], ...]
    _static = ("algorithm", "counts")

    def __init__(self, algorithm: Callable[..., Any], parameters: dict[str, Any]) -> None:
        self.algorithm = algorithm
        self.counts = tuple((name, x) for name, x in parameters.items() if isinstance(x, int))
        self.parameters = {name: x for name, x in parameters.items() if not isinstance(x, int)}

    def init(self, position: Tree, log_density: Callable[[Tree], Array]) -> Tree:
        sampler = self._build(log_density)
        if not self._needs_key(position):
            return sampler.init(position)
        placeholder = sampler.init(position, Bits.fixed().keys())
        return _Seeded(inner=placeholder, is_drawn=jnp.array(False))

    def step(
        self, key: Array, state: Tree, log_density: Callable[[Tree], Array]
    ) -> tuple[Tree, Info]:
        sampler = self._build(log_density)
        if not isinstance(state, _Seeded):
            state, info = sampler.step(key, state)
            return state, _as_info(info)

        key, seed = jax.random.split(key)
        fresh = sampler.init(state.position, seed)._asdict()
        # The fresh density and its gradient are left unused, so they are not evaluated again.
        random_parts = {name: x for name, x in fresh.items() if not name.startswith("logdensity")}
        inner = select(state.is_drawn, state.inner, state.inner._replace(**random_parts))
        inner, info = sampler.step(key, inner)
        return _Seeded(inner=inner, is_drawn=jnp.array(True)), _as_info(info)

    def _build(self, log_density: Callable[[Tree], Array]) -> Any:
        return self.algorithm(log_density, **self.parameters, **dict(self.counts))

    def _needs_key(self, position: Tree) -> bool:
        """Every `init` accepts a key. One that needs it fails without it, or leaves a gap."""
        with_key = self._state_structure(position, key_type())
        return with_key.num_leaves > 0 and with_key != self._state_structure(position)

    def _state_structure(self, *arguments: Any) -> Any:
        """The structure of what `init` returns, which is empty if it refuses these arguments."""
        try:
            sampler = self._build(lambda x: jnp.zeros(()))
            return jax.tree.structure(jax.eval_shape(sampler.init, *arguments))
        except (TypeError, ValueError):
            return jax.tree.structure(None)


def _as_info(info: Any) -> Info:
    # NUTS gives only a rate, and an algorithm with no test gives neither.
    accepted = getattr(info, "is_accepted", getattr(info, "acceptance_rate", True))
    return Info(
        accepted=jnp.asarray(accepted),
        divergent=getattr(info, "is_divergent", False),
        probability=getattr(info, "acceptance_rate", None),
        energy=getattr(info, "energy", None),
        gradients=getattr(info, "num_integration_steps", None),
    )
