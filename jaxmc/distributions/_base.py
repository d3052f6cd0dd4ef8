"""The base of every law: what users call, the hooks that a law writes, and what drivers call."""

import functools
import inspect
import math
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import PROBABILITY, as_key, as_shape, nan_if_invalid
from jaxmc._core.pytree import overridable
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Numbers, Shape, ShapeLike, Tree
from jaxmc.distributions import _calls, _guards
from jaxmc.distributions._from_tails import average, search_quantile, tail_rule
from jaxmc.distributions._parameters import Parameters
from jaxmc.distributions._shapes import saturated

# The arguments of each hook, and the shortcuts by which a law of ours may go round it.
_HOOKS = {
    "log_density": ("x", ("_log_prob", "_spoilt_log_prob", "_entropy")),
    "log_tails": ("x", ("_plain_tails",)),
    "quantile": ("lower, upper", ("_draw", "_quantile_from_logs")),
    "from_uniforms": ("lower, upper", ("_draw",)),
}
_DESCRIPTION = ("support", "event_shape", "batch_shape", "discrete", "uniforms_shape", "valid")


def _described(read: Any) -> Any:
    """A property that is right for a law that `vmap` returned, and under strict promotion."""

    @functools.wraps(read)
    def wrapper(law: "Distribution") -> Any:
        with standard_promotion():
            return getattr(law._batched, read.__name__) if law._added else read(law)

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
        for name, (signature, shortcuts) in () if cls._is_ours else _HOOKS.items():
            if hook := vars(cls).get(name):
                _check_hook(cls, name, hook, signature)
                for shortcut in shortcuts:
                    setattr(cls, shortcut, vars(Distribution)[shortcut])
        for name in _DESCRIPTION:
            if isinstance(own := vars(cls).get(name), property):
                setattr(cls, name, _described(own.fget))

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
        return _calls.sample(self._batched, key, shape=as_shape(shape))

    def log_prob(self, x: Tree) -> Array:
        """The log density, or the log probability of a discrete law. -inf off the support.

        Args:
            x: one draw, or many along leading axes that broadcast against the batch.

        Returns:
            One number for each draw.

        >>> print(f"{mc.Normal().log_prob(0.0):.4f}")
        -0.9189
        """
        law = self._batched
        return _calls.evaluate(law, law._as_value(x), method="_spoilt_log_prob")

    @overridable
    def mean(self) -> Tree:
        """The mean of each element."""
        return _calls.evaluate(self._batched, method="moments", part=0)

    @overridable
    def variance(self) -> Tree:
        """The variance of each element."""
        return _calls.evaluate(self._batched, method="moments", part=1)

    @overridable
    def entropy(self) -> Array:
        """-E[log_prob(X)] for each law of the batch, by a formula or else by quadrature.

        >>> print(f"{mc.Normal().entropy:.4f}")
        1.4189
        """
        return _calls.entropy(self._batched)

    def cdf(self, x: Numbers) -> Array:
        """P(X ≤ x), for a scalar law.

        >>> print(f"{mc.Normal().cdf(1.96):.3f}")
        0.975
        """
        return self._tail(x, "_plain_tails", 0)

    def sf(self, x: Numbers) -> Array:
        """P(X > x), accurate where `1 - cdf(x)` rounds to 0.

        >>> print(f"{mc.Normal().sf(10.0):.3e}")
        7.620e-24
        """
        return self._tail(x, "_plain_tails", 1)

    def log_cdf(self, x: Numbers) -> Array:
        """log P(X ≤ x), accurate where `cdf(x)` underflows.

        >>> print(f"{mc.Normal().log_cdf(-30.0):.2f}")
        -454.32
        """
        return self._tail(x, "_log_tails", 0)

    def log_sf(self, x: Numbers) -> Array:
        """log P(X > x), accurate where `sf(x)` underflows.

        >>> print(f"{mc.Normal().log_sf(30.0):.2f}")
        -454.32
        """
        return self._tail(x, "_log_tails", 1)

    def icdf(self, p: Numbers) -> Array:
        """The quantile of a scalar law: the least x with P(X ≤ x) ≥ p.

        >>> print(f"{mc.Normal().icdf(0.975):.2f}")
        1.96
        """
        return _calls.invert(self._batched, self._as_probability(p), upper=False)

    def isf(self, p: Numbers) -> Array:
        """The upper quantile: the least x with P(X > x) ≤ p.

        >>> print(f"{mc.Normal().isf(1e-20):.3f}")
        9.262
        """
        return _calls.invert(self._batched, self._as_probability(p), upper=True)

    # What describes a law. A subclass may override each, by a property or an attribute.

    @overridable
    def support(self) -> tuple[Tree, Tree]:
        """`(low, high)`: the least and greatest value of each element. By default, infinite."""
        return -math.inf, math.inf

    @overridable
    def event_shape(self) -> Shape:
        """The shape of the values that `log_prob` takes together. By default, that of a number."""
        return ()

    @_described
    def batch_shape(self) -> Shape:
        """The shape of the independent laws that this one holds. By default it is inferred."""
        return self._declared_batch() if self._is_declared else _guards.inferred_batch(self)

    @overridable
    def discrete(self) -> bool:
        """Whether draws are discrete, so that `log_prob` is a probability. By default, not."""
        return False

    @_described
    def uniforms_shape(self) -> Shape | None:
        """The shape of the uniforms that make one draw, or None if they cannot make one."""
        mapped = any(map(self._writes, ("from_uniforms", "quantile", "log_tails")))
        return self.batch_shape + self.event_shape if mapped else None

    # The hooks. They are for writing a law: the methods above are for using one.

    def log_density(self, x: Tree) -> Array:
        """Hook: the log density, or the log probability, at an `x` within the support."""
        raise self._lacks("log_density(self, x)", "a density")

    def log_tails(self, x: Array) -> tuple[Array, Array]:
        """Hook: log P(X ≤ x) and log P(X > x), for a scalar law. Only the smaller is read."""
        raise self._lacks("log_tails(self, x)", "a CDF")

    def quantile(self, lower: Array, upper: Array) -> Array:
        """Hook: the x of a scalar law that has probability `lower` below it and `upper` above.

        The two sum to 1, and the smaller is exact. By default it searches `log_tails`.
        """
        return self._invert_logs(jnp.log(lower), jnp.log(upper))

    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        """Hook: one draw, from uniforms `lower` of `uniforms_shape`, with `upper` = 1 - `lower`.

        By default it is the `quantile`.
        """
        return self.quantile(lower, upper)

    def moments(self) -> tuple[Tree, Tree]:
        """Hook: the mean and the variance. By default it integrates `log_tails`."""
        if not self._scalar:
            raise self._lacks("moments(self)", "moments in closed form")
        return tail_rule(self).moments()

    # For the drivers and the combinators.

    _in_stages: ClassVar[bool] = False  # whether `_draw` stores arrays on the way to its result

    def _draw_at(self, bits: Bits) -> Tree:
        """One draw at each address: `bits.shape + batch + event`."""
        return self._nan_if_invalid(self._draw(bits))

    def _draw_from(self, uniforms: Uniforms) -> Tree:
        """One draw from each row of `_dimension` uniforms, monotone in each where it can be."""
        return self._nan_if_invalid(self._map(uniforms))

    def _for_points(self, *, principal: bool) -> Self:
        """The same law, with what its map from uniforms would compute anew for each chunk.

        `principal` says whether the first uniforms are the most even.
        """
        return self

    @property
    def _dimension(self) -> int | None:
        shape = self.uniforms_shape
        return None if shape is None else math.prod(shape)

    def _score(self, x: Tree) -> Array | None:
        """The part of the law's derivative that a draw `x` does not carry, or None.

        With x drawn pathwise, d E[f] = E[df + f * d(score)], where the score is summed over
        the batch. Only its derivative has a meaning.
        """
        return self._log_prob(lax.stop_gradient(x)) if self.discrete else None

    def _boundary(self) -> dict[str, list[Tree]]:
        """What moves if the support does: its ends, or those of a base law and their images."""
        return {"ends": [self.support], "images": []}

    @property
    def _scalar(self) -> bool:
        """Whether the law has tails and quantiles."""
        return self._writes("log_tails") and not self.event_shape

    @property
    def _integer(self) -> bool:
        """Whether draws have an integer type. A transform of a discrete law may give floats."""
        return self.discrete and _guards.draws_integers(self)

    @property
    def _atoms(self) -> bool:
        """Whether some value has positive probability, as in a mixture with a discrete part."""
        return self.discrete

    @property
    def _wraps(self) -> bool:
        """Whether a draw may jump from one end of the support to the other, as an angle does."""
        return False

    @property
    def _degenerate(self) -> Any:
        """Whether the density is one on a subspace."""
        return False

    def _is_atom(self, x: Tree) -> Array:
        return (self._log_prob(x) > -jnp.inf) & self.discrete

    def _nearest(self, x: Array) -> Array:
        """For a discrete scalar law, the value nearest to `x` among those of its pattern."""
        return saturated(jnp.round(x)) if self._integer else x

    def _draw(self, bits: Bits) -> Tree:
        """Override it if there is a faster way than through uniforms."""
        shape = self.uniforms_shape
        if shape is None:
            raise self._lacks("quantile(self, lower, upper)` or `from_uniforms", "draws")
        return self._from_uniforms(bits.elements(shape).uniforms(self._dtype))

    def _map(self, uniforms: Uniforms) -> Tree:
        shape = uniforms.lower.shape[:-1] + (self.uniforms_shape or ())
        return self._from_uniforms(Uniforms(*(u.reshape(shape) for u in uniforms)))

    # The hooks, for arrays of any values.
    _log_prob, _log_tails = _guards.log_prob, _guards.log_tails
    _quantile, _from_uniforms = _guards.quantile, _guards.from_uniforms
    _quantile_from_logs = _guards.quantile_from_logs

    def _spoilt_log_prob(self, x: Tree) -> Array:
        return nan_if_invalid(self._log_prob(x), self._valid)

    def _entropy(self) -> Array:
        if not self._scalar or self._atoms != self.discrete:
            raise self._lacks("entropy", "an entropy in closed form")
        return -average(self, self._log_prob)

    def _plain_tails(self, x: Array) -> tuple[Array, Array]:
        log_lower, log_upper = self._log_tails(x)
        return jnp.exp(log_lower), jnp.exp(log_upper)

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        """`quantile` from the logs of the tails. Override it to reach where they underflow."""
        if self._writes("quantile"):
            return self.quantile(jnp.exp(log_lower), jnp.exp(log_upper))
        if not self._writes("log_tails"):
            raise self._lacks("quantile(self, lower, upper)", "quantiles")
        return search_quantile(self, log_lower, log_upper)

    def _nan_if_invalid(self, draws: Tree) -> Tree:
        valid = self._valid
        return nan_if_invalid(draws, valid.reshape(valid.shape + (1,) * len(self.event_shape)))

    @property
    def _batched(self) -> "Distribution":
        from jaxmc.distributions._mapped import Mapped  # which is a subclass

        return Mapped(self) if self._added else self

    def _tail(self, x: Numbers, method: str, part: int) -> Array:
        law = self._batched
        return _calls.evaluate(law, law._as_limit(x), method=method, part=part)

    def _as_value(self, x: Tree) -> Tree:
        array, event = self._as_floats("x", x), self.event_shape
        if array.shape[max(array.ndim - len(event), 0) :] != event:
            what = f"a last axis of length {event[0]}" if len(event) == 1 else f"last axes {event}"
            raise ValueError(f"`x` must have {what}; got shape {array.shape}.")
        return array

    def _as_limit(self, x: Numbers) -> Array:
        return self._as_value(x)

    def _as_probability(self, p: Numbers) -> Array:
        array = self._as_floats("p", p)
        PROBABILITY.check("p", array)
        return array

    def _writes(self, hook: str) -> bool:
        return getattr(type(self), hook) is not getattr(Distribution, hook)

    def _lacks(self, hook: str, what: str) -> NotImplementedError:
        remedy = "Estimate with `mc.expect`" if self._is_ours else f"Give the class `{hook}`"
        return NotImplementedError(f"A {type(self).__name__} does not offer {what}. {remedy}.")


def _check_hook(cls: type, name: str, hook: Any, arguments: str) -> None:
    try:
        inspect.signature(hook).bind("self", *arguments.split(","))
    except TypeError:
        raise TypeError(
            f"`{cls.__name__}.{name}` is a hook of `mc.Distribution`, and must take "
            f"(self, {arguments}). If it is meant as something else, give it another name."
        ) from None
