"""The base of every kernel, the law that it must leave unchanged, and the one acceptance test."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_key, check_callable, is_distribution
from jaxmc._core.pytree import Extensible, Pytree, select
from jaxmc._core.settings import standard_promotion
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.compiling import compiled, holds_code
from jaxmc._tracing.functions import closure_converted, evaluate_number
from jaxmc.mcmc._bounds import Bounds, constrain, free
from jaxmc.mcmc._positions import as_position, each_chain, require_floats
from jaxmc.mcmc.adaptation import Warmup


class Target(NamedTuple):
    """The user's law as one kernel sees it: in its coordinates, perhaps in part or heated.

    A Gibbs block moves a part of the position. The rest is `given`, chains last, and
    `whole(part, given)` puts one chain's together. Tempering raises the density to the power
    `coldness`, and `smc` multiplies that by exp(`reference`) to the power 1 - `coldness`. `args`
    serve those of a kernel's functions that do not hold them yet.
    """

    function: Function | None
    args: tuple[Any, ...]
    bounds: Bounds
    coldness: Any = None
    given: Tree = None
    whole: Callable[[Tree, Tree], Tree] | None = None
    reference: Function | None = None

    @property
    def power(self) -> Any:
        return 1 if self.coldness is None else self.coldness

    def log_density(self, position: Tree) -> Array:
        """The log density of every chain."""
        return each_chain(self.at)(position, self.given)

    def value_and_grad(self, position: Tree) -> tuple[Array, Tree]:
        """The log density of every chain, and its gradient, which is shaped like `position`."""
        try:
            return each_chain(jax.value_and_grad(self.at))(position, self.given)
        except (ValueError, TypeError, NotImplementedError) as error:
            jax.eval_shape(self.log_density, position)  # the fault may be in the density itself
            raise TypeError(
                "This kernel needs the gradient of `log_density`, which JAX cannot take. Use "
                f"`kernel=mc.mcmc.RandomWalk()` or `mc.mcmc.Slice()`, which need none. ({error})"
            ) from error

    def at(self, position: Tree, given: Tree = None) -> Array:
        """The log density of one chain."""
        values, log_jacobian = self.constrained(position, given)
        if self.reference is None:
            return self.power * (self.as_written(values) + log_jacobian)
        base = self.reference(values)
        bridge = self.power * self.as_written(values) + (1 - self.power) * base
        return jnp.where(base == -jnp.inf, -jnp.inf, bridge) + log_jacobian

    def constrained(self, position: Tree, given: Tree = None) -> tuple[Tree, Any]:
        """One chain's whole position in the user's coordinates, and the log Jacobian."""
        return constrain(self.bounds, self.whole(position, given) if self.whole else position)

    def as_written(self, values: Tree) -> Array:
        """The user's function at one position."""
        if self.function is None:
            raise TypeError(
                "`log_density` may be None only for a `Gibbs` kernel whose every block is an exact "
                "conditional. Pass the log density."
            )
        return evaluate_number("log_density", self.function, values, ())


class State(NamedTuple):
    """Where chains are, and what else their kernel carries from step to step.

    Attributes:
        position: an array or a pytree. In a hook, the chains lie along each last axis.
        log_density: the target's log density there, or None if the kernel does not track it.
        memory: any other arrays, such as the gradient.

    >>> print(mc.mcmc.RandomWalk().init(2.0, lambda x: -x**2).log_density)
    -4.0
    """

    position: Tree
    log_density: Any = None
    memory: Tree = None


class Info(NamedTuple):
    """What happened in one step. In a hook, each field has one value for each chain or for all.

    Attributes:
        accepted: whether the proposal was accepted. A kernel that makes several gives the share.
        invalid: whether the proposal's density was NaN.
        divergent: whether a trajectory blew up.
        failed: whether a search reached its cap.
        probability: the chance that the proposal had of being accepted, if it is known.
        energy: the Hamiltonian after the step, for a kernel that has one.
        gradients: how many gradients of the density the step evaluated, if it is known.

    >>> mc.mcmc.Info(accepted=True).divergent
    False
    """

    accepted: Any
    invalid: Any = False
    divergent: Any = False
    failed: Any = False
    probability: Any = None
    energy: Any = None
    gradients: Any = None


