"""From a problem and its options to an estimate: the part that all three drivers share."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxmc._core.bits import Bits
from jaxmc._core.checkpoint import Checkpoint
from jaxmc._core.checks import NON_NEGATIVE, as_count, as_floats, check_option, concrete
from jaxmc._core.compiling import compiled, is_traced
from jaxmc._core.identity import Identity, parameters
from jaxmc._core.progress import Progress
from jaxmc._core.run import as_mesh, check_eager, run
from jaxmc._core.status import reported
from jaxmc._core.storage import Storage
from jaxmc._core.types import Tree
from jaxmc.estimators._estimate import Estimate
from jaxmc.integration._derivatives import differentiable
from jaxmc.integration._model import Model, Request, as_model
from jaxmc.integration._plan import METHODS
from jaxmc.integration._problem import Problem, draw_at
from jaxmc.integration._stream import Averaging, Tolerance

_DEFAULT_N, _DEFAULT_CAP = 2**20, 2**32
_POINTS = 8  # at which a checkpoint recognises the functions


def solve(
    problem: Problem,
    known: Tree,
    n: Any,
    *,
    method: str,
    rtol: Any,
    atol: Any,
    gradient: str,
    mesh: Any,
    progress: bool | None,
    checkpoint: Any,
) -> Estimate:
    check_option("method", method, METHODS)
    check_option("gradient", gradient, ("auto", "pathwise", "score"))
    tolerance, mesh = _as_tolerance(rtol, atol), as_mesh(mesh)
    default = _DEFAULT_N if tolerance is None else _DEFAULT_CAP
    n = as_count("n", default if n is None else n, least=1 + (method == "antithetic"))
    traced = is_traced((problem, known, tolerance))
    request = Request(n, method, tolerance is not None, traced, _saved_chunk(checkpoint))
    model = as_model(problem, request)
    traced = traced or any(isinstance(x, jax.core.Tracer) for x in model.inputs)

    job = Averaging(model, known, tolerance)
    job = lax.stop_gradient(job) if traced else job
    chunks = model.programs.plan.chunks
    if checkpoint is None and (traced or chunks == 1):
        Progress(progress, chunks)  # checks the option, though there is nothing to show
        estimate, ok, state = _in_one_call(job, mesh=mesh, keeps_state=traced)
        if traced:
            return differentiable(reported(estimate), model, (job, *state), gradient, mesh)
        return estimate if concrete(ok) else reported(estimate)  # one flag is quicker to read
    if checkpoint is not None:
        check_eager(checkpoint, traced)
        checkpoint = Checkpoint(checkpoint, _identity(problem, job, request))
    outcome = run(job, chunks, mesh=mesh, progress=progress, checkpoint=checkpoint)
    return reported(_conclude(job, outcome.state.shared["accumulator"]))


@compiled
def _in_one_call(job: Averaging, *, mesh: Any, keeps_state: bool) -> tuple[Estimate, Any, Any]:
    if (chunks := job.model.programs.plan.chunks) == 1:
        total, done = job.summarize(jnp.int32(0)), jnp.int32(1)
    else:
        outcome = run(job, chunks, mesh=mesh)
        total, done = outcome.state.shared["accumulator"], outcome.steps
    estimate = job.conclude(total)
    return estimate, estimate.ok, (total, done) if keeps_state else None


_conclude = compiled(Averaging.conclude)


def _as_tolerance(rtol: Any, atol: Any) -> Tolerance | None:
    if rtol is None and atol is None:
        return None
    given = {"rtol": rtol, "atol": atol}
    values = [as_floats(name, 0 if x is None else x) for name, x in given.items()]
    for name, value in zip(given, values, strict=True):
        if value.shape:
            raise ValueError(f"`{name}` must be one number; got shape {value.shape}.")
        NON_NEGATIVE.check(name, value)
    if all(concrete(value) == 0 for value in values):
        raise ValueError(
            f"`rtol` or `atol` must be positive; got {rtol} and {atol}. Leave both out to use "
            "exactly `n` draws."
        )
    return Tolerance(*values)


def _saved_chunk(path: Any) -> int | None:
    """A resumed run keeps its chunks, though the backend or JAX's tracing may have changed."""
    if path is None:
        return None
    storage = Storage(path)
    storage.check_folder()
    saved = storage.read()
    return None if saved is None else saved.manifest["settings"].get("chunk")


def _identity(problem: Problem, job: Averaging, request: Request) -> Identity:
    model: Model = job.model
    programs, simulated = model.programs, problem.law is None
    rtol, atol = (None, None) if job.tolerance is None else map(float, job.tolerance)
    law_name = "proposal" if programs.weighted else "dist"

    def points() -> Tree:
        draws = draw_at(problem.law, Bits.from_key(problem.key).fork("identity").first((_POINTS,)))
        return jax.random.key_data(draws) if simulated else draws

    def values(points: Tree) -> dict[str, Tree]:
        draws = jax.random.wrap_key_data(points, impl="threefry2x32") if simulated else points
        found = {
            programs.name: model.each(programs.values, draws),
            "controls": model.each(programs.controls, draws),
            "dist": model.each(programs.log_target, draws),
        }
        found[law_name] = None if simulated else jax.vmap(problem.log_law)(draws)
        laws = {"dist": problem.target} | {law_name: problem.law}
        return found | {name: (found[name], parameters(law)) for name, law in laws.items()}

    return Identity(
        settings={
            "n": request.n,
            "method": request.method,
            "rtol": rtol,
            "atol": atol,
            "chunk": programs.chunk,
            "proposal": programs.weighted,
            "controls": job.known is not None,
        },
        data={"key": problem.key, "args": problem.args, "controls": job.known},
        points=jax.jit(points),
        values=jax.jit(values),
        bit_dependent=("simulator", "controls") if simulated else (),
    )
