"""Time to a given error in the log evidence, against BlackJAX's adaptive tempered SMC.

That time is proportional to the seconds of a run times its mean squared error, which is measured
over many keys against the exact evidence. BlackJAX gets the population's covariance as its metric
at every temperature, and the best of 24 settings of its step, trajectory, moves and ESS, as found
with 1,024 particles and other keys.
"""

import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling
from scipy import integrate, special, stats

import jaxmc as mc
from benchmarks.timing import seconds, verdict

PARTICLES, KEYS, SPREAD, TARGET = 2**14, 64, 3.0, 3


def log_prior(w):
    return jax.scipy.stats.norm.logpdf(w, 0, SPREAD).sum()


def tempered(key, log_likelihood, size, *, step, leapfrogs, moves, ess, n=PARTICLES):
    def advance(carry):
        key, state, log_evidence = carry
        key, own = jax.random.split(key)
        parameters = {"step_size": step, "inverse_mass_matrix": jnp.cov(state.particles.T)}
        algorithm = blackjax.adaptive_tempered_smc(
            log_prior,
            log_likelihood,
            functools.partial(blackjax.hmc.build_kernel(), num_integration_steps=leapfrogs),
            blackjax.hmc.init,
            extend_params(parameters),
            resampling.systematic,
            ess,
            num_mcmc_steps=moves,
        )
        state, info = algorithm.step(own, state)
        return key, state, log_evidence + info.log_likelihood_increment

    key, own = jax.random.split(key)
    state = blackjax.smc.tempered.init(SPREAD * jax.random.normal(own, (n, size)))
    return jax.lax.while_loop(lambda x: x[1].tempering_param < 1, advance, (key, state, 0.0))[2]


def ours(key, log_likelihood, size):
    prior = mc.Normal(np.zeros(size), SPREAD)
    return mc.smc(key, lambda w: log_prior(w) + log_likelihood(w), prior, PARTICLES).log_normalizer


def compare(name, log_likelihood, size, exact, **best):
    print(f"{name}: {PARTICLES:,} particles, {KEYS} keys")
    costs = {}
    for label, run in {"jaxmc": ours, "BlackJAX": functools.partial(tempered, **best)}.items():
        run = jax.jit(functools.partial(run, log_likelihood=log_likelihood, size=size))
        keys = jax.random.split(jax.random.key(0), KEYS)
        first, *rest = (seconds(functools.partial(run, key)) for key in keys[:6])
        square = np.mean([(float(run(key)) - exact) ** 2 for key in keys])
        costs[label] = min(rest) * square
        line = f"  {label:12}{min(rest):7.3f} s  error {square**0.5:.4f}"
        line += f"  compile {first - min(rest):5.2f} s"
        if label != "jaxmc":
            line += "  " + verdict(costs[label] / costs["jaxmc"], TARGET)
        print(line, flush=True)


def regression_problem():
    rng, noise = np.random.default_rng(0), 0.5
    x = rng.normal(size=(100, 10)) + rng.normal(size=(100, 1))
    y = x @ rng.normal(size=10) + noise * rng.normal(size=100)
    exact = stats.multivariate_normal(cov=SPREAD**2 * x @ x.T + noise**2 * np.eye(100)).logpdf(y)
    return lambda w: jax.scipy.stats.norm.logpdf(y, x @ w, noise).sum(), 10, exact


def logistic_problem():
    """Ten skewed posteriors of log odds, each from 12 trials, in a rotated basis."""
    rotation, wins, trials = stats.ortho_group.rvs(10, random_state=0), np.arange(1, 11), 12

    def integrand(z, k):
        return stats.norm.pdf(z, 0, SPREAD) * special.expit(z) ** k * special.expit(-z) ** (12 - k)

    exact = sum(np.log(integrate.quad(integrand, -30, 30, (k,), epsabs=0)[0]) for k in wins)
    return lambda w: wins @ (rotation @ w) - trials * jax.nn.softplus(rotation @ w).sum(), 10, exact


def regression():
    best = {"step": 0.5, "leapfrogs": 3, "moves": 1, "ess": 0.75}
    compare("Evidence of a linear regression", *regression_problem(), **best)


def logistic():
    best = {"step": 0.5, "leapfrogs": 2, "moves": 2, "ess": 0.5}
    compare("Evidence of a logistic model", *logistic_problem(), **best)


def cases():
    return [regression, logistic]
