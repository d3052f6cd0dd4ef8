"""Finite mixtures.

A draw chooses a component and keeps that component's draw. The choice is discrete, so its part of
a derivative comes from the score, while the components' own draws may be pathwise.
"""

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
from jaxmc._variates.cumulative import CumulativeWeights
from jaxmc._variates.weights import check_weights, valid_weights
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import count_uniforms, unchecked_draw_at, unchecked_draw_from_rows
from jaxmc.distributions._guards import Tails, guarded_log_density, guarded_log_tails
from jaxmc.distributions._overridden import as_distribution
from jaxmc.distributions._protocol import is_valid, unguarded
from jaxmc.distributions._quantiles import search_quantile
from jaxmc.distributions._shapes import over_addresses
from jaxmc.distributions.combined._batches import fill_batch, rows_for_copies, stack_components
from jaxmc.distributions.combined._parts import Composite, entropy_unless_mixed, require_tails

_LARGEST_EXPONENT = 80  # exp(80) still fits in float32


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
    _holds_mixture = True

    def __init__(self, weights: Numbers, components: Any) -> None:
        weight_array = as_floats("weights", weights)
        check_weights("weights", weight_array)
        self.components = _as_components(components, count=weight_array.shape[-1])
        events = {law.event_shape for law in self._parts}
        if len(events) > 1:
            raise ValueError(f"`components` must have draws of one shape; got {sorted(events)}.")
        broadcast_shapes(weights=weight_array.shape[:-1], components=self._component_batch)
        self.weights = jnp.asarray(weight_array, self._dtype)

    @property
    def _parts(self) -> tuple[Distribution, ...]:
        return self.components if isinstance(self.components, tuple) else (self.components,)

    @property
    def _component_batch(self) -> Shape:
        if isinstance(self.components, Distribution):
            return self.components.batch_shape[:-1]
        shapes = {f"components[{k}]": law.batch_shape for k, law in enumerate(self.components)}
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
        """The weights over their sum."""
        # Scaling keeps the sum in range. A root is used, since 1 / largest could underflow.
        weights = self.weights / lax.stop_gradient(self.weights.max(-1, keepdims=True) ** 0.5)
        return weights / weights.sum(-1, keepdims=True)

    @property
    def valid(self) -> Array:
        return valid_weights(self.weights) & self._each(is_valid).all(-1)

    @property
    def batch_shape(self) -> Shape:
        return jnp.broadcast_shapes(self.weights.shape[:-1], self._component_batch)

    @property
    def event_shape(self) -> Shape:
        return self._parts[0].event_shape

    @property
    def support(self) -> tuple[Tree, Tree]:
        lows, highs = self._each(lambda law: jax.tree.map(jnp.asarray, law.support))
        return jax.tree.map(lambda x: x.min(-1), lows), jax.tree.map(lambda x: x.max(-1), highs)

    @property
    def _has_tails(self) -> bool:
        return all(law._has_tails for law in self._parts)

    @property
    def _is_degenerate(self) -> Array:
        return self._each(lambda law: jnp.asarray(law._is_degenerate)).any(-1)

    def _as_value(self, x: Tree) -> Tree:
        for law in self._parts:
            if not law._is_integer:  # floats serve every component
                return law._as_value(x)
        return self._parts[0]._as_value(x)

    # Drawing.

    @property
    def uniforms_shape(self) -> Shape | None:
        """For each element, one uniform to choose a component and those that any of them needs."""
        if any(law.uniforms_shape is None for law in self._parts):
            return None
        return (*self.batch_shape, 1 + max(map(_uniforms_per_law, self._parts)))

    def _draw(self, bits: Bits) -> Tree:
        batch = self.batch_shape
        choice = CumulativeWeights.from_weights(self.weights).draw(
            bits.fork("choice").elements(batch)
        )
        bits = bits.fork("component")
        draws_one_number = not self.event_shape and not self._component_batch
        if isinstance(self.components, Distribution) and draws_one_number:
            return _draw_from_chosen(self.components, bits.elements(batch), choice)

        def draw_component(k: Any, law: Distribution) -> Tree:
            def draw_copies(copies: Shape) -> Tree:
                return unchecked_draw_at(law, bits.fork(k).elements(copies))

            return fill_batch(draw_copies, law.batch_shape, batch, bits.shape)

        return self._keep_chosen(choice, draw_component)

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Tree:
        batch = self.batch_shape
        leading = lower.shape[: -1 - len(batch)]
        first = Uniforms(lower[..., 0], upper[..., 0])
        choice = CumulativeWeights.from_weights(self.weights).find(*_as_words(first))

        def draw_component(k: Any, law: Distribution) -> Tree:
            own = law.batch_shape
            stop = 1 + _uniforms_per_law(law)
            rows = Uniforms(*(rows_for_copies(u[..., 1:stop], own, batch) for u in (lower, upper)))
            return fill_batch(lambda _: unchecked_draw_from_rows(law, rows), own, batch, leading)

        return self._keep_chosen(choice, draw_component)

    def _keep_chosen(self, choice: Array, draw_component: Callable[[Any, Any], Tree]) -> Tree:
        """Each slot from the component chosen for it, with one array of draws held at a time."""

        def update(draws: Tree, k: Any, law: Distribution) -> Tree:
            def select(new: Array, old: Array) -> Array:
                is_chosen = jnp.expand_dims(choice == k, range(choice.ndim, new.ndim))
                return jnp.where(is_chosen, new, old)

            return jax.tree.map(select, draw_component(k, law), draws)

        if isinstance(self.components, tuple):
            draws = draw_component(0, self.components[0])
            for k, law in enumerate(self.components[1:], 1):
                draws = update(draws, k, law)
            return draws

        laws = stack_components(self.components, self.components.batch_shape)
        template = jax.eval_shape(lambda: draw_component(0, jax.tree.map(lambda x: x[0], laws)))
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), template)
        indices = jnp.arange(self.weights.shape[-1])
        draws, _ = loops.scan(lambda old, part: (update(old, *part), None), zeros, (indices, laws))
        return draws

    # Densities and tails.

    def _component_log_densities(self, x: Tree) -> Array:
        log_densities = self._each(lambda law: guarded_log_density(law, x))
        if self.discrete or not self._has_atoms:
            return log_densities
        # Beside an atom, a density counts for nothing.
        counts = self._each(lambda law: law._is_atom(x)) | ~self._is_atom(x)[..., None]
        return jnp.where(counts, log_densities, -np.inf)

    def _is_atom(self, x: Tree) -> Array:
        return (self._each(lambda law: law._is_atom(x)) & (self.weights > 0)).any(-1)

    def _nearest_atom(self, x: Array) -> Array:
        if self._is_integer:
            return super()._nearest_atom(x)
        atoms = self._each(lambda law: law._nearest_atom(x).astype(x.dtype))
        gaps = jnp.nan_to_num(abs(atoms - x[..., None]), nan=np.inf)
        return jnp.take_along_axis(atoms, gaps.argmin(-1, keepdims=True), -1)[..., 0]

    def _log_average(self, logs: Array) -> Array:
        log_scale, terms = weighted_exp(self._shares, logs)
        return log_scale + jnp.log(jnp.where(jnp.isinf(log_scale), 1, terms.sum(-1)))

    @unguarded
    def log_density(self, x: Tree) -> Array:
        return self._log_average(self._component_log_densities(x))

    def _score(self, x: Tree) -> Array:
        """The log ratio of the density to that of a copy whose discrete choices are frozen."""

        def score_change(law: Distribution) -> Array:
            """Zero, with the derivative of the component's own score."""
            score = law._score(x)
            if score is None:
                return jnp.zeros(())
            score = jnp.where(abs(score) < np.inf, score, 0)
            return score - lax.stop_gradient(score)

        shares = self._shares
        log_densities = self._component_log_densities(x)
        _, moving = weighted_exp(shares, log_densities)
        _, frozen = weighted_exp(
            lax.stop_gradient(shares), log_densities - self._each(score_change)
        )
        return jnp.log(moving.sum(-1)) - jnp.log(frozen.sum(-1))

    @unguarded
    def log_tails(self, x: Array) -> Tails:
        require_tails(self)
        log_lowers, log_uppers = self._each(lambda law: guarded_log_tails(law, x))
        return complete_tails(self._log_average(log_lowers), self._log_average(log_uppers))

    @unguarded
    def quantile(self, lower: Array, upper: Array) -> Array:
        return self._quantile_of_logs(jnp.log(lower), jnp.log(upper))

    @unguarded
    def _quantile_of_logs(self, log_lower: Array, log_upper: Array) -> Array:
        require_tails(self)
        return search_quantile(self, log_lower, log_upper)

    # Moments.

    def _average(self, values: Array) -> Array:
        shares = jnp.expand_dims(self._shares, range(-1 - len(self.event_shape), -1))
        # A component of weight 0 is left out even if its moment is infinite.
        return jnp.sum(shares * jnp.where((shares > 0) | (abs(values) < np.inf), values, 0), -1)

    def moments(self) -> tuple[Tree, Tree]:
        def variance(means: Array, variances: Array, mean: Array) -> Array:
            squares = variances + (means - mean[..., None]) ** 2
            return self._average(jnp.where(variances == np.inf, np.inf, squares))

        means, variances = self._each(lambda law: law.moments())
        mean = jax.tree.map(self._average, means)
        return mean, jax.tree.map(variance, means, variances, mean)

    def _entropy(self) -> Array:
        return entropy_unless_mixed(self)


