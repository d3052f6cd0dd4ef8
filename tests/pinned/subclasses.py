"""Laws, kernels and functions as a user of release 0.2.0 writes them. Pickles name them."""

import jax
import jax.numpy as jnp

import jaxmc as mc


class Power(mc.Distribution):
    a: jax.Array
    support = (0.0, 1.0)

    @property
    def valid(self):
        return self.a > 0

    def log_density(self, x):
        return jnp.log(self.a) + (self.a - 1) * jnp.log(x)

    def log_tails(self, x):
        return self.a * jnp.log(x), jnp.log1p(-(x**self.a))

    def quantile(self, lower, upper):
        return lower ** (1 / self.a)


class TunedWalk(mc.mcmc.Kernel):
    """It uses every hook, and every member of their arguments that the manual names."""

    continuous = True

    def __init__(self, scale):
        self.scale = scale

    def init_batch(self, position, target):
        log_density, gradient = target.value_and_grad(position)
        return mc.mcmc.State(position, log_density, gradient)

    def init_tuning(self, position):
        return jnp.zeros(())

    def step_batch(self, stream, state, tuning, target, warmup):
        noise = jax.vmap(jax.random.normal)(stream.fork("noise").keys())
        position = state.position + self.scale * jnp.exp(tuning) * noise
        proposal = self.init_batch(position, target)
        proposal = proposal._replace(log_density=target.log_density(position))
        state, info = self.accept(stream, state, proposal)

        def update():
            rate = (warmup.mean(info.accepted) + warmup.sum(info.accepted) / 16) / 2
            return tuning + (1 - warmup.progress) * (rate - 0.44) / jnp.sqrt(1 + warmup.step)

        return state, warmup.learn(tuning, update), info


def logistic_cdf(x):
    return jax.nn.sigmoid(x)


def constrained(p):
    """Flat on the simplex and on the correlations, and normal in the ordered pair."""
    return -jnp.sum(p["o"] ** 2) / 2


def angle_and_covariance(p):
    return jnp.cos(p["angle"]) - jnp.trace(p["covariance"])


class Shifted(mc.Normal):
    """A built-in law with public methods overridden."""

    def sample(self, key, shape=()):
        return super().sample(key, shape) + 1

    def log_prob(self, x):
        return super().log_prob(x - 1)


class Outsider:
    """A law from another library."""

    def sample(self, key, shape=()):
        return jax.random.normal(key, shape)

    def log_prob(self, x):
        return jax.scipy.stats.norm.logpdf(x)
