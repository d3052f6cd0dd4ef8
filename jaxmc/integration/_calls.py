"""The three ways to ask for a mean: under a law, over a box, or of a simulation."""

import math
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
from jaxmc.integration._averaging import Averaging, estimate_of_one_chunk
from jaxmc.integration._verdict import Tolerance
from jaxmc.integration.adaptive._proposal import is_adaptive, learn_proposal
from jaxmc.integration.stream._box import Box
from jaxmc.integration.stream._identity import call_identity
from jaxmc.integration.stream._integrand import KEYS, Integrand
from jaxmc.integration.stream._stream import as_evaluations, make_stream

_LEAST_LIKELY_N = 100  # a choice: a smaller number is more likely a limit than a count of draws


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
    control, known_means = _as_controls(controls)
    tolerance = _as_tolerance(rtol, atol)
    stops_early = tolerance is not None
    adaptive = is_adaptive(proposal, dist)
    given_proposal = None if adaptive else proposal
    integrand = Integrand(key, f, dist, args, proposal=given_proposal, control=control)
    n = as_evaluations(n, method, stops_early=stops_early)

    # An adaptive proposal is learned first, from a part of the evaluations.
    sampled = integrand
    remaining = n
    learning = None
    if adaptive:
        sampled, remaining, learning = learn_proposal(integrand, n, stops_early=stops_early)

    stream, settings = make_stream(
        sampled,
        remaining,
        method,
        checkpoint=checkpoint,
        stops_early=stops_early,
        other_inputs=(known_means, tolerance),
    )
    job = Averaging(
        stream=stream,
        known_means=known_means,
        tolerance=tolerance,
        learning=learning,
        gradient=gradient,
    )
    if stream.chunks.length == 1 and checkpoint is None:
        check_run_options(mesh, progress)
        return reported(estimate_of_one_chunk(job))

    def identity() -> Identity:
        options = settings | {"n": n} | _tolerance_settings(tolerance)
        if adaptive:
            options["proposal"] = "adaptive"
        return call_identity(integrand, options, {"args": as_args(args), "controls": known_means})

    return launch(job, identity, mesh=mesh, progress=progress, checkpoint=checkpoint)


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
    if n is None and _look_like_limits_and_count(low, high):
        raise TypeError(
            f"`low` and `high` are separate arguments; got {low!r} and {high!r}, which look like "
            "both limits and `n`. If they are limits, pass `low` as an array."
        )
    return expect(
        key,
        f,
        Box(low, high),
        n,
        args=args,
        proposal=proposal,
        controls=controls,
        method=method,
        rtol=rtol,
        atol=atol,
        gradient=gradient,
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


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
        key,
        simulator,
        KEYS,
        n,
        args=args,
        proposal=proposal,
        controls=controls,
        method=method,
        rtol=rtol,
        atol=atol,
        gradient=gradient,
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


def _look_like_limits_and_count(low: Any, high: Any) -> bool:
    """Whether the call seems to be `integrate(key, f, (low, high), n)`, or has a list of pairs."""
    is_count = isinstance(high, int | float) and _LEAST_LIKELY_N <= high < math.inf
    if not is_count or not isinstance(low, tuple | list):
        return False
    pairs = concrete(as_array("low", low))
    return pairs is not None and pairs.shape[-1] == 2 and bool((np.diff(pairs) > 0).all())


def _as_controls(controls: Any) -> tuple[Function | None, Tree]:
    """The function of the controls, and their known means."""
    if controls is None:
        return None, None
    is_pair = isinstance(controls, tuple | list) and len(controls) == 2
    if not is_pair or not callable(controls[0]) or controls[1] is None:
        raise TypeError(
            f"`controls` must be a pair `(g, known_mean)`; got {controls!r}. For several "
            "controls, let `g` return an array or a pytree."
        )
    function, known_means = controls
    return function, as_arrays("controls[1]", known_means)


def _as_tolerance(rtol: Any, atol: Any) -> Tolerance | None:
    if rtol is None and atol is None:
        return None

    def as_part(name: str, value: Any) -> Array:
        number = as_floats(name, 0 if value is None else value)
        if number.shape:
            raise ValueError(f"`{name}` must be one number; got shape {number.shape}.")
        NON_NEGATIVE.check(name, number)
        return number

    tolerance = Tolerance(rtol=as_part("rtol", rtol), atol=as_part("atol", atol))
    if concrete(tolerance.rtol) == 0 and concrete(tolerance.atol) == 0:
        raise ValueError(
            f"`rtol` or `atol` must be positive; got {rtol} and {atol}. Leave both out to use "
            "exactly `n` draws."
        )
    return tolerance


def _tolerance_settings(tolerance: Tolerance | None) -> dict[str, float | None]:
    """The tolerance as a checkpoint holds it. A call that has one is eager, so it is concrete."""
    if tolerance is None:
        return {"rtol": None, "atol": None}
    return {"rtol": float(tolerance.rtol), "atol": float(tolerance.atol)}
