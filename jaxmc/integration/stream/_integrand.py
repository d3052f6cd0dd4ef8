"""What `expect`, `integrate`, `simulate` and `tally` evaluate, in one form."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_args, as_key, check_callable, is_function
from jaxmc._core.elements import Elements
from jaxmc._core.pytree import Pytree, replace
from jaxmc._core.status import Result
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.programs.compiling import cached, compiled, is_traced
from jaxmc._tracing.programs.costs import array_costs
from jaxmc._tracing.programs.functions import as_program, evaluate, evaluate_number
from jaxmc._tracing.programs.program import Program
from jaxmc._tracing.reading.formula import JUMP, KINK, SMOOTH
from jaxmc._tracing.reading.reader import smoothness_in_arguments
from jaxmc._tracing.rewriting.simulators import streamline_keys
from jaxmc.distributions import (
    Distribution,
    Foreign,
    as_distribution,
    count_uniforms,
    draw_at,
    draw_from_rows,
    is_valid,
)
from jaxmc.estimators import as_smoothness
from jaxmc.integration.stream._box import Box
from jaxmc.integration.stream._chunks import Chunks
from jaxmc.integration.stream._info import IntegrandInfo
from jaxmc.qmc import MOST_DIMENSIONS
from jaxmc.sampling import coverage_check, missed_part

KEYS = object()
"""Stands in place of a law when each draw is a key, as for a simulator."""

_DRAW_OPERATIONS = 32  # a guess at the cost of drawing one element


class MissedMass(NamedTuple):
    """What probes show of the part of the target where the proposal never draws."""

    anywhere: Array
    mean_abs: Tree  # E[|f|; missed] for each value, or None if the target cannot be drawn from


class Integrand(Pytree):
    """The mean of `f` under `target`, from draws of `law`. A method that takes `x` takes one draw.

    | Call | `law` | `target` |
    |---|---|---|
    | `expect`, or `integrate` | `dist`, or the `Box` | None |
    | either, with a proposal | the proposal | `dist`, or the `Box` |
    | `expect` of a log density | the proposal | that function, as a program |
    | `simulate` | None | None |

    The user's functions are held as programs, whose constants include `args`.
    """

    key: Array
    f: Program
    control: Program | None
    law: Distribution | None
    target: Distribution | Program | None
    structure: Any  # of one draw
    _static = ("structure",)

    is_adaptive: ClassVar[bool] = False

    def __init__(
        self,
        key: Array,
        f: Function,
        dist: Any,
        args: Any,
        *,
        proposal: Any = None,
        control: Function | None = None,
    ) -> None:
        key = as_key(key)
        check_callable("f", f)
        args = as_args(args)
        law, target = _as_laws(dist, proposal)
        x = _draw_type(key, law, target)
        differentiable = is_traced((key, law, target, args))

        def trace(check: Callable[..., Tree], name: str, function: Function) -> Program:
            program = as_program(check, name, function, x, args, differentiable=differentiable)
            return streamline_keys(program) if law is None else program

        self.key = key
        self.law = law
        self.structure = jax.tree.structure(x)
        self.f = trace(evaluate, "simulator" if law is None else "f", f)
        self.control = None if control is None else trace(evaluate, "controls", control)
        self.target = trace(evaluate_number, "dist", dist) if is_function(dist) else target

    def info(self, method: str = "iid") -> IntegrandInfo:
        # Only even points and controls can hide a step, and looking for one takes time.
        return _inspect(self, looks_for_steps=method != "iid" or self.control is not None)

    @property
    def draw_type(self) -> Tree:
        return self.structure.unflatten(self.f.argument_types)

    def for_method(self, method: str) -> Self:
        """The same, with what the law needs for the points of `method` computed once."""
        if self.law is None or method == "iid":
            return self
        return replace(self, law=self.law._for_points(principal=method != "antithetic"))

    def draw_one(self) -> Tree:
        return _draw_one(self.key, self.law)

    def draw_chunk(self, chunks: Chunks, index: Array) -> Tree:
        """The draws of chunk `index`, along a leading axis."""
        return _draw_chunk(self.key, self.law, index, chunks=chunks)

    def values(self, x: Tree) -> Tree:
        return self._times_volume(self.f(x), x)

    def controls(self, x: Tree) -> Tree:
        if self.control is None:
            return None
        return self._times_volume(self.control(x), x)

    def _times_volume(self, values: Tree, x: Tree) -> Tree:
        if isinstance(self.law, Box):
            return self.law.times_volume(values, x)
        return values

    def log_target(self, x: Tree) -> Array | None:
        if self.target is None:
            return None
        if isinstance(self.target, Box):  # an integral is under plain volume
            return self.target.log_indicator(x)
        if isinstance(self.target, Distribution):
            return jnp.sum(self.target.log_prob(x))
        return self.target(x)

    def log_law(self, x: Tree) -> Array | None:
        """None if the law has no density, which only weights and the score function need."""
        if self.law is None:
            return None
        try:
            return jnp.sum(self.law.log_prob(x))
        except NotImplementedError:
            if self.target is not None:
                raise
            return None

    def log_prob_of_choices(self, x: Tree) -> Array | None:
        """The log density of the part of a draw that cannot move, such as a mixture's choice."""
        if self.law is None:
            return None
        score = self.law._score(x)
        return None if score is None else jnp.sum(score)

    def baseline_factor(self, x: Tree) -> Array | None:
        """What multiplies the baseline of the score function, if the draws are not the law's."""
        return None

    def support(self) -> dict[str, list[Tree]]:
        """What moves if the target's support does: its ends, or a base's and their images."""
        law = self.law if self.target is None else self.target
        if isinstance(law, Distribution):
            return law._boundary()
        return {"ends": [], "images": []}

    def valid(self) -> Array:
        """Whether the parameters of the laws are. Traced ones could not be checked before."""
        laws = [x for x in (self.law, self.target) if isinstance(x, Distribution)]
        return jnp.array([jnp.all(is_valid(law)) for law in laws], bool).all()

    def missed(self) -> MissedMass | None:
        """What the proposal misses of the target, or None with no proposal."""
        target = self.target
        if self.law is None or target is None:
            return None
        if isinstance(target, Program):
            return MissedMass(anywhere=~coverage_check(target, self.law).passed, mean_abs=None)

        def under_target(x: Tree) -> Tree:
            if isinstance(target, Box):
                return target.times_volume(self.f(x), x)
            return self.f(x)

        bits = Bits.from_key(self.key).fork("probe")
        anywhere, mean_abs = missed_part(bits, target, self.log_law, under_target)
        return MissedMass(anywhere=anywhere, mean_abs=mean_abs)