def events(info: Info) -> tuple[Any, Any, Any]:
    """The flags that a run counts."""
    return info.invalid, info.divergent, info.failed


class Kernel(Extensible):
    """A Markov move that leaves a density unchanged. Subclass it to write your own.

    A subclass writes `step_batch`, and `init_batch` and `init_tuning` if it needs them. These
    hooks work on all chains at once, which lie along the **last** axis of every array of a
    position, a `State` or an `Info`. Its settings are attributes, assigned once in `__init__`.

    With `continuous = True`, positions must be floats, and the kernel sees a bounded entry on a
    log or logit scale. Otherwise it sees the entry itself, with no density outside its bounds.

    >>> class Flip(mc.mcmc.Kernel):
    ...     def step_batch(self, stream, state, tuning, target, warmup):
    ...         proposal = self.init_batch(1 - state.position, target)
    ...         state, info = self.accept(stream, state, proposal)
    ...         return state, tuning, info
    >>> chains = mc.mcmc.sample(key, lambda n: n * jnp.log(4), 0, kernel=Flip())
    >>> print(f"{chains.draws.mean():.1f}")
    0.8
    """

    continuous: ClassVar[bool] = False
    # Whether the position is all of the Markov state, so that `init_batch` may come between steps.
    _restarts: ClassVar[bool] = True

    @auto_sharded
    def init(self, position: Tree, log_density: Function | None) -> State:
        """The state of one chain at `position`, for use with `step`.

        Args:
            position: where the chain starts: an array or a pytree.
            log_density: the log of the density at one position, up to a constant.

        Returns:
            The chain's `State`.
        """
        position = as_position("position", position)
        return _init_one(*prepared(self, log_density, position, (), {}), position)

    @auto_sharded
    def step(self, key: Array, state: State, log_density: Function | None) -> tuple[State, Info]:
        """One move of one chain, with no tuning: `state.position` and `info.accepted` tell of it.

        Args:
            key: a JAX random key.
            state: what `init` or the last step returned.
            log_density: the function that `init` was given.

        Returns:
            The next `State`, and the step's `Info`.

        >>> kernel, log_density = mc.mcmc.RandomWalk(1.0), lambda x: -x**2 / 2
        >>> state, info = kernel.step(key, kernel.init(0.0, log_density), log_density)
        >>> print(info.accepted == (state.position != 0))
        True
        """
        key = as_key(key)
        return _step_one(*prepared(self, log_density, state.position, (), {}), key, state)

    def init_batch(self, position: Tree, target: Target) -> State:
        """Hook: the `State` of chains at `position`; by default, with their log density.

        `Gibbs` and `Tempering` call it before each step, so `memory` suits what can be computed
        again, such as a gradient.

        Args:
            position: the positions of all chains, which lie along each last axis.
            target: the law to sample, as in `step_batch`.

        Returns:
            The chains' `State`.
        """
        if self.continuous:
            require_floats(self, position)
        return State(position, target.log_density(position))

    def init_tuning(self, position: Tree) -> Tree:
        """Hook: the arrays that all chains share, before warm-up.

        Args:
            position: the positions of all chains. Read only their shapes and types.

        Returns:
            A pytree of arrays, or None if the kernel learns nothing.
        """
        return None

    def step_batch(
        self, stream: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup
    ) -> tuple[State, Tree, Info]:
        """Hook: move every chain once, and learn from them during warm-up.

        Args:
            stream: `stream.keys()` is a JAX key for each chain, and `stream.fork(name)` an
                independent stream.
            state: the `State` that the last step returned.
            tuning: the tuning that the last step returned.
            target: `target.log_density(position)` and `target.value_and_grad(position)` work on
                all chains, and allow for bounds, other Gibbs blocks and tempering.
            warmup: `warmup.learn(tuning, update)` is `update()` during warm-up and `tuning`
                afterwards. `warmup.mean(x)` and `warmup.sum(x)` pool the last axis over the
                chains of all devices. `warmup.step` counts from 0, and `warmup.progress` to 1.

        Returns:
            The new state, the new tuning, and an `Info`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define `step_batch`.")

    @staticmethod
    def accept(stream: Bits, old: State, new: State, correction: Any = 0) -> tuple[State, Info]:
        """Move each chain to `new` or not, by the rule of Metropolis and Hastings. NaN is rejected.

        Args:
            stream: the step's stream. The test draws from its own fork of it, so fork it for a
                second test in one step.
            old: the chains' `State`.
            new: the `State` that is proposed.
            correction: log q(old | new) - log q(new | old), for each chain.

        Returns:
            The `State` after the test, and its `Info`.
        """
        log_ratio = new.log_density - old.log_density + correction
        info = accept_test(stream, log_ratio)
        chance = jnp.where(info.invalid, 0, jnp.exp(jnp.minimum(log_ratio, 0)))
        return select(info.accepted, new, old), info._replace(probability=chance)

    def _traced(self, part: Tree, position: Tree, target: Target) -> Self:
        """Ready to move this `part` of one `position`, with the user's functions as programs."""
        return self

    def _frees(self, position: Tree) -> Tree:
        """For each entry, whether its bounds should be removed by a change of variable."""
        return jax.tree.map(lambda _: self.continuous, position)

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        """Reasons, other than their density, why chains cannot start here: flags by message."""
        return {}

    def _checks(self, tuning: Tree) -> tuple[Check, ...]:
        """What warm-up found out about whether this kernel suits the target."""
        return ()

    def _described(self, tuning: Tree) -> dict[str, Any]:
        """What warm-up learned, for `Chains.tuning`."""
        return {} if tuning is None else {"learned": tuning}

    def _log_width(self, state: State) -> Array | None:
        """Roughly the log volume of the peak that each chain is on, if the kernel can tell."""
        return None