def _as_components(components: Any, count: int) -> tuple[Distribution, ...] | Distribution:
    def check_count(found: int) -> None:
        if found != count:
            raise ValueError(
                f"`components` must be a list of {count} laws, one for each weight, or one law "
                f"whose last batch axis has that length; got {found}."
            )

    if isinstance(components, Sequence) and not is_distribution(components):
        laws = [as_distribution(f"components[{k}]", law) for k, law in enumerate(components)]
        check_count(len(laws))
        return tuple(laws)
    law = as_distribution("components", components)
    check_count(law.batch_shape[-1] if law.batch_shape else 0)
    # This raises now, and not at the first use, if the batch cannot be split.
    jax.eval_shape(lambda: jax.tree.leaves(stack_components(law, law.batch_shape)))
    return law


def _draw_from_chosen(components: Distribution, bits: Bits, choice: Array) -> Tree:
    """One draw at each address, with the parameters of its own component, however many they are."""
    laws = stack_components(components, components.batch_shape)

    def draw(bits: Bits, k: Array) -> Tree:
        return unchecked_draw_at(jax.tree.map(lambda parameter: parameter[k], laws), bits)

    return over_addresses(draw, bits, choice)


def weighted_exp(shares: Array, logs: Array) -> tuple[Array, Array]:
    """`shares * exp(logs)` as a log scale, and the terms divided by it.

    A share of 0 keeps its derivative, which its log would lose.
    """
    log_scale = lax.stop_gradient(jnp.where(shares > 0, logs, -np.inf).max(-1, keepdims=True))
    beside_infinity = jnp.where(logs == log_scale, 0, -np.inf)
    relative = jnp.where(jnp.isinf(log_scale), beside_infinity, logs - log_scale)
    # Only a term whose share is 0 can be so large, and 0 × inf would be NaN.
    relative = jnp.where(relative > _LARGEST_EXPONENT, _LARGEST_EXPONENT, relative)
    return log_scale[..., 0], shares * jnp.exp(relative)


def _uniforms_per_law(law: Distribution) -> int:
    """How many uniforms make a draw from one law of the batch."""
    count = count_uniforms(law)
    if not count:
        return 0
    return count // math.prod(law.batch_shape)


def _as_words(u: Uniforms) -> tuple[Array, Array]:
    """The 64 bits that a uniform stands for."""
    scaled = jnp.minimum(u.lower, u.upper) * 2.0**32
    high = jnp.floor(scaled)
    low = (scaled - high) * 2.0**32
    # The bits of 1 - u are those of u, inverted.
    flip = jnp.where(u.lower < u.upper, np.uint32(0), ~np.uint32(0))
    return high.astype(np.uint32) ^ flip, low.astype(np.uint32) ^ flip
