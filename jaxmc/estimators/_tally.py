"""Quantiles, shortfalls and histograms, read from a law's bins."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import as_array, nan_if_invalid
from jaxmc._core.elements import Elements, ravel
from jaxmc._core.status import Check, Result, in_turn, reported
from jaxmc._core.types import Numbers
from jaxmc._tracing.compiling import compiled
from jaxmc._tracing.derivatives import guarded
from jaxmc.estimators._accumulator import FEWEST_HITS, UNSEEN_HITS, replicate_freedom
from jaxmc.estimators._estimate import INSIDE_UNIT, Estimate, build_estimate
from jaxmc.estimators._moments import Count
from jaxmc.estimators._tails import looks_heavy

_REACH = 1.96  # standard errors, to each end of a 95% interval
_FEWEST_FOR_SHORTFALL = 50

_NO_DERIVATIVE = (
    "A tally has no derivative, since it keeps counts alone. For the gradient of a quantile, apply "
    "`mc.estimators.quantile` to the draws. For that of a shortfall, hold the quantile v fixed, "
    "and differentiate `mc.expect` of v + maximum(f - v, 0) / (1 - q)."
)
_BAD_Q = "`q` must be above 0 and below 1."
_NOT_FINITE = "The result is not finite. Look for draws at which the function overflows."
_FEW_BEYOND = (
    "Only about {:.0f} draws lie beyond the quantile, too few for an error bar. Raise `n`, ask for "
    "a less extreme `q`, or pass a `proposal` that draws more often in that tail."
)
_HEAVY_TAIL = (
    "The shortfall's variance looks infinite: the tail has the shape {:.2f}, and from 0.5 up an "
    "error bar means little. Pass a `proposal` with a heavier tail, or report the quantile alone."
)
_FEW_IN_BIN = (
    "A bin of the histogram has an effective sample size of {:.1f}, too few for an error bar on "
    "weighted draws. Keep `edges` to where the `proposal` draws often."
)


class Masses(NamedTuple):
    """Each bin's share of the law, as `[output, group, bin]`, and its squared shares of a draw."""

    shares: Array
    squares: Array


class Sampled(NamedTuple):
    """How the draws were made."""

    values: Elements
    weighted: bool
    self_normalized: bool


class Tally(Result):
    """The law of a simulation's output, as `mc.tally` returns it.

    Attributes:
        n: the number of evaluations behind it.
        edges: those of `histogram`, or None.
        ok, warnings: whether the run was sound. Each `Estimate` adds checks of its own.

    >>> found = mc.tally(key, jnp.square, mc.Normal(), 2**16)
    >>> print(found, f"{found.quantile(0.95).value:.0f}")
    Tally(n = 65,536) 4
    """

    edges: Array | None
    _fine: Masses
    _coarse: Masses | None
    _least: Array  # [output, bin]
    _greatest: Array
    _count: Count
    _inputs: Array  # a zero that is being differentiated if anything in the run was
    _sampled: Sampled
    _static = ("_sampled",)

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    @property
    def n(self) -> Any:
        return self._count.value

    def quantile(self, q: Numbers) -> Estimate:
        """The least x with P(f ≤ x) ≥ q. The axes of `q` come first in the result.

        Its error is the distance to the quantiles 1.96 standard errors of the share away, over
        1.96, together with the width of its bin. It needs ten draws beyond it.

        Args:
            q: a probability, or an array of them.

        Returns:
            An `Estimate` of the quantile.

        >>> print(f"{mc.tally(key, lambda k: k, mc.Poisson(4), 2**16).quantile(0.9).value}")
        7.0
        """
        return self._read(_quantile, *self._tails(q))

    def shortfall(self, q: Numbers) -> Estimate:
        """The mean of the highest share 1 - q of the law: v + E max(f - v, 0) / (1 - q).

        Here v is the `q` quantile. An atom at v counts in part (Rockafellar and Uryasev,
        "Conditional value-at-risk for general loss distributions", 2002). It needs fifty draws
        above v, and a tail with a finite variance.

        Args:
            q: a probability, or an array of them.

        Returns:
            An `Estimate` of the expected shortfall.

        >>> print(f"{mc.tally(key, lambda x: x, mc.Exponential(), 2**18).shortfall(0.9).value:.1f}")
        3.3
        """
        return self._read(_shortfall, *self._tails(q))

    @property
    def histogram(self) -> Estimate:
        """The chance of each bin of `edges`, along the first axis. Bins are closed as NumPy's are.

        >>> found = mc.tally(key, lambda u: u, mc.Uniform(), 2**18, edges=[0, 0.1, 0.5])
        >>> print(found.histogram.value.round(1))
        [0.1 0.4]
        """
        if self.edges is None:
            raise ValueError("A histogram needs bins. Pass `edges` to `mc.tally`.")
        return self._read(_histogram)

    def __repr__(self) -> str:
        if isinstance(self.ok, jax.core.Tracer):
            return "Tally(traced)"
        return f"Tally(n = {int(np.max(self.n)):,}{'' if np.all(self.ok) else ', not ok'})"

    def _tails(self, q: Numbers) -> tuple[Any, Any]:
        """q and 1 - q, which is taken before a Python float is rounded."""
        q = as_array("q", q)
        INSIDE_UNIT.check("q", q)
        return tuple(x.astype(self._least.dtype) for x in (q, 1 - q))

    def _read(self, reader: Callable[..., Estimate], *tails: Array) -> Estimate:
        held = guarded(self, (self._inputs, tails), _NO_DERIVATIVE)
        return reported(_of_each_run(held, tails, reader=reader))


