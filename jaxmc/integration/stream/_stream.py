"""An integrand cut into chunks: the draws of each chunk, and the terms that they give."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._backend import fusion
from jaxmc._backend.hardware import hardware
from jaxmc._backend.layouts import materialize_by_step, materialize_in_rows
from jaxmc._compat.estimates import resumed_chunk_width
from jaxmc._core.checks import as_count, check_option
from jaxmc._core.elements import as_columns
from jaxmc._core.pytree import Pytree, replace
from jaxmc._core.types import Function, Tree
from jaxmc._run.checkpoint import saved_setting
from jaxmc._tracing.programs.compiling import is_traced
from jaxmc._tracing.programs.partition import holds_code
from jaxmc._tracing.rewriting.batching import vmap_simulator
from jaxmc._tracing.rewriting.reductions import unroll_reductions
from jaxmc._tracing.rewriting.scans import unroll_scans
from jaxmc.estimators import Terms
from jaxmc.integration.stream._chunks import FEW_DRAWS, METHODS, Chunks, chunk_size
from jaxmc.integration.stream._info import IntegrandInfo
from jaxmc.integration.stream._integrand import Integrand
from jaxmc.integration.stream._traced import TracedIntegrand, trace_integrand

_DEFAULT_N = 2**20  # a choice: an error of about a thousandth of the spread
_DEFAULT_CAP = 2**32  # a choice: with a tolerance, so that every run ends


class Stream(Pytree):
    """An integrand with the plan of its run. `make_stream` builds one."""

    integrand: Integrand | TracedIntegrand
    info: IntegrandInfo
    chunks: Chunks
    _static = ("info", "chunks")

    def terms(self, index: Array) -> Terms:
        """The values, controls and log weights of chunk `index`."""
        integrand = self.integrand

        def compute() -> Terms:
            draws = self.draws(index)
            log_weights = None
            if self.info.weighted:
                log_target = self.table(integrand.log_target, draws)
                log_proposal = self.table(integrand.log_law, draws)
                log_weights = (log_target - log_proposal)[0]
            return Terms(
                values=self.table(integrand.values, draws),
                controls=self.table(integrand.controls, draws),
                log_weights=log_weights,
            )

        # XLA would compute the terms again for each sum that reads them.
        return self._materialize(compute, axis=-1)

    def draws(self, index: Array) -> Tree:
        """The draws of chunk `index`, along a leading axis."""

        def draw() -> Tree:
            return self.integrand.draw_chunk(self.chunks, jnp.asarray(index, np.int32))

        # A sampler that XLA fuses with several readers is not vectorised, so draws are written
        # out. But keys, and Sobol points with one reader, cost less to make than to store.
        if self.info.simulated or (self.chunks.method == "sobol" and not self._has_several_readers):
            return draw()
        if self._is_read_step_by_step:
            return materialize_by_step(draw)
        return self._materialize(draw, axis=0)

    def table(self, function: Function, draws: Tree) -> Array:
        """`function` at each draw, as `[elements, draws]`. It has no rows if that returns None."""
        at_each_draw = self._vectorize(function)
        replicates = self.chunks.replicates
        if self.info.simulated and self._has_several_readers:  # its sampler is inside the function
            values = fusion.materialize(lambda: at_each_draw(draws))
        elif replicates == 1:
            values = at_each_draw(draws)
        else:
            # The points were made on two axes. Flattened any earlier, they are not vectorised.
            by_replicate = jax.tree.map(lambda x: x.reshape(replicates, -1, *x.shape[1:]), draws)
            values = jax.vmap(at_each_draw)(by_replicate)
            values = jax.tree.map(lambda x: lax.collapse(x, 0, 2), values)
        if values is None:
            return jnp.zeros((0, len(jax.tree.leaves(draws)[0])), self.info.dtype)
        return as_columns(values, self.info.dtype)

    @property
    def traced(self) -> TracedIntegrand:
        """The integrand of a call that may be differentiated, which is always in this form."""
        assert isinstance(self.integrand, TracedIntegrand)
        return self.integrand

    def with_inputs(self, inputs: list[Array]) -> Self:
        """The same stream, with other values for the inputs of its traced integrand."""
        return replace(self, integrand=self.traced.with_inputs(inputs))

    # The rest concerns speed alone.

    def _vectorize(self, function: Function) -> Function:
        """`jax.vmap(function)`, in the form that suits the hardware."""
        device = hardware()
        if device.uses_simd_loops and self.info.simulated:
            return vmap_simulator(function)
        # Short sums are written out. Without that, an integral in four dimensions takes 4 to 5
        # times as long. But after an adaptive map it takes 1.4 times as long with it.
        if device.uses_simd_loops and not self.info.adaptive:
            return jax.vmap(unroll_reductions(function))
        if device.kernel_per_output and self.info.has_loop:
            return jax.vmap(unroll_scans(function))
        return jax.vmap(function)

    @property
    def _has_several_readers(self) -> bool:
        """Whether more than one row of the terms is computed from each draw."""
        return self.info.outputs > 1 or self.info.weighted

    @property
    def _is_read_step_by_step(self) -> bool:
        """Whether each draw may be the noise of a path, which a CPU reads one step at a time."""
        is_long = self.chunks.method == "iid" and self.chunks.total_draws > FEW_DRAWS
        return self.info.has_loop and is_long and hardware().uses_simd_loops

    def _materialize(self, compute: Callable[[], Tree], *, axis: int) -> Tree:
        """`compute()`, whose draws lie along `axis`, written out if that is worth compiling."""
        if self.chunks.total_draws <= FEW_DRAWS:
            return compute()
        rows = self.chunks.replicates * self.chunks.evaluations_per_draw
        return materialize_in_rows(compute, rows=rows, axis=axis)


def as_evaluations(n: Any, method: str, *, stops_early: bool = False) -> int:
    """The user's `n`, after checking it and `method`."""
    check_option("method", method, METHODS)
    if n is None:
        return _DEFAULT_CAP if stops_early else _DEFAULT_N
    return as_count("n", n, least=2 if method == "antithetic" else 1)


