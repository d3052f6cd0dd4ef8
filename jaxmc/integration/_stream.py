"""An integrand cut into chunks: each chunk's draws and terms, and the jobs that visit them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion, loops
from jaxmc._backend.hardware import hardware
from jaxmc._core.checks import as_count, check_option
from jaxmc._core.elements import as_columns
from jaxmc._core.pytree import Pytree, select
from jaxmc._core.types import Tree
from jaxmc._run.checkpoint import saved_setting
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Job, Schedule
from jaxmc._tracing.batching import batched
from jaxmc._tracing.compiling import holds_code, is_traced
from jaxmc._tracing.fusing import fused
from jaxmc._tracing.unrolling import unrolled
from jaxmc.estimators import Terms
from jaxmc.integration._chunks import FEW_DRAWS, METHODS, Chunks, fitting_chunk
from jaxmc.integration._integrand import Form, Integrand
from jaxmc.integration._traced import traced

_DEFAULT_N, _DEFAULT_CAP = 2**20, 2**32


class Stream(Pytree):
    """`integrand` is an `Integrand` or its traced form."""

    integrand: Any
    form: Form
    chunks: Chunks
    _static = ("form", "chunks")

    def draws(self, index: Array) -> Tree:
        """Stored, since a sampler that is fused with several readers is not vectorised."""

        def draw() -> Tree:
            return self.integrand.draw(self.chunks, jnp.asarray(index, np.int32))

        if self.form.simulated or (self.chunks.method == "sobol" and not self._has_several_rows):
            return draw()  # keys, and such points, cost less to make than to store
        many = self.chunks.total > FEW_DRAWS
        if (
            self.form.stepped
            and self.chunks.method == "iid"
            and many
            and hardware().uses_simd_loops
        ):
            return _stored_by_step(draw)
        return self._stored(draw, axis=0)

    def terms(self, index: Array) -> Terms:
        """Stored, or XLA would compute them again for each sum that reads them."""
        return self._stored(lambda: self.terms_at(self.draws(index)), axis=-1)

    def terms_at(self, draws: Tree) -> Terms:
        integrand, log_weights = self.integrand, None
        if self.form.weighted:
            logs = self.table(integrand.log_target, draws) - self.table(integrand.log_law, draws)
            log_weights = logs[0]
        values, controls = (self.table(f, draws) for f in (integrand.values, integrand.controls))
        return Terms(values, controls, log_weights)

    def table(self, function: Callable[[Tree], Tree], draws: Tree) -> Array:
        """`[elements, draws]`, with no rows if the function returns nothing."""
        simulated, replicates = self.form.simulated, self.chunks.replicates
        each = jax.vmap(
            fused(function) if self.form.stepped and hardware().kernel_per_output else function
        )
        if hardware().uses_simd_loops:
            each = batched(function) if simulated else jax.vmap(unrolled(function))
        if simulated and self._has_several_rows:  # its sampler is inside the function
            values = fusion.materialize(lambda: each(draws))
        elif replicates == 1:
            values = each(draws)
        else:
            # The points were made on two axes. Flattened any earlier, they are not vectorised.
            rows = jax.tree.map(lambda x: x.reshape(replicates, -1, *x.shape[1:]), draws)
            values = jax.tree.map(lambda x: lax.collapse(x, 0, 2), jax.vmap(each)(rows))
        if values is None:
            return jnp.zeros((0, len(jax.tree.leaves(draws)[0])), self.form.dtype)
        return as_columns(values, self.form.dtype)

    @property
    def _has_several_rows(self) -> bool:
        return self.form.values.size + self.form.controls.size + self.form.weighted > 1

    def _stored(self, compute: Callable[[], Tree], axis: int) -> Tree:
        """`compute()`, with the draws along `axis`. It is stored on the axes that they came on."""
        rows = self.chunks.replicates << self.chunks.paired
        if self.chunks.total <= FEW_DRAWS:  # not worth the time to compile a branch
            return compute()
        if rows == 1:
            return fusion.materialize(compute)

        def split(x: Array) -> Array:
            at = axis % x.ndim
            return x.reshape(*x.shape[:at], rows, self.chunks.width, *x.shape[at + 1 :])

        def joined(x: Array) -> Array:
            at = axis % (x.ndim - 1)
            return lax.collapse(x, at, at + 2)

        return jax.tree.map(joined, fusion.materialize(lambda: jax.tree.map(split, compute())))


def as_evaluations(n: Any, method: str, *, stops_early: bool) -> int:
    check_option("method", method, METHODS)
    default = _DEFAULT_CAP if stops_early else _DEFAULT_N
    return as_count("n", default if n is None else n, least=1 + (method == "antithetic"))


def as_stream(
    integrand: Integrand,
    n: Any,
    method: str,
    checkpoint: Any,
    *,
    stops_early: bool = False,
    others: Tree = None,
) -> tuple[Stream, dict[str, Any]]:
    """The stream of a call, and the settings by which a checkpoint knows it.

    `others` are the call's other arrays, which may be traced.
    """
    n = as_evaluations(n, method, stops_early=stops_early)
    integrand = integrand.for_method(method)
    form = integrand.form(method)
    # A resumed run keeps its chunks, though the platform or the costs may have changed.
    saved = saved_setting(checkpoint, "chunk")
    chunk = saved or fitting_chunk(
        n, form.largest_array, form.operations, stepped=form.stepped, stops_early=stops_early
    )
    chunks = Chunks.of(method, n, chunk, stops_early=stops_early, cost=form.operations)
    # The gradient of the log normaliser of one chunk takes each of its places for a draw.
    width = (chunks if form.self_normalized and chunks.length == 1 else chunks.aligned()).width
    width = saved_setting(checkpoint, "width") if saved else width
    chunks = chunks._replace(width=width or chunks.width)  # the first release saved no width
    stream = Stream(integrand, form, chunks)
    if (differentiable := is_traced((integrand, others))) or holds_code(integrand):
        stream = Stream(traced(integrand, form, chunks, differentiable), form, chunks)
    return stream, {"n": n, "method": method, "chunk": chunk, "width": width}


def _stored_by_step(draw: Callable[[], Tree]) -> Tree:
    """`draw()`, stored as a batched `scan` reads it: the first rows of all draws come first."""

    def has_rows(x: Any) -> bool:
        return x.ndim > 1 and x.size > 0

    draw = jax.jit(draw)
    stored = fusion.materialize(
        lambda: jax.tree.map(lambda x: fusion.transposed(x, 1) if has_rows(x) else x, draw())
    )
    return jax.tree.map(
        lambda x, kind: fusion.untransposed(x, 1, kind.shape) if has_rows(kind) else x,
        stored,
        jax.eval_shape(draw),
    )


class Streaming(Job):
    """A job whose steps are the chunks of a stream, dealt to the devices in turn.

    Its shared carry is a dict, in which "done" says whether to stop.
    """

    stream: Stream

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.stream.chunks.length)

    def limit(self, index: Array) -> Any:
        """The chunk before which a step from `index` must end."""
        raise NotImplementedError

    def stride(self, index: Array, devices: Devices) -> Any:
        if turns := self.stream.chunks.fixed_turns(devices.size):
            return turns * devices.size
        return jnp.minimum(self.limit(index) - index, self.stream.chunks.in_step * devices.size)

    def is_finished(self, carry: Carry) -> Any:
        return self.stream.chunks.stops_early and carry.shared["done"]

    def fold(
        self, update: Callable[[Array, Tree], Tree], total: Tree, index: Array, devices: Devices
    ) -> Tree:
        """`total` updated by each of this device's chunks in the step from `index`."""
        chunks, first = self.stream.chunks, index + devices.rank
        turns = chunks.fixed_turns(devices.size)

        def take(turn: Array, total: Tree) -> Tree:
            chunk = first + turn * devices.size
            if turns is None:
                return update(chunk, total)
            last = chunks.length - 1
            return select(chunk <= last, update(jnp.minimum(chunk, last), total), total)

        own = (self.stride(index, devices) - devices.rank + devices.size - 1) // devices.size
        return loops.fori_loop(np.int32(0), own if turns is None else np.int32(turns), take, total)
