"""Kernels that are written for one chain, run as a batch. They are not tuned."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.pytree import Pytree, replace
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.functions import closure_converted
from jaxmc.mcmc._positions import each_chain, is_key, key_type
from jaxmc.mcmc._state import Info, State
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._base import Kernel


class _ConvertedMoves(NamedTuple):
    """`_init_one` and `_step_one`, with their kernel and target closure-converted."""

    init: Function
    step: Function


class OneAtATime(Kernel):
    """Any object with `init(position, log_density)` and `step(key, state, log_density)`.

    That object's own state is the `memory` of ours.
    """

    kernel: Any
    _programs: _ConvertedMoves | None
    continuous = True  # so that bounded floats are unconstrained; `init_batch` admits integers too

    def __init__(self, kernel: Any) -> None:
        self.kernel = kernel
        self._programs = None

    def init_batch(self, position: Tree, target: Target) -> State:
        def init(position: Tree, given: Tree) -> Tree:
            if self._programs is not None:
                return self._programs.init(position, given, target.inverse_temperature)
            return _init_one(position, given, target.inverse_temperature, self, target)

        return State(position=position, memory=each_chain(init)(position, target.given))

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        def step(key: Array, memory: Tree, given: Tree) -> tuple[State, Info]:
            if self._programs is not None:
                return self._programs.step(key, memory, given, target.inverse_temperature)
            return _step_one(key, memory, given, target.inverse_temperature, self, target)

        state, info = each_chain(step)(stream.keys(), state.memory, target.given)
        return state, None, info

    def _prepare(self, part: Tree, position: Tree, target: Target) -> Self:
        # The other blocks and the temperature change during a run, so they stay inputs.
        varying = (target.given, target.inverse_temperature)
        constant = (self, target._replace(given=None))
        init = closure_converted(_init_one, (part, *varying), *constant)
        memory = jax.eval_shape(lambda *inputs: init(*inputs), part, *varying)
        step = closure_converted(_step_one, (key_type(), memory, *varying), *constant)
        return replace(self, kernel=None, _programs=_ConvertedMoves(init=init, step=step))


def _init_one(position: Tree, given: Tree, beta: Any, owner: OneAtATime, target: Target) -> Tree:
    state = owner.kernel.init(position, _log_density(target, given, beta))
    return _unwrap_keys(state)


def _step_one(
    key: Array, memory: Tree, given: Tree, beta: Any, owner: OneAtATime, target: Target
) -> tuple[State, Info]:
    state, info = owner.kernel.step(key, _wrap_keys(memory), _log_density(target, given, beta))
    if not isinstance(info, Info):
        info = Info(
            accepted=info.accepted,
            invalid=getattr(info, "invalid", False),
            divergent=getattr(info, "divergent", False),
            failed=getattr(info, "failed", False),
        )
    return State(position=state.position, memory=_unwrap_keys(state)), info


def _log_density(target: Target, given: Tree, beta: Any) -> Callable[[Tree], Array]:
    """The function of one position that the kernel is handed."""
    tempered = target._replace(inverse_temperature=beta)
    return lambda position: tempered.log_density_of_one(position, given)


class _KeyWords(Pytree):
    """A JAX key in a kernel's state, as a plain array that can be split by chain and saved."""

    words: Array
    kind: str
    _static = ("kind",)


def _unwrap_keys(state: Tree) -> Tree:
    def unwrap(x: Any) -> Any:
        if isinstance(x, Array) and is_key(x):
            return _KeyWords(words=jax.random.key_data(x), kind=str(jax.random.key_impl(x)))
        return x

    return jax.tree.map(unwrap, state)


def _wrap_keys(memory: Tree) -> Tree:
    def wrap(x: Any) -> Any:
        if isinstance(x, _KeyWords):
            return jax.random.wrap_key_data(x.words, impl=x.kind)
        return x

    return jax.tree.map(wrap, memory, is_leaf=lambda x: isinstance(x, _KeyWords))


def is_kernel(value: Any) -> bool:
    return hasattr(value, "init") and hasattr(value, "step")


def as_kernel(name: str, value: Any) -> Kernel:
    """`value` with the hooks that the driver calls."""
    if isinstance(value, Kernel):
        if type(value).init is Kernel.init and type(value).step is Kernel.step:
            return value
        # A subclass that rewrites the moves of one chain means those to be used.
        return OneAtATime(value)

    if isinstance(value, type):
        remedy = f"Call it, as in `{value.__name__}()`."
    elif type(value).__module__.startswith("blackjax"):
        remedy = "Wrap the algorithm, as in `mc.mcmc.from_blackjax(blackjax.mala, step_size=0.1)`."
    elif is_kernel(value):
        return OneAtATime(value)
    else:
        remedy = "Pass one such as `mc.mcmc.RandomWalk()`, or an object with `init` and `step`."
    raise TypeError(f"`{name}` must be a kernel; got {value!r}. {remedy}")
