"""A problem traced once into programs, with all that they close over made an input.

That gives the derivative rule every path by which a parameter reaches the estimate, lets it
read the programs for jumps, and shows how large a chunk may be.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxmc._core.bits import Bits
from jaxmc._core.compiling import combine, partition
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree, default_float
from jaxmc.distributions._foreign import Foreign
from jaxmc.estimators._accumulator import Estimator, Terms
from jaxmc.estimators._table import Elements, tabulate
from jaxmc.integration._plan import Plan, power_below
from jaxmc.integration._problem import Problem

_LANES = 2**14  # of the accumulator's tail
_MOST_PROBES = 1024
_MOST_CHUNKS_IN_STEP = 32


class _Budget(NamedTuple):
    """The most that one chunk may hold."""

    draws: int
    elements: int  # in one array
    operations: int


# A CPU's chunk stays in its cache. An accelerator's must keep all its cores busy.
_CPU, _ACCELERATOR = _Budget(2**16, 2**18, 2**26), _Budget(2**22, 2**25, 2**34)


class Program(NamedTuple):
    """One traced method of a problem. It takes the model's inputs, and then its own arguments."""

    jaxpr: Jaxpr
    constants: list[Any]
    structure: Any
    hoisted: dict[int, int]  # for each constant that was a tracer, its place among the inputs
    arrays: int  # how many of the inputs are the problem's own

    @property
    def outputs(self) -> list[Any]:
        """The type of each leaf of the result."""
        return [x.aval for x in self.jaxpr.outvars]

    def __call__(self, inputs: list[Array], *arguments: Tree) -> Tree:
        constants = [
            inputs[self.hoisted[place]] if place in self.hoisted else constant
            for place, constant in enumerate(self.constants)
        ]
        leaves = [*inputs[: self.arrays], *jax.tree.leaves(arguments)]
        return self.structure.unflatten(jax.core.eval_jaxpr(self.jaxpr, constants, *leaves))


class Request(NamedTuple):
    """The static options that shape a model."""

    n: int
    method: str
    stops_early: bool
    differentiable: bool
    chunk: int | None  # as a checkpoint has fixed it


class Programs:
    """The static part of a model. Compiled code knows it by identity."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self._arrays, self._skeleton = partition(problem)
        self.tracers: list[Array] = []
        self.name, self.weighted = problem.name, problem.target is not None
        self.is_foreign = isinstance(problem.law, Foreign)
        self.one_draw = self._trace(lambda p: p.draw_at(Bits.from_key(p.key)))
        x = self.one_draw.structure.unflatten(self.one_draw.outputs)
        problem.check_proposal(x)
        self.values, self.controls = (
            self._trace(Problem.values, x),
            self._trace(Problem.controls, x),
        )
        self.log_target, self.valid = self._trace(Problem.log_target, x), self._trace(Problem.valid)
        per_draw = [self.values, self.controls, self.log_target]
        if self.weighted or request.differentiable:
            self.log_law = self._trace_density(x)
            per_draw += [self.log_law] * self.weighted
        if request.differentiable:
            self.score, self.support = self._trace(Problem.score, x), self._trace(Problem.support)

        self.elements, self.control_elements = map(_elements, (self.values, self.controls))
        reals = [aval for program in per_draw for aval in program.outputs]
        self.dtype = Elements(None, (), tuple(aval.dtype for aval in reals)).dtype
        outputs = sum(self.elements.sizes) + sum(self.control_elements.sizes)
        size = sum(aval.size for aval in self.one_draw.outputs)
        costs = [cost for program in per_draw for cost in _costs(program, len(self._arrays))]
        largest = max(size, outputs, *(elements for elements, _ in costs), 1)
        work = 32 * size + sum(elements * repeats for elements, repeats in costs)

        budget = _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
        draws = budget.draws >> 2 * request.stops_early
        fitting = power_below(min(draws, budget.elements / largest, budget.operations / work))
        self.chunk = request.chunk or fitting
        plan = Plan.of(request.method, request.n, self.chunk, stops_early=request.stops_early)
        self.plan, self.draw = plan, self._trace(lambda p, i: p.draw(plan, i), jnp.int32(0))
        in_step = 2 * budget.operations // (work * plan.draws)
        self.chunks_in_step = min(max(in_step, 1), _MOST_CHUNKS_IN_STEP)
        lanes = min(_LANES, max(power_below(_CPU.elements / outputs), 128), plan.total)
        self.estimator = Estimator(
            plan.total, lanes, problem.self_normalized, True, plan.paired, plan.replicates
        )
        if self.weighted:
            probes = min(_MOST_PROBES, max(plan.draws, 64))
            self.missed = self._trace(lambda p: p.missed(probes))
        inputs = map(jax.typeof, self._arrays + self.tracers)
        self.reals = [jnp.issubdtype(x.dtype, jnp.floating) for x in inputs]
        del self._arrays, self._skeleton

    def _trace(self, method: Callable[..., Tree], *arguments: Tree) -> Program:
        def call(arrays: list[Array], *arguments: Tree) -> Tree:
            return method(combine(arrays, self._skeleton), *arguments)

        closed, shapes = jax.make_jaxpr(call, return_shape=True)(self._arrays, *arguments)
        constants, hoisted = list(closed.consts), {}
        for place, constant in enumerate(closed.consts):
            if isinstance(constant, jax.core.Tracer):
                if not any(constant is seen for seen in self.tracers):
                    self.tracers.append(constant)
                position = [constant is seen for seen in self.tracers].index(True)
                hoisted[place], constants[place] = len(self._arrays) + position, None
        return Program(
            closed.jaxpr, constants, jax.tree.structure(shapes), hoisted, len(self._arrays)
        )

    def _trace_density(self, x: Tree) -> Any:
        """The law's log density, or None if it has none and the weights can do without."""
        try:
            return self._trace(Problem.log_law, x)
        except NotImplementedError:
            if self.weighted:
                raise
            return None


