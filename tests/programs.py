"""A small use of every public function, as `program(key, x)`.

`x` is a traced number near 0.5, so that nothing is folded away. The result holds arrays only.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from scipy import stats

import jaxmc as mc

N = (64,)
SHORT = {"chains": 4, "warmup": 50, "draws": 20}
MATRIX = np.array([[1.0, 0.5], [0.5, 1.0]], np.float32)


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
    **dict.fromkeys(["generalized_normal", "wald"], lambda x: (x, N)),
    **dict.fromkeys(["double_sided_maxwell", "f"], lambda x: (x, 2 * x, N)),
    "maxwell": lambda x: (N,),
    "ball": lambda x: (3, 4 * x, N),
    "triangular": lambda x: (0, x, 1, N),
    "multinomial": lambda x: (100, x * np.ones(3)),
    "dirichlet": lambda x: (x * np.ones(3), N),
    "randint": lambda x: (N, 0, (20 * x).astype(int)),
    "binomial": lambda x: (100, x, N),
    "categorical": lambda x: (x * np.arange(5), -1, N),
    "choice": lambda x: (100, N, False, x * np.ones(100)),
    "multivariate_normal": lambda x: (jnp.zeros(2), x * MATRIX, N),
}


def variate(name):
    return lambda key, x: getattr(mc.random, name)(key, *VARIATES[name](x))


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


def law(name):
    def use(key, x):
        law = getattr(mc, name)(*LAWS[name](x))
        draws = law.sample(key, N)
        return law.log_prob(draws), law.icdf(law.cdf(draws)) if hasattr(law, "icdf") else None

    return use


def divergence(key, x):
    q = mc.MultivariateNormal(0, x * MATRIX)
    return mc.kl_divergence(q, mc.MultivariateNormal(x, MATRIX)), q.entropy


def normals(key):
    return mc.random.normal(key, (1024,))


def estimated(method):
    def value(key, x):
        options = {"proposal": mc.Normal(0, 2), "controls": (lambda z: z, x), "method": method}
        return mc.expect(key, jnp.exp, mc.Normal(x), rtol=1e-3, **options).value

    return value


@functools.cache
def from_scipy():
    with jax.ensure_compile_time_eval():
        return mc.from_scipy(stats.poisson(3))


def stepped(key, x):
    kernel, target = mc.mcmc.HMC(), functools.partial(log_density, scale=x)
    return kernel.step(key, kernel.init(jnp.zeros(2), target), target)[0].position


def positive(rate):
    numpyro.sample("x", numpyro.distributions.Exponential(rate))


def shifted(loc):
    return mc.Cauchy(loc, 1)


CALLS = {
    "split, fold_in": lambda key, x: jax.random.key_data(
        mc.random.fold_in(mc.random.split(key)[0], 3)
    ),
    "box_muller": lambda key, x: mc.random.box_muller(x, x),
    "kl_divergence": divergence,
    "from_scipy": lambda key, x: x * from_scipy().sample(key, N),
    "find_bound": lambda key, x: mc.find_bound(log_density, shifted(x)),
    "tune_envelope": lambda key, x: mc.tune_envelope(log_density, shifted, x),
    "tune_proposal": lambda key, x: mc.tune_proposal(key, jnp.exp, mc.Normal(), shifted, x),
    "qmc": lambda key, x: [
        f(key, 64, 2) for f in (mc.qmc.sobol, mc.qmc.stratified, mc.qmc.latin_hypercube)
    ],
    "Kernel.step": stepped,
    "Draws.expect": lambda key, x: (
        mc.sir(key, log_density, shifted(x), 64).expect(jnp.cos).interval()
    ),
    "Chains.expect": lambda key, x: mc.mcmc.sample(
        key, log_density, x, kernel=mc.mcmc.RandomWalk(), **SHORT
    ).expect(jnp.cos),
    "mc.gradient": lambda key, x: mc.gradient(
        key, lambda key, x: mc.expect(key, jnp.exp, mc.Normal(x), 64), x
    ),
    "gradient at a fixed n": jax.grad(
        lambda key, x: mc.expect(key, lambda z: jnp.cos(x * z), mc.Normal(), 2**23).value, 1
    ),
    "from_density": lambda key, x: mc.from_density(log_density, args=(x,)).sample(key, N),
    "from_cdf": lambda key, x: mc.from_cdf(lambda z: jax.nn.sigmoid(z / x)).sample(key, N),
    "from_icdf": lambda key, x: mc.from_icdf(lambda u: u**x).sample(key, N),
    "from_pmf": lambda key, x: mc.from_pmf(lambda k: -x * k, 0).sample(key, N),
    "from_grid": lambda key, x: mc.from_grid(np.arange(9.0), x * np.ones(9)).sample(key, N),
    "rejection_sample": lambda key, x: mc.rejection_sample(key, log_density, mc.Cauchy(x, 1), 64),
    "find_envelope": lambda key, x: mc.rejection_sample(
        key, log_density, mc.find_envelope(log_density, args=(x,)), 64, args=(x,)
    ),
    "adaptive": lambda key, x: mc.integrate(key, jnp.cos, 0, x, 2048, proposal="adaptive"),
    "smc": lambda key, x: mc.smc(key, log_density, mc.Normal(x, 2), 64).expect(),
    "rare_event": lambda key, x: mc.rare_event(key, jnp.sum, mc.Normal(x), 2, 64),
    "sample_numpyro": lambda key, x: (
        mc.mcmc.sample_numpyro(key, positive, args=(x,), kernel=mc.mcmc.RandomWalk(), **SHORT).draws
    ),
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
    "diagnostics": lambda key, x: (
        [
            statistic(normals(key).reshape(4, -1))
            for statistic in (mc.mcmc.rhat, mc.mcmc.ess, mc.mcmc.mcse, mc.mcmc.autocorrelation)
        ]
        + [mc.mcmc.nested_rhat(normals(key).reshape(4, -1), 2)]
    ),
}


KERNELS = {
    "HMC": mc.mcmc.HMC,
    "Slice": mc.mcmc.Slice,
    "Metropolis": lambda: mc.mcmc.Metropolis(lambda key, x, *_: -x, symmetric=True),
    "Independence": lambda: mc.mcmc.Independence(mc.Normal(np.zeros(2), 2)),
    "RandomWalk": mc.mcmc.RandomWalk,
    "Tempering": lambda: mc.mcmc.Tempering(mc.mcmc.RandomWalk()),
}


def chains(name):
    return lambda key, x: (
        mc.mcmc.sample(
            key, log_density, np.zeros(2), kernel=KERNELS[name](), args=(x,), **SHORT
        ).draws
    )


def gibbs(key, x):
    kernel = mc.mcmc.Gibbs({"a": lambda key, _: x * jax.random.normal(key)}, order="random")
    return mc.mcmc.sample(key, None, {"a": 0.0}, kernel=kernel, **SHORT).draws


def sweeps(model):
    def run(key, x):
        own, kernel = model(x), mc.lattice.Sweep()
        draws = mc.mcmc.sample(
            key, own.log_density, own.uniform.sample, kernel=kernel, **SHORT
        ).draws
        return own.energy(draws), own.magnetization(draws)

    return run


PROGRAMS = {
    **{f"random.{name}": variate(name) for name in VARIATES},
    **{name: law(name) for name in LAWS},
    **CALLS,
    **{name: chains(name) for name in KERNELS},
    "Gibbs": gibbs,
    "Ising": sweeps(lambda x: mc.lattice.Ising((4, 5), x)),
    "MarkovRandomField": sweeps(lambda x: mc.lattice.MarkovRandomField([(0, 1)], MATRIX, x)),
}
MAIN = {
    "random.normal",
    "random.gamma",
    "random.categorical",
    "from_density",
    "rejection_sample",
    "simulate",
    "RandomWalk",
}
"""Enough to pass through each shared mechanism."""

UNTRACED = {
    "ReliabilityWarning",
    "Estimate",
    "Distribution",
    "Info",
    "State",
    "compare",
    "from_blackjax",
}
"""Types that others return or extend, a call that times its work, and one that needs BlackJAX."""
