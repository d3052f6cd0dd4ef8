"""Kernels written for one chain, by a user or by BlackJAX, run as a batch."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_callable
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree
from jaxmc.mcmc._positions import each_chain
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.kernels._base import Info, Kernel, State, Target


class OneAtATime(Kernel):
    """Any object with `init(position, log_density)` and `step(key, state, log_density)`."""

    kernel: Any
    _spelling = "Foreign kernel"
    continuous = True  # so that bounded floats are freed; `init_batch` admits integers too

    def init_batch(self, position: Tree, target: Target) -> State:
        def init(position: Tree, given: Tree) -> Tree:
            return self.kernel.init(position, lambda x: target.at(x, given))

        return State(position, memory=each_chain(init)(position, target.given))

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        def step(key: Array, inner: Tree, given: Tree) -> tuple[State, Info]:
            inner, info = self.kernel.step(key, inner, lambda x: target.at(x, given))
            fields = (getattr(info, name, False) for name in Info._fields[1:])
            return State(inner.position, memory=inner), Info(info.accepted, *fields)

        state, info = each_chain(step)(stream.keys(), state.memory, target.given)
        return state, None, info


class _BlackJAX(Pytree):
    algorithm: Callable[..., Any]
    parameters: dict[str, Any]
    counts: tuple[tuple[str, int], ...]
    _static = ("algorithm", "counts")
    _spelling = "_BlackJAX algorithm parameters counts"

    def __init__(self, algorithm: Callable[..., Any], parameters: dict[str, Any]) -> None:
        self.algorithm = algorithm
        # Whole numbers, such as a tree depth, may set shapes, so they are not traced.
        self.counts = tuple((name, x) for name, x in parameters.items() if isinstance(x, int))
        self.parameters = {name: x for name, x in parameters.items() if not isinstance(x, int)}

    def _built(self, log_density: Callable[[Tree], Array]) -> Any:
        return self.algorithm(log_density, **self.parameters, **dict(self.counts))

    def init(self, position: Tree, log_density: Callable[[Tree], Array]) -> Tree:
        return self._built(log_density).init(position)

    def step(self, key: Array, state: Tree, log_density: Any) -> tuple[Tree, Info]:
        state, info = self._built(log_density).step(key, state)
        accepted = getattr(info, "is_accepted", getattr(info, "acceptance_rate", True))
        return state, Info(jnp.asarray(accepted), divergent=getattr(info, "is_divergent", False))


def from_blackjax(algorithm: Callable[..., Any], **parameters: Any) -> Kernel:
    """The kernel `algorithm(log_density, **parameters)` of BlackJAX, for `sample` or a block.

    The parameters are used as given, since warm-up does not tune them. Divergences are counted.

    >>> import blackjax
    >>> kernel = mc.mcmc.from_blackjax(blackjax.mala, step_size=0.5)
    >>> chains = mc.mcmc.sample(key, lambda x: -(x - 3)**2 / 2, 0.0, kernel=kernel)
    >>> print(f"{chains.draws.mean():.0f}")
    3
    """
    check_callable("algorithm", algorithm)
    return OneAtATime(_BlackJAX(algorithm, parameters))


def is_kernel(value: Any) -> bool:
    return hasattr(value, "init") and hasattr(value, "step")


def as_kernel(name: str, value: Any) -> Kernel:
    """`value` with the hooks that the driver calls."""
    if isinstance(value, Kernel):
        return value
    remedy = "Pass one such as `mc.mcmc.RandomWalk()`, or an object with `init` and `step`."
    if isinstance(value, type):
        remedy = f"Call it, as in `{value.__name__}()`."
    elif type(value).__module__.startswith("blackjax"):
        remedy = "Wrap the algorithm, as in `mc.mcmc.from_blackjax(blackjax.mala, step_size=0.1)`."
    elif is_kernel(value):
        return OneAtATime(value)
    raise TypeError(f"`{name}` must be a kernel; got {value!r}. {remedy}")
