"""What the laws that are built numerically share."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Uniforms
from jaxmc._core.checks import NOT_NAN, concrete, nan_if_invalid
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, Result, all_passed, in_turn, refuse, reported
from jaxmc._core.types import Shape, Tree
from jaxmc._numerics.logs import in_order, smaller_tail
from jaxmc._numerics.wide import search, take
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._protocol import unguarded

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


class Cells(NamedTuple):
    """Each cell's probability, and its sums from both ends, so that both tails are exact."""

    mass: Array
    below: Array
    above: Array

    @classmethod
    def from_logs(cls, log_masses: Array, least: float = 0.0) -> tuple[Self, Array]:
        """`from_masses` for logs. A mass under `least` of the largest is dropped."""
        top = lax.stop_gradient(jnp.nan_to_num(log_masses.max()))
        weights = jnp.exp(log_masses - top)
        cells, log_total = cls.from_masses(jnp.where(weights >= least, weights, 0))
        return cells, top + log_total

    @classmethod
    def from_masses(cls, weights: Array) -> tuple[Self, Array]:
        """The cells, and the log of their total."""
        total = weights.sum()
        mass = weights / total
        rows = jnp.pad(jnp.stack([mass, mass[::-1]]), ((0, 0), (1, 0)))
        sums = jnp.cumsum(rows, 1)
        # A parallel sum rounds each prefix in its own way, which would give an empty cell width.
        sums = with_derivatives(
            lax.cummax(lax.stop_gradient(jnp.where(rows > 0, sums, 0)), 1), sums
        )
        return cls(mass, sums[0], sums[1, ::-1]), jnp.log(total)

    @property
    def tail(self) -> Array:
        """The probability from the nearer end of the row up to and including each cell."""
        return jnp.minimum(self.below[1:], self.above[:-1])

    def locate(self, u: Uniforms) -> tuple[Array, Array, Array]:
        """The cell of each quantile, the share of it on the tail's side, and if that is the top."""
        is_upper = u.upper < u.lower
        tail = jnp.where(is_upper, u.upper, u.lower)
        ends, level = lax.stop_gradient((jnp.concatenate([self.below[1:], -self.above[1:]]), tail))
        level = jnp.where(is_upper, -level, jnp.maximum(level, np.finfo(level.dtype).tiny))
        first = jnp.where(is_upper, np.int32(len(self.mass)), 0)
        cell = search(lambda i: take(ends, first + i) >= level, len(self.mass), level.shape)
        outer = jnp.where(is_upper, take(self.above, cell + 1), take(self.below, cell))
        share = (tail - outer) * take(reciprocal(self.mass), cell)
        return cell, with_derivatives(jnp.clip(share, 0, 1), share), is_upper

    def tails(self, cell: Array, lower_share: Array, upper_share: Array) -> tuple[Array, Array]:
        """The probability on each side of a point that divides `cell` into the two shares."""
        mass = take(self.mass, cell)
        lower = take(self.below, cell) + mass * lower_share
        upper = take(self.above, cell + 1) + mass * upper_share
        below = lower < upper
        return jnp.where(below, lower, 1 - upper), jnp.where(below, 1 - lower, upper)


def safe_log(x: Array) -> Array:
    """The logarithm, with no NaN in its derivative at 0."""
    return jnp.where(x == 0, -np.inf, jnp.log(jnp.where(x == 0, 1, x)))


def reciprocal(x: Array) -> Array:
    """1 / x, or 1 at 0. The derivative is free of x², which underflows in a tail."""
    x = jnp.where(x == 0, 1, x)
    fixed = lax.stop_gradient(1 / x)
    return fixed / (x * fixed)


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


class Numerical(Distribution, Result):
    """A law that was built numerically, and that says how accurately.

    A subclass writes `_tails`, `quantile`, `log_density` and `_quadrature`.
    """

    low: Array
    high: Array
    log_normalizer: Array
    u_error: Array
    _usable: Array
    _draws_in_stages = True
    _broadcasts_over_vmap = True  # `each_law` sees to that

    def _conclude(
        self, log_normalizer: Array, u_error: Array, refusals: tuple[Check, ...], *checks: Check
    ) -> None:
        """A failed refusal makes the law invalid, and a failed check only inaccurate."""
        self._usable = all_passed(refusals)
        figures = (log_normalizer, lax.stop_gradient(u_error))
        self.log_normalizer, self.u_error = nan_if_invalid(figures, self._usable)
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
        return nan_if_invalid(self._tails(x), x == x)

    @unguarded
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        smaller, is_lower = smaller_tail(*self._tails(x))
        smaller = nan_if_invalid(smaller, x == x)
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
        return mean, nan_if_invalid(squares.sum() + rest[1].sum(), mean == mean)


def vetted(law: Law, curve: Tree = None) -> Law:
    """`law`, after an error if it is invalid or a warning if it is inaccurate.

    A compiled set-up gives back the recipe of the first `curve` that it met, so that is restored.
    """
    if curve is not None:
        leaves = jax.tree.leaves(vars(law)["_curve"])
        law = replace(law, _curve=jax.tree.unflatten(jax.tree.structure(curve), leaves))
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
