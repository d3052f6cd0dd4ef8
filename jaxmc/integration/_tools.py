"""Tools around an estimate: tuning a proposal, comparing set-ups, a gradient with its error."""

import math
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core import loops
from jaxmc._core.bits import Bits
from jaxmc._core.checks import (
    as_args,
    as_count,
    as_float_arrays,
    check_callable,
    check_key,
    concrete,
    poison,
)
from jaxmc._core.elements import as_columns
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, reported, warn
from jaxmc._core.types import Tree
from jaxmc._numerics.minimize import minimize
from jaxmc._tracing.compiling import compiled, is_traced
from jaxmc.distributions import as_distribution, total_log_prob
from jaxmc.estimators import Count, Estimate, average, build_estimate, write
from jaxmc.integration._calls import expect
from jaxmc.integration._chunks import Chunks
from jaxmc.integration._integrand import Box, Integrand
from jaxmc.qmc import MOST_DIMENSIONS

_ROUNDS = 4
_NO_SIGNAL = (
    "The proposal could not be tuned: under `initial`, every term was zero or one was not finite. "
    "Start from parameters that reach the region where abs(f) × density is large."
)

_PLAIN = "plain"
_MOST_REPEATS, _PATIENCE = 5, 0.5  # seconds

_NOT_FINITE = (
    "The gradient is NaN or infinite. Look for a `where` whose other branch is undefined, and mask "
    "that branch's input too."
)


def tune_proposal(
    key: Array,
    f: Callable[..., Tree],
    dist: Any,
    family: Callable[[Tree], Any],
    initial: Tree,
    *,
    n: int | float = 2**14,
    args: tuple[Any, ...] = (),
) -> Tree:
    """The parameters for which `expect(key, f, dist, proposal=family(parameters))` varies least.

    Each of four rounds takes `n` draws from the best proposal so far, and minimises the variance
    that those draws predict, summed over the elements of `f` (Rubinstein, "Optimization of
    computer simulation models with rare events", 1997). The parameters must not move the
    support. If no draw finds the integrand, the result is NaN. Use a new key for the estimate.

    >>> shift = mc.tune_proposal(key, lambda x: x > 4, mc.Normal(), mc.Normal, 2.0)
    >>> print(f"{shift:.1f}")
    4.1
    """
    check_callable("family", family)
    initial = as_float_arrays("initial", initial)
    integrand = Integrand(key, f, dist, args, as_distribution("family(initial)", family(initial)))
    best, found = _tune(integrand, family, initial, n=as_count("n", n, least=2))
    if (known := concrete(found)) is not None and not known:
        warn(_NO_SIGNAL)
    return best


@compiled
def _tune(integrand: Integrand, family: Callable[[Tree], Any], initial: Tree, *, n: int) -> Any:
    assert integrand.law is not None
    even = integrand.law._dimension is not None and integrand.law._dimension <= MOST_DIMENSIONS
    chunks = Chunks.of("sobol" if even else "iid", n, 2 ** n.bit_length() * 2)

    def law(parameters: Tree) -> Any:
        return as_distribution("family(parameters)", family(parameters))

    def improve(parameters: Tree, turn: Array) -> tuple[Tree, Array]:
        # Later chunks continue the same stream.
        draws = replace(integrand, law=law(parameters)).draw(chunks, turn)
        drawn = total_log_prob(law(parameters), draws)
        log_weights = jnp.asarray(jax.vmap(integrand.log_target)(draws)) - drawn
        values = jnp.where(
            log_weights == -jnp.inf, 0, as_columns(jax.vmap(integrand.values)(draws))
        )
        if integrand.form.self_normalized:
            values -= jnp.sum(values * jax.nn.softmax(log_weights), -1, keepdims=True)
        logs = jnp.log(jnp.abs(values)) + log_weights
        terms = jnp.sign(values) * jnp.exp(logs - logs.max())
        mean = terms.mean(-1, keepdims=True)

        def log_variance(trial: Tree) -> Array:
            # Centring before squaring cancels most of the noise near a good proposal.
            log_ratio = total_log_prob(law(trial), draws) - drawn
            inverse_root = jnp.exp(-jnp.where(terms == 0, 0, log_ratio) / 2)
            return jnp.log(jnp.sum((terms * inverse_root - mean * jnp.exp(log_ratio / 2)) ** 2))

        return minimize(log_variance, parameters).position, jnp.isfinite(terms).all()

    best, found = loops.scan(improve, initial, jnp.arange(_ROUNDS, dtype=jnp.int32))
    return poison(lax.stop_gradient(best), found.all()), found.all()


class Row(NamedTuple):
    """`efficiency` is 1 / (seconds × stderr²), as a multiple of plain sampling's."""

    estimate: Estimate
    seconds: float
    efficiency: float


