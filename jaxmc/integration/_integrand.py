"""What `expect`, `integrate` and `simulate` average, in one form."""

from typing import Any, NamedTuple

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
from jaxmc._tracing.compiling import cached, compiled, is_traced
from jaxmc._tracing.costs import costs
from jaxmc._tracing.formula import JUMP, KINK, SMOOTH
from jaxmc._tracing.functions import as_program, evaluate, evaluate_number
from jaxmc._tracing.program import Program
from jaxmc._tracing.reading import smoothness_in_arguments
from jaxmc._tracing.simulators import streamlined
from jaxmc.distributions import Distribution, Foreign, as_distribution
from jaxmc.estimators import as_smoothness
from jaxmc.integration._box import Box
from jaxmc.integration._chunks import Chunks
from jaxmc.qmc import MOST_DIMENSIONS
from jaxmc.sampling import coverage_check, missed

KEYS = object()  # in place of a law, when each draw is a key
_PROBES = 512
_DRAW_OPERATIONS = 32  # for each element of a draw


class Form(NamedTuple):
    """What is known of an integrand before it runs. The costs are those of one draw."""

    simulated: bool
    weighted: bool
    self_normalized: bool
    foreign: bool
    wraps: bool
    values: Elements
    controls: Elements
    dtype: Any
    largest_array: int
    operations: int
    stepped: bool  # whether it has a loop
    smoothness: bytes  # of each value as a function of the draw, if that was asked for

    @property
    def name(self) -> str:
        """What the user calls `f`."""
        return "simulator" if self.simulated else "f"


class Integrand(Pytree):
    """The mean of `f` under `target`, from draws of `law`. The methods take one draw.

    With no `law`, the draws are keys. With no `target`, it is the law itself. A `Box` stands for
    plain volume, and a program for a log density with no constant.
    """

    key: Array
    f: Program
    control: Program | None
    law: Distribution | None
    target: Distribution | Program | None
    structure: Any  # of one draw
    _static = ("structure",)

    def __init__(
        self,
        key: Array,
        f: Function,
        dist: Any,
        args: Any,
        proposal: Any = None,
        control: Function | None = None,
    ) -> None:
        key = as_key(key)
        check_callable("f", f)
        args, is_density = as_args(args), is_function(dist)
        if is_density and proposal is None:
            raise TypeError(
                f"`dist` must be a distribution; got the function {dist!r}. For a log density, "
                "pass a `proposal` too, or build a law with `mc.from_density`."
            )
        given = None if is_density or dist is KEYS else as_distribution("dist", dist)
        law, target = given, None
        if proposal is not None:
            law, target = as_distribution("proposal", proposal), given
        x, traced = _draw_type(key, law, target), is_traced((key, law, target, args))

        def program(check: Any, name: str, function: Function) -> Program:
            found = as_program(check, name, function, x, args, differentiable=traced)
            return streamlined(found) if law is None else found

        self.key, self.law, self.structure = key, law, jax.tree.structure(x)
        self.f = program(evaluate, "simulator" if law is None else "f", f)
        self.control = None if control is None else program(evaluate, "controls", control)
        self.target = program(evaluate_number, "dist", dist) if is_density else target

    def form(self, method: str = "iid") -> Form:
        # Only even points and controls can hide a step, and looking for one takes time.
        return _form(self, looks_for_steps=method != "iid" or self.control is not None)

    @property
    def draw_type(self) -> Tree:
        return self.structure.unflatten(self.f.argument_types)

    def for_method(self, method: str) -> "Integrand":
        """The same, with what the law needs for the points of `method` computed once."""
        if self.law is None or method == "iid":
            return self
        return replace(self, law=self.law._for_points(principal=method != "antithetic"))

    def draw(self, chunks: Chunks | None = None, index: Any = None) -> Tree:
        """The draws of chunk `index`; or, with no arguments, one draw."""
        return _draw(self.key, self.law, index, chunks=chunks)

    def values(self, x: Tree) -> Tree:
        return self._per_volume(self.f(x), x)

    def controls(self, x: Tree) -> Tree:
        return None if self.control is None else self._per_volume(self.control(x), x)

    def _per_volume(self, values: Tree, x: Tree) -> Tree:
        return self.law.weigh(values, x) if isinstance(self.law, Box) else values

    def log_target(self, x: Tree) -> Array | None:
        if isinstance(self.target, Box):
            return self.target.log_indicator(x)
        if isinstance(self.target, Distribution):
            return jnp.sum(self.target.log_prob(x))
        return None if self.target is None else self.target(x)

    def log_law(self, x: Tree) -> Array | None:
        """None if the law has no density, which only weights and the score function need."""
        try:
            return None if self.law is None else jnp.sum(self.law.log_prob(x))
        except NotImplementedError:
            if self.target is not None:
                raise
            return None

    def score(self, x: Tree) -> Array | None:
        """What gives the part of the law's derivative that its draws do not carry."""
        score = None if self.law is None else self.law._score(x)
        return None if score is None else jnp.sum(score)

    def baseline_share(self, x: Tree) -> Array | None:
        """What multiplies the baseline of the score function, if the draws are not the law's."""
        return None

    def support(self) -> dict[str, list[Tree]]:
        """What moves if the target's support does: its ends, or a base's and their images."""
        law = self.law if self.target is None else self.target
        return law._boundary() if isinstance(law, Distribution) else {"ends": [], "images": []}

    def valid(self) -> Array:
        laws = [x for x in (self.law, self.target) if isinstance(x, Distribution)]
        return jnp.array([jnp.all(law._valid) for law in laws], bool).all()

    def missed(self) -> Tree:
        """Whether the target reaches where the proposal never goes, and the mean of abs(f) there.

        That is from a few draws of the target. A log density cannot be drawn from, so gets None.
        """
        if self.law is None or self.target is None:
            return None
        if isinstance(self.target, Program):
            return ~coverage_check(self.target, self.law).passed, None
        x = self.target._draw_at(Bits.from_key(self.key).fork("probe").first((_PROBES,)))
        alike = jnp.zeros(_PROBES)  # the target's own draws all matter equally
        outside, values = missed(alike, jax.vmap(self.log_law)(x)), jax.vmap(self.f)(x)
        if isinstance(self.target, Box):
            values = jax.vmap(self.target.weigh)(values, x)
        return outside.any(), jax.tree.map(
            lambda y: jnp.where(outside & (y == y).T, jnp.abs(y.T), 0).mean(-1).T, values
        )


