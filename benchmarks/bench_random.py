"""Every sampler of `mc.random` against `jax.random`, NumPy and the cost of writing its output.

Parameters are traced. A name that ends in "each" has one parameter for each element.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats.sampling import DiscreteAliasUrn

import jaxmc as mc
from benchmarks.timing import Case, measure, seconds

SIZE = 2**22
FEW = 2**17  # for the namesakes that take about a microsecond a draw
SLOW_IN_JAX = {"gamma", "loggamma", "chisquare", "t", "beta", "poisson", "binomial"}


class Row(NamedTuple):
    """A sampler's arguments, its NumPy counterpart, and our targets against NumPy and JAX."""

    sampler: str
    arguments: dict[str, Any]
    numpy: Callable[..., Any] | None = None
    over_numpy: float | None = None
    over_jax: float = 1


def spread(low: float, high: float) -> np.ndarray:
    return np.exp(np.random.default_rng(0).uniform(np.log(low), np.log(high), SIZE)).astype("f4")


def rows() -> Iterator[Row]:
    rng, single = np.random.default_rng(0), {"dtype": np.float32}
    yield Row("uniform", {}, functools.partial(rng.random, **single))
    yield Row("normal", {}, functools.partial(rng.standard_normal, **single), 3, 3)
    yield Row("exponential", {}, functools.partial(rng.standard_exponential, **single))
    yield Row("laplace", {}, rng.laplace)
    yield Row("cauchy", {}, rng.standard_cauchy)
    yield Row("gumbel", {}, rng.gumbel)
    yield Row("logistic", {}, rng.logistic)
    gamma = functools.partial(rng.standard_gamma, **single)
    yield Row("gamma", {"a": 2.5}, gamma, 2, 50)
    yield Row("gamma", {"a": 0.3}, gamma, 2)
    yield Row("beta", {"a": 2.0, "b": 5.0}, rng.beta, 1.5)
    yield Row("poisson", {"lam": 4.0}, rng.poisson, 2)
    yield Row("poisson", {"lam": 100.0}, rng.poisson, 2)
    yield Row("binomial", {"n": 100, "p": 0.3}, rng.binomial, 3)
    wide, chances = spread(0.1, 100), spread(0.01, 1)
    yield Row("gamma", {"a": wide})
    yield Row("beta", {"a": wide, "b": wide[::-1].copy()})
    yield Row("poisson", {"lam": wide})
    yield Row("binomial", {"n": 100, "p": chances})
    for x, p in [(2.5, 0.3), (wide, chances)]:
        yield Row("uniform", {"minval": -x, "maxval": x})
        yield Row("rayleigh", {"scale": x})
        yield Row("pareto", {"b": x})
        yield Row("lognormal", {"sigma": p})
        yield Row("weibull_min", {"scale": 1.0, "concentration": x})
        yield Row("truncated_normal", {"lower": x / 25, "upper": x / 25 + 1})
        yield Row("loggamma", {"a": x})
        yield Row("chisquare", {"df": x})
        yield Row("t", {"df": x})
        yield Row("bernoulli", {"p": p})
        yield Row("geometric", {"p": p})
        yield Row("randint", {"minval": 0, "maxval": np.int32(10 * x + 1)})


def prepared(sampler: Callable[..., Any], key: Any, arguments: Any, **static: Any) -> Any:
    compiled = jax.jit(functools.partial(sampler, **static))
    return functools.partial(compiled, key, **jax.device_put(arguments))


def floor(shape: tuple[int, ...], dtype: Any = np.float32) -> Callable[[], Any]:
    return functools.partial(jax.jit(lambda x: jnp.full(shape, x)), jnp.ones((), dtype))


def paired(
    name: str, sampler: str, items: int, arguments: Any, target: float = 1, **static: Any
) -> Case:
    """Our sampler and its namesake, called alike, and the floor for their output."""
    ours, theirs = (
        prepared(getattr(module, sampler), jax.random.key(0), arguments, **static)
        for module in (mc.random, jax.random)
    )
    output = jax.eval_shape(ours)
    peers = {"jax.random": theirs, "floor": floor(output.shape, output.dtype)}
    return Case(name, items, ours, peers, {"jax.random": target})


def bulk(row: Row) -> Iterator[Case]:
    each = any(np.ndim(x) for x in row.arguments.values())
    label = "each" if each else " ".join(f"{x:g}" for x in row.arguments.values())
    name = f"{row.sampler} {label}".strip()
    case = paired(name, row.sampler, SIZE, row.arguments, row.over_jax, shape=(SIZE,))
    if row.sampler in SLOW_IN_JAX:
        few = {k: x[:FEW] if np.ndim(x) else x for k, x in row.arguments.items()}
        yield paired(f"{name}, 2^17 draws", row.sampler, FEW, few, row.over_jax, shape=(FEW,))
        if not row.numpy:
            return
        del case.peers["jax.random"]
    if row.sampler == "normal":
        philox = jax.random.key(0, impl="philox4x32")
        case.peers["jax.random, Philox"] = prepared(jax.random.normal, philox, {}, shape=(SIZE,))
        case.targets["jax.random, Philox"] = 1
    if row.numpy:
        case.peers["NumPy"] = functools.partial(row.numpy, *row.arguments.values(), size=SIZE)
    if row.over_numpy:
        case.targets["NumPy"] = row.over_numpy
    yield case