@compiled
def _of_each_run(tally: Tally, tails: tuple[Array, ...], *, reader: Any) -> Estimate:
    def read(tally: Tally) -> Estimate:
        return reader(tally, *tails)

    for _ in range(tally._inputs.ndim):  # the axes that `vmap` added
        read = jax.vmap(read)
    return read(tally)


class _Level(NamedTuple):
    """What is found at one q, for each output."""

    value: Array
    stderr: Array
    beyond: Array  # the effective number of draws that the error rests on
    shape: Array  # of the tail, or 0 if that is light enough


def _quantile(tally: Tally, lower: Array, upper: Array) -> Estimate:
    # With k draws beyond, the error is a sum of about 4 √k spacings, each about exponential.
    return _at_levels(tally, _quantile_at, lower, upper, FEWEST_HITS, lambda k: 1.5 * jnp.sqrt(k))


def _shortfall(tally: Tally, lower: Array, upper: Array) -> Estimate:
    # The k excesses are skewed, so their variance is known far less well than a normal's would be.
    return _at_levels(tally, _shortfall_at, lower, upper, _FEWEST_FOR_SHORTFALL, lambda k: k / 8)


def _at_levels(
    tally: Tally, find: Any, lower: Array, upper: Array, fewest: int, freedom_of: Any
) -> Estimate:
    shares = tally._fine.shares.sum(1)
    sums = lax.cumsum(shares, 1), lax.cumsum(shares, 1, reverse=True)
    found = lax.map(lambda tails: find(tally, sums, *tails), (lower.ravel(), upper.ravel()))
    value, stderr = (x.reshape(*lower.shape, -1) for x in found[:2])
    each, beyond = functools.partial(Check.of_each, tally._sampled.values, "value"), found.beyond
    valid = ((lower > 0) & (upper > 0))[..., None]
    checks = in_turn(
        Check(valid.all(), _BAD_Q),
        each(~(beyond.min(0) < fewest - 0.01), _FEW_BEYOND, -beyond.min(0)),
        each(jnp.isfinite(found.value + found.stderr).all(0), _NOT_FINITE),
        each(found.shape.max(0) == 0, _HEAVY_TAIL, found.shape.max(0)),
    )
    freedom = jnp.maximum(freedom_of(beyond.min()), 1)
    return _estimate(
        tally, nan_if_invalid(value, valid), nan_if_invalid(stderr, valid), checks, freedom
    )


def _estimate(
    tally: Tally, value: Array, stderr: Array, checks: tuple[Check, ...], freedom: Any
) -> Estimate:
    if (groups := tally._fine.shares.shape[1]) > 1:
        freedom = jnp.minimum(freedom, replicate_freedom(groups))
    value, stderr = map(tally._sampled.values.unravel, (value, stderr))
    checks = in_turn(tally._checks, checks)
    return build_estimate(value, stderr, tally._count, checks, freedom=freedom)


