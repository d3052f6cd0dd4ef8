"""What the laws that are built numerically share: a verdict, and methods that serve a batch."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.checks import NOT_NAN, as_floats, concrete, nan_if_invalid, require
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, Result, all_passed, in_turn, refuse, reported
from jaxmc._core.types import Numbers, Shape, Tree, default_float
from jaxmc._numerics.logs import smaller_tail, swap_unless
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._protocol import unguarded
from jaxmc.distributions.tabulated._floats import safe_log

Method = TypeVar("Method", bound=Callable[..., Any])
AnyNumerical = TypeVar("AnyNumerical", bound="Numerical")

# Both are choices.
MOST_MASS_BEYOND = 1e-3  # the end of a table. With more, the law is taken to have no finite total.
MOST_MASS_IN_A_FLOAT = 0.05  # with more, a continuous law is in effect a discrete one

NO_MASS = (
    "The density is zero wherever it was tried. If its support is narrow, give its ends as `low` "
    "and `high`."
)
INACCURATE = (
    "The table missed its accuracy: the u-error is {:.2g}. Raise `pieces`; or, if the formula "
    "itself loses digits, rewrite it or turn on `jax_enable_x64`."
)


class TableVerdict(NamedTuple):
    """What a set-up found out about its own table."""

    u_error: Array  # the greatest |u - F(quantile(u))|
    refusals: tuple[Check, ...]  # a failure makes the law invalid, and explains any later one
    cautions: tuple[Check, ...]  # a failure makes it only inaccurate

    def plus_error(self, u_error: Array) -> Self:
        return self._replace(u_error=self.u_error + u_error)


def each_law(method: Method) -> Method:
    """Let a method for one law serve a batch of them, which is what `vmap` returns.

    The inputs broadcast against the batch, and each output has their common shape.
    """

    @functools.wraps(method)
    def wrapper(law: "Numerical", *inputs: Tree) -> Tree:
        if not law.batch_shape:
            return method(law, *inputs)
        rank = len(law.batch_shape)
        shape = jnp.broadcast_shapes(law.batch_shape, *map(jnp.shape, jax.tree.leaves(inputs)))
        sample_shape = shape[:-rank]
        batch_shape = shape[-rank:]

        # The batch becomes one axis to map over: the first of each table, the last of each input.
        def flatten_field(x: Array) -> Array:
            table_shape = x.shape[rank:]
            x = jnp.broadcast_to(x, batch_shape + table_shape)
            return x.reshape(math.prod(batch_shape), *table_shape)

        def flatten_input(x: Array) -> Array:
            return jnp.broadcast_to(x, shape).reshape(*sample_shape, -1)

        mapped = jax.vmap(lambda law, inputs: method(law, *inputs), in_axes=(0, -1), out_axes=-1)
        outputs = mapped(jax.tree.map(flatten_field, law), jax.tree.map(flatten_input, inputs))
        return jax.tree.map(lambda x: x.reshape(shape), outputs)

    return cast(Method, wrapper)


class Numerical(Distribution, Result):
    """A law that was built numerically, and that says how accurately.

    A subclass writes the hooks `log_density`, `quantile` and `moments`. A table holds plain
    probabilities, so it writes `_tails`, from which the hook `log_tails` follows here.
    """

    low: Array
    high: Array
    log_normalizer: Array
    u_error: Array
    _usable: Array

    _draws_in_stages = True
    _broadcasts_over_vmap = True  # `each_law` sees to that

    def _set_verdict(self, log_normalizer: Array, verdict: TableVerdict) -> None:
        """The last step of a subclass's `__init__`."""
        self._usable = all_passed(verdict.refusals)
        figures = (log_normalizer, lax.stop_gradient(verdict.u_error))
        self.log_normalizer, self.u_error = nan_if_invalid(figures, self._usable)
        self._checks = in_turn(*verdict.refusals, verdict.cautions)

    @property
    def valid(self) -> Array:
        return self._usable

    @property
    def batch_shape(self) -> Shape:
        return self._usable.shape

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    @property
    def _dtype(self) -> Any:
        return self.u_error.dtype

    @unguarded
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        smaller, is_lower = smaller_tail(*self._tails(x))
        smaller = nan_if_invalid(smaller, ~jnp.isnan(x))
        return swap_unless(is_lower, safe_log(smaller), jnp.log1p(-smaller))

    def _plain_tails(self, x: Array) -> tuple[Array, Array]:
        return nan_if_invalid(self._tails(x), ~jnp.isnan(x))

    def _tails(self, x: Array) -> tuple[Array, Array]:
        """P(X ≤ x) and P(X > x), at any x but NaN."""
        raise NotImplementedError


def report_law(law: AnyNumerical, curve: Tree = None) -> AnyNumerical:
    """`law`, after an error if it is invalid or a warning if it is inaccurate.

    Pass the `curve` that the law keeps, if any. Functions that compute alike share a compiled
    set-up, whose result names the first of them, and a pickle must name this one.
    """
    if curve is not None:
        arrays = jax.tree.leaves(vars(law)["_curve"])
        law = replace(law, _curve=jax.tree.unflatten(jax.tree.structure(curve), arrays))
    usable = concrete(law._usable)
    if usable is not None and not usable.all():
        refuse(law._checks)
    return reported(law)


def as_real_ends(low: Numbers, high: Numbers) -> tuple[Array, Array]:
    """The user's ends of a continuous support, checked as far as they are known."""
    low_end = as_floats("low", low, default_float())
    high_end = as_floats("high", high, default_float())
    check_end("low", low_end)
    check_end("high", high_end)
    known_low = concrete(low_end)
    known_high = concrete(high_end)
    if known_low is not None and known_high is not None:
        require(known_low < known_high, "high", known_high, f"above `low`, which is {known_low}")
    return low_end, high_end


def check_end(name: str, end: Array) -> None:
    if end.ndim > 0:
        raise ValueError(
            f"`{name}` must be one number; got shape {end.shape}. Pass `low` and `high` "
            "separately, and build many laws at once with `jax.vmap`."
        )
    NOT_NAN.check(name, end)