class Model(Pytree):
    """Programs with their inputs, which are the only leaves."""

    inputs: list[Array]
    programs: Programs
    _static = ("programs",)

    def __init__(self, inputs: list[Array], programs: Programs) -> None:
        self.inputs, self.programs = inputs, programs

    def draw(self, chunk: Array) -> Tree:
        return self.programs.draw(self.inputs, jnp.asarray(chunk, np.int32))

    def each(self, program: Program, draws: Tree) -> Tree:
        return jax.vmap(lambda x: program(self.inputs, x))(draws)

    def table(self, program: Program, draws: Tree) -> Array:
        """`[elements, draws]`, with no rows if the program returns nothing."""
        if not program.outputs:
            return jnp.zeros((0, len(jax.tree.leaves(draws)[0])), self.programs.dtype)
        return tabulate(self.each(program, draws), self.programs.dtype)

    def terms(self, draws: Tree) -> Terms:
        programs, log_weights = self.programs, None
        if programs.weighted:
            logs = self.table(programs.log_target, draws) - self.table(programs.log_law, draws)
            log_weights = logs[0]
        values, controls = (self.table(p, draws) for p in (programs.values, programs.controls))
        return Terms(values, controls, log_weights)


def trace(problem: Problem, request: Request) -> Model:
    """The problem's model. Its programs are reused unless they closed over a tracer."""
    arrays, skeleton = partition(problem)
    context = (default_float(), jax.sharding.get_abstract_mesh())
    signature = (skeleton, tuple(map(jax.typeof, arrays)), request, context)
    if (programs := _recent.pop(signature, None)) is None:
        programs = Programs(problem, request)
        if programs.tracers and not request.differentiable:
            programs = Programs(problem, request._replace(differentiable=True))
        if programs.tracers:
            tracers, programs.tracers = programs.tracers, []
            return Model(arrays + tracers, programs)
    _recent[signature] = programs
    if len(_recent) > _MOST_RECENT:
        _recent.pop(next(iter(_recent)), None)
    return Model(arrays, programs)


_recent: dict[Any, Programs] = {}
_MOST_RECENT = 256


def _elements(program: Program) -> Elements:
    avals = program.outputs
    return Elements(program.structure, tuple(x.shape for x in avals), tuple(x.dtype for x in avals))


def _costs(program: Program, arrays: int) -> Iterator[tuple[int, int]]:
    """The size of each array that is computed from one draw, and how often it is computed."""
    jaxpr = program.jaxpr
    reached = set(jaxpr.invars[arrays:])
    for equation in jaxpr.eqns:
        if any(not hasattr(x, "val") and x in reached for x in equation.invars):
            reached.update(equation.outvars)
            yield from _sizes(equation, 1)


def _sizes(equation: Any, repeats: int) -> Iterator[tuple[int, int]]:
    yield from ((math.prod(getattr(x.aval, "shape", ())), repeats) for x in equation.outvars)
    loops = {"scan": equation.params.get("length"), "while": 16}.get(equation.primitive.name, 1)
    for jaxpr in jaxprs_in_params(equation.params):
        for inner in jaxpr.eqns:
            yield from _sizes(inner, repeats * loops)