def _quantile_at(tally: Tally, sums: tuple[Array, Array], lower: Array, upper: Array) -> _Level:
    # Shares are counted from the nearer end, where they are exact and where a proposal draws.
    from_top = lower > upper
    share, masses = jnp.minimum(lower, upper), tally._fine

    def at(share: Array) -> tuple[Array, Array, Array]:
        """The quantile, its bin's index, and how far it may be from where the bin puts it."""
        reached = jnp.where(from_top, sums[1] > share[:, None], sums[0] >= share[:, None])
        reached &= tally._least <= tally._greatest
        last = reached.shape[1] - 1
        index = jnp.where(from_top, last - reached[:, ::-1].argmax(1), reached.argmax(1))[:, None]
        least, greatest, mass, through = (
            jnp.take_along_axis(x, index, 1)[:, 0]
            for x in (
                tally._least,
                tally._greatest,
                masses.shares.sum(1),
                jnp.where(from_top, *sums[::-1]),
            )
        )
        rest, width = jnp.clip((through - share) / mass, 0, 1), _width(least, greatest)
        value = jnp.where(from_top, least + rest * width, greatest - rest * width)
        return nan_if_invalid(value, reached.any(1)), index, jnp.maximum(rest, 1 - rest) * width

    shares = jnp.full(len(tally._least), share)
    value, index, blur = at(shares)
    position = jnp.arange(tally._least.shape[1])
    outside = jnp.where(from_top, position > index, position < index)
    # The quantile's own bin lies beyond it in part.
    own = (position == index) * masses.shares.sum(1)
    part = (share - jnp.sum(outside * masses.shares.sum(1), 1)) / own.sum(1)
    chances = outside + (position == index) * jnp.clip(part, 0, 1)[:, None]
    error = _error(tally, masses, chances, chances)
    ends = [at(jnp.maximum(shares + z * error, 0))[0] for z in (-_REACH, _REACH)]
    spread = jnp.maximum(*(jnp.abs(_width(value, end)) for end in ends))
    # Both ends estimate the same error, unless an atom or a gap lies on one side.
    both = jnp.abs(_width(*ends)) / 2
    spread = jnp.where(spread < 1.5 * both, both, spread)
    stderr = jnp.hypot(jnp.hypot(spread, blur) / _REACH, _rounding(value))
    return _Level(value, stderr, _effective(masses, chances, chances), jnp.zeros_like(value))


def _shortfall_at(tally: Tally, sums: tuple[Array, Array], lower: Array, upper: Array) -> _Level:
    masses, level = tally._fine, _quantile_at(tally, sums, lower, upper)
    shares, floor = masses.shares.sum(1), level.value[:, None]
    above = tally._greatest > floor
    least = jnp.maximum(tally._least, floor)
    width = jnp.where(above, _width(least, tally._greatest), 0)
    # Values are taken to fill their bin evenly, of which this part is above the quantile.
    part = jnp.where(tally._least < floor, width / _width(tally._least, tally._greatest), 1)
    part, excess = jnp.where(above, part, 0), jnp.where(above, least - floor + width / 2, 0)
    unit = jnp.maximum(excess.max(1), np.finfo(excess.dtype).tiny)  # keeps squares in range
    scaled = excess / unit[:, None]
    value = level.value + jnp.sum(part * excess * shares, 1) / upper
    error = unit * _error(tally, masses, part * scaled, part * scaled**2)
    blur = jnp.sum(part * width * shares, 1) / (2 * _REACH)
    stderr = jnp.hypot(jnp.hypot(error, blur) / upper, _rounding(value))
    # With nothing above an atom, the draws in it still bound the chance of anything higher.
    beyond = jnp.where(above.any(1), _effective(masses, part, part), upper * _n(tally))
    if tally._sampled.weighted:  # a few heavy terms are then the sign of a heavy tail
        terms = _effective(masses, part * scaled, part * scaled**2)
        return _Level(value, stderr, jnp.where(above.any(1), terms, level.beyond), level.shape)
    return _Level(value, stderr, beyond, jnp.where(above.any(1), _tail_shape(tally, sums), 0))