def _as_laws(dist: Any, proposal: Any) -> tuple[Distribution | None, Distribution | None]:
    """The law to draw from, and the target if that is another distribution."""
    if is_function(dist) and proposal is None:
        raise TypeError(
            f"`dist` must be a distribution; got the function {dist!r}. For a log density, "
            "pass a `proposal` too, or build a law with `mc.from_density`."
        )
    given = None
    if dist is not KEYS and not is_function(dist):
        given = as_distribution("dist", dist)
    if proposal is None:
        return given, None
    return as_distribution("proposal", proposal), given


def draw_or_key_at(law: Distribution | None, bits: Bits) -> Tree:
    """An independent draw at each address. With no law, it is a key."""
    return bits.keys() if law is None else draw_at(law, bits)


# These two take no function of the user's, so a sampler is traced once for all that it serves.
@compiled
def _draw_one(key: Array, law: Distribution | None) -> Tree:
    return draw_or_key_at(law, Bits.from_key(key))


@compiled
def _draw_chunk(key: Array, law: Distribution | None, index: Array, *, chunks: Chunks) -> Tree:
    bits = Bits.from_key(key)
    if chunks.method == "iid":
        return draw_or_key_at(law, chunks.addresses(bits, index))
    check_method(law, chunks.method)
    assert law is not None
    uniforms = chunks.uniforms(bits, index, uniform_dimension(law), law._dtype)
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), draw_from_rows(law, uniforms))


def uniform_dimension(law: Distribution) -> int:
    """How many uniforms make one draw of a law that has passed `check_uniforms`."""
    dimension = count_uniforms(law)
    assert dimension is not None
    return dimension


