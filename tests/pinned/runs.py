"""The calls behind the checkpoints in `stored/checkpoints`.

A resumed run has the result of an unbroken one, so it cannot show that it used the saved work.
Each folder was therefore begun by the call with `mark=0`, which it recognises, and then carried
half way by the call with `mark=1`. The mark raises the values of an estimate by one. It gives
chains another key, and starts them on an island far from the unmarked call's.

Pickles name some of these functions and classes, so they must stay in this module.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc


class Mean(NamedTuple):
    """`call(key, marked, **options)` estimates `exact`, and passes its integrand to `marked`."""

    call: Callable
    exact: Any
    x64: bool = False

    def run(self, checkpoint, mark=0):
        def marked(f):
            return lambda *inputs: jax.tree.map(lambda y: y + float(mark), f(*inputs))

        return self.call(jax.random.key(1), marked, checkpoint=checkpoint)


def expectation(f, law, exact, n=2**24, *, x64=False, **settings):
    def call(key, marked, **options):
        built = {name: x() if callable(x) else x for name, x in settings.items()}
        return mc.expect(key, marked(f), law(), n, **built, **options)

    return Mean(call, exact, x64)


def path_end_squared(key, step_size):
    def step(x, key):
        return x + step_size * mc.random.normal(key), None

    return jax.lax.scan(step, 0.0, jax.random.split(key, 256))[0] ** 2


def simulation(key, marked, **options):
    return mc.simulate(key, marked(path_end_squared), 2**17, args=(1 / 16,), **options)


def integral(key, marked, **options):
    return mc.integrate(key, marked(jnp.prod), [0.0, 1.0], [0.5, 3.0], 2**24, **options)


def normal_given(scale):
    return mc.Normal(0.0, scale)


def log_quartic(x):
    return -(x**4)


def gaussian(x):
    return -((x - 1) ** 2) / 2


def identity(x):
    return x


COVARIANCE = np.array([[1.0, 0.6], [0.6, 2.0]])
ESTIMATES = {
    "simulator": Mean(simulation, 1.0),
    "integral": Mean(integral, 0.5),
    "bernoulli": expectation(identity, lambda: mc.Bernoulli(0.3), 0.3),
    "vector_and_scalar": expectation(
        identity, lambda: mc.Normal(jnp.arange(3.0), 2.0), np.arange(3.0)
    ),
    "gamma_float64": expectation(identity, lambda: mc.Gamma(3.0, 2.0), 1.5, x64=True),
    "sobol": expectation(jnp.cos, mc.Normal, math.exp(-0.5), method="sobol"),
    "antithetic": expectation(jnp.exp, mc.Uniform, math.e - 1, method="antithetic"),
    "lhs": expectation(jnp.sum, lambda: mc.Exponential(jnp.array([1.0, 2.0])), 1.5, method="lhs"),
    "tolerance": expectation(jnp.square, mc.Normal, 1.0, None, atol=2e-3),
    "self_normalized": expectation(
        jnp.square,
        lambda: gaussian,
        2.0,
        proposal=lambda: mc.Normal(0.5, 2.0),
        controls=(identity, 1.0),
    ),
    "mixture": expectation(
        identity,
        lambda: mc.Mixture([1.0, 3.0], [mc.Truncated(mc.Normal(), 0.0), mc.Exponential(2.0)]),
        math.sqrt(2 / math.pi) / 4 + 3 / 8,
    ),
    "joint": expectation(
        lambda p: {"scale": p["scale"], "square": p["x"] ** 2},
        lambda: mc.Joint({"scale": mc.Uniform(1.0, 2.0), "x": normal_given}),
        {"scale": 1.5, "square": 7 / 3},
    ),
    "multivariate_normal": expectation(
        jnp.prod, lambda: mc.MultivariateNormal(jnp.zeros(2), COVARIANCE), 0.6
    ),
    "categorical": expectation(identity, lambda: mc.Categorical([0.2, 0.3, 0.5]), 1.3),
    "from_density": expectation(lambda x: x**4, lambda: mc.from_density(log_quartic), 0.25),
}

ISLAND = 2000.0
SCALES = np.array([0.05, 2.0], np.float32)  # no kernel suits both without its tuning
CORRELATION = 0.6


def standardized(x):
    """The first entry lies near -`ISLAND` or `ISLAND`, in units of its scale."""
    z = x / SCALES
    return jnp.stack([abs(z[..., 0]) - ISLAND, z[..., 1]], -1)


def islands(x):
    u, v = standardized(x)
    inside = (abs(u) < 20) & (abs(v) < 20)
    square = (u**2 - 2 * CORRELATION * u * v + v**2) / (1 - CORRELATION**2)
    # HMC's warm-up looks for other modes, but does not move to one so minor.
    return jnp.where(inside, -square / 2 - 25.0 * (x[0] < 0), -jnp.inf)


def on_island(mark):
    return jnp.array([(2 * mark - 1) * ISLAND * float(SCALES[0]), 0.0])


def jump(key, x):
    return x + 1.5 * SCALES * jax.random.normal(key, (2,))


def joined(p):
    return jnp.stack([p["u"], p["v"]], -1)


def islands_by_name(p):
    return islands(joined(p))


def v_given_u(key, p):
    mean = CORRELATION * standardized(joined(p))[0]
    return SCALES[1] * (mean + math.sqrt(1 - CORRELATION**2) * jax.random.normal(key))


def islands_and_rate(p, data):
    return islands(p["x"]) - data["rate"] * p["wait"]


class WalkState(NamedTuple):
    position: Any
    log_density: Any


class WalkInfo(NamedTuple):
    accepted: Any


class Walk:
    """A kernel from outside the library."""

    def init(self, position, log_density):
        return WalkState(position, log_density(position))

    def step(self, key, state, log_density):
        move, test = jax.random.split(key)
        proposed = self.init(jump(move, state.position), log_density)
        accepted = jnp.log(jax.random.uniform(test)) < proposed.log_density - state.log_density
        state = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), proposed, state)
        return state, WalkInfo(accepted)


def blackjax_hmc():
    import blackjax

    return mc.mcmc.from_blackjax(
        blackjax.hmc,
        step_size=0.5,
        inverse_mass_matrix=jnp.asarray(SCALES**2),
        num_integration_steps=3,
    )


class Sampling(NamedTuple):
    """A call of `sample`. `point` finds the argument of `islands` in a draw."""

    kernel: Callable
    thin: int = 1
    log_density: Callable = islands
    initial: Callable = on_island
    point: Callable = identity
    options: Callable = lambda mark: {}
    x64: bool = False

    def run(self, checkpoint, mark=0, initial=None, warmup=400):
        return mc.mcmc.sample(
            jax.random.key(1 + mark),
            self.log_density,
            self.initial(mark) if initial is None else initial,
            kernel=self.kernel(),
            chains=8,
            warmup=warmup,
            draws=500,
            thin=self.thin,
            checkpoint=checkpoint,
            **self.options(mark),
        )


CHAINS = {
    "hmc": Sampling(lambda: mc.mcmc.HMC(dense=False)),
    "hmc_dense": Sampling(lambda: mc.mcmc.HMC(dense=True)),
    "hmc_pytree": Sampling(
        lambda: None,
        log_density=islands_and_rate,
        initial=lambda mark: {"x": on_island(mark), "wait": 1.0},
        point=lambda p: p["x"],
        options=lambda mark: {"args": ({"rate": 2.0},), "bounds": {"wait": (0, None)}},
    ),
    "random_walk": Sampling(mc.mcmc.RandomWalk, 10),
    "random_walk_float64": Sampling(
        mc.mcmc.RandomWalk,
        10,
        initial=lambda mark: mc.Normal(on_island(mark), jnp.asarray(SCALES, float)),
        x64=True,
    ),
    "metropolis": Sampling(lambda: mc.mcmc.Metropolis(jump, symmetric=True), 10),
    # It would hop between the islands, so only its key is marked.
    "independence": Sampling(
        lambda: mc.mcmc.Independence(mc.Laplace(on_island(1), SCALES)),
        4,
        initial=lambda mark: on_island(1),
    ),
    "slice": Sampling(mc.mcmc.Slice, 3),
    "gibbs": Sampling(
        lambda: mc.mcmc.Gibbs({"u": mc.mcmc.RandomWalk(), "v": v_given_u}),
        10,
        log_density=islands_by_name,
        initial=lambda mark: dict(zip("uv", on_island(mark), strict=True)),
        point=joined,
    ),
    "tempering": Sampling(lambda: mc.mcmc.Tempering(mc.mcmc.RandomWalk(), replicas=3), 10),
    "foreign": Sampling(Walk, 10),
    "blackjax": Sampling(blackjax_hmc, 2),
}


def marked_moments(mark):
    return lambda x: {"x": x, "marked": x[1] + mark, "square": standardized(x) ** 2}


RUNNING_MEAN = Sampling(
    mc.mcmc.RandomWalk, 10, options=lambda mark: {"store": False, "keep": marked_moments(mark)}
)


def spins(checkpoint, mark=0, initial=None, warmup=400):
    """A magnet too cold to change the sign that it starts with."""
    model = mc.lattice.Ising((12, 12), 1.8)
    return mc.mcmc.sample(
        jax.random.key(1 + mark),
        model.log_density,
        jnp.full((12, 12), 2 * mark - 1, jnp.int8) if initial is None else initial,
        kernel=mc.lattice.Sweep(),
        keep=model.magnetization,
        chains=8,
        warmup=warmup,
        draws=500,
        thin=4,
        checkpoint=checkpoint,
    )


MAGNETIZATION = (1 - math.sinh(2 / 1.8) ** -4) ** (1 / 8)  # Onsager and Yang


def triple(x):
    return 3 * x + 1


def third(y):
    return (y - 1) / 3


KERNELS = {name: CHAINS[name].kernel for name in ("metropolis", "independence", "tempering")} | {
    "hmc": mc.mcmc.HMC,
    "hmc_fixed": lambda: mc.mcmc.HMC(step_size=0.02, steps=3, dense=False),
    "random_walk": lambda: mc.mcmc.RandomWalk(SCALES),
    "slice": lambda: mc.mcmc.Slice(width=0.5),
    "gibbs": lambda: mc.mcmc.Gibbs({"u": mc.mcmc.RandomWalk(0.1), "v": v_given_u}, order="random"),
    "sweep": lambda: mc.lattice.Sweep(move="metropolis"),
    "blackjax": blackjax_hmc,
}
