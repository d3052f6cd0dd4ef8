"""Named variables, each drawn given the earlier ones.

A user's function builds the law of its variable from one draw of the earlier ones. So each method
here is written for one draw, and mapped over the rest.
"""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits, Uniforms
from jaxmc._core.checks import is_function
from jaxmc._core.pytree import select
from jaxmc._core.types import Shape, Tree, default_float
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.distributions._base import Distribution
from jaxmc.distributions._draws import count_uniforms, draw_at, draw_from_rows
from jaxmc.distributions._overridden import as_distribution
from jaxmc.distributions._parameters import with_fields
from jaxmc.distributions._protocol import is_valid, not_offered, unguarded
from jaxmc.distributions._shapes import broadcast_leading, over_addresses, over_leading, unbounded
from jaxmc.distributions._tailless import Tailless
from jaxmc.distributions.combined._parts import as_function, as_tree, draw_template, fixed_draw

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
    """For each variable, its law or the function that gives it."""
    _names: tuple[str, ...]
    _parents: tuple[tuple[str, ...] | None, ...]
    """The variables that each function names, or None if it takes the dict."""
    _static = ("_names", "_parents")
    _broadcasts_over_vmap = False

    def __init__(self, variables: Mapping[str, Any]) -> None:
        has_names = isinstance(variables, Mapping) and all(isinstance(x, str) for x in variables)
        if not has_names or not variables:
            raise TypeError(
                "`variables` must be a dict from names to distributions, or to functions that "
                f"return them; got {variables!r}."
            )
        self._names = tuple(variables)
        parts: list[Any] = []
        parents: list[tuple[str, ...] | None] = []
        for index, (name, part) in enumerate(variables.items()):
            if is_function(part):
                parts.append(as_function(name, part))
                parents.append(_find_parents(part, self._names, index))
            else:
                parts.append(as_distribution(name, part))
                parents.append(())
        self._parts = tuple(parts)
        self._parents = tuple(parents)

    def __repr__(self) -> str:
        return f"Joint({dict(zip(self._names, self._parts, strict=True))})"

    def _law_given(self, index: int, values: Values) -> Distribution:
        """The law of one variable, given one draw of the earlier ones."""
        part = self._parts[index]
        if isinstance(part, Distribution):
            return part
        name = self._names[index]
        parents = self._parents[index]
        earlier = {other: values[other] for other in self._names[:index]}
        try:
            if parents is None:
                law = part(earlier)
            else:
                law = part(**{parent: earlier[parent] for parent in parents})
        except Exception as error:
            form = ", as a dict" if parents is None else ""
            error.add_note(
                f"This is the function for {name!r} in a `Joint`. It gets one traced draw of the "
                f"earlier variables, {list(earlier)}{form}, and must be written with `jax.numpy`."
            )
            raise
        return as_distribution(f"{name}(...)", law)

    def _laws_given(self, values: Values) -> Iterator[tuple[str, Distribution]]:
        """The name and the law of each variable in turn, which reads `values` only when asked."""
        for index, name in enumerate(self._names):
            yield name, self._law_given(index, values)

    def _ask_each(self, question: Callable[[Distribution], Any]) -> list[Any]:
        """A fact about each variable's law that does not depend on the values."""
        answers: list[Any] = []

        def ask(values: Values) -> None:
            answers.extend(question(law) for _, law in self._laws_given(values))

        jax.eval_shape(ask, draw_template(self))
        return answers

    def _over_draws(self, function: Callable[[Values], Any], x: Values) -> Any:
        return over_leading(function, *broadcast_leading(x, draw_template(self)))

    @property
    def valid(self) -> Array:
        """Of the laws that are given. One that a function returns shows its fault in its draws."""
        valid = jnp.array(True)
        for part in self._parts:
            if isinstance(part, Distribution):
                valid &= is_valid(part).all()
        return valid

    @property
    def batch_shape(self) -> Shape:
        return ()

    @property
    def discrete(self) -> bool:
        return all(self._ask_each(lambda law: law.discrete))

    @property
    def uniforms_shape(self) -> Shape | None:
        counts = self._ask_each(count_uniforms)
        return None if None in counts else (sum(counts),)

    @property
    def support(self) -> tuple[Values, Values]:
        """An end that may depend on earlier values is infinite, but still shows that it moves."""

        def unless_constant(end: Any, infinite: Any) -> Any:
            return infinite if isinstance(end, Array) else end  # a plain number depends on nothing

        lows = {}
        highs = {}
        values = fixed_draw(self)
        for part, (name, law) in zip(self._parts, self._laws_given(values), strict=True):
            ends = law.support
            if not isinstance(part, Distribution):
                ends = jax.tree.map(unless_constant, ends, unbounded(ends))
            lows[name], highs[name] = (jax.tree.broadcast(end, values[name]) for end in ends)
        return lows, highs

    @property
    def _dtype(self) -> Any:
        return default_float()

    @property
    def _is_integer(self) -> bool:
        return all(self._ask_each(lambda law: law._is_integer))

    @property
    def _is_circular(self) -> bool:
        return any(self._ask_each(lambda law: law._is_circular))

    @compiled
    def _as_value(self, x: Values) -> Values:
        return as_tree(x, draw_template(self))

    def _draw(self, bits: Bits) -> Values:
        def draw_given(index: int, bits: Bits, earlier: Values) -> Tree:
            return draw_at(self._law_given(index, earlier), bits)

        values: Values = {}
        for index, (name, part) in enumerate(zip(self._names, self._parts, strict=True)):
            if isinstance(part, Distribution):
                values[name] = draw_at(part, bits.fork(index))
            else:
                draw = functools.partial(draw_given, index)
                values[name] = over_addresses(draw, bits.fork(index), values)
        return values

    def _for_points(self, *, principal: bool) -> Self:
        parts = []
        for part in self._parts:
            if isinstance(part, Distribution):
                part = part._for_points(principal=principal)
            parts.append(part)
        return with_fields(self, _parts=tuple(parts))

    @unguarded
    def from_uniforms(self, lower: Array, upper: Array) -> Values:
        def draw(row: Uniforms) -> Values:
            values: Values = {}
            start = 0
            for name, law in self._laws_given(values):
                stop = start + (count_uniforms(law) or 0)
                own = Uniforms(row.lower[start:stop], row.upper[start:stop])
                values[name] = draw_from_rows(law, own)
                start = stop
            return values

        return over_leading(draw, lower.shape[:-1], Uniforms(lower, upper))

    @unguarded
    def log_density(self, x: Values) -> Array:
        def of_one_draw(values: Values) -> Array:
            stand_in = lax.stop_gradient(fixed_draw(self))
            total = jnp.zeros(())
            for index, name in enumerate(self._names):
                term = self._law_given(index, values).log_prob(values[name]).sum()
                total = jnp.where(total == -np.inf, total, total + term)
                # Past an impossible value, the laws that depend on it may not be valid. Swapping
                # in a possible draw keeps their NaN out of the sum and of its derivative.
                if not all(isinstance(part, Distribution) for part in self._parts[index + 1 :]):
                    values = select(total == -np.inf, stand_in, values)
            return total

        return self._over_draws(of_one_draw, x)

    def _score(self, x: Values) -> Array | None:
        """The scores of the parts, whose parameters move with the pathwise draws before them."""

        def of_one_draw(values: Values) -> Any:
            scores = [law._score(values[name]) for name, law in self._laws_given(values)]
            totals = [score.sum() for score in scores if score is not None]
            return sum(totals) if totals else None

        return self._over_draws(of_one_draw, x)

    def _independent_laws(self, what: str) -> dict[str, Distribution]:
        if not all(isinstance(part, Distribution) for part in self._parts):
            raise not_offered(self, f"{what} in closed form, with dependent variables")
        return dict(zip(self._names, self._parts, strict=True))

    def moments(self) -> tuple[Values, Values]:
        laws = self._independent_laws("moments")
        means = {name: law.mean for name, law in laws.items()}
        variances = {name: law.variance for name, law in laws.items()}
        return means, variances

    def _entropy(self) -> Array:
        laws = self._independent_laws("an entropy")
        return jnp.array([law.entropy.sum() for law in laws.values()]).sum()


def _find_parents(function: Any, names: tuple[str, ...], index: int) -> tuple[str, ...] | None:
    """The earlier variables that the function at `index` names, or None if it takes their dict."""
    earlier = names[:index]
    parameters = inspect.signature(function).parameters.values()
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return earlier
    wanted = tuple(x.name for x in parameters if x.default is x.empty)
    if set(wanted) <= set(earlier):
        return wanted
    if len(wanted) == 1 and wanted[0] not in names:
        return None
    raise ValueError(
        f"The function for {names[index]!r} takes {list(wanted)}, but the variables before it "
        f"are {list(earlier)}. List each variable after those that it depends on."
    )
