"""What the results that hold draws share: chains, particles, and accepted or resampled draws.

Each offers `expect(f)`. They differ only in how their draws depend on one another, and so in the
error of a mean.
"""

from collections.abc import Callable

import jax

from jaxmc._backend.memory import check_memory, size_in_bytes
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import check_callable
from jaxmc._core.status import Result, reported
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.compiling import compiled, compiled_unoptimized
from jaxmc._tracing.programs.functions import closure_converted, evaluate
from jaxmc.estimators._estimate import Estimate

_TOO_LARGE = "Average a part of it at a time. For chains, pass it as `keep` with `store=False`."


class Sample(Result):
    """Draws from a target, each of which carries the derivative of its log density."""

    @auto_sharded
    def expect(self, f: Callable[[Tree], Tree] | None = None) -> Estimate:
        """The mean of `f(draw)`, with an error that allows for how the draws depend on each other.

        `jax.grad` of the value estimates d E[f] = E[df] + Cov(f, d log_density). That leaves out
        any jump of `f` that moves with a parameter, and needs a support that does not move.

        Args:
            f: a function of one draw, which returns an array or a pytree. By default, the draw.

        Returns:
            An `Estimate`, shaped like the result of `f`.

        >>> draws = mc.sir(key, lambda x: -(x - 3)**2 / 2, mc.Normal(0, 10), 10_000)
        >>> print(f"{draws.expect(lambda x: x > 3).value:.1f}")
        0.5
        """
        if f is None:
            values, _ = self._held_draws(for_function=False)
            return reported(_mean_of_each_run(self, values, name="x"))
        draws, axes = self._held_draws(for_function=True)
        check_callable("f", f)
        one_draw = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[axes:], x.dtype), draws)
        # As a program, `f` is data, so that another function that computes alike compiles nothing.
        program = closure_converted(self._evaluate, (one_draw,), f)
        values = _at_each_draw(program, draws, axes=axes)
        return reported(_mean_of_each_run(self, values, name="f"))

    @property
    def _batch_rank(self) -> int:
        """How many leading axes a `vmap` of the driver has added to this result."""
        raise NotImplementedError

    def _held_draws(self, *, for_function: bool) -> tuple[Tree, int]:
        """The draws to average over, and how many leading axes of each leaf number them.

        A result that holds only their sums returns those, or raises if `for_function`.
        """
        raise NotImplementedError

    def _mean(self, values: Tree, name: str) -> Estimate:
        """The mean of one run's `values`, laid out as its draws. Warnings call them `name`."""
        raise NotImplementedError

    @staticmethod
    def _evaluate(draw: Tree, f: Function) -> Tree:
        """The user's function at one draw, as checked arrays."""
        return evaluate("f", f, draw, ())


@compiled
def _at_each_draw(f: Function, draws: Tree, *, axes: int) -> Tree:
    for _ in range(axes):
        f = jax.vmap(f)
    values = f(draws)
    check_memory("The values of `f` at all draws", size_in_bytes(values), _TOO_LARGE)
    return values


@compiled_unoptimized
def _mean_of_each_run(sample: Sample, values: Tree, *, name: str) -> Estimate:
    def mean(sample: Sample, values: Tree) -> Estimate:
        return sample._mean(values, name)

    for _ in range(sample._batch_rank):
        mean = jax.vmap(mean)
    return mean(sample, values)
