"""What `expect`, `integrate` and `simulate` average, in one form."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.compiling import compiled
from jaxmc._core.functions import evaluate, evaluate_number
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._transformed import Transformed
from jaxmc.integration._box import Box
from jaxmc.integration._plan import Plan
from jaxmc.qmc._sobol import MOST_DIMENSIONS
from jaxmc.sampling._coverage import coverage_check
from jaxmc.sampling._target import Problem as Envelope

_PROBES = 512


class Problem(Pytree):
    """The mean of `f` under `target`, from draws of `law`.

    With no `law`, the draws are keys. With no `target`, it is the law itself. A `Box` stands for
    plain volume, and a function for a log density with no constant.
    """

    key: Array
    f: Callable[..., Tree]
    control: Callable[..., Tree] | None
    args: tuple[Any, ...]
    law: Distribution | None
    target: Distribution | Callable[..., Array] | None

    def __init__(self, key: Any, f: Any, control: Any, args: Any, law: Any, target: Any) -> None:
        self.key, self.f, self.control, self.args = key, f, control, args
        self.law, self.target = law, target

    @property
    def self_normalized(self) -> bool:
        return not isinstance(self.target, Distribution | None)

    @property
    def name(self) -> str:
        """What the user calls `f`."""
        return "simulator" if self.law is None else "f"

    def one_draw(self) -> Tree:
        return _draw(self.law, self.key, None, plan=None)

    def draw(self, plan: Plan, chunk: Array) -> Tree:
        if plan.method != "iid":
            self._check_method(plan)
        return _draw(self.law, self.key, chunk, plan=plan)

    def _check_method(self, plan: Plan) -> None:
        dimension = None if self.law is None else self.law._dimension
        if self.law is None or dimension is None:
            source = "a simulator" if self.law is None else f"this {type(self.law).__name__} law"
            raise ValueError(
                f"`method` {plan.method!r} needs draws that are a function of uniforms, and those "
                f'of {source} are not. Use `method="iid"`, or call `expect` on the noise itself, '
                "such as `mc.Normal(jnp.zeros(d))`."
            )
        if plan.method == "sobol" and dimension > MOST_DIMENSIONS:
            raise ValueError(
                f"`method` 'sobol' reaches {MOST_DIMENSIONS} dimensions; got {dimension}. "
                'Use `method="lhs"`.'
            )

    def values(self, x: Tree) -> Tree:
        return self._per_volume(evaluate(self.name, self.f, x, self.args), x)

    def controls(self, x: Tree) -> Tree:
        if self.control is None:
            return None
        return self._per_volume(evaluate("controls", self.control, x, self.args), x)

    def _per_volume(self, values: Tree, x: Tree) -> Tree:
        if not isinstance(self.law, Box):
            return values
        volume = self.law.volume(x)
        if self.law.bounded:
            return jax.tree.map(lambda y: y * volume, values)
        # Far out, the volume can overflow where the integrand has already vanished.
        return jax.tree.map(
            lambda y: y * jnp.where(jnp.isinf(volume) & (y == 0), 0, volume), values
        )

    def log_target(self, x: Tree) -> Array | None:
        if self.target is None:
            return None
        if isinstance(self.target, Box):
            return self.target.log_indicator(x)
        if isinstance(self.target, Distribution):
            return jnp.sum(self.target.log_prob(x))
        log_density = evaluate_number("dist", self.target, x, self.args)
        return log_density.astype(jnp.result_type(log_density, float))

    def log_law(self, x: Tree) -> Array | None:
        return None if self.law is None else jnp.sum(self.law.log_prob(x))

    def log_law_if_any(self, x: Tree) -> Array | None:
        try:
            return self.log_law(x)
        except NotImplementedError:  # only the score function will miss it
            return None

    def score(self, x: Tree) -> Array | None:
        score = None if self.law is None else self.law._score(x)
        return None if score is None else jnp.sum(score)

    def support(self) -> dict[str, list[Tree]]:
        """What moves if the target's support does: its ends, or a base's and their images."""
        law, images = self.law if self.target is None else self.target, []
        while isinstance(law, Transformed):
            for end in law.base._support:
                # An end that is not a plain number may be finite, so a finite one stands in.
                fill = end if isinstance(end, float) else 1.0
                point = jax.tree.map(
                    lambda x, y=fill: jnp.full(x.shape, y).astype(x.dtype), law._events[0]
                )
                images.append(law._forward(point))
            law = law.base
        return {"ends": [law._support] if isinstance(law, Distribution) else [], "images": images}

    def valid(self) -> Array:
        laws = [x for x in (self.law, self.target) if isinstance(x, Distribution)]
        return jnp.array([jnp.all(law._valid) for law in laws], bool).all()

    def check_proposal(self, x: Tree) -> None:
        """Refuse a proposal whose draws `x` are of another kind than the target's."""
        if not isinstance(self.target, Distribution) or self.law is None:
            return
        own = jax.eval_shape(lambda: _draw(self.target, self.key, None, plan=None))
        shapes = [jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (own, x)]
        if shapes[0] != shapes[1]:
            raise ValueError("`proposal` must draw the target's shape, {}; got {}.".format(*shapes))
        if self.target._discrete != self.law._discrete:
            kind = "discrete" if self.target._discrete else "continuous"
            raise ValueError(f"`proposal` must be {kind}, as the target is; got {self.law}.")

    def missed(self) -> Tree:
        """The mean of abs(f) where the proposal never goes, from a few draws of the target.

        A log density cannot be drawn from, so it gets a flag: whether it reaches there at all.
        """
        assert self.law is not None
        if not isinstance(self.target, Distribution):
            return ~coverage_check(Envelope(self.log_target, self.law, ())).passed
        x = self.target._draw_at(Bits.from_key(self.key).fork("probe").first((_PROBES,)))
        outside = jax.vmap(self.log_law)(x) == -jnp.inf

        def mean_outside(y: Array) -> Array:
            return jnp.where(outside & (y == y).T, jnp.abs(y.T), 0).mean(-1).T

        return jax.tree.map(mean_outside, jax.vmap(self._measure)(x))

    def _measure(self, x: Tree) -> Tree:
        volume = self.target.volume(x) if isinstance(self.target, Box) else 1.0
        return jax.tree.map(lambda y: y * volume, self.values(x))


def draw_at(law: Distribution | None, bits: Bits) -> Tree:
    return bits.keys() if law is None else law._draw_at(bits)


@compiled  # so that a sampler is traced once for all the functions that it serves
def _draw(law: Any, key: Array, chunk: Any, *, plan: Plan | None) -> Tree:
    bits = Bits.from_key(key)
    if plan is None or plan.method == "iid":
        return draw_at(law, bits if plan is None else plan.addresses(bits, chunk))
    draws = law._draw_from(plan.uniforms(bits, chunk, law._dimension, law._dtype))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), draws)
