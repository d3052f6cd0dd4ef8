"""Kernels written for one chain, by a user or by BlackJAX, run as a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_callable
from jaxmc._core.pytree import Pytree, replace, select
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.functions import closure_converted
from jaxmc.mcmc._positions import each_chain, key_type
from jaxmc.mcmc.adaptation import Warmup
from jaxmc.mcmc.kernels._base import Info, Kernel, State, Target


class OneAtATime(Kernel):
    """Any object with `init(position, log_density)` and `step(key, state, log_density)`."""

    kernel: Any
    _programs: tuple[Function, Function] | None
    _spelling = "Foreign kernel"
    continuous = True  # so that bounded floats are freed; `init_batch` admits integers too

    def __init__(self, kernel: Any) -> None:
        self.kernel, self._programs = kernel, None

    def init_batch(self, position: Tree, target: Target) -> State:
        def init(position: Tree, given: Tree) -> Tree:
            inputs = position, given, target.coldness
            return self._programs[0](*inputs) if self._programs else _init(*inputs, self, target)

        return State(position, memory=each_chain(init)(position, target.given))

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        def step(key: Array, inner: Tree, given: Tree) -> tuple[State, Info]:
            inputs = key, inner, given, target.coldness
            return self._programs[1](*inputs) if self._programs else _step(*inputs, self, target)

        state, info = each_chain(step)(stream.keys(), state.memory, target.given)
        return state, None, info

    def _traced(self, part: Tree, position: Tree, target: Target) -> Self:
        context, held = (target.given, target.coldness), (self, target._replace(given=None))
        init = closure_converted(_init, (part, *context), *held)
        inner = jax.eval_shape(lambda *inputs: init(*inputs), part, *context)
        step = closure_converted(_step, (key_type(), inner, *context), *held)
        return replace(self, kernel=None, _programs=(init, step))


def _init(position: Tree, given: Tree, coldness: Any, outer: OneAtATime, target: Target) -> Tree:
    heated = target._replace(coldness=coldness)
    return _KeyWords.pack(outer.kernel.init(position, lambda x: heated.at(x, given)))


def _step(
    key: Array, inner: Tree, given: Tree, coldness: Any, outer: OneAtATime, target: Target
) -> tuple[State, Info]:
    heated = target._replace(coldness=coldness)
    inner, info = outer.kernel.step(key, _KeyWords.unpack(inner), lambda x: heated.at(x, given))
    fields = (getattr(info, name, False) for name in ("invalid", "divergent", "failed"))
    info = info if isinstance(info, Info) else Info(info.accepted, *fields)
    if info.gradients is None:
        info = info._replace(gradients=jnp.nan)
    return State(inner.position, memory=_KeyWords.pack(inner)), info


class _KeyWords(Pytree):
    """A JAX key in a kernel's state, as a plain array that can be split by chain and saved."""

    words: Array
    kind: str
    _static = ("kind",)

    def __init__(self, key: Array) -> None:
        self.words, self.kind = jax.random.key_data(key), str(jax.random.key_impl(key))

    @classmethod
    def pack(cls, tree: Tree) -> Tree:
        def is_key(x: Any) -> bool:
            return isinstance(x, Array) and jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)

        return jax.tree.map(lambda x: cls(x) if is_key(x) else x, tree)

    @classmethod
    def unpack(cls, tree: Tree) -> Tree:
        def key(x: Any) -> Any:
            return jax.random.wrap_key_data(x.words, impl=x.kind) if isinstance(x, cls) else x

        return jax.tree.map(key, tree, is_leaf=lambda x: isinstance(x, cls))


class _Seeded(NamedTuple):
    """A state with random parts, such as a momentum. `init` has no key, so a step draws them."""

    inner: Any
    drawn: Array

    @property
    def position(self) -> Tree:
        return self.inner.position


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
        def structure(*key: Any) -> Any:
            try:
                flat = self._built(lambda x: jnp.zeros(()))
                return jax.tree.structure(jax.eval_shape(flat.init, position, *key))
            except (TypeError, ValueError):
                return jax.tree.structure(None)

        # Every `init` accepts a key. One that needs it fails without it, or leaves a gap.
        init, keyed = self._built(log_density).init, structure(key_type())
        if not keyed.num_leaves or keyed == structure():
            return init(position)
        return _Seeded(init(position, Bits.fixed().keys()), jnp.array(False))

    def step(self, key: Array, state: Tree, log_density: Any) -> tuple[Tree, Info]:
        algorithm = self._built(log_density)
        if isinstance(state, _Seeded):
            key, seed = jax.random.split(key)
            fresh = algorithm.init(state.position, seed)._asdict()
            # With the density's parts unused, it is not evaluated again.
            random = {name: x for name, x in fresh.items() if not name.startswith("logdensity")}
            inner = select(state.drawn, state.inner, state.inner._replace(**random))
            inner, info = algorithm.step(key, inner)
            state = _Seeded(inner, jnp.array(True))
        else:
            state, info = algorithm.step(key, state)
        accepted = getattr(info, "is_accepted", getattr(info, "acceptance_rate", True))
        return state, Info(
            jnp.asarray(accepted),
            divergent=getattr(info, "is_divergent", False),
            probability=getattr(info, "acceptance_rate", None),
            energy=getattr(info, "energy", None),
            gradients=getattr(info, "num_integration_steps", None),
        )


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


def is_kernel(value: Any) -> bool:
    return hasattr(value, "init") and hasattr(value, "step")


def as_kernel(name: str, value: Any) -> Kernel:
    """`value` with the hooks that the driver calls."""
    if isinstance(value, Kernel):
        # A subclass that rewrites the moves of one chain means those to be used.
        inherits = type(value).init is Kernel.init and type(value).step is Kernel.step
        return value if inherits else OneAtATime(value)
    remedy = "Pass one such as `mc.mcmc.RandomWalk()`, or an object with `init` and `step`."
    if isinstance(value, type):
        remedy = f"Call it, as in `{value.__name__}()`."
    elif type(value).__module__.startswith("blackjax"):
        remedy = "Wrap the algorithm, as in `mc.mcmc.from_blackjax(blackjax.mala, step_size=0.1)`."
    elif is_kernel(value):
        return OneAtATime(value)
    raise TypeError(f"`{name}` must be a kernel; got {value!r}. {remedy}")
