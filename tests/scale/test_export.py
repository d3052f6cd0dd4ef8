"""Every sampler, estimator and kernel lowers for accelerators, to a program that suits them."""

import inspect
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc

N = (64,)
MATRIX = np.array([[1.0, 0.5], [0.5, 1.0]], np.float32)


def assert_suits_accelerators(function):
    """`function(key, x)` gets a traced number near 0.5, so that nothing is folded away."""
    lower = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))
    text = lower(jax.random.key(0), jnp.float32(0.5)).mlir_module()
    program = re.sub(r"(?m)^#loc.*$", "", text)
    assert "stablehlo" in program
    assert not re.search(r"callback|stablehlo\.(send|recv|infeed|outfeed)", program)
    assert not re.search(r"[<x]f64>", program)
    for product in re.findall(r"stablehlo\.dot_general.*", program):
        assert "HIGHEST" in product or "f32>" not in product, product


def ours(module):
    names = (name for name in module.__all__ if not inspect.ismodule(getattr(module, name)))
    return {name for name in names if getattr(module, name).__module__.startswith("jaxmc")}


def log_density(x, scale=1.0):
    return -jnp.sum((x / scale) ** 2) / 2


VARIATES = {
    **dict.fromkeys(
        ["uniform", "normal", "exponential", "laplace", "cauchy", "gumbel", "logistic"],
        lambda x: (N,),
    ),
    **dict.fromkeys(
        ["rayleigh", "pareto", "lognormal", "gamma", "loggamma", "chisquare", "t"], lambda x: (x, N)
    ),
    **dict.fromkeys(["bernoulli", "geometric", "poisson"], lambda x: (x, N)),
    **dict.fromkeys(["weibull_min", "truncated_normal", "beta"], lambda x: (x, 2 * x, N)),
    "dirichlet": lambda x: (x * np.ones(3), N),
    "randint": lambda x: (N, 0, (20 * x).astype(int)),
    "binomial": lambda x: (100, x, N),
    "categorical": lambda x: (x * np.arange(5), -1, N),
    "choice": lambda x: (100, N, False, x * np.ones(100)),
    "multivariate_normal": lambda x: (jnp.zeros(2), x * MATRIX, N),
}


def test_variates():
    assert set(VARIATES) == ours(mc.random) - {"box_muller"}
    assert_suits_accelerators(
        lambda key, x: [getattr(mc.random, name)(key, *row(x)) for name, row in VARIATES.items()]
    )


LAWS = {
    **dict.fromkeys(["HalfNormal", "Exponential", "Rayleigh", "ChiSquared"], lambda x: (x,)),
    **dict.fromkeys(["StudentT", "Bernoulli", "Geometric", "Poisson"], lambda x: (x,)),
    **dict.fromkeys(
        ["Uniform", "Normal", "LogNormal", "Laplace", "Cauchy", "Logistic", "Gumbel"],
        lambda x: (x, 2 * x),
    ),
    **dict.fromkeys(["Weibull", "Pareto", "Gamma", "Beta"], lambda x: (x, 2 * x)),
    **dict.fromkeys(["Binomial", "NegativeBinomial"], lambda x: (10, x)),
    **dict.fromkeys(["Categorical", "Dirichlet"], lambda x: (x * np.ones(3),)),
    "DiscreteUniform": lambda x: (0, (20 * x).astype(int)),
    "MultivariateNormal": lambda x: (jnp.zeros(2), x * MATRIX),
    "MultivariateStudentT": lambda x: (8 * x, jnp.zeros(2), x * MATRIX),
    "HalfCauchy": lambda x: (x,),
    **dict.fromkeys(["InverseGamma", "VonMises"], lambda x: (x, 2 * x)),
    "Multinomial": lambda x: (10, x * np.ones(3)),
    "BrownianMotion": lambda x: (x * np.arange(1, 4),),
    "GaussianCopula": lambda x: ([mc.Normal(), mc.Exponential(x)], MATRIX),
    "Truncated": lambda x: (mc.Laplace(0, 1), x),
    "Transformed": lambda x: (mc.Normal(x), jnp.exp, jnp.log),
    "Mixture": lambda x: ([x, 1], [mc.Normal(), mc.Exponential()]),
    "Joint": lambda x: ({"a": mc.Normal(x), "b": mc.Exponential()},),
}


@pytest.mark.parametrize("name", LAWS)
def test_distribution(name):
    def use(key, x):
        law = getattr(mc, name)(*LAWS[name](x))
        draws = law.sample(key, N)
        return law.log_prob(draws), law.icdf(law.cdf(draws)) if hasattr(law, "icdf") else None

    assert_suits_accelerators(use)


