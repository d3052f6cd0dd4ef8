"""`Distribution`, the base of every law.

A public method converts its argument and runs a program of `_calls.py`. That reaches the law's
hooks through the guards of `_guards.py`. `_protocol.py` lists the refinements that a law may add.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

import jaxmc.distributions._calls as calls
from jaxmc._core.checks import PROBABILITY, as_key, as_shape, nan_if_invalid, require
from jaxmc._core.pytree import overridable
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Numbers, Shape, ShapeLike, Tree
from jaxmc.distributions._draws import abstract_draw
from jaxmc.distributions._guards import guarded_log_density, guarded_log_prob
from jaxmc.distributions._parameters import (
    Parameters,
    as_floats_of_at_least,
    declared_batch_shape,
    float_type,
    meets_constraints,
    set_fields,
)
from jaxmc.distributions._protocol import (
    check_hooks,
    default_hook,
    is_valid,
    is_written,
    not_offered,
)
from jaxmc.distributions._quadrature import moments_by_quadrature
from jaxmc.distributions._quantiles import search_quantile
from jaxmc.distributions._shapes import as_saturated_int
from jaxmc.distributions._vmapped import Vmapped

_DESCRIPTION = ("support", "event_shape", "batch_shape", "discrete", "uniforms_shape", "valid")


def _description(read: Callable[[Any], Any]) -> Any:
    """A property that is right for a law that `vmap` returned, and under strict promotion."""

    @functools.wraps(read)
    def wrapper(law: "Distribution") -> Any:
        with standard_promotion():
            if law._added_axes:
                return getattr(Vmapped(law), read.__name__)
            return read(law)

    return overridable(wrapper)


class Distribution(Parameters):
    """A probability law, as an immutable pytree whose parameters are its leaves.

    To write a law, declare its parameters as annotated fields or set them in `__init__`, and
    write hooks: `log_density`, and `quantile` or `from_uniforms`. `log_tails` and `moments` are
    optional. Each is a plain formula for the inside of the `support`. This class compiles it,
    supplies the values at the ends and beyond, and gives NaN where the law is not `valid`.

    >>> class Power(mc.Distribution):
    ...     a: jax.Array
    ...     support = (0.0, 1.0)
    ...
    ...     def log_density(self, x):
    ...         return jnp.log(self.a) + (self.a - 1) * jnp.log(x)
    ...
    ...     def quantile(self, lower, upper):
    ...         return lower ** (1 / self.a)
    >>> print(f"{mc.expect(key, lambda x: x, Power(3), 4096, method='sobol').value:.3f}")
    0.750
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        check_hooks(cls)
        for name in _DESCRIPTION:
            member: Any = vars(cls).get(name)
            if isinstance(member, property) and member.fget is not None:
                setattr(cls, name, _description(member.fget))

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        set_fields(self, args, kwargs)
        require(
            is_valid(self).all(), type(self).__name__, self, "given parameters that are `valid`"
        )

    def sample(self, key: Array, shape: ShapeLike = ()) -> Tree:
        """Independent draws, of shape `shape + batch_shape + event_shape`.

        Args:
            key: a JAX random key.
            shape: the number of draws, or the shape to lay them out in.

        Returns:
            An array, or a dict of arrays for a `Joint` law.

        >>> mc.Normal([0.0, 10.0]).sample(key, (3,)).shape
        (3, 2)
        """
        key = as_key(key)
        return calls.sample(_as_batch(self), key, shape=as_shape(shape))

    def log_prob(self, x: Tree) -> Array:
        """The log density, or the log probability of a discrete law. -inf off the support.

        Args:
            x: one draw, or many along leading axes that broadcast against the batch.

        Returns:
            One number for each draw.

        >>> print(f"{mc.Normal().log_prob(0.0):.4f}")
        -0.9189
        """
        law = _as_batch(self)
        return calls.log_prob(law, law._as_value(x))

    @overridable
    def mean(self) -> Tree:
        """The mean of each element."""
        return calls.mean(_as_batch(self))

    @overridable
    def variance(self) -> Tree:
        """The variance of each element."""
        return calls.variance(_as_batch(self))

    @overridable
    def entropy(self) -> Array:
        """-E[log_prob(X)] for each law of the batch, by a formula or else by quadrature.

        >>> print(f"{mc.Normal().entropy:.4f}")
        1.4189
        """
        return calls.entropy(_as_batch(self))

    def cdf(self, x: Numbers) -> Array:
        """P(X ≤ x), for a scalar law.

        >>> print(f"{mc.Normal().cdf(1.96):.3f}")
        0.975
        """
        return _tail(self, x, upper=False, log=False)

    def sf(self, x: Numbers) -> Array:
        """P(X > x), accurate where `1 - cdf(x)` rounds to 0.

        >>> print(f"{mc.Normal().sf(10.0):.3e}")
        7.620e-24
        """
        return _tail(self, x, upper=True, log=False)

    def log_cdf(self, x: Numbers) -> Array:
        """log P(X ≤ x), accurate where `cdf(x)` underflows.

        >>> print(f"{mc.Normal().log_cdf(-30.0):.2f}")
        -454.32
        """
        return _tail(self, x, upper=False, log=True)

    def log_sf(self, x: Numbers) -> Array:
        """log P(X > x), accurate where `sf(x)` underflows.

        >>> print(f"{mc.Normal().log_sf(30.0):.2f}")
        -454.32
        """
        return _tail(self, x, upper=True, log=True)

    def icdf(self, p: Numbers) -> Array:
        """The quantile of a scalar law: the least x with P(X ≤ x) ≥ p.

        >>> print(f"{mc.Normal().icdf(0.975):.2f}")
        1.96
        """
        return _quantile(self, p, upper=False)

    def isf(self, p: Numbers) -> Array:
        """The upper quantile: the least x with P(X > x) ≤ p.

        >>> print(f"{mc.Normal().isf(1e-20):.3f}")
        9.262
        """
        return _quantile(self, p, upper=True)

    # What describes a law. A subclass may override each, by a property or an attribute.

    @overridable
    def support(self) -> tuple[Tree, Tree]:
        """`(low, high)`: the least and greatest value of each element. By default, infinite."""
        return -math.inf, math.inf

    @overridable
    def event_shape(self) -> Shape:
        """The shape of the values that `log_prob` takes together. By default, that of a number."""
        return ()

    @_description
    def batch_shape(self) -> Shape:
        """The shape of the independent laws that this one holds. By default it is inferred."""
        shape = declared_batch_shape(self)
        return _infer_batch_shape(self) if shape is None else shape

    @overridable
    def discrete(self) -> bool:
        """Whether draws are discrete, so that `log_prob` is a probability. By default, not."""
        return False

    @_description
    def uniforms_shape(self) -> Shape | None:
        """The shape of the uniforms that make one draw, or None if they cannot make one."""
        if (
            is_written(self.from_uniforms)
            or is_written(self.quantile)
            or is_written(self.log_tails)
        ):
            return self.batch_shape + self.event_shape
        return None

    @_description
    def valid(self) -> Any:
        """Whether the parameters are valid, for each law of the batch. By default, they are."""
        return meets_constraints(self)

    # The hooks. They are for writing a law: the methods above are for using one.

    @default_hook
    def log_density(self, x: Tree) -> Array:
        """Hook: the log density, or the log probability, at an `x` within the support."""
        raise not_offered(self, "a density", "log_density(self, x)")

    @default_hook
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """Hook: log P(X ≤ x) and log P(X > x), for a scalar law. Only the smaller is read."""
        raise not_offered(self, "a CDF", "log_tails(self, x)")

    @default_hook
    def quantile(self, lower: Array, upper: Array) -> Array:
        """Hook: the x of a scalar law that has probability `lower` below it and `upper` above.

        The two sum to 1, and the smaller is exact. By default it searches `log_tails`.
        """
        if hasattr(self, "_quantile_of_logs"):
            return self._quantile_of_logs(jnp.log(lower), jnp.log(upper))
        return search_quantile(self, jnp.log(lower), jnp.log(upper))

    @default_hook
    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        """Hook: one draw, from uniforms `lower` of `uniforms_shape`, with `upper` = 1 - `lower`.

        By default it is the `quantile`.
        """
        return self.quantile(lower, upper)

    def moments(self) -> tuple[Tree, Tree]:
        """Hook: the mean and the variance. By default it integrates `log_tails`."""
        return moments_by_quadrature(self)

    # What the drivers and the combinators ask of a law. The defaults follow from the members
    # above. They are overridden mostly by laws that hold other laws, to pass the question on.

    @property
    def _dtype(self) -> Any:
        """The float type of the parameters, and so of densities and probabilities."""
        return float_type(self)

    @property
    def _has_tails(self) -> bool:
        """Whether the law is scalar, with tails and quantiles."""
        return is_written(self.log_tails) and not self.event_shape

    @property
    def _is_integer(self) -> bool:
        """Whether draws have an integer type. A transform of a discrete law may give floats."""
        if not self.discrete:
            return False
        if is_written(self.quantile) or is_written(self.from_uniforms):
            return abstract_draw(self).dtype.kind in "biu"
        return True  # the default quantile searches the integers

    @property
    def _has_atoms(self) -> bool:
        """Whether some value has positive probability, as in a mixture with a discrete part."""
        return self.discrete

    @property
    def _is_circular(self) -> bool:
        """Whether a draw may jump from one end of the support to the other, as an angle does."""
        return False

    @property
    def _is_degenerate(self) -> Any:
        """Whether the law fills only a subspace, and its density is one on that."""
        return False

    @property
    def _draws_in_stages(self) -> bool:
        """Whether a draw stores arrays on the way to its result."""
        return False

    def _is_atom(self, x: Tree) -> Array:
        """Whether `x` has positive probability."""
        return (guarded_log_density(self, x) > -jnp.inf) & self.discrete

    def _nearest_atom(self, x: Array) -> Array:
        """For a discrete scalar law, the point of its grid that `x` is a rounded form of."""
        if self._is_integer:
            return as_saturated_int(jnp.round(x))
        return x

    def _score(self, x: Tree) -> Array | None:
        """The part of the law's derivative that a draw `x` does not carry, or None.

        With x drawn pathwise, d E[f] = E[df + f * d(score)], where the score is summed over
        the batch. Only its derivative has a meaning.
        """
        if self.discrete:
            return guarded_log_prob(self, lax.stop_gradient(x))
        return None

    def _boundary(self) -> dict[str, list[Tree]]:
        """What moves if the support does: its ends, or those of a base law and their images."""
        return {"ends": [self.support], "images": []}

    def _for_points(self, *, principal: bool) -> Self:
        """The same law, holding what `from_uniforms` would compute anew for each chunk of points.

        `principal` says whether the first uniforms are the most even.
        """
        return self

    def _as_value(self, x: Tree) -> Tree:
        """A user's argument `x`, in the form that the hooks take."""
        array = as_floats_of_at_least("x", x, self._dtype)
        event = self.event_shape
        if array.shape[max(array.ndim - len(event), 0) :] != event:
            what = f"a last axis of length {event[0]}" if len(event) == 1 else f"last axes {event}"
            raise ValueError(f"`x` must have {what}; got shape {array.shape}.")
        return array

    def _nan_if_invalid(self, draws: Tree) -> Tree:
        """Draws or moments, with NaN for each law of the batch that is not valid."""
        valid = is_valid(self)
        return nan_if_invalid(draws, valid.reshape(valid.shape + (1,) * len(self.event_shape)))


