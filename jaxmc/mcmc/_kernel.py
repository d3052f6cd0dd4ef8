"""What every kernel offers its users and the driver, and the one acceptance test."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxmc._core.bits import Bits
from jaxmc._core.checks import check_callable, check_key
from jaxmc._core.pytree import Pytree, select
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc._tracing.compiling import compiled
from jaxmc.mcmc._positions import as_position, is_float, named_entries
from jaxmc.mcmc._target import Target
from jaxmc.mcmc._warmup import Warmup


class State(NamedTuple):
    """Where chains are, their log density if the kernel tracks it, and what else it carries."""

    position: Tree
    log_density: Any = None
    memory: Tree = None


class Info(NamedTuple):
    """What happened in one step. A kernel that makes several moves gives the share accepted.

    `invalid` marks a proposal whose density was NaN, `divergent` a trajectory that blew up, and
    `failed` a search that reached its cap.
    """

    accepted: Array
    invalid: Any = False
    divergent: Any = False
    failed: Any = False


class Kernel(Pytree):
    """A Markov move that leaves a density unchanged.

    A subclass writes `_step` for a batch of chains, which lie along the last axis of every leaf
    of a `State` and an `Info`. Its *tuning* is whatever the chains share.
    """

    # Whether the position is all of the Markov state, so that `_init` may be called between steps.
    _restarts: ClassVar[bool] = True

    def init(self, position: Tree, log_density: Callable[[Tree], Any] | None) -> State:
        """The state of one chain at `position`, for use with `step`."""
        if log_density is not None:
            check_callable("log_density", log_density)
        return _init_one(self, as_position("position", position), log_density)

    def step(
        self, key: Array, state: State, log_density: Callable[[Tree], Any] | None
    ) -> tuple[State, Info]:
        """One move of one chain, with no tuning: `state.position` and `info.accepted` tell of it.

        >>> kernel, log_density = mc.mcmc.RandomWalk(1.0), lambda x: -x**2 / 2
        >>> state, info = kernel.step(key, kernel.init(0.0, log_density), log_density)
        >>> print(info.accepted == (state.position != 0))
        True
        """
        check_key(key)
        return _step_one(self, key, state, log_density)

    # For the driver.

    def _init(self, position: Tree, target: Target) -> State:
        """The state at these positions."""
        return State(position, target.log_density(position))

    def _tuning(self, position: Tree) -> Tree:
        """The tuning before warm-up. It depends on the shapes of the positions alone."""
        return None

    def _step(
        self, bits: Bits, state: State, tuning: Tree, target: Target, warmup: Warmup | None
    ) -> tuple[State, Tree, Info]:
        """Move every chain, and learn from them during warm-up. `bits` has an address for each."""
        raise NotImplementedError

    def _frees(self, position: Tree) -> Tree:
        """For each entry, whether its bounds should be removed by a change of variable."""
        return jax.tree.map(lambda _: False, position)

    def _flaws(self, state: State, target: Target) -> dict[str, Array]:
        """Reasons, other than their density, why chains cannot start here: flags by message."""
        return {}

    def _checks(self, tuning: Tree) -> tuple[Check, ...]:
        """What warm-up found out about whether this kernel suits the target."""
        return ()


class ContinuousKernel(Kernel):
    """A kernel that moves through all of real space."""

    def _frees(self, position: Tree) -> Tree:
        return jax.tree.map(lambda _: True, position)

    def _require_floats(self, position: Tree) -> None:
        for name, x in named_entries(position).items():
            if not is_float(x):
                raise TypeError(
                    f"{type(self).__name__} moves continuous values, but {name} starts as "
                    f"{x.dtype}. If it is continuous, start it from a float (0.0, not 0). If it is "
                    "discrete, use `kernel=mc.mcmc.Metropolis(...)`, or `mc.mcmc.Gibbs` with a "
                    "block for it."
                )

    def _init(self, position: Tree, target: Target) -> State:
        self._require_floats(position)
        return super()._init(position, target)


def accept(bits: Bits, log_ratio: Array) -> Info:
    """Accept with probability min(1, exp(log_ratio)). NaN and +inf are rejected and counted."""
    invalid = ~(log_ratio < jnp.inf)
    threshold = jnp.log(bits.fork("accept").uniform(log_ratio.dtype))
    return Info((threshold < log_ratio) & ~invalid, invalid)


def metropolis_hastings(
    bits: Bits, state: State, proposal: State, correction: Any = 0
) -> tuple[State, Info]:
    """Move each chain to its proposal, or not. `correction` is log q(old|new) - log q(new|old)."""
    info = accept(bits, proposal.log_density - state.log_density + correction)
    return select(info.accepted, proposal, state), info


def per_chain(info: Info, bits: Bits) -> Info:
    """`info` with every field spread to one value for each chain."""
    return Info(*(jnp.broadcast_to(x, bits.shape) for x in info))


def _as_batch(tree: Tree) -> Tree:
    return jax.tree.map(lambda x: jnp.array(x, jnp.result_type(x))[..., None], tree)


def _only_chain(batch: Tree) -> Tree:
    return jax.tree.map(lambda x: x[..., 0], batch)


@compiled
def _init_one(kernel: Kernel, position: Tree, log_density: Any) -> State:
    return _only_chain(kernel._init(_as_batch(position), Target(log_density, (), {})))


@compiled
def _step_one(kernel: Kernel, key: Array, state: State, log_density: Any) -> tuple[State, Info]:
    bits, state = Bits.from_key(key).first((1,)), _as_batch(state)
    target = Target(log_density, (), {})
    state, _, info = kernel._step(bits, state, kernel._tuning(state.position), target, None)
    return _only_chain((state, per_chain(info, bits)))
