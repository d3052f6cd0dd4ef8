"""The base of every kernel: its public hooks, and a few private ones."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_key, check_callable, is_distribution
from jaxmc._core.pytree import Extensible, Pytree
from jaxmc._core.settings import standard_promotion
from jaxmc._core.status import Check
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.compiling import compiled
from jaxmc._tracing.programs.functions import closure_converted, evaluate_number
from jaxmc._tracing.programs.partition import holds_code
from jaxmc.mcmc._bounds import unconstrain
from jaxmc.mcmc._positions import as_position, require_floats
from jaxmc.mcmc._state import Info, State
from jaxmc.mcmc._target import Target
from jaxmc.mcmc.adaptation._warmup import Warmup
from jaxmc.mcmc.kernels._acceptance import metropolis_accept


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
        kernel, target = prepare(self, Target(function=log_density, args=(), bounds={}), position)
        return _init_one(kernel, target, position)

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
        target = Target(function=log_density, args=(), bounds={})
        kernel, target = prepare(self, target, state.position)
        return _step_one(kernel, target, key, state)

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
        return State(position=position, log_density=target.log_density(position))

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
        return metropolis_accept(stream, old, new, correction)

    # The private hooks, in the order in which a run calls them. No move depends on one that is
    # left out: they serve speed, `bounds`, and the run's errors, warnings and report. `Gibbs` and
    # `Tempering` pass them on to the kernels that they hold.

    # Whether the position is all of the Markov state, so that `init_batch` may come between steps.
    _can_restart: ClassVar[bool] = True

    def _unconstrained_entries(self, position: Tree) -> Tree:
        """For each entry, whether its bounds should be removed by a change of variable."""
        return jax.tree.map(lambda _: self.continuous, position)

    def _prepare(self, part: Tree, position: Tree, target: Target) -> Self:
        """This kernel, checked, and with the user's functions in it closure-converted.

        A repeated call then traces those functions and not the whole sampler. `position` has the
        types of one whole position in the user's coordinates, and `part` those of what this kernel
        moves, in its own.
        """
        return self

    def _start_faults(self, state: State, target: Target) -> dict[str, Array]:
        """Why chains cannot start here, other than their density: their flags, by message."""
        return {}

    def _log_peak_volume(self, state: State) -> Array | None:
        """Roughly the log volume of each chain's peak, by which warm-up tells a stuck chain."""
        return None

    def _check_tuning(self, tuning: Tree) -> tuple[Check, ...]:
        """What warm-up found out about whether this kernel suits the target."""
        return ()

    def _describe_tuning(self, tuning: Tree) -> dict[str, Any]:
        """What warm-up learned, for `Chains.tuning`."""
        if tuning is None:
            return {}
        return {"learned": tuning}


def prepare(kernel: Kernel, target: Target, position: Tree) -> tuple[Kernel, Target]:
    """Both with the user's functions made data, for positions of these types."""
    if _needs_conversion(target):
        check_callable("log_density", target.function)
        function = closure_converted(_log_density, (position,), target.function, target.args)
        target = target._replace(function=function)

    with standard_promotion():
        part = position
        if target.bounds:
            part = jax.eval_shape(lambda x: unconstrain(target.bounds, x), position)
        kernel = kernel._prepare(part, position, target)

    if not holds_code(kernel):
        # Every function now holds the `args` that it needs.
        target = target._replace(args=())
    return kernel, target


def _needs_conversion(target: Target) -> bool:
    if target.function is None:
        return False
    # A spin model's method stays as it is, since its kernel reads the model.
    owner = getattr(target.function, "__self__", None)
    is_method_of_model = isinstance(owner, Pytree) and not is_distribution(owner)
    return bool(target.args) or not is_method_of_model


def _log_density(position: Tree, function: Function, args: tuple[Any, ...]) -> Array:
    return evaluate_number("log_density", function, position, args)


def broadcast_info(info: Info, stream: Bits) -> Info:
    """`info` with one value for each of the stream's chains in every field."""
    return jax.tree.map(lambda x: jnp.broadcast_to(x, stream.shape), info)


@compiled
def _init_one(kernel: Kernel, target: Target, position: Tree) -> State:
    return _only_chain(kernel.init_batch(_batch_of_one(position), target))


@compiled
def _step_one(kernel: Kernel, target: Target, key: Array, state: State) -> tuple[State, Info]:
    stream = Bits.from_key(key).first((1,))
    state = _batch_of_one(state)
    tuning = kernel.init_tuning(state.position)
    state, _, info = kernel.step_batch(stream, state, tuning, target, Warmup())
    return _only_chain(state), _only_chain(broadcast_info(info, stream))


def _batch_of_one(tree: Tree) -> Tree:
    # Naming the type drops a weak one, which a step would not give back.
    return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x))[..., None], tree)


def _only_chain(batch: Tree) -> Tree:
    return jax.tree.map(lambda x: x[..., 0], batch)
