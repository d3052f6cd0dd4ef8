"""What every distribution offers its users, and the drivers."""

import functools
import math
import operator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import loops
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import (
    PROBABILITY,
    Constraint,
    as_floats,
    as_shape,
    broadcast_shapes,
    check_key,
    poison,
)
from jaxmc._core.platform import on_cpu
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Numbers, Shape, ShapeLike, Tree
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.reading import mark_continuous

_BLOCK = 2**19


class Distribution(Pytree):
    """A probability law, as an immutable pytree whose parameters are its leaves.

    A subclass declares its parameters in `_constraints` and writes `_draw`, `_log_prob`,
    `_mean` and `_variance` for valid parameters. This class checks, compiles and poisons.
    """

    _constraints: ClassVar[dict[str, Constraint]] = {}
    _in_stages: ClassVar[bool] = False  # whether `_draw` stores arrays on the way to its result

    def sample(self, key: Array, shape: ShapeLike = ()) -> Tree:
        """Independent draws, of shape `shape + batch + event`.

        >>> mc.Normal([0.0, 10.0]).sample(key, (3,)).shape
        (3, 2)
        """
        check_key(key)
        return _sample(self, key, shape=as_shape(shape))

    def log_prob(self, x: Tree) -> Array:
        """The log density, or the log probability of a discrete law. -inf off the support.

        >>> print(f"{mc.Normal().log_prob(0.0):.4f}")
        -0.9189
        """
        return _evaluate(self, self._as_value(x), method="_log_prob")

    @property
    def mean(self) -> Tree:
        """The mean of each element."""
        return _evaluate(self, method="_mean")

    @property
    def variance(self) -> Tree:
        """The variance of each element."""
        return _evaluate(self, method="_variance")

    # For the drivers.

    def _draw_at(self, bits: Bits) -> Tree:
        """One draw at each address: `bits.shape + batch + event`."""
        return self._poison(self._draw(bits))

    def _draw_from(self, uniforms: Uniforms) -> Tree:
        """One draw from each row of `_dimension` uniforms, monotone in each where it can be."""
        return self._poison(self._map(uniforms))

    @property
    def _dimension(self) -> int | None:
        """How many uniforms make one draw, batch included. None if uniforms cannot drive it."""
        return None

    @property
    def _support(self) -> tuple[Tree, Tree]:
        """The least and greatest value of each element, differentiable in the parameters."""
        return -jnp.inf, jnp.inf

    @property
    def _discrete(self) -> bool:
        """Whether every element of a draw is discrete, so that `log_prob` is a probability."""
        return False

    def _score(self, x: Tree) -> Array | None:
        """The part of the law's derivative that a draw `x` does not carry, or None.

        With x drawn pathwise, d E[f] = E[df + f * d(score)], where the score is summed over
        the batch. Only its derivative has a meaning.
        """
        return self._log_prob(jax.lax.stop_gradient(x)) if self._discrete else None

    @property
    def _valid(self) -> Array:
        """Whether the parameters are valid. It broadcasts against the batch."""
        flags = (rule.holds(getattr(self, name)) for name, rule in self._constraints.items())
        return functools.reduce(operator.and_, flags, jnp.array(True))

    @property
    def _batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(*(getattr(self, name).shape for name in self._constraints))

    @property
    def _event_shape(self) -> Shape:
        return ()

    @property
    def _dtype(self) -> Any:
        """The float type of the parameters, and so of densities and probabilities."""
        return jnp.result_type(*(getattr(self, name) for name in self._constraints), float)

    # For subclasses.

    def _set_parameters(self, **values: Numbers) -> dict[str, Any]:
        """Check the values against `_constraints` and store them in one float type.

        Returns them as checked: a host value is still on the host, and known even under `jit`.
        """
        arrays = {name: as_floats(name, value) for name, value in values.items()}
        broadcast_shapes(**{name: array.shape for name, array in arrays.items()})
        typed = [arrays[name] for name, value in values.items() if not _is_weak(value)]
        dtype = np.result_type(*(array.dtype for array in typed or arrays.values()))
        for name, array in arrays.items():
            if array.dtype != dtype:
                arrays[name] = array = as_floats(name, array, dtype)
            self._constraints[name].check(name, array)
            setattr(self, name, on_device(array))
        return arrays

    def _as_value(self, x: Tree) -> Tree:
        return self._as_floats("x", x)

    def _as_floats(self, name: str, value: Numbers) -> Array:
        """`value` in the law's float type, or in its own if that is wider."""
        if _is_weak(value):
            return as_floats(name, value, self._dtype)
        array = as_floats(name, value)
        return as_floats(name, array, np.promote_types(array.dtype, self._dtype))

    def _poison(self, draws: Tree) -> Tree:
        valid = self._valid
        return poison(draws, valid.reshape(valid.shape + (1,) * len(self._event_shape)))

    def _draw(self, bits: Bits) -> Tree:
        assert self._dimension is not None
        return self._map(bits.elements((self._dimension,)).uniforms(self._dtype))

    def _map(self, uniforms: Uniforms) -> Tree:
        raise NotImplementedError

    def _log_prob(self, x: Tree) -> Array:
        raise NotImplementedError

    def _mean(self) -> Tree:
        raise NotImplementedError

    def _variance(self) -> Tree:
        raise NotImplementedError