def draw_at(law: Distribution | None, bits: Bits) -> Tree:
    return bits.keys() if law is None else law._draw_at(bits)


@compiled  # so that a sampler is traced once for all the functions that it serves
def _draw(key: Array, law: Any, index: Any, *, chunks: Chunks | None) -> Tree:
    bits = Bits.from_key(key)
    if chunks is None or chunks.method == "iid":
        return draw_at(law, bits if chunks is None else chunks.addresses(bits, index))
    check_method(law, chunks.method)
    draws = law._draw_from(chunks.uniforms(bits, index, law._dimension, law._dtype))
    return jax.tree.map(lambda x: lax.collapse(x, 0, 2), draws)


def check_uniforms(law: Distribution | None, option: str, remedy: str) -> None:
    if law is None or law._dimension is None:
        source = "a simulator" if law is None else f"this {type(law).__name__} law"
        raise ValueError(
            f"{option} needs draws that are a function of uniforms, and those of {source} are "
            f"not. {remedy}, or call `expect` on the noise itself, such as "
            "`mc.Normal(jnp.zeros(d))`."
        )


def check_method(law: Any, method: str) -> None:
    check_uniforms(law, f"`method` {method!r}", 'Use `method="iid"`')
    if method == "sobol" and law._dimension > MOST_DIMENSIONS:
        raise ValueError(
            f"`method` 'sobol' reaches {MOST_DIMENSIONS} dimensions; got {law._dimension}. "
            'Use `method="lhs"`.'
        )


@cached
def _draw_type(key: Array, law: Any, target: Distribution | None) -> Tree:
    """The type of one draw of `law`, which must be that of a draw of `target`."""

    def type_of(law: Distribution | None) -> Tree:
        return jax.tree.map(jax.typeof, _draw(key, law, None, chunks=None))

    x = type_of(law)
    if target is not None:
        shapes = [jax.tree.map(lambda leaf: leaf.shape, tree) for tree in (type_of(target), x)]
        if shapes[0] != shapes[1]:
            raise ValueError("`proposal` must draw the target's shape, {}; got {}.".format(*shapes))
        if target.discrete != law.discrete:
            kind = "discrete" if target.discrete else "continuous"
            raise ValueError(
                f"`proposal` must be {kind}, as the target is; got a {type(law).__name__}."
            )
    return x


@cached
def _form(integrand: Integrand, *, looks_for_steps: bool) -> Form:
    x, weighted = integrand.draw_type, integrand.target is not None
    parts = (integrand.values, integrand.controls, integrand.log_target, integrand.log_law)
    programs = [Program(part, x, differentiable=False) for part in parts[: 4 if weighted else 2]]
    values, controls = (Elements.of(program.result_types) for program in programs[:2])
    size, arrays = Elements.of(x).size, [cost for program in programs for cost in costs(program)]
    return Form(
        simulated=integrand.law is None,
        weighted=weighted,
        self_normalized=isinstance(integrand.target, Program),
        foreign=isinstance(integrand.law, Foreign),
        wraps=integrand.law is not None and integrand.law._wraps,
        values=values,
        controls=controls,
        dtype=Elements.of([program.result_types for program in programs]).dtype,
        largest_array=max(size, values.size + controls.size, *(n for n, _ in arrays)),
        operations=_DRAW_OPERATIONS * size + sum(n * repeats for n, repeats in arrays),
        stepped=any(repeats > 1 for _, repeats in arrays),
        smoothness=as_smoothness(_smoothness(integrand) if looks_for_steps else SMOOTH),
    )


def _smoothness(integrand: Integrand) -> Any:
    law, target = integrand.law, integrand.target
    if law is None:  # a sampler's own branches cannot be told from the simulator's
        return np.where(Elements.of(integrand.f.result_types).are(jnp.floating), KINK, JUMP)
    # A choice among values or components is a step. So is a gap in a tabulated law, and the end
    # of a target's support.
    chooses = integrand.score(integrand.draw()) is not None
    if chooses or isinstance(law, Result) or isinstance(target, Distribution):
        return JUMP
    others = [x for x in (integrand.control, target) if x is not None]
    least = min(
        (smoothness_in_arguments(x, is_log=x is target).min() for x in others), default=SMOOTH
    )
    return np.minimum(smoothness_in_arguments(integrand.f), least)
