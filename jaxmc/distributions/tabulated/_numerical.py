"""What the laws that are built numerically share."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import NOT_NAN, concrete, poison
from jaxmc._core.status import Check, Result, all_passed, in_turn, refuse, reported
from jaxmc._core.types import Shape, Tree
from jaxmc._numerics.logs import in_order, smaller_tail
from jaxmc.distributions._base import Unguarded
from jaxmc.distributions.tabulated._cells import safe_log

F = TypeVar("F", bound=Callable[..., Any])
Law = TypeVar("Law", bound="Numerical")

NO_MASS = (
    "The density is zero wherever it was tried. If its support is narrow, give its ends as `low` "
    "and `high`."
)
INACCURATE = (
    "The table missed its accuracy: the u-error is {:.2g}. Raise `pieces`; or, if the formula "
    "itself loses digits, rewrite it or turn on `jax_enable_x64`."
)


class Quadrature(NamedTuple):
    """A rule for the moments: points `start + offsets` and their weights, shaped [point, cell]."""

    start: Array
    offsets: Array
    weights: Any
    tail: Array  # in which each cell lies
    remote: Any = 1e-12  # on each side, a tail that matters only to a moment about to diverge


def each_law(method: F) -> F:
    """Let a method for one law serve a batch of them, which is what `vmap` returns."""

    @functools.wraps(method)
    def wrapper(law: "Numerical", *inputs: Tree) -> Tree:
        if not law.batch_shape:
            return method(law, *inputs)
        rank = len(law.batch_shape)
        shape = jnp.broadcast_shapes(law.batch_shape, *map(jnp.shape, jax.tree.leaves(inputs)))
        lead, batch = shape[:-rank], shape[-rank:]
        laws = jax.tree.map(
            lambda x: jnp.broadcast_to(x, batch + x.shape[rank:]).reshape(
                math.prod(batch), *x.shape[rank:]
            ),
            law,
        )
        inputs = jax.tree.map(lambda x: jnp.broadcast_to(x, shape).reshape(*lead, -1), inputs)
        outputs = jax.vmap(lambda one, x: method(one, *x), (0, -1), -1)(laws, inputs)
        return jax.tree.map(lambda x: x.reshape(shape), outputs)

    return cast(F, wrapper)


class Numerical(Unguarded, Result):
    """A law that was built numerically, and that says how accurately.

    A subclass writes `_tails`, `quantile`, `log_density` and `_quadrature`.
    """

    low: Array
    high: Array
    log_normalizer: Array
    u_error: Array
    _usable: Array
    _in_stages = True

    def _conclude(
        self, log_normalizer: Array, u_error: Array, refusals: tuple[Check, ...], *checks: Check
    ) -> None:
        """A failed refusal makes the law invalid, and a failed check only inaccurate."""
        self._usable = all_passed(refusals)
        figures = (log_normalizer, lax.stop_gradient(u_error))
        self.log_normalizer, self.u_error = poison(figures, self._usable)
        self._checks = in_turn(*refusals, checks)

    @property
    def valid(self) -> Array:
        return self._usable

    @property
    def batch_shape(self) -> Shape:
        return self._usable.shape

    @property
    def _dtype(self) -> Any:
        return self.u_error.dtype

    @property
    def support(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _tails(self, x: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _quadrature(self) -> Quadrature:
        raise NotImplementedError

    def _plain_tails(self, x: Array) -> tuple[Array, Array]:
        return poison(self._tails(x), x == x)

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        smaller, is_lower = smaller_tail(*self._tails(x))
        smaller = poison(smaller, x == x)
        return in_order(is_lower, safe_log(smaller), jnp.log1p(-smaller))

    @each_law
    def moments(self) -> tuple[Array, Array]:
        """A moment whose sum still grows where the table ends is infinite, or NaN if in doubt."""
        start, offsets, weights, tail, remote = self._quadrature()
        centre = lax.stop_gradient(start[tail.argmax()])
        x = jnp.where(weights > 0, (start - centre).astype(self._dtype) + offsets, 0)
        shift = jnp.sum(weights * x)
        squares = weights * (x - shift) * (x - shift)

        sides, terms = lax.stop_gradient(
            (jnp.stack([-x, x]), jnp.stack([weights * abs(x), squares]))
        )
        remote = jnp.where(jnp.isinf(jnp.stack([self.low, self.high]))[:, None], remote, 0)
        outermost = (sides > sides.max((1, 2), keepdims=True) / 8) & (tail < remote)[:, None]
        shares = jnp.sum(terms[:, None] * outermost, (2, 3)) / terms.sum((1, 2))[:, None]
        doubt = jnp.where(remote[:, 0] > 1e-12, 3e-3, 1e-4)
        rest = jnp.where(shares > 1e-2, np.inf, jnp.where(shares > doubt, np.nan, 0)).astype(
            x.dtype
        )
        mean = centre.astype(x.dtype) + shift + (rest[0, 1] - rest[0, 0])
        return mean, poison(squares.sum() + rest[1].sum(), mean == mean)


def vetted(law: Law) -> Law:
    """`law`, after an error if it is invalid or a warning if it is inaccurate."""
    usable = concrete(law._usable)
    if usable is not None and not usable.all():
        refuse(law._checks)
    return reported(law)


def check_ends(low: Any, high: Any) -> None:
    for name, end in {"low": low, "high": high}.items():
        if end.ndim:
            raise ValueError(
                f"`{name}` must be one number; got shape {end.shape}. Pass `low` and `high` "
                "separately, and build many laws at once with `jax.vmap`."
            )
        NOT_NAN.check(name, end)