class ScalarDistribution(Distribution):
    """A law on the real line, with both tails and their inverses.

    A subclass also writes `_log_tails` and `_quantile`.
    """

    def cdf(self, x: Numbers) -> Array:
        """P(X ≤ x).

        >>> print(f"{mc.Normal().cdf(1.96):.3f}")
        0.975
        """
        return _evaluate(self, self._as_limit(x), method="_cdf")

    def sf(self, x: Numbers) -> Array:
        """P(X > x), accurate where `1 - cdf(x)` rounds to 0.

        >>> print(f"{mc.Normal().sf(10.0):.3e}")
        7.620e-24
        """
        return _evaluate(self, self._as_limit(x), method="_sf")

    def log_cdf(self, x: Numbers) -> Array:
        """log P(X ≤ x), accurate where `cdf(x)` underflows.

        >>> print(f"{mc.Normal().log_cdf(-30.0):.2f}")
        -454.32
        """
        return _evaluate(self, self._as_limit(x), method="_log_cdf")

    def log_sf(self, x: Numbers) -> Array:
        """log P(X > x), accurate where `sf(x)` underflows.

        >>> print(f"{mc.Normal().log_sf(30.0):.2f}")
        -454.32
        """
        return _evaluate(self, self._as_limit(x), method="_log_sf")

    def icdf(self, p: Numbers) -> Array:
        """The quantile: the least x with P(X ≤ x) ≥ p.

        >>> print(f"{mc.Normal().icdf(0.975):.2f}")
        1.96
        """
        return _invert(self, self._as_probability(p), upper=False)

    def isf(self, p: Numbers) -> Array:
        """The upper quantile: the least x with P(X > x) ≤ p.

        >>> print(f"{mc.Normal().isf(1e-20):.3f}")
        9.262
        """
        return _invert(self, self._as_probability(p), upper=True)

    def _as_limit(self, x: Numbers) -> Array:
        return self._as_value(x)

    def _as_probability(self, p: Numbers) -> Array:
        array = self._as_floats("p", p)
        PROBABILITY.check("p", array)
        return array

    @property
    def _dimension(self) -> int | None:
        return math.prod(self._batch_shape)

    def _draw(self, bits: Bits) -> Array:
        return self._quantile(bits.elements(self._batch_shape).uniforms(self._dtype))

    def _map(self, uniforms: Uniforms) -> Array:
        shape = uniforms.lower.shape[:-1] + self._batch_shape
        return self._quantile(Uniforms(*(u.reshape(shape) for u in uniforms)))

    def _cdf(self, x: Array) -> Array:
        return jnp.exp(self._log_cdf(x))

    def _sf(self, x: Array) -> Array:
        return jnp.exp(self._log_sf(x))

    def _log_cdf(self, x: Array) -> Array:
        return self._log_tails(x)[0]

    def _log_sf(self, x: Array) -> Array:
        return self._log_tails(x)[1]

    def _log_tails(self, x: Array) -> tuple[Array, Array]:
        """log P(X ≤ x) and log P(X > x)."""
        raise NotImplementedError

    def _quantile(self, u: Uniforms) -> Array:
        """The x with `u.lower` below it and `u.upper` above. Only the smaller is exact."""
        raise NotImplementedError

    def _quantile_from_logs(self, log_lower: Array, log_upper: Array) -> Array:
        """`_quantile` from the logs of the tails. Override it to reach where they underflow."""
        return self._quantile(Uniforms(jnp.exp(log_lower), jnp.exp(log_upper)))


def on_device(array: Any) -> Array:
    """`jnp.asarray`, which for a number on the host costs ten times as much as a compiled call."""
    if isinstance(array, Array):
        return jnp.asarray(array, array.dtype) if _is_weak(array) else array
    return jnp.array(array) if array.ndim else _identity(array)


_identity = jax.jit(lambda x: x)


def _is_weak(value: Any) -> bool:
    """Whether `value` is a Python number, traced or not, which takes the type of its company."""
    return type(value) in (bool, int, float) or getattr(value, "weak_type", False)


@compiled
def _sample(law: Distribution, key: Array, *, shape: Shape) -> Tree:
    bits = Bits.from_key(key)
    if law._in_stages and _BLOCK < math.prod(shape) < 2**31 and on_cpu():
        draws = _in_blocks(law, bits, shape)
    else:
        draws = law._draw_at(bits.first(shape))
    return draws if law._discrete or law._score(draws) is not None else mark_continuous(draws)


def _in_blocks(law: Distribution, bits: Bits, shape: Shape) -> Tree:
    """The same draws. Whole arrays between the stages would cost more to allocate than to fill."""
    count = math.prod(shape)
    blocks = -(-count // _BLOCK)
    width = -(-count // blocks)

    def draw(_: None, start: Array) -> tuple[None, Tree]:
        return None, law._draw_at(bits.at(start + jnp.arange(width, dtype=np.uint32)))

    _, rows = loops.scan(draw, None, np.arange(blocks, dtype=np.uint32) * width)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[:count].reshape(shape + x.shape[2:]), rows)


@compiled
def _evaluate(law: Distribution, *x: Tree, method: str) -> Tree:
    if (
        x
        and isinstance(x[0], Array)
        and isinstance(law, ScalarDistribution)
        and not law._event_shape
    ):
        broadcast_shapes(x=jnp.shape(x[0]), parameters=law._batch_shape)
    value = getattr(law, method)(*x)
    return poison(value, law._valid) if x else law._poison(value)


@compiled
def _invert(law: ScalarDistribution, p: Array, *, upper: bool) -> Array:
    broadcast_shapes(p=p.shape, parameters=law._batch_shape)
    # A step of the CDF that rounds to p counts as reaching it, so that `icdf` inverts `cdf`.
    rounding = jnp.where((p > 0.5) & (p < 1), np.finfo(p.dtype).epsneg / 2, 0) * law._discrete
    u = Uniforms(p, 1 - p + (-rounding if upper else rounding))
    return poison(law._quantile(u.mirrored() if upper else u), law._valid & PROBABILITY.holds(p))