def _tail_shape(tally: Tally, sums: tuple[Array, Array]) -> Array:
    """Hill's estimate for the distance above the median, where it is too great; and otherwise 0."""
    half = jnp.asarray(0.5, sums[0].dtype)
    median, n = _quantile_at(tally, sums, half, half).value[:, None], _n(tally)
    distances = tally._least / 2 + tally._greatest / 2 - median
    shares = tally._fine.shares.sum(1)

    def hill(depth: Array) -> Array:
        top = (sums[1] * n <= depth) & (distances > 0)
        cutoff = jnp.max(distances, 1, where=~top & (distances > 0), initial=0, keepdims=True)
        logs = jnp.log(jnp.where(top & (cutoff > 0), distances / cutoff, 1))
        return jnp.sum(logs * shares, 1) * n / depth

    depth = jnp.minimum(n / 5, 3 * jnp.sqrt(n))
    shape = hill(depth)
    return jnp.where(looks_heavy(shape, hill(depth / 8), depth), shape, 0)


def _histogram(tally: Tally) -> Estimate:
    assert tally._coarse is not None
    masses, n = tally._coarse, _n(tally)
    shares, squares = masses.shares.sum(1), masses.squares.sum(1)
    if (groups := masses.shares.shape[1]) > 1:
        totals = (
            masses.shares.sum(2, keepdims=True) if tally._sampled.self_normalized else 1 / groups
        )
        scatter = jnp.sum((masses.shares - shares[:, None] * totals) ** 2, 1) * (
            groups / (groups - 1)
        )
        variance = jnp.maximum(scatter, _one_draw(shares, squares))
    elif tally._sampled.self_normalized:
        variance = squares * (1 - 2 * shares) + shares**2 * squares.sum(1, keepdims=True)
    else:
        variance = jnp.maximum(squares - shares**2 / n, 0)
    shares, squares, variance = (x[:, 1:-1].T for x in (shares, squares, variance))
    checks: tuple[Check, ...] = ()
    if tally._sampled.weighted:
        hits = jnp.where(squares > 0, shares**2 / squares, 0)
        bins = Elements.of(tally._sampled.values.unravel(hits))
        hits = ravel(tally._sampled.values.unravel(hits))
        checks = (Check.of_each(bins, "histogram", hits >= FEWEST_HITS - 0.01, _FEW_IN_BIN, -hits),)
    else:
        hits = jnp.minimum(shares, jnp.abs(1 - shares)) * n
        variance = jnp.where(hits < FEWEST_HITS, (hits + UNSEEN_HITS) / n**2, variance)
    return _estimate(tally, shares, jnp.sqrt(variance), checks, n)


def _error(tally: Tally, masses: Masses, means: Array, mean_squares: Array) -> Array:
    """The standard error of the mean of a function, from its mean and mean square in each bin."""
    parts, squares = jnp.sum(masses.shares * means[:, None], 2), masses.squares.sum(1)
    mean, second = parts.sum(1), jnp.sum(squares * mean_squares, 1)
    if (groups := parts.shape[1]) > 1:
        totals = masses.shares.sum(2) if tally._sampled.self_normalized else 1 / groups
        scatter = jnp.sum((parts - mean[:, None] * totals) ** 2, 1) * (groups / (groups - 1))
        largest = jnp.max(_one_draw(masses.shares.sum(1), squares) * mean_squares, 1)
        return jnp.sqrt(jnp.maximum(scatter, largest))
    if tally._sampled.self_normalized:
        variance = second - 2 * mean * jnp.sum(squares * means, 1) + mean**2 * squares.sum(1)
    else:
        variance = second - mean**2 / _n(tally)
    return jnp.sqrt(jnp.maximum(variance, 0))


def _one_draw(shares: Array, squares: Array) -> Array:
    """The square of two draws' share of each bin: groups can agree by chance within that."""
    return (2 * squares / jnp.where(shares > 0, shares, 1)) ** 2


def _effective(masses: Masses, means: Array, mean_squares: Array) -> Array:
    """How many equal terms would give a sum as precise as that of a function's terms."""
    second = jnp.sum(masses.squares.sum(1) * mean_squares, 1)
    return jnp.where(second > 0, jnp.sum(masses.shares.sum(1) * means, 1) ** 2 / second, 0)


def _width(least: Array, greatest: Array) -> Array:
    return jnp.where(least == greatest, 0, greatest - least)  # also between equal infinities


def _rounding(value: Array) -> Array:
    return np.finfo(value.dtype).eps / 2 * jnp.abs(value)


def _n(tally: Tally) -> Array:
    return tally._count.to_float(tally._least.dtype)