def make_stream(
    integrand: Integrand,
    n: int,
    method: str,
    *,
    checkpoint: Any = None,
    stops_early: bool = False,
    other_inputs: Tree = None,
) -> tuple[Stream, dict[str, Any]]:
    """The stream of a call, and the settings by which a checkpoint knows it.

    `other_inputs` are the call's other arrays. If one of them is traced, so is the whole run.
    """
    integrand = integrand.for_method(method)
    info = integrand.info(method)

    # A resumed run keeps its chunks, though the platform or the costs may have changed.
    chunk = saved_setting(checkpoint, "chunk")
    is_resumed = chunk is not None
    if not is_resumed:
        chunk = chunk_size(info, n, stops_early=stops_early)
    chunks = Chunks.plan(method, n, chunk, stops_early=stops_early, operations=info.operations)
    if is_resumed:
        width = saved_setting(checkpoint, "width")
        chunks = chunks._replace(width=resumed_chunk_width(width, chunks.width))
    elif info.self_normalized and chunks.length == 1:
        # No padding, since the gradient of the log normaliser takes each place for a draw.
        width = chunks.width
    else:
        width = chunks.padded_width()
        chunks = chunks._replace(width=width)
    settings = {"n": n, "method": method, "chunk": chunk, "width": width}

    # A law that holds a user's code may hide a tracer in it, which only tracing can show.
    differentiable = is_traced((integrand, other_inputs))
    if differentiable or holds_code(integrand):
        traced = trace_integrand(integrand, info, chunks, differentiable=differentiable)
        return Stream(integrand=traced, info=info, chunks=chunks), settings
    return Stream(integrand=integrand, info=info, chunks=chunks), settings