def vectors_and_classes() -> Iterator[Case]:
    """An item is one element of the output, or one logit where each draw has its own."""
    rng, n = np.random.default_rng(0), 2**16
    for label, batch in [("10", ()), ("10 each", (n // 4,))]:
        alpha = rng.uniform(0.5, 5, (*batch, 10))
        yield paired(
            f"dirichlet {label}", "dirichlet", n // 4 * 10, {"alpha": alpha}, shape=(n // 4,)
        )
        root = rng.normal(size=(*batch, 10, 20))
        law = {"mean": np.zeros(10), "cov": root @ root.mT}
        draws = batch or (4 * n,)
        yield paired(
            f"multivariate_normal {label}", "multivariate_normal", draws[0] * 10, law, shape=draws
        )
    for classes in [2, 10, 1000]:
        logits, draws = rng.normal(size=classes), SIZE // classes
        yield paired(
            f"categorical {classes}", "categorical", draws, {"logits": logits}, shape=(draws,)
        )
        logits = rng.normal(size=(draws, classes))
        yield paired(f"categorical {classes} each", "categorical", SIZE, {"logits": logits})
    weights = {"p": rng.dirichlet(np.ones(1000))}
    yield paired("choice 1000", "choice", SIZE, {}, a=1000, shape=(SIZE,))
    yield paired("choice 1000, weighted", "choice", SIZE, weights, a=1000, shape=(SIZE,))
    logits = rng.normal(size=n)
    for draws in [100, n // 2]:
        label, options = f"{draws} of {n}, distinct", {"shape": (draws,), "replace": False}
        yield paired(f"choice {label}", "choice", n, {}, a=n, **options)
        yield paired(
            f"choice {label}, weighted", "choice", n, {"p": np.exp(logits)}, a=n, **options
        )
        yield paired(f"categorical {label}", "categorical", n, {"logits": logits}, **options)


def alias_table() -> None:
    weights = np.random.default_rng(0).dirichlet(np.ones(1000))
    urn = DiscreteAliasUrn(weights, random_state=np.random.default_rng(0))
    law, key = mc.Categorical(weights), jax.random.key(0)
    peers = {"SciPy's alias urn": lambda: urn.rvs(SIZE), "floor": floor((SIZE,))}
    ours = functools.partial(law.sample, key, (SIZE,))
    measure(Case("1,000 categories, table built", SIZE, ours, peers, {"SciPy's alias urn": 4}))


def float64_normal() -> None:
    with jax.enable_x64():
        case = paired("normal, float64", "normal", SIZE, {}, shape=(SIZE,))
        case.peers["NumPy"] = functools.partial(np.random.default_rng(0).standard_normal, SIZE)
        case.targets["NumPy"] = 1.2
        measure(case)


def shape_gradients() -> Iterator[Case]:
    for label, a in [("2.5", 2.5), ("each", spread(0.1, 100)[:FEW])]:

        def gradient(key: Any, a: Any, module: Any) -> Any:
            return jax.grad(lambda a: module.gamma(key, a, (FEW,)).sum())(a)

        ours, theirs = (
            prepared(gradient, jax.random.key(0), {"a": a}, module=module)
            for module in (mc.random, jax.random)
        )
        yield Case(
            f"gradient of gamma {label}", FEW, ours, {"jax.random": theirs}, {"jax.random": 10}
        )


def small_eager_calls() -> None:
    """Ten draws from each sampler, with Python numbers for parameters."""
    key, calls = jax.random.key(0), {x.sampler: x.arguments for x in reversed(list(rows()))}
    calls["dirichlet"] = {"alpha": np.ones(3)}
    calls["multivariate_normal"] = {"mean": np.zeros(3), "cov": np.eye(3)}
    calls["categorical"], calls["choice"] = {"logits": np.zeros(3)}, {"a": 3, "p": np.ones(3)}
    print("small eager calls (target 200 µs)")
    best = dict.fromkeys(sorted(calls), np.inf)
    for sampler in 10 * list(best):
        call = functools.partial(getattr(mc.random, sampler), key, **calls[sampler], shape=(10,))
        best[sampler] = min(best[sampler], *(seconds(call) * 1e6 for _ in range(30)))
    for sampler, time in best.items():
        print(f"  {sampler:26}{time:12.0f} µs{', MISSED' if time > 200 else ''}")


def cases() -> Iterator[Case | Callable[[], None]]:
    for row in rows():
        yield from bulk(row)
    yield from vectors_and_classes()
    yield from shape_gradients()
    yield from (alias_table, float64_normal, small_eager_calls)
