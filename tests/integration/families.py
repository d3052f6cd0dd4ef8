"""Families of problems with known answers. Each draws its problems at random.

A family gives the arguments of `runs` problems, their answers, and how many of `n` draws can be
expected to reach each one's rarest feature. That is ten or more, since no check sees the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import stats

import jaxmc as mc


class Family(NamedTuple):
    estimator: object  # of a key, the arguments and the options
    arguments: tuple
    exact: np.ndarray
    sound: np.ndarray  # the problems on which a flag is a false alarm


def decades(generator, low, high, runs):
    return np.exp(generator.uniform(np.log(low), np.log(high), runs)).astype("f4").astype(float)


def smooth(generator, runs, n):
    a, b = decades(generator, 0.1, 3, (2, runs))

    def estimator(key, args, **options):
        def f(x, a, b):
            return jnp.exp(a * x[0]) * (2 + jnp.cos(b * x[1]))

        return mc.integrate(key, f, jnp.zeros(2), jnp.ones(2), args=args, **options)

    return Family(estimator, (a, b), np.expm1(a) / a * (2 + np.sin(b) / b), np.full(runs, True))


def steps(generator, runs, n):
    """A step times a smooth function, on a slope that is often nil."""
    edge = (1 - decades(generator, 10 / n, 0.99, runs)).astype("f4").astype(float)
    rate = decades(generator, 0.01, 2, runs)
    slope = generator.choice([0, 0.25], runs)

    def estimator(key, args, **options):
        def f(x, edge, rate, slope):
            return (x > edge) * jnp.exp(rate * x) + slope * x

        return mc.integrate(key, f, 0, 1, args=args, **options)

    exact = (np.exp(rate) - np.exp(rate * edge)) / rate + slope / 2
    return Family(estimator, (edge, rate, slope), exact, (1 - edge) * n > 30)


def peaks(generator, runs, n):
    """The draws that count are those within about a standard deviation and a half."""
    width = np.sqrt(decades(generator, 10 / n, 0.1, runs) / (2 * np.pi)).astype("f4").astype(float)
    centre = generator.uniform(0.2, 0.8, (runs, 2)).astype("f4").astype(float)

    def estimator(key, args, **options):
        def f(x, centre, width):
            return jnp.exp(-jnp.sum(((x - centre) / width) ** 2) / 2) / (2 * np.pi * width**2)

        return mc.integrate(key, f, jnp.zeros(2), jnp.ones(2), args=args, **options)

    law = stats.norm(centre, width[:, None])
    exact = (law.cdf(1) - law.cdf(0)).prod(1)
    return Family(estimator, (centre, width), exact, 2 * np.pi * width**2 * n > 100)


def rare_events(generator, runs, n):
    chance = decades(generator, 10 / n, 0.1, runs)
    angle = decades(generator, 1e-4, 0.8, runs)

    def estimator(key, args, **options):
        def f(z, level, angle):
            return z[0] * jnp.cos(angle) + z[1] * jnp.sin(angle) > level

        return mc.expect(key, f, mc.Normal(jnp.zeros(2)), args=args, **options)

    return Family(estimator, (stats.norm.isf(chance), angle), chance, chance * n > 30)


def near_perfect_controls(generator, runs, n):
    """The function differs from its control where a draw falls between two close edges."""
    level = generator.uniform(0, 2, runs).astype("f4").astype(float)
    between = decades(generator, 10 / n, 200 / n, runs)
    bend = (between / stats.norm.pdf(level)).astype("f4").astype(float)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)

    def estimator(key, args, **options):
        level, bend, known = args
        controls = (lambda z: z[0] > level, known)
        law = mc.Normal(jnp.zeros(2))
        return mc.expect(
            key, lambda z: z[0] > level + bend * z[1] ** 2, law, controls=controls, **options
        )

    exact = stats.norm.sf(level[:, None] + bend[:, None] * nodes**2) @ weights / weights.sum()
    sound = (stats.norm.sf(level) - exact) * n > 30
    return Family(estimator, (level, bend, stats.norm.sf(level)), exact, sound & (exact * n > 30))


def heavy_tails(generator, runs, n):
    """Pareto tails with a finite variance."""
    shape = generator.uniform(0.1, 0.48, runs).astype("f4").astype(float)

    def estimator(key, args, **options):
        def f(x, shape):
            return jnp.exp(shape * x)

        return mc.expect(key, f, mc.Exponential(), args=args, **options)

    return Family(estimator, (shape,), 1 / (1 - shape), shape < 0.35)


FAMILIES = [smooth, steps, peaks, rare_events, near_perfect_controls, heavy_tails]