def test_divergence():
    def use(key, x):
        q = mc.MultivariateNormal(0, x * MATRIX)
        return mc.kl_divergence(q, mc.MultivariateNormal(x, MATRIX)), q.entropy

    assert_suits_accelerators(use)


def test_every_distribution_is_listed():
    laws = {name for name in ours(mc) if hasattr(getattr(mc, name), "log_prob")}
    assert set(LAWS) == laws - {"Distribution"}


def normals(key):
    return mc.random.normal(key, (1024,))


def estimated(method):
    def value(key, x):
        options = {"proposal": mc.Normal(0, 2), "controls": (lambda z: z, x), "method": method}
        return mc.expect(key, jnp.exp, mc.Normal(x), rtol=1e-3, **options).value

    return value


CALLS = {
    "from_density": lambda key, x: mc.from_density(log_density, args=(x,)).sample(key, N),
    "from_cdf": lambda key, x: mc.from_cdf(lambda z: jax.nn.sigmoid(z / x)).sample(key, N),
    "from_icdf": lambda key, x: mc.from_icdf(lambda u: u**x).sample(key, N),
    "from_pmf": lambda key, x: mc.from_pmf(lambda k: -x * k, 0).sample(key, N),
    "from_grid": lambda key, x: mc.from_grid(np.arange(9.0), x * np.ones(9)).sample(key, N),
    "rejection_sample": lambda key, x: mc.rejection_sample(key, log_density, mc.Cauchy(x, 1), 64),
    "sir": lambda key, x: mc.sir(key, log_density, mc.Cauchy(x, 1), 64),
    "resample": lambda key, x: [
        mc.resample(key, normals(key), 64, method=method)
        for method in ("systematic", "stratified", "residual", "multinomial")
    ],
    **{name: estimated(name) for name in ("antithetic", "stratified", "lhs", "sobol")},
    "gradient": jax.value_and_grad(estimated("iid"), 1),
    "integrate": lambda key, x: mc.integrate(key, lambda z: jnp.exp(-z), x, np.inf),
    "simulate": lambda key, x: mc.simulate(key, lambda key: x * jax.random.normal(key)),
    "tally": lambda key, x: mc.tally(key, jnp.exp, mc.Normal(x), edges=[0, 1, 3]).shortfall(0.9),
    "estimators": lambda key, x: [
        mc.estimators.mean(z := normals(key)),
        mc.estimators.importance(z, x * z, self_normalized=True),
        mc.estimators.control_variates(jnp.exp(z), z, 0),
        mc.estimators.antithetic(z, -z),
        mc.estimators.ratio(z, z**2),
        mc.estimators.rao_blackwell(jnp.exp, z),
        mc.estimators.quantile(z, x),
        mc.estimators.bootstrap(key, jnp.var, z),
    ],
    "diagnostics": lambda key, x: [
        statistic(normals(key).reshape(4, -1))
        for statistic in (mc.mcmc.rhat, mc.mcmc.ess, mc.mcmc.mcse, mc.mcmc.autocorrelation)
    ],
}


@pytest.mark.parametrize("name", CALLS)
def test_call(name):
    assert_suits_accelerators(lambda key, x: jax.tree.leaves(CALLS[name](key, x)))


KERNELS = {
    "HMC": mc.mcmc.HMC,
    "Slice": mc.mcmc.Slice,
    "Metropolis": lambda: mc.mcmc.Metropolis(lambda key, x, *_: -x, symmetric=True),
    "Independence": lambda: mc.mcmc.Independence(mc.Normal(np.zeros(2), 2)),
    "Tempering and RandomWalk": lambda: mc.mcmc.Tempering(mc.mcmc.RandomWalk()),
}


@pytest.mark.parametrize("name", KERNELS)
def test_kernel(name):
    kernel = KERNELS[name]()
    assert_suits_accelerators(
        lambda key, x: jax.tree.leaves(
            mc.mcmc.sample(key, log_density, np.zeros(2), kernel=kernel, args=(x,))
        )
    )


def test_gibbs_and_sweeps():
    def run(key, x):
        gibbs = mc.mcmc.Gibbs({"a": lambda key, _: x * jax.random.normal(key)}, order="random")
        models = mc.lattice.Ising((4, 5), x), mc.lattice.MarkovRandomField([(0, 1)], MATRIX, x)
        return mc.mcmc.sample(key, None, {"a": 0.0}, kernel=gibbs).draws, [
            mc.mcmc.sample(key, m.log_density, m.uniform.sample, kernel=mc.lattice.Sweep()).draws
            for m in models
        ]

    assert_suits_accelerators(run)


@pytest.mark.parametrize(
    "unsuited",
    [
        lambda key, x: (x * MATRIX) @ MATRIX,
        lambda key, x: jax.pure_callback(np.sin, x, x),
    ],
)
def test_the_check_can_fail(unsuited):
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_suits_accelerators(unsuited)
