"""A simulation's whole law, as a job of the run loop: sort each chunk's values into bins."""

from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import as_args, as_floats, nan_if_invalid, require
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, in_turn
from jaxmc._core.types import Function, Numbers
from jaxmc._numerics.exact import Sum
from jaxmc._run.devices import Devices
from jaxmc._run.job import Carry, Outcome
from jaxmc._run.launch import launch
from jaxmc._tracing.compiling import compiled
from jaxmc.estimators import CELLS, Bins, Count, Grid, Masses, Sampled, Tally
from jaxmc.integration._identity import identity
from jaxmc.integration._integrand import KEYS, Integrand
from jaxmc.integration._stream import Stream, Streaming, as_stream

_BINS, _ALL_BINS, _MOST_BINS = 2**16, 2**21, 2**27  # for one output; in all, as aim and limit
_PILOT = 2**12  # draws
_PAIR_GROUPS = 32
_MOST_IN_STEP, _MOST_WEIGHTS_IN_STEP = 2**30, 2**18  # draws, for a step's sums to be exact

_NAN = (
    "A value was NaN, a weight was not finite, or an argument was invalid. Evaluate the function "
    "and the densities on a few draws to find which."
)
_MISSED = (
    "The proposal misses part of the target, and a tally is of the whole law. Use a proposal that "
    "reaches wherever the target does. A log density must be -inf off its support."
)
_FEW_WEIGHTS = (
    "A few weights dominate: their effective sample size is {:.1f}. Use a proposal that is closer "
    "to the target, or more draws."
)


