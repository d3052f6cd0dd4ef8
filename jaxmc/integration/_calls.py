"""The three ways to ask for a mean: under a law, over a box, or of a simulation."""

from math import inf
from os import PathLike
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.checks import (
    NON_NEGATIVE,
    as_args,
    as_array,
    as_arrays,
    as_floats,
    check_callable,
    check_key,
    check_option,
    concrete,
)
from jaxmc._core.status import reported
from jaxmc._core.types import Function, Numbers, Tree
from jaxmc._run.identity import Identity
from jaxmc._run.launch import check_run_options, launch
from jaxmc.estimators import Estimate
from jaxmc.integration._adaptive import adapted, is_adaptive
from jaxmc.integration._box import Box
from jaxmc.integration._identity import identity
from jaxmc.integration._integrand import KEYS, Integrand
from jaxmc.integration._job import Averaging, estimate_of_one_chunk
from jaxmc.integration._stream import as_evaluations, as_stream
from jaxmc.integration._verdict import Tolerance


@auto_sharded
def expect(
    key: Array,
    f: Function,
    dist: Any,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    proposal: Any = None,
    controls: tuple[Function, Tree] | None = None,
    method: str = "iid",
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
    gradient: str = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Estimate:
    """E f(X) for X drawn from `dist`, with its error, in memory that does not grow with `n`.

    Args:
        key: a JAX random key.
        f: `f(x, *args)` takes **one** draw, and returns an array or a pytree. So a `sum` or a
            `mean` inside it is over the elements of that draw.
        dist: a distribution. With `proposal` it may be a function, `dist(x, *args)`: the **log**
            of a density that needs no constant. A density passed by mistake cannot be detected.
        n: the number of evaluations, 2^20 by default. With a tolerance it is the cap, 2^32 by
            default. A method may round it down; `Estimate.n` is the count used.
        args: extra inputs, which are traced, so new data does not compile again.
        proposal: a distribution to draw from instead, with importance weights. It should be
            close to abs(f) × density, with tails at least as heavy. Or "adaptive", which spends
            up to a quarter of `n` on learning one, as VEGAS does (Lepage, 1978).
        controls: `(g, known_mean)`, for a function `g(x, *args)` whose mean under `dist` is
            known. It may return several controls. Their coefficients are fitted.
        method: "iid", "antithetic", "stratified", "lhs" or "sobol".
        rtol: stop once each 95% half-width is within `atol + rtol * abs(value)`.
        atol: the absolute part of that tolerance, which a value near zero needs.
        gradient: how JAX differentiates `value`. "pathwise" moves the draws, "score" reweights
            them, and "auto" picks one that is valid. `stderr` is held constant.
        mesh: devices to share the draws. The estimate is the same to rounding.
        progress: whether to show a bar. By default a long eager call shows one in a terminal.
        checkpoint: a folder in which an eager call saves its work, and from which it resumes.

    Returns:
        An `Estimate`, whose `value` and `stderr` are shaped like the result of `f`. Its `ok` says
        whether that error can be believed.

    >>> estimate = mc.expect(key, lambda x: x**2, mc.Normal(), 2**16)
    >>> print(f"{estimate.value:.1f}", estimate.ok)
    1.0 True
    """
    check_option("gradient", gradient, ("auto", "pathwise", "score"))
    (control, known), tolerance = _as_controls(controls), _as_tolerance(rtol, atol)
    adaptive, stops_early = is_adaptive(proposal, dist), tolerance is not None
    integrand = Integrand(key, f, dist, args, None if adaptive else proposal, control)
    n = as_evaluations(n, method, stops_early=stops_early)
    drawn, left, sightings = (
        adapted(integrand, n, stops_early) if adaptive else (integrand, n, None)
    )
    stream, settings = as_stream(
        drawn, left, method, checkpoint, stops_early=stops_early, others=(known, tolerance)
    )
    settings |= {"n": n, "proposal": proposal} if adaptive else {}

    def this_call() -> Identity:
        rtol, atol = (None, None) if tolerance is None else map(float, tolerance)
        data = {"args": as_args(args), "controls": known}
        return identity(integrand, settings | {"rtol": rtol, "atol": atol}, data)

    job = Averaging(stream, known, tolerance, sightings, gradient)
    if stream.chunks.length == 1 and checkpoint is None:
        check_run_options(mesh, progress)
        return reported(estimate_of_one_chunk(job))
    return launch(job, this_call, mesh=mesh, progress=progress, checkpoint=checkpoint)


@auto_sharded
def integrate(
    key: Array,
    f: Function,
    low: Numbers,
    high: Numbers,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    proposal: Any = None,
    controls: tuple[Function, Tree] | None = None,
    method: str = "iid",
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
    gradient: str = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Estimate:
    """The integral of `f` over the box from `low` to `high`, with its error.

    It is the mean of f(x) times the volume of the box, at uniform points. Towards an infinite
    limit the points have unit scale, about the finite limit or about 0. For a sharp peak, or for
    mass that lies far from there, pass a `proposal`.

    Args:
        key: a JAX random key.
        f: `f(x, *args)` takes **one** point, shaped like the limits, and returns an array or a
            pytree.
        low: the lower limit of each coordinate, which may be `-jnp.inf`.
        high: the upper limit of each coordinate, which may be `jnp.inf`.
        n: the number of evaluations, 2^20 by default. With a tolerance it is the cap, 2^32 by
            default. A method may round it down; `Estimate.n` is the count used.
        args: extra inputs, which are traced, so new data does not compile again.
        proposal: a distribution to draw the points from, which should be close to abs(f). Or
            "adaptive", which spends up to a quarter of `n` on learning one, as VEGAS does
            (Lepage, 1978).
        controls: `(g, known_integral)`, for a function `g(x, *args)` whose integral over the box
            is known. It may return several controls. Their coefficients are fitted.
        method: "iid", "antithetic", "stratified", "lhs" or "sobol".
        rtol: stop once each 95% half-width is within `atol + rtol * abs(value)`.
        atol: the absolute part of that tolerance, which a value near zero needs.
        gradient: how JAX differentiates `value`. "pathwise" moves the points with the limits,
            "score" holds them still, and "auto" picks one that is valid.
        mesh: devices to share the work. The estimate is the same to rounding.
        progress: whether to show a bar. By default a long eager call shows one in a terminal.
        checkpoint: a folder in which an eager call saves its work, and from which it resumes.

    Returns:
        An `Estimate`, whose `value` and `stderr` are shaped like the result of `f`.

    >>> print(f"{mc.integrate(key, jnp.sin, 0, jnp.pi, 2**12, method='sobol').value:.3f}")
    2.000
    """
    check_key(key)
    check_callable("f", f)
    if n is None and _is_pairs_and_count(low, high):
        raise TypeError(
            f"`low` and `high` are separate arguments; got {low!r} and {high!r}, which look like "
            "both limits and `n`. If they are limits, pass `low` as an array."
        )
    return expect(
        key, f, Box(low, high), n, args=args, proposal=proposal, controls=controls, method=method,
        rtol=rtol, atol=atol, gradient=gradient, mesh=mesh, progress=progress,
        checkpoint=checkpoint,
    )  # fmt: skip


def _is_pairs_and_count(low: Any, high: Any) -> bool:
    if not (isinstance(low, tuple | list) and isinstance(high, int | float) and 100 <= high < inf):
        return False
    known = concrete(as_array("low", low))
    return known is not None and known.shape[-1] == 2 and bool((np.diff(known) > 0).all())


def simulate(
    key: Array,
    simulator: Function,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    proposal: Any = None,
    controls: tuple[Function, Tree] | None = None,
    method: str = "iid",
    rtol: float | Array | None = None,
    atol: float | Array | None = None,
    gradient: str = "auto",
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | PathLike[str] | None = None,
) -> Estimate:
    """The mean of `simulator(key, *args)` over independent keys, with its error.

    Args:
        key: a JAX random key, from which each run gets its own.
        simulator: `simulator(key, *args)` makes **one** run, and returns an array or a pytree.
        n: the number of runs, 2^20 by default. With a tolerance it is the cap, 2^32 by default.
        args: extra inputs, which are traced, so new data does not compile again.
        proposal: must be None, since a simulator has no law to replace. For importance sampling,
            call `expect` on the noise.
        controls: `(g, known_mean)`, for a function `g(key, *args)` whose mean is known. It gets
            the same key as the simulator, so it can repeat part of that run.
        method: must be "iid". For evenly spread points, call `expect` on the noise.
        rtol: stop once each 95% half-width is within `atol + rtol * abs(value)`.
        atol: the absolute part of that tolerance, which a value near zero needs.
        gradient: how JAX differentiates `value`. "auto" moves the continuous draws, and reweights
            the discrete ones of `mc.random`. "pathwise" takes the derivative of each run alone.
        mesh: devices to share the work. The estimate is the same to rounding.
        progress: whether to show a bar. By default a long eager call shows one in a terminal.
        checkpoint: a folder in which an eager call saves its work, and from which it resumes.

    Returns:
        An `Estimate`, whose `value` and `stderr` are shaped like the result of one run.

    >>> def two_sixes(key):
    ...     return jnp.all(mc.random.randint(key, (2,), 1, 7) == 6)
    >>> print(f"{mc.simulate(key, two_sixes, 2**16).value:.2f}")
    0.03
    """
    check_key(key)
    check_callable("simulator", simulator)
    if proposal is not None:
        raise ValueError(
            "`proposal` needs a law to replace, and a simulator draws for itself. Call `expect` "
            "on the noise instead."
        )
    if gradient == "score":
        raise ValueError(
            "`gradient` cannot be 'score', since a simulator has no density. Make its draws in a "
            "distribution, such as `mc.Joint`, and call `expect`."
        )
    return expect(
        key, simulator, KEYS, n, args=args, proposal=proposal, controls=controls, method=method,
        rtol=rtol, atol=atol, gradient=gradient, mesh=mesh, progress=progress,
        checkpoint=checkpoint,
    )  # fmt: skip


def _as_controls(controls: Any) -> tuple[Function | None, Tree]:
    """The function of the controls, and their known means."""
    if controls is None:
        return None, None
    if not (isinstance(controls, tuple | list) and len(controls) == 2) or not (
        callable(controls[0]) and controls[1] is not None
    ):
        raise TypeError(
            f"`controls` must be a pair `(g, known_mean)`; got {controls!r}. For several "
            "controls, let `g` return an array or a pytree."
        )
    return controls[0], as_arrays("controls[1]", controls[1])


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
