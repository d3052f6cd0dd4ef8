"""Finite mixtures."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import loops
from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import as_floats, broadcast_shapes, is_distribution
from jaxmc._core.types import Numbers, Shape, Tree
from jaxmc._numerics.logs import complete_tails
from jaxmc._variates.weighted import Cumulative, check_weights, valid_weights
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import count_uniforms, unchecked_draw_at, unchecked_draw_from_rows
from jaxmc.distributions._guards import guarded_log_density, guarded_log_tails
from jaxmc.distributions._overridden import as_distribution
from jaxmc.distributions._protocol import is_valid, unguarded
from jaxmc.distributions._quantiles import search_quantile
from jaxmc.distributions._shapes import over_addresses
from jaxmc.distributions.combined._batches import fill_batch, rows_for_copies, stack_components
from jaxmc.distributions.combined._parts import Composite, entropy_unless_mixed, require_scalar


class Mixture(Composite):
    """The law Σ wₖ pₖ / Σ wₖ: choose a component by weight, then draw from it.

    `components` is a list of laws of any kinds whose draws have one shape. For many components
    of one family, pass one law whose last batch axis runs over them. `weights` need not sum to 1.
    A mixture of scalar laws has their tails and quantiles too. Where discrete and continuous
    components meet, `log_prob` is a probability at an atom and a density elsewhere.

    Args:
        weights: a weight for each component, along the last axis.
        components: the laws to choose among.

    >>> heights = mc.Mixture([1, 4], [mc.Normal(180, 1), mc.Normal(170, 2)])
    >>> print(f"{heights.mean:.1f} {heights.variance:.1f}")
    172.0 19.4
    """

    weights: Array
    components: tuple[Distribution, ...] | Distribution
    _is_mixed = True

    def __init__(self, weights: Numbers, components: Any) -> None:
        shares = as_floats("weights", weights)
        check_weights("weights", shares)
        if isinstance(components, Sequence) and not is_distribution(components):
            laws = [as_distribution(f"components[{k}]", c) for k, c in enumerate(components)]
            self.components, count = tuple(laws), len(laws)
        else:
            self.components = law = as_distribution("components", components)
            count = law.batch_shape[-1] if law.batch_shape else 0
        if count != shares.shape[-1]:
            raise ValueError(
                f"`components` must be a list of {shares.shape[-1]} laws, one for each weight, or "
                f"one law whose last batch axis has that length; got {count}."
            )
        if isinstance(self.components, Distribution):
            jax.eval_shape(lambda: jax.tree.leaves(stack_components(law, law.batch_shape)))
        events = {law.event_shape for law in self._kinds}
        if len(events) > 1:
            raise ValueError(f"`components` must have draws of one shape; got {sorted(events)}.")
        broadcast_shapes(weights=shares.shape[:-1], components=self._component_batch)
        self.weights = jnp.asarray(shares, self._dtype)

    @property
    def _kinds(self) -> tuple[Distribution, ...]:
        return self.components if isinstance(self.components, tuple) else (self.components,)

    @property
    def _component_batch(self) -> Shape:
        if isinstance(self.components, Distribution):
            return self.components.batch_shape[:-1]
        shapes = {f"components[{k}]": c.batch_shape for k, c in enumerate(self.components)}
        return broadcast_shapes(**shapes)

    def _each(self, function: Callable[[Any], Tree]) -> Tree:
        """`function` of each component, on a new last axis."""
        if isinstance(self.components, Distribution):
            laws = stack_components(self.components, self.components.batch_shape)
            return jax.vmap(function, out_axes=-1)(laws)
        values = map(function, self.components)
        return jax.tree.map(lambda *x: jnp.stack(jnp.broadcast_arrays(*x), -1), *values)

    @property
    def _shares(self) -> Array:
        weights = self.weights / lax.stop_gradient(self.weights.max(-1, keepdims=True) ** 0.5)
        return weights / weights.sum(-1, keepdims=True)

    @property
    def valid(self) -> Array:
        return valid_weights(self.weights) & self._each(lambda law: is_valid(law)).all(-1)

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(self.weights.shape[:-1], self._component_batch)

    @property
    def event_shape(self) -> Shape:
        return self._kinds[0].event_shape

    @property
    def _has_tails(self) -> bool:
        return all(law._has_tails for law in self._kinds)

    @property
    def _is_degenerate(self) -> Array:
        return self._each(lambda law: jnp.asarray(law._is_degenerate)).any(-1)

    @property
    def support(self) -> tuple[Tree, Tree]:
        least, greatest = self._each(lambda law: jax.tree.map(jnp.asarray, law.support))
        return jax.tree.map(lambda x: x.min(-1), least), jax.tree.map(lambda x: x.max(-1), greatest)

    def _as_value(self, x: Tree) -> Tree:
        floating = [law for law in self._kinds if not law._is_integer]
        return (floating or self._kinds)[0]._as_value(x)

    # Drawing.

    @property
    def uniforms_shape(self) -> Shape | None:
        """For each element, one uniform to choose a component and those that any of them needs."""
        widths = [_width(law) for law in self._kinds]
        if None in widths:
            return None
        return (*self.batch_shape, 1 + max(filter(None, widths), default=0))

    def _draw(self, bits: Bits) -> Tree:
        addresses = bits.fork("choice").elements(self.batch_shape)
        choice, bits = Cumulative.from_weights(self.weights).draw(addresses), bits.fork("component")
        if isinstance(self.components, Distribution) and self.event_shape == () == (
            self._component_batch
        ):
            laws = stack_components(self.components, self.components.batch_shape)
            return over_addresses(
                lambda bits, k: jax.tree.map(lambda x: x[k], laws)._draw(bits),
                bits.elements(self.batch_shape),
                choice,
            )

        def draw(k: Any, law: Distribution) -> Tree:
            return fill_batch(
                lambda copies: unchecked_draw_at(law, bits.fork(k).elements(copies)),
                law.batch_shape,
                self.batch_shape,
                bits.shape,
            )

        return self._chosen(choice, draw)

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        batch, rows = self.batch_shape, (lower, upper)
        leading = lower.shape[: -1 - len(batch)]
        first = Uniforms(*(u[..., 0] for u in rows))

        def draw(k: Any, law: Distribution) -> Tree:
            own, stop = law.batch_shape, 1 + (_width(law) or 0)
            rest = Uniforms(*(rows_for_copies(u[..., 1:stop], own, batch) for u in rows))
            return fill_batch(
                lambda copies: unchecked_draw_from_rows(law, rest), own, batch, leading
            )

        return self._chosen(Cumulative.from_weights(self.weights).find(*_words(first)), draw)

    def _chosen(self, choice: Array, draw: Callable[[Any, Any], Tree]) -> Tree:
        """Each slot from the component chosen for it, with one array of draws held at a time."""

        def keep(k: Any, new: Tree, old: Tree) -> Tree:
            def select(x: Array, y: Array) -> Array:
                return jnp.where(jnp.expand_dims(choice == k, range(choice.ndim, x.ndim)), x, y)

            return jax.tree.map(select, new, old)

        if isinstance(self.components, tuple):
            draws = draw(0, self.components[0])
            for k, law in enumerate(self.components[1:], 1):
                draws = keep(k, draw(k, law), draws)
            return draws
        laws = stack_components(self.components, self.components.batch_shape)
        shapes = jax.eval_shape(lambda: draw(0, jax.tree.map(lambda x: x[0], laws)))
        return loops.scan(
            lambda draws, part: (keep(part[0], draw(*part), draws), None),
            jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes),
            (jnp.arange(self.weights.shape[-1]), laws),
        )[0]

    # Densities.

    def _log_probs(self, x: Tree) -> Array:
        log_probs = self._each(lambda law: guarded_log_density(law, x))
        if self.discrete or not self._has_atoms:
            return log_probs
        # Beside an atom, a density counts for nothing.
        atoms = self._each(lambda law: law._is_atom(x))
        return jnp.where(atoms | ~self._is_atom(x)[..., None], log_probs, -np.inf)

    def _is_atom(self, x: Tree) -> Array:
        return (self._each(lambda law: law._is_atom(x)) & (self.weights > 0)).any(-1)

    def _nearest_atom(self, x: Array) -> Array:
        if self._is_integer:
            return super()._nearest_atom(x)
        values = self._each(lambda law: law._nearest_atom(x).astype(x.dtype))
        gaps = jnp.nan_to_num(abs(values - x[..., None]), nan=np.inf)
        return jnp.take_along_axis(values, gaps.argmin(-1, keepdims=True), -1)[..., 0]

    @unguarded
    def log_density(self, x: Tree) -> Array:
        return self._log_average(self._log_probs(x))

    def _log_average(self, logs: Array) -> Array:
        shift, terms = weighted(self._shares, logs)
        return shift + jnp.log(jnp.where(jnp.isinf(shift), 1, terms.sum(-1)))

    def _score(self, x: Tree) -> Array:
        """The log ratio of the density to that of a copy whose discrete choices are frozen."""

        def change(law: Distribution) -> Array:
            score = law._score(x)
            score = jnp.zeros(()) if score is None else jnp.where(abs(score) < np.inf, score, 0)
            return score - lax.stop_gradient(score)

        shares, log_probs = self._shares, self._log_probs(x)
        moving = weighted(shares, log_probs)[1]
        frozen = weighted(lax.stop_gradient(shares), log_probs - self._each(change))[1]
        return jnp.log(moving.sum(-1)) - jnp.log(frozen.sum(-1))

    @unguarded
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        require_scalar(self)
        return complete_tails(
            *map(self._log_average, self._each(lambda law: guarded_log_tails(law, x)))
        )

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        return self._quantile_of_logs(jnp.log(lower), jnp.log(upper))

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        require_scalar(self)
        return search_quantile(self, log_lower, log_upper)

    def _average(self, values: Tree) -> Tree:
        shares = jnp.expand_dims(self._shares, range(-1 - len(self.event_shape), -1))

        def average(x: Array) -> Array:
            return jnp.sum(shares * jnp.where((shares > 0) | (abs(x) < np.inf), x, 0), -1)

        return jax.tree.map(average, values)

    def _entropy(self) -> Array:
        return entropy_unless_mixed(self)

    def moments(self) -> tuple[Tree, Tree]:
        def about_mean(means: Array, variances: Array, mean: Array) -> Array:
            return jnp.where(
                variances == np.inf, np.inf, variances + (means - mean[..., None]) ** 2
            )

        means, variances = self._each(lambda law: law.moments())
        mean = self._average(means)
        return mean, self._average(jax.tree.map(about_mean, means, variances, mean))


def weighted(shares: Array, logs: Array) -> tuple[Array, Array]:
    """`shares * exp(logs)` as a log scale, and the terms divided by it.

    A share of 0 keeps its derivative, which its log would lose.
    """
    shift = lax.stop_gradient(jnp.where(shares > 0, logs, -np.inf).max(-1, keepdims=True))
    relative = jnp.where(logs == shift, 0, -np.inf)
    relative = jnp.where(jnp.isinf(shift), relative, logs - shift)
    return shift[..., 0], shares * jnp.exp(jnp.where(relative > 80, 80, relative))


def _width(law: Distribution) -> int | None:
    """How many uniforms make one element of the batch."""
    count = count_uniforms(law)
    return count and count // math.prod(law.batch_shape)


def _words(u: Uniforms) -> tuple[Array, Array]:
    """The 64 bits that a uniform stands for."""
    scaled = jnp.minimum(u.lower, u.upper) * 2.0**32
    high, low = jnp.floor(scaled), (scaled - jnp.floor(scaled)) * 2.0**32
    flip = jnp.where(u.lower < u.upper, np.uint32(0), ~np.uint32(0))
    return high.astype(np.uint32) ^ flip, low.astype(np.uint32) ^ flip