@auto_sharded
def tally(
    key: Array,
    f: Function,
    dist: Any,
    n: int | float | None = None,
    *,
    edges: Numbers | None = None,
    args: tuple[Any, ...] = (),
    proposal: Any = None,
    method: str = "iid",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Tally:
    """The law of f(X): its quantiles, shortfalls and histogram, in memory that is fixed.

    The first draws lay out up to 65,536 bins for each element of `f`, which cover all floats. So
    no range is needed, and any quantile can be asked for afterwards.

    Args:
        key: a JAX random key.
        f: `f(x, *args)` takes **one** draw, and returns an array or a pytree.
        dist: a distribution; or None, and then `f` is a simulator that takes a key. With
            `proposal` it may be a log density with no constant.
        n: the number of evaluations, 2^20 by default. A method may round it down.
        edges: the rising edges of the bins of `histogram`. The outer two may be infinite.
        args: extra inputs, which are traced, so new data does not compile again.
        proposal: a distribution to draw from instead, with importance weights.
        method: "iid", "antithetic", "stratified", "lhs" or "sobol".
        mesh: devices to share the draws.
        progress: whether to show a bar. By default a long eager call shows one in a terminal.
        checkpoint: a folder in which an eager call saves its work, and from which it resumes.

    Returns:
        A `Tally`, whose `quantile(q)`, `shortfall(q)` and `histogram` are each an `Estimate`.

    >>> losses = mc.tally(key, lambda z: 10 * z, mc.Normal())
    >>> print(f"{losses.quantile(0.99).value:.0f} and {losses.shortfall(0.99).value:.0f}")
    23 and 27
    """
    if dist is None and proposal is not None:
        raise ValueError(
            "`proposal` needs a law to replace, and a simulator draws for itself. Pass the noise "
            "as `dist` instead."
        )
    if isinstance(proposal, str):
        raise ValueError(
            f"`proposal` of a tally must be a distribution; got {proposal!r}. An adaptive proposal "
            "is fitted to one mean, and a tally is of a whole law. For the chance of one event, "
            'call `mc.expect` with `proposal="adaptive"`.'
        )
    integrand = Integrand(key, f, KEYS if dist is None else dist, args, proposal)
    edges = None if edges is None else _as_edges(edges)
    stream, settings = as_stream(integrand, n, method, checkpoint, others=edges)
    most = _MOST_WEIGHTS_IN_STEP if stream.form.weighted else _MOST_IN_STEP
    in_step = max(min(stream.chunks.in_step, most // stream.chunks.draws), 1)
    few = int(np.clip(stream.chunks.total // 8, _PILOT // 16, _PILOT))
    pilot, _ = as_stream(integrand, few, "iid", None, others=edges)
    job = Tallying(replace(stream, chunks=stream.chunks._replace(in_step=in_step)), pilot, edges)
    outputs, groups, bins = job.shape
    if (size := outputs * groups * (bins + (0 if edges is None else len(edges)))) > _MOST_BINS:
        raise ValueError(
            f"A tally keeps at most {_MOST_BINS:,} bins, and the {outputs:,} elements of `f` need "
            f'{size:,}. Return fewer, pass fewer `edges`, or use `method="iid"`.'
        )
    return launch(
        job,
        lambda: identity(
            integrand, settings | {"call": "tally"}, {"args": as_args(args), "edges": edges}
        ),
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


def _as_edges(edges: Numbers) -> Any:
    array = as_floats("edges", edges)
    if array.ndim != 1 or len(array) < 2:
        raise ValueError(
            f"`edges` must be a row of two numbers or more; got shape {array.shape}. For even "
            "bins, pass `jnp.linspace(low, high, bins + 1)`."
        )
    require(array[1:] > array[:-1], "edges", array[1:], f"rising, as {array.dtype} holds them")
    return array


class Tallying(Streaming):
    """It carries the grid, and the bins' sums and extremes. A NaN shows in the extremes."""

    pilot: Stream  # a few plain draws, to which the grid is fitted
    edges: Array | None

    @property
    def shape(self) -> tuple[int, int, int]:
        """The outputs, the groups of draws, and the bins of each."""
        chunks, outputs = self.stream.chunks, self.stream.form.values.size
        groups = min(_PAIR_GROUPS, chunks.total) if chunks.paired else chunks.replicates
        return outputs, groups, int(np.clip(_ALL_BINS // (outputs * groups), 2 * CELLS, _BINS))

    def _empty(self) -> Bins:
        return Bins.empty(self.shape, self.edges, self.stream.form.weighted, self.stream.form.dtype)

    def init(self, devices: Devices) -> Carry:
        stream, empty, pilot = self.stream, self._empty(), self.pilot.terms(jnp.int32(0))
        # Weights with no constant are kept in units of the pilot's heaviest.
        shift = jnp.zeros((), stream.form.dtype)
        if stream.form.self_normalized and pilot.log_weights is not None:
            shift = jnp.nan_to_num(jnp.max(pilot.log_weights), neginf=0)
        return Carry({
            "grid": Grid.fitted(pilot.values, self.shape[2]),
            "shift": shift,
            "sums": jax.tree.map(lambda x: Sum.zeros(x.shape, stream.form.dtype), empty[:2]),
            "extremes": empty.extremes,
            "done": jnp.array(False),
        })  # fmt: skip

    def limit(self, index: Array) -> int:
        return self.stream.chunks.length

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        shared, chunks, groups = carry.shared, self.stream.chunks, self.shape[1]
        edges = None if self.edges is None else self.edges.astype(self.stream.form.dtype)
        place = lax.iota(np.int32, chunks.draws << chunks.paired)

        def add(index: Array, bins: Bins) -> Bins:
            group = place // chunks.width
            if chunks.paired:  # pairs are dealt to the groups in turn
                group = (place % chunks.width + index % groups * chunks.width) % groups
            values, _, log_weights = self.stream.terms(index)
            live, weights = chunks.live(index), None
            live = None if live is None else jnp.tile(live, 1 + chunks.paired)
            if log_weights is not None:
                weights = jnp.exp(log_weights - shared["shift"])
                live = (weights != 0) & (True if live is None else live)
            return bins.plus(
                shared["grid"], edges, values, group if groups > 1 else 0, weights, live
            )

        bins = self.fold(add, self._empty()._replace(extremes=shared["extremes"]), index, devices)
        sums = jax.tree.map(
            lambda part, total: total.plus(devices.sum(part.astype(total.total.dtype))),
            bins[:2],
            shared["sums"],
        )
        return Carry(
            shared | {"sums": sums, "extremes": devices.gather(bins.extremes).max(0)}
        ), None

    def finalize(self, outcome: Outcome) -> Tally:
        return _judged(self, outcome.carry.shared)

    def attach_derivatives(
        self, result: Tally, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Tally:
        """A tally has none, so its readers refuse when `inputs` are being differentiated."""
        return replace(result, _inputs=inputs)


@compiled
def _judged(job: Tallying, shared: dict[str, Any]) -> Tally:
    form, chunks, integrand = job.stream.form, job.stream.chunks, job.stream.integrand
    count = Count.of(chunks.total << chunks.paired)

    def masses(kept: Sum) -> Masses:
        sums = kept.total + kept.lost
        weights, squares = (sums[0] + sums[1], sums[2]) if form.weighted else (sums[0], sums[0])
        whole = (
            weights.sum((1, 2), keepdims=True)
            if form.self_normalized
            else count.to_float(form.dtype)
        )
        return Masses(weights / whole, squares / whole / whole)

    fine, coarse = (None if sums is None else masses(sums) for sums in shared["sums"])
    assert fine is not None
    greatest, least = shared["extremes"][..., 0], -shared["extremes"][..., 1]
    sound = ~jnp.isnan(greatest).any(1) & jnp.isfinite(fine.squares).all((1, 2)) & integrand.valid()
    if job.edges is not None:
        sound &= jnp.all(job.edges[1:] > job.edges[:-1])
    later: tuple[Check, ...] = ()
    if form.weighted:
        later = (Check(~integrand.missed()[0], _MISSED),)
    if form.self_normalized:
        ess = 1 / fine.squares[0].sum()
        later += (Check(ess >= 20, _FEW_WEIGHTS, ess),)
    fine, coarse = nan_if_invalid((fine, coarse), sound[:, None, None])
    return Tally(
        edges=job.edges,
        _fine=fine,
        _coarse=coarse,
        _least=least,
        _greatest=greatest,
        _count=count,
        _inputs=jnp.float32(0),
        _sampled=Sampled(form.values, form.weighted, form.self_normalized),
        _checks=in_turn(Check.of_each(form.values, "value", sound, _NAN), later),
    )