def check_uniforms(law: Distribution | None, option: str, remedy: str) -> None:
    """Refuse an `option` that needs the draws to be a function of uniforms, if they are not."""
    if law is not None and count_uniforms(law) is not None:
        return
    source = "a simulator" if law is None else f"this {type(law).__name__} law"
    raise ValueError(
        f"{option} needs draws that are a function of uniforms, and those of {source} are "
        f"not. {remedy}, or call `expect` on the noise itself, such as "
        "`mc.Normal(jnp.zeros(d))`."
    )


def check_method(law: Distribution | None, method: str) -> None:
    check_uniforms(law, f"`method` {method!r}", 'Use `method="iid"`')
    assert law is not None
    dimension = uniform_dimension(law)
    if method == "sobol" and dimension > MOST_DIMENSIONS:
        raise ValueError(
            f"`method` 'sobol' reaches {MOST_DIMENSIONS} dimensions; got {dimension}. "
            'Use `method="lhs"`.'
        )


@cached
def _draw_type(key: Array, law: Distribution | None, target: Distribution | None) -> Tree:
    """The type of one draw of `law`, which must be that of a draw of `target`."""
    x = _draw_one(key, law)
    if law is not None and target is not None:
        shapes = jax.tree.map(jnp.shape, x)
        target_shapes = jax.tree.map(jnp.shape, _draw_one(key, target))
        if shapes != target_shapes:
            raise ValueError(
                f"`proposal` must draw the target's shape, {target_shapes}; got {shapes}."
            )
        if target.discrete != law.discrete:
            kind = "discrete" if target.discrete else "continuous"
            raise ValueError(
                f"`proposal` must be {kind}, as the target is; got a {type(law).__name__}."
            )
    return jax.tree.map(jax.typeof, x)


@cached
def _inspect(integrand: Integrand, *, looks_for_steps: bool) -> IntegrandInfo:
    x = integrand.draw_type
    weighted = integrand.target is not None
    functions = [integrand.values, integrand.controls]
    if weighted:
        functions += [integrand.log_target, integrand.log_law]
    programs = [Program(function, x, differentiable=False) for function in functions]
    values = Elements.of(programs[0].result_types)
    controls = Elements.of(programs[1].result_types)

    draw_size = Elements.of(x).size
    largest_array = max(draw_size, values.size + controls.size)
    operations = _DRAW_OPERATIONS * draw_size
    has_loop = False
    for program in programs:
        for size, repeats in array_costs(program):
            largest_array = max(largest_array, size)
            operations += size * repeats
            has_loop |= repeats > 1

    smoothness = _smoothness(integrand) if looks_for_steps else SMOOTH
    return IntegrandInfo(
        simulated=integrand.law is None,
        weighted=weighted,
        self_normalized=isinstance(integrand.target, Program),
        adaptive=integrand.is_adaptive,
        foreign=isinstance(integrand.law, Foreign),
        wraps=integrand.law is not None and integrand.law._is_circular,
        values=values,
        controls=controls,
        dtype=Elements.of([program.result_types for program in programs]).dtype,
        largest_array=largest_array,
        operations=operations,
        has_loop=has_loop,
        smoothness=as_smoothness(smoothness),
    )


def _smoothness(integrand: Integrand) -> np.ndarray | float:
    """How smooth each term is, as a function of the uniforms behind the draw."""
    if integrand.law is None:  # a sampler's own branches cannot be told from the simulator's
        is_float = Elements.of(integrand.f.result_types).are(jnp.floating)
        return np.where(is_float, KINK, JUMP)

    # A choice among values or components is a step. So is a gap in a tabulated law, and the end
    # of a target's support.
    makes_a_choice = integrand.log_prob_of_choices(integrand.draw_one()) is not None
    is_tabulated = isinstance(integrand.law, Result)
    if makes_a_choice or is_tabulated or isinstance(integrand.target, Distribution):
        return JUMP

    # A control or a weight enters every term.
    least = SMOOTH
    if integrand.control is not None:
        least = min(least, smoothness_in_arguments(integrand.control).min())
    if integrand.target is not None:
        least = min(least, smoothness_in_arguments(integrand.target, is_log=True).min())
    return np.minimum(smoothness_in_arguments(integrand.f), least)
