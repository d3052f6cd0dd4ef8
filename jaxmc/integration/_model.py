"""A problem as programs and their inputs, cut into chunks that suit the backend."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import loops
from jaxmc._core.compiling import partition
from jaxmc._core.pytree import Pytree
from jaxmc._core.types import Tree, default_float
from jaxmc.distributions._foreign import Foreign
from jaxmc.estimators._accumulator import Estimator, Terms
from jaxmc.estimators._table import Elements, tabulate
from jaxmc.integration._plan import Plan, power_below
from jaxmc.integration._problem import Problem
from jaxmc.integration._program import Program, Tracing
from jaxmc.integration._unrolling import unrolled

_MOST_RECENT = 256
_LANES, _FEWEST_LANES = 2**14, 2**7  # of the accumulator's tail
_TAIL_ELEMENTS = 2**18  # not tuned to a backend, since a checkpoint holds the tail
_DRAW_OPERATIONS = 32
_MOST_CHUNKS_IN_STEP = 32


class _Budget(NamedTuple):
    """The most that one chunk may hold."""

    draws: int
    draws_between_reviews: int  # when the run may stop at a tolerance
    elements: int  # in one array
    operations: int


# A CPU's chunk stays in its cache. An accelerator's must keep all its cores busy.
_CPU, _ACCELERATOR = _Budget(2**18, 2**14, 2**18, 2**26), _Budget(2**22, 2**20, 2**25, 2**34)


class Request(NamedTuple):
    """The static options that shape a model."""

    n: int
    method: str
    stops_early: bool
    differentiable: bool
    chunk: int | None  # as a checkpoint has fixed it


class Programs:
    """The static part of a model. Compiled code knows it by identity."""

    def __init__(self, problem: Problem, request: Request, trace: Tracing) -> None:
        self.name, self.weighted = problem.name, problem.target is not None
        self.is_foreign = isinstance(problem.law, Foreign)
        self.one_draw = trace(Problem.one_draw)
        x = self.one_draw.structure.unflatten(self.one_draw.outputs)
        problem.check_proposal(x)
        self.values, self.controls = trace(Problem.values, x), trace(Problem.controls, x)
        self.log_target, self.valid = trace(Problem.log_target, x), trace(Problem.valid)
        per_draw = [self.values, self.controls, self.log_target]
        if self.weighted:
            self.log_law, self.missed = trace(Problem.log_law, x), trace(Problem.missed)
            per_draw.append(self.log_law)
        elif request.differentiable:
            self.log_law = trace(Problem.log_law_if_any, x)
        if request.differentiable:
            self.score, self.support = trace(Problem.score, x), trace(Problem.support)

        self.elements, self.control_elements = self.values.elements, self.controls.elements
        dtypes = tuple(x.dtype for program in per_draw for x in program.outputs)
        self.dtype = Elements(None, (), dtypes).dtype
        outputs = sum(self.elements.sizes) + sum(self.control_elements.sizes)
        size = sum(self.one_draw.elements.sizes)
        costs = [cost for program in per_draw for cost in program.costs()]
        largest = max(size, outputs, *(elements for elements, _ in costs), 1)
        work = _DRAW_OPERATIONS * size + sum(elements * repeats for elements, repeats in costs)

        budget = _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
        draws = budget.draws_between_reviews if request.stops_early else budget.draws
        fitting = power_below(min(draws, budget.elements / largest, budget.operations / work))
        self.chunk = request.chunk or fitting
        plan = Plan.of(request.method, request.n, self.chunk, stops_early=request.stops_early)
        self.plan = plan
        self.draw = trace(lambda problem, chunk: problem.draw(plan, chunk), np.int32(0))
        self.simulates, self.several = problem.law is None, outputs + self.weighted > 1
        in_step = 2 * budget.operations // (work * plan.draws)
        self.chunks_in_step = min(max(in_step, 1), _MOST_CHUNKS_IN_STEP)
        lanes = min(_LANES, max(power_below(_TAIL_ELEMENTS / outputs), _FEWEST_LANES), plan.total)
        self.estimator = Estimator(
            plan.total, lanes, problem.self_normalized, self.weighted, plan.paired, plan.replicates
        )
        self.reals = tuple(jnp.issubdtype(jnp.result_type(x), jnp.floating) for x in trace.inputs)

    @property
    def fingerprint(self) -> Hashable:
        return tuple(x.fingerprint if isinstance(x, Program) else x for x in vars(self).values())


class Model(Pytree):
    """Programs with their inputs, which are the only leaves."""

    inputs: list[Array]
    programs: Programs
    _static = ("programs",)

    def __init__(self, inputs: list[Array], programs: Programs) -> None:
        self.inputs, self.programs = inputs, programs

    def draw(self, chunk: Array) -> Tree:
        """Stored, since a sampler that is fused with several readers is not vectorised."""
        programs = self.programs

        def draw() -> Tree:
            return programs.draw(self.inputs, jnp.asarray(chunk, np.int32))

        if programs.simulates or (programs.plan.method == "sobol" and not programs.several):
            return draw()  # keys, and such points, cost less to make than to store
        return self._stored(draw, axis=0)

    def each(self, program: Program, draws: Tree) -> Tree:
        return jax.vmap(lambda x: program(self.inputs, x))(draws)

    def table(self, program: Program, draws: Tree) -> Array:
        """`[elements, draws]`, with no rows if the program returns nothing."""
        if not program.outputs:
            return jnp.zeros((0, len(jax.tree.leaves(draws)[0])), self.programs.dtype)
        programs, replicates = self.programs, self.programs.plan.replicates
        if jax.default_backend() == "cpu" and not programs.simulates:
            program = program._replace(closed=unrolled(program.closed))
        if programs.simulates and programs.several:  # its sampler is inside the program
            values = loops.stored(lambda: self.each(program, draws))
        elif replicates == 1:
            values = self.each(program, draws)
        else:
            # The points were made on two axes. Flattened any earlier, they are not vectorised.
            rows = jax.tree.map(lambda x: x.reshape(replicates, -1, *x.shape[1:]), draws)
            values = jax.vmap(lambda row: self.each(program, row))(rows)
            values = jax.tree.map(lambda x: lax.collapse(x, 0, 2), values)
        return tabulate(values, programs.dtype)

    def chunk_terms(self, chunk: Array) -> Terms:
        """Stored, or XLA would compute them again for each sum that reads them."""
        return self._stored(lambda: self.terms(self.draw(chunk)), axis=-1)

    def _stored(self, compute: Callable[[], Tree], axis: int) -> Tree:
        """`compute()`, with the draws along `axis`. It is stored on the axes that they came on."""
        plan = self.programs.plan
        rows = plan.replicates << plan.paired
        if rows == 1:
            return loops.stored(compute)

        def split(x: Array) -> Array:
            at = axis % x.ndim
            return x.reshape(*x.shape[:at], rows, plan.width, *x.shape[at + 1 :])

        def joined(x: Array) -> Array:
            at = axis % (x.ndim - 1)
            return lax.collapse(x, at, at + 2)

        return jax.tree.map(joined, loops.stored(lambda: jax.tree.map(split, compute())))

    def terms(self, draws: Tree) -> Terms:
        programs, log_weights = self.programs, None
        if programs.weighted:
            logs = self.table(programs.log_target, draws) - self.table(programs.log_law, draws)
            log_weights = logs[0]
        values, controls = (self.table(p, draws) for p in (programs.values, programs.controls))
        return Terms(values, controls, log_weights)


def as_model(problem: Problem, request: Request) -> Model:
    """The problem's model, whose programs are those of an earlier call wherever they can be.

    Functions that were seen before are not traced again. New ones that compute the same, as a
    `lambda` in a loop or a closure under `grad` does, are traced but not compiled again.
    """
    arrays, skeleton = partition(problem)
    context = (default_float(), jax.sharding.get_abstract_mesh())
    call = (skeleton, tuple(map(_kind, arrays)), request, context)
    if (programs := _recent.get(call)) is not None:
        return Model(arrays, programs)
    programs = Programs(problem, request, tracing := Tracing(problem))
    hid_tracers = len(tracing.inputs) > len(arrays)
    if hid_tracers and not request.differentiable:
        return as_model(problem, request._replace(differentiable=True))
    programs = _recent.setdefault((programs.fingerprint, context), programs)
    if not hid_tracers:
        _recent[call] = programs
    for stale in list(_recent)[:-_MOST_RECENT]:
        _recent.pop(stale, None)
    return Model(tracing.inputs, programs)


_recent: dict[Hashable, Programs] = {}


def _kind(x: Any) -> Hashable:
    # The full type of a concrete key is slow to build.
    is_key = isinstance(x, jax.Array) and not isinstance(x.dtype, np.dtype)
    return (x.dtype, x.shape) if is_key and not isinstance(x, jax.core.Tracer) else jax.typeof(x)
