"""Asking for the whole law of a function's output. The job that does the work is `Tallying`."""

from os import PathLike
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import as_args, as_floats, check_size, require
from jaxmc._core.types import Function, Numbers
from jaxmc._run.identity import Identity
from jaxmc._run.launch import launch
from jaxmc.estimators import Tally
from jaxmc.integration._tallying import Tallying, with_exact_steps
from jaxmc.integration.stream._identity import call_identity
from jaxmc.integration.stream._integrand import KEYS, Integrand
from jaxmc.integration.stream._stream import as_evaluations, make_stream

_MOST_BINS = 2**27  # a choice: they take some gigabytes, and an int32 can still number them
# Choices: the pilot that lays out the bins has one draw for every eight of the run, within limits.
_DRAWS_PER_PILOT_DRAW = 8
_FEWEST_PILOT_DRAWS = 2**8
_MOST_PILOT_DRAWS = 2**12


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
    if dist is None:
        dist = KEYS
    integrand = Integrand(key, f, dist, args, proposal=proposal)
    edges = _as_edges(edges)
    n = as_evaluations(n, method)
    stream, settings = make_stream(integrand, n, method, checkpoint=checkpoint, other_inputs=edges)

    pilot_draws = stream.chunks.total_draws // _DRAWS_PER_PILOT_DRAW
    pilot_draws = int(np.clip(pilot_draws, _FEWEST_PILOT_DRAWS, _MOST_PILOT_DRAWS))
    pilot, _ = make_stream(integrand, pilot_draws, "iid", other_inputs=edges)
    job = Tallying(stream=with_exact_steps(stream), pilot=pilot, edges=edges)
    _check_bins(job)

    def identity() -> Identity:
        data = {"args": as_args(args), "edges": edges}
        return call_identity(integrand, settings | {"call": "tally"}, data)

    return launch(job, identity, mesh=mesh, progress=progress, checkpoint=checkpoint)


def _as_edges(edges: Numbers | None) -> Array | None:
    if edges is None:
        return None
    array = as_floats("edges", edges)
    if array.ndim != 1 or len(array) < 2:
        raise ValueError(
            f"`edges` must be a row of two numbers or more; got shape {array.shape}. For even "
            "bins, pass `jnp.linspace(low, high, bins + 1)`."
        )
    require(array[1:] > array[:-1], "edges", array[1:], f"rising, as {array.dtype} holds them")
    return array


def _check_bins(job: Tallying) -> None:
    edges = 0 if job.edges is None else len(job.edges)
    check_size(
        f"The number of bins for the {job.outputs:,} elements of `f`",
        job.outputs * job.groups * (job.bins + edges),
        _MOST_BINS,
        'Return fewer, pass fewer `edges`, or use `method="iid"`.',
    )