class Comparison(dict[str, Row]):
    """A row for each set-up, which prints as a table."""

    def __repr__(self) -> str:
        table = [("", "estimate", "variance", "time", "efficiency", "")]
        for name, (estimate, seconds, efficiency) in self.items():
            value, stderr = _flat(estimate.value), _flat(estimate.stderr)
            table.append((
                name,
                write(value[0], stderr[0]) + ", ..." * (len(value) > 1),
                f"{_flat(estimate.variance).sum():.3g}",
                f"{1e3 * seconds:.3g} ms",
                f"{efficiency:.3g}",
                "" if estimate.ok else "not ok",
            ))  # fmt: skip
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def compare(
    key: Array,
    f: Callable[..., Tree],
    dist: Any,
    n: int | float | None = None,
    *,
    setups: Mapping[str, Mapping[str, Any]],
    args: tuple[Any, ...] = (),
) -> Comparison:
    """Run `expect` plainly and with each named set of its options, to see what each gains.

    Print the result for a table of the estimate, variance, time and efficiency. It is also a dict
    of `(estimate, seconds, efficiency)`. Efficiency is 1 / (seconds × stderr²) as a multiple of
    the row "plain", with errors summed over elements and compilation left out. A pair
    `(low, high)` for `dist` compares integrals. For a log density, give a "plain" set-up yourself.

    >>> rows = mc.compare(key, jnp.sin, (0, jnp.pi), 2**12, setups={"even": {"method": "sobol"}})
    >>> list(rows), rows["even"].estimate.variance < rows["plain"].estimate.variance / 100
    (['plain', 'even'], Array(True, dtype=bool))
    """
    if not (isinstance(setups, Mapping) and all(isinstance(x, Mapping) for x in setups.values())):
        raise TypeError(
            '`setups` must map names to options, as in `{"Sobol": {"method": "sobol"}}`; got '
            f"{setups!r}."
        )
    if is_traced((key, f, dist, args)):
        raise TypeError("`compare` times its runs, so it cannot be traced. Call it eagerly.")
    if isinstance(dist, tuple) and len(dist) == 2:
        dist = Box(*dist)

    def timed(options: Mapping[str, Any]) -> tuple[Estimate, float]:
        start = time.perf_counter()
        estimate = jax.block_until_ready(expect(key, f, dist, **{"n": n, "args": args, **options}))
        return estimate, time.perf_counter() - start

    runs = {}
    for name, options in {_PLAIN: {}, **setups}.items():
        estimate, times = timed(options)[0], list[float]()  # the first call compiles
        while len(times) < _MOST_REPEATS and sum(times) < _PATIENCE:
            times.append(timed(options)[1])
        runs[name] = estimate, min(times)
    costs = {name: t * np.sum(_flat(e.stderr).astype(float) ** 2) for name, (e, t) in runs.items()}
    return Comparison(
        (name, Row(*runs[name], float(costs[_PLAIN] / cost) if cost else math.inf))
        for name, cost in costs.items()
    )


def _flat(tree: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(x) for x in jax.tree.leaves(tree)])


def gradient(
    key: Array,
    estimator: Callable[..., Estimate],
    parameters: Tree,
    *,
    args: tuple[Any, ...] = (),
    replicates: int = 32,
) -> Estimate:
    """The gradient of `estimator(key, parameters, *args).value` in `parameters`, as an `Estimate`.

    It is the mean of `replicates` gradients from independent keys, and its error comes from their
    spread. So it costs that many runs, and serves any function that returns an `Estimate`. A
    value that is not a scalar gets its Jacobian. It is not ok if any run was not.

    >>> def second_moment(key, scale):
    ...     return mc.expect(key, jnp.square, mc.Normal(0, scale), 2**14)
    >>> print(f"{mc.gradient(key, second_moment, 1.5).value:.1f}")
    3.0
    """
    check_key(key)
    check_callable("estimator", estimator)
    parameters = as_float_arrays("parameters", parameters)
    replicates = as_count("replicates", replicates, least=2)
    return reported(_gradient(key, estimator, parameters, as_args(args), replicates=replicates))


@compiled
def _gradient(
    key: Array, estimator: Callable[..., Estimate], parameters: Tree, args: Any, *, replicates: int
) -> Estimate:
    def value(parameters: Tree, key: Array) -> tuple[Tree, Any]:
        estimate = estimator(key, parameters, *args)
        if not isinstance(estimate, Estimate):
            raise TypeError(
                f"`estimator` must return an `Estimate`, and not its value; got {estimate!r}."
            )
        return estimate.value, (estimate._count, estimate._checks)

    keys = Bits.from_key(key).fork("gradient").first((replicates,)).keys()
    jacobian = jax.jacrev(value, has_aux=True)
    gradients, (counts, checks) = lax.map(lambda key: jacobian(parameters, key), keys)
    mean = average(gradients)
    count, _ = lax.scan(lambda total, each: (total.plus(each), None), Count.of(0), counts)
    finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(mean.value)]).all()
    checks = (*map(_in_every_run, checks), Check(finite, _NOT_FINITE))
    return build_estimate(mean.value, mean.stderr, count, checks, freedom=replicates - 1)


def _in_every_run(check: Check) -> Check:
    passed = check.passed.ravel()
    figure = None if check.figure is None else check.figure.ravel()[jnp.argmin(passed)]
    return Check(passed.all(), check.message, figure)
