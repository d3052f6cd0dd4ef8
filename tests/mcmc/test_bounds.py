"""Bounded entries: the changes of variable, the laws that they give, and what floats lose."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxmc as mc
from jaxmc.mcmc import Gibbs, RandomWalk, as_bounds, constrain, unconstrain
from tests.helpers import assert_estimates

MATRIX = np.array([[2.0, 0.6, -0.3], [0.6, 1.0, 0.2], [-0.3, 0.2, 0.5]])
SCALES = np.sqrt(np.diag(MATRIX))
# A member of each set, and the elements that determine the rest.
MEMBERS = {
    "simplex": (np.array([0.1, 0.2, 0.3, 0.4]), lambda x: x[:-1]),
    "ordered": (np.array([-1.0, 0.5, 3.0]), lambda x: x),
    "covariance": (MATRIX, lambda x: x[np.tril_indices(3)]),
    "correlation": (MATRIX / SCALES / SCALES[:, None], lambda x: x[np.tril_indices(3, -1)]),
    ((-3, -3, -np.inf, 1, -3), (9, np.inf, 4, 7, 9)): (
        np.array([0.1, -0.2, 0.3, 2, 8]),
        lambda x: x,
    ),
}


@pytest.mark.parametrize("kind", MEMBERS, ids=lambda x: x if isinstance(x, str) else "intervals")
def test_a_change_of_variable_has_its_inverse_and_its_jacobian(x64, kind):
    x, leading = MEMBERS[kind]
    bounds = as_bounds(kind if isinstance(kind, str) else tuple(map(np.array, kind)), x, True)

    @jax.jit
    def figures(x):
        z = unconstrain(bounds, x)
        jacobian = jax.jacfwd(lambda z: leading(constrain(bounds, z)[0]))(z)
        pair = constrain(bounds, unconstrain(bounds, jnp.stack([x, x])))
        return constrain(bounds, z), pair, jacobian

    (back, slope), (pair, twice), jacobian = figures(x)
    np.testing.assert_allclose([back, *pair], [x] * 3, atol=1e-12)
    np.testing.assert_allclose([slope, twice / 2], np.linalg.slogdet(jacobian)[1], rtol=1e-10)


def test_an_angles_radius_adds_no_mass(x64):
    bounds = as_bounds("angle", np.zeros(()), True)
    slope = jax.jit(lambda r: constrain(bounds, r * jnp.array([0.6, 0.8]))[1])
    np.testing.assert_allclose(integrate.quad(lambda r: r * np.exp(slope(r)), 0, 5)[0], 1, 1e-8)


SHAPES, FREEDOM, ETA, KAPPAS = np.array([0.5, 2.0, 5.0]), 7, 2.0, np.array([0.0, 1.0, 400.0])


def structured(p):
    log_det = {name: jnp.linalg.slogdet(p[name])[1] for name in ("covariance", "correlation")}
    wishart = (FREEDOM - 4) * log_det["covariance"] - jnp.sum(
        np.linalg.inv(MATRIX) * p["covariance"]
    )
    return (
        jnp.sum((SHAPES - 1) * jnp.log(p["simplex"]))
        - jnp.sum(p["ordered"] ** 2) / 2
        + wishart / 2
        + (ETA - 1) * log_det["correlation"]
        + jnp.sum(KAPPAS * jnp.cos(p["angle"] - np.pi))
    )


@pytest.mark.slow
def test_each_set_gets_its_known_law(key):
    start = {name: x for name, (x, _) in MEMBERS.items() if isinstance(name, str)}
    start |= {"simplex": np.ones(3) / 3, "angle": np.zeros(3)}
    chains = mc.mcmc.sample(key, structured, start, bounds={name: name for name in start})
    assert jax.tree.map(lambda x: x.shape[2:], chains.draws) == jax.tree.map(np.shape, start)
    assert np.abs(chains.draws["angle"]).max() <= np.float32(np.pi)
    np.testing.assert_array_equal(chains.draws["covariance"], chains.draws["covariance"].mT)

    def moments(p):
        parts = p["simplex"], p["ordered"], p["covariance"], p["correlation"] ** 2
        return jnp.concatenate([*map(jnp.ravel, parts), jnp.cos(p["angle"]), jnp.sin(p["angle"])])

    greatest, spread = 1.5 / np.sqrt(np.pi), np.where(np.eye(3), 1, 1 / (2 * ETA + 2))
    exact = SHAPES / SHAPES.sum(), [-greatest, 0, greatest], FREEDOM * MATRIX, spread
    cosines = -special.i1e(KAPPAS) / special.i0e(KAPPAS)
    assert_estimates(chains.expect(moments), np.hstack([*map(np.ravel, exact), cosines, [0] * 3]))
    later = mc.mcmc.sample(key, structured, chains)
    assert_estimates(later.expect(lambda p: p["simplex"]), exact[0])


@pytest.mark.slow
def test_a_conditional_sees_a_simplex_as_it_is(key):
    def log_density(p):
        return jnp.sum((SHAPES - 1) * jnp.log(p["drawn"] * p["walked"]))

    kernel = Gibbs(
        {"drawn": lambda key, p: mc.random.dirichlet(key, SHAPES), "walked": RandomWalk()}
    )
    start = dict.fromkeys(kernel.names, np.ones(3) / 3)
    chains = mc.mcmc.sample(key, log_density, start, kernel=kernel, bounds="simplex")
    assert_estimates(chains.expect(lambda p: jnp.stack(list(p.values()))), SHAPES / SHAPES.sum())


@pytest.mark.parametrize(
    ("initial", "bounds", "words"),
    [
        ([0.5, 0.6], "simplex", "sum to 1"),
        ([0.0, 0.0], "ordered", "increasing"),
        (np.ones((2, 2)), "covariance", "positive definite"),
        (2 * np.eye(2), "correlation", "ones on its diagonal"),
        (np.ones((2, 3)), "covariance", r"square matrix.*\(2, 3\)"),
        (1.0, "simplex", "a vector of at least 2"),
        (1.0, "positive", "simplex"),
    ],
)
def test_a_start_outside_its_set_gets_a_remedy(key, initial, bounds, words):
    with pytest.raises(ValueError, match=words):
        mc.mcmc.sample(key, jnp.sum, initial, bounds=bounds)


def beta(key, a, b):
    def log_density(x, a, b):
        return (a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x)

    return mc.mcmc.sample(key, log_density, 0.5, args=(a, b), bounds=(0, 1))


@pytest.mark.parametrize(
    ("a", "b", "wide"),
    [(0.1, 0.1, False), (0.01, 1.0, False), pytest.param(1.0, 0.01, True, marks=pytest.mark.slow)],
)
def test_mass_that_rounds_onto_a_bound_is_flagged(key, a, b, wide):
    with jax.enable_x64(wide), pytest.warns(mc.ReliabilityWarning, match="spike of density at its"):
        beta(key, a, b)


@pytest.mark.parametrize(("a", "b"), [(0.5, 0.5), (0.2, 1.0)])
def test_a_spike_that_floats_resolve_is_not(key, a, b):
    assert_estimates(beta(key, a, b).expect(), stats.beta.mean(a, b))


def narrow(key, centre, low, high):
    def log_density(x, centre):
        return -jnp.sum(((x - centre) / 0.1) ** 2) / 2

    limits = np.array(low, np.float32), np.array(high, np.float32)
    return mc.mcmc.sample(key, log_density, np.full(3, centre), args=(centre,), bounds=limits)


@pytest.mark.slow
def test_far_bounds_cost_no_precision_near_zero(key):
    chains = narrow(key, 0.3, [-1e6, -1e6, -np.inf], [1e6, np.inf, 3e6])
    assert_estimates(chains.expect(lambda x: jnp.stack([x, x**2])), np.array([[0.3], [0.1]]))
    assert len(np.unique(chains.draws[..., 1])) > 20_000
    with pytest.warns(mc.ReliabilityWarning, match="too fine for its size"):
        narrow(key, 5e5, [-1e6, -1e6, -np.inf], [1e6, np.inf, 3e6])
