"""Named variables, each drawn given the earlier ones."""

import functools
import inspect
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import is_function
from jaxmc._core.types import Shape, Tree, default_float
from jaxmc._tracing.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import count_uniforms, draw_at, draw_from_rows
from jaxmc.distributions._overridden import as_distribution
from jaxmc.distributions._parameters import with_fields
from jaxmc.distributions._protocol import is_valid, not_offered, unguarded
from jaxmc.distributions._shapes import broadcast_leading, over_addresses, over_leading, unbounded
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.combined._parts import (
    any_draw,
    as_function,
    as_tree,
    one_draw,
)

Values = dict[str, Tree]


class Joint(Tailless):
    """The law p(a) p(b | a) p(c | a, b) ... of named variables, in the order typed.

    Each entry is a distribution, or a function that returns one. The function's arguments are
    named after earlier variables, or it has one argument of another name, which gets the dict of
    all of them. It sees one draw. A draw is a dict, and `log_prob` sums over all that is in it.

    Args:
        variables: the laws, each passed under the name of its variable.

    >>> law = mc.Joint({"scale": mc.Exponential(), "x": lambda scale: mc.Normal(0, scale)})
    >>> law.sample(key, (5,))["x"].shape
    (5,)
    >>> print(f"{law.log_prob({'scale': 1.0, 'x': 0.0}):.4f}")
    -1.9189
    """

    _parts: tuple[Any, ...]
    _names: tuple[str, ...]
    _parents: tuple[tuple[str, ...] | None, ...]
    """The variables that each function names, or None if it takes the dict."""
    _static, _broadcasts_over_vmap = ("_names", "_parents"), False

    @property
    def batch_shape(self) -> Shape:
        return ()

    def __init__(self, variables: Mapping[str, Any]) -> None:
        if not (
            isinstance(variables, Mapping)
            and variables
            and all(isinstance(name, str) for name in variables)
        ):
            raise TypeError(
                "`variables` must be a dict from names to distributions, or to functions that "
                f"return them; got {variables!r}."
            )
        self._names = names = tuple(variables)
        parts: list[Any] = []
        parents: list[tuple[str, ...] | None] = []
        for index, (name, part) in enumerate(variables.items()):
            if not is_function(part):
                parts.append(as_distribution(name, part))
                parents.append(())
            else:
                parts.append(as_function(name, part))
                parents.append(_parents(part, names, index))
        self._parts, self._parents = tuple(parts), tuple(parents)

    def __repr__(self) -> str:
        return f"Joint({dict(zip(self._names, self._parts, strict=True))})"

    def _law(self, index: int, values: Values) -> Distribution:
        """The law of one variable, given one draw of the earlier ones."""
        part, name, parents = self._parts[index], self._names[index], self._parents[index]
        if isinstance(part, Distribution):
            return part
        earlier = {name: values[name] for name in self._names[:index]}
        try:
            law = part(earlier) if parents is None else part(**{p: earlier[p] for p in parents})
        except Exception as error:
            error.add_note(
                f"This is the function for {name!r} in a `Joint`. It gets one traced draw of the "
                f"earlier variables, {list(earlier)}"
                f"{', as a dict' if parents is None else ''}, and must be written with `jax.numpy`."
            )
            raise
        return as_distribution(f"{name}(...)", law)

    def _laws(self, values: Values) -> Iterator[tuple[Distribution, Tree]]:
        for index, name in enumerate(self._names):
            yield self._law(index, values), values[name]

    def _ask(self, question: Callable[[Distribution], Any]) -> list[Any]:
        """A fact about each variable's law that does not depend on the values."""
        answers: list[Any] = []
        jax.eval_shape(
            lambda values: answers.extend(question(law) for law, _ in self._laws(values)),
            one_draw(self),
        )
        return answers

    @property
    def valid(self) -> Array:
        flags = (is_valid(part).all() for part in self._parts if isinstance(part, Distribution))
        return functools.reduce(operator.and_, flags, jnp.array(True))

    @property
    def _dtype(self) -> Any:
        return default_float()

    @property
    def discrete(self) -> bool:
        return all(self._ask(lambda law: law.discrete))

    @property
    def _is_integer(self) -> bool:
        return all(self._ask(lambda law: law._is_integer))

    @property
    def _is_circular(self) -> bool:
        return any(self._ask(lambda law: law._is_circular))

    @property
    def uniforms_shape(self) -> Shape | None:
        dimensions = self._ask(lambda law: count_uniforms(law))
        return None if None in dimensions else (sum(dimensions),)

    @property
    def support(self) -> tuple[Values, Values]:
        """An end that may depend on earlier values is infinite, but still shows that it moves."""
        least, greatest = {}, {}
        values = any_draw(self)
        for name, part, (law, x) in zip(self._names, self._parts, self._laws(values), strict=True):
            ends = law.support
            if part is not law:  # a plain number depends on nothing
                ends = jax.tree.map(
                    lambda x, y: y if isinstance(x, Array) else x, ends, unbounded(ends)
                )
            least[name], greatest[name] = (jax.tree.broadcast(end, x) for end in ends)
        return least, greatest

    @compiled
    def _as_value(self, x: Values) -> Values:
        return as_tree(x, one_draw(self))

    def _draw(self, bits: Bits) -> Values:
        values: Values = {}
        for index, (name, part) in enumerate(zip(self._names, self._parts, strict=True)):
            if isinstance(part, Distribution):
                values[name] = draw_at(part, bits.fork(index))
            else:
                draw = functools.partial(lambda i, bits, x: self._law(i, x)._draw_at(bits), index)
                values[name] = over_addresses(draw, bits.fork(index), values)
        return values

    def _for_points(self, *, principal: bool) -> Self:
        def prepared(part: Any) -> Any:
            return part._for_points(principal=principal) if isinstance(part, Distribution) else part

        return with_fields(self, _parts=tuple(map(prepared, self._parts)))

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Values:
        def draw(uniforms: Uniforms) -> Values:
            values: Values = {}
            start = 0
            for index, name in enumerate(self._names):
                law = self._law(index, values)
                stop = start + (count_uniforms(law) or 0)
                values[name] = draw_from_rows(law, Uniforms(*(u[start:stop] for u in uniforms)))
                start = stop
            return values

        return over_leading(draw, lower.shape[:-1], Uniforms(lower, upper))

    def _over_draws(self, function: Callable[[Values], Array], x: Values) -> Array:
        return over_leading(function, *broadcast_leading(x, one_draw(self)))

    @unguarded
    def log_density(self, x: Values) -> Array:
        def total(values: Values) -> Array:
            # Past an impossible value, the laws that depend on it may not be valid. Swapping in
            # a possible draw keeps their NaN out of the sum and of its derivative.
            stand_in = lax.stop_gradient(any_draw(self))
            values, value = dict(values), jnp.zeros(())
            for index, name in enumerate(self._names):
                term = self._law(index, values).log_prob(values[name]).sum()
                value = jnp.where(value == -np.inf, value, value + term)
                if not all(isinstance(part, Distribution) for part in self._parts[index + 1 :]):
                    keep = functools.partial(jnp.where, value == -np.inf)
                    values = jax.tree.map(keep, stand_in, values)
            return value

        return self._over_draws(total, x)

    def _score(self, x: Values) -> Array | None:
        """The scores of the parts, whose parameters move with the pathwise draws before them."""

        def total(values: Values) -> Any:
            scores = [law._score(value) for law, value in self._laws(values)]
            present = [score.sum() for score in scores if score is not None]
            return sum(present) if present else None

        return self._over_draws(total, x)

    def _independent(self, what: str) -> dict[str, Distribution]:
        if not all(isinstance(part, Distribution) for part in self._parts):
            raise not_offered(self, f"{what} in closed form, with dependent variables")
        return dict(zip(self._names, self._parts, strict=True))

    def moments(self) -> tuple[Values, Values]:
        laws = self._independent("moments")
        return {n: x.mean for n, x in laws.items()}, {n: x.variance for n, x in laws.items()}

    def _entropy(self) -> Array:
        return jnp.array([x.entropy.sum() for x in self._independent("an entropy").values()]).sum()


def _parents(function: Any, names: tuple[str, ...], index: int) -> tuple[str, ...] | None:
    earlier = names[:index]
    parameters = inspect.signature(function).parameters.values()
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return earlier
    wanted = tuple(p.name for p in parameters if p.default is p.empty)
    if set(wanted) <= set(earlier):
        return wanted
    if len(wanted) == 1 and wanted[0] not in names:
        return None
    raise ValueError(
        f"The function for {names[index]!r} takes {list(wanted)}, but the variables before it "
        f"are {list(earlier)}. List each variable after those that it depends on."
    )