def prepared(
    kernel: Kernel,
    function: Any,
    position: Tree,
    args: tuple[Any, ...],
    bounds: Bounds,
    **heat: Any,
) -> tuple[Kernel, Target]:
    """The user's functions made data, so that a repeated call traces them and nothing else.

    A model's method stays as it is, since its kernel reads the model. `heat` holds further
    fields of the `Target`.
    """
    owner = getattr(function, "__self__", None)
    if function is not None and (args or not isinstance(owner, Pytree) or is_distribution(owner)):
        check_callable("log_density", function)
        function = closure_converted(_evaluated, (position,), function, args)
    with standard_promotion():
        part = jax.eval_shape(lambda x: free(bounds, x), position) if bounds else position
        kernel = kernel._traced(part, position, Target(function, args, bounds, **heat))
    return kernel, Target(function, args if holds_code(kernel) else (), bounds, **heat)


def _evaluated(position: Tree, function: Function, args: tuple[Any, ...]) -> Array:
    return evaluate_number("log_density", function, position, args)


def gradients_taken(kernel: Kernel, info: Info) -> Array | None:
    """In one step: None if it needs none, and far below zero if a foreign kernel does not say."""
    if info.gradients is None:
        return None if kernel._is_ours else jnp.float32(-1e20)
    return jnp.float32(info.gradients)


def accept_test(stream: Bits, log_ratio: Array) -> Info:
    """Accept with probability min(1, exp(log_ratio)). NaN and +inf are rejected and counted."""
    invalid = ~(log_ratio < jnp.inf)
    threshold = jnp.log(stream.fork("accept").uniform(log_ratio.dtype))
    return Info((threshold < log_ratio) & ~invalid, invalid)


def per_chain(info: Info, stream: Bits) -> Info:
    """`info` with every field spread to one value for each chain."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, stream.shape), info)


def _as_batch(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x))[..., None], tree)


@compiled
def _init_one(kernel: Kernel, target: Target, position: Tree) -> State:
    return jax.tree.map(lambda x: x[..., 0], kernel.init_batch(_as_batch(position), target))


@compiled
def _step_one(kernel: Kernel, target: Target, key: Array, state: State) -> tuple[State, Info]:
    stream, state = Bits.from_key(key).first((1,)), _as_batch(state)
    tuning = kernel.init_tuning(state.position)
    state, _, info = kernel.step_batch(stream, state, tuning, target, Warmup())
    return jax.tree.map(lambda x: x[..., 0], (state, per_chain(info, stream)))