def _as_batch(law: Distribution) -> Distribution | Vmapped:
    return Vmapped(law) if law._added_axes else law


def _tail(distribution: Distribution, x: Numbers, *, upper: bool, log: bool) -> Array:
    law = _as_batch(distribution)
    limit = law._as_value(x)
    # Taken outside the compiled call, the floor shows `expect` that the tail jumps as x moves.
    with standard_promotion():
        if isinstance(limit, jax.core.Tracer) and law.discrete and law._is_integer:
            limit = jnp.floor(limit)
    return calls.tail(law, limit, upper=upper, log=log)


def _quantile(law: Distribution, p: Numbers, *, upper: bool) -> Array:
    probability = as_floats_of_at_least("p", p, law._dtype)
    PROBABILITY.check("p", probability)
    return calls.quantile(_as_batch(law), probability, upper=upper)


def _infer_batch_shape(law: Distribution) -> Shape:
    """The shape of the density at one event; with no density, that of all the parameters."""
    if is_written(law.log_density):
        event = jax.ShapeDtypeStruct(law.event_shape, law._dtype)
        arrays = [jax.eval_shape(lambda x: law.log_density(x), event)]
        if not law.event_shape:
            arrays += law.support
    elif law.event_shape:  # the parameters' batch axes cannot be told from their others
        return ()
    else:
        arrays = jax.tree.leaves(law)
    return jnp.broadcast_shapes(*(getattr(x, "shape", ()) for x in arrays))
