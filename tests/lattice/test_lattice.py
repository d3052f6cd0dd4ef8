"""Spin models against enumeration and the exact solutions of Ising, Onsager and Yang."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from tests.helpers import assert_estimates, assert_frequencies, assert_mean, compilations

Ising, Field, Sweep = mc.lattice.Ising, mc.lattice.MarkovRandomField, mc.lattice.Sweep
MOVES = ["heat-bath", "metropolis"]


def every_state(values, shape):
    return np.array(list(itertools.product(values, repeat=np.prod(shape)))).reshape(-1, *shape)


def ising_energy(spins, coupling, field, periodic):
    """Pair by pair, in NumPy."""
    shape = spins.shape[1:]
    energy = -(field * spins).reshape(len(spins), -1).sum(1)
    for site, axis in itertools.product(np.ndindex(shape), range(len(shape))):
        if periodic or site[axis] + 1 < shape[axis]:
            other = (*site[:axis], (site[axis] + 1) % shape[axis], *site[axis + 1 :])
            energy = energy - coupling * spins[:, *site] * spins[:, *other]
    return energy


def last_states(key, model, move, *, start=None, chains=20_000, sweeps=60):
    """Independent draws: where each of many chains ends."""
    start = model.uniform.sample if start is None else start
    run = jax.jit(
        lambda: mc.mcmc.sample(
            key,
            model.log_density,
            start,
            kernel=Sweep(move=move),
            chains=chains,
            warmup=0,
            draws=1,
            thin=sweeps,
        ).draws[:, 0]
    )
    return np.asarray(run(), int)


def assert_boltzmann(digits, base, energies, temperature):
    digits = digits.reshape(len(digits), -1)
    numbers = digits @ base ** np.arange(digits.shape[1])[::-1]
    assert_frequencies(
        np.bincount(numbers, minlength=len(energies)), np.exp(-energies / temperature)
    )


@pytest.mark.parametrize(
    ("shape", "coupling", "field", "periodic", "move"),
    [
        ((6,), 1.0, 0.0, True, "metropolis"),  # where flips in step would cycle
        ((5,), -1.0, np.linspace(-1, 1, 5), True, "heat-bath"),
        ((3, 3), -0.7, 0.4, True, "metropolis"),
        ((2, 3), 1.0, -0.3, False, "heat-bath"),
        ((2, 2, 3), 0.5, 0.2, True, "heat-bath"),
    ],
)
def test_small_ising_models_follow_their_enumerated_law(
    key, shape, coupling, field, periodic, move
):
    temperatures = [2.5, 5.0]
    model = Ising(shape, temperatures, coupling=coupling, field=field, periodic=periodic)
    states = every_state([-1, 1], shape)
    energies = ising_energy(states, coupling, field, periodic)
    np.testing.assert_allclose(model.energy(states), energies, atol=1e-5)
    draws = last_states(key, model, move)
    for copy, temperature in enumerate(temperatures):
        assert_boltzmann((draws[:, copy] + 1) // 2, 2, energies, temperature)


def test_four_by_four_with_a_field(key, x64):
    model, states = Ising((4, 4), 3.0, field=0.3), every_state([-1, 1], (4, 4))
    energies = ising_energy(states, 1.0, 0.3, True)
    weights = np.exp(-energies / 3)
    chains = mc.mcmc.sample(key, model.log_density, np.ones((4, 4)), kernel=Sweep(), draws=8000)
    found = chains.expect(lambda s: jnp.stack([model.energy(s), model.magnetization(s)]))
    assert found.value.dtype == np.float64
    assert_estimates(found, np.average([energies, states.mean((1, 2))], 1, weights))


def test_open_chain_has_the_exact_correlation_and_partition_function(key):
    n, temperature = 10, 1.5
    model = Ising(n, temperature, coupling=-1, periodic=False)
    spins = last_states(key, model, "metropolis")
    assert_mean(spins[:, 1:] * spins[:, :-1], -np.tanh(1 / temperature))
    z = mc.expect(key, lambda s: jnp.exp(model.log_density(s)) * 2**n, model.uniform, 2**18)
    exact = 2 * (2 * np.cosh(1 / temperature)) ** (n - 1)
    assert_estimates(z, exact)
    weighted = mc.expect(key, model.energy, model.log_density, 2**18, proposal=model.uniform)
    assert abs(weighted.log_normalizer - np.log(exact)) < 4.5 * z.stderr / z.value


@pytest.mark.parametrize("move", [pytest.param(MOVES[0], marks=pytest.mark.exhaustive), MOVES[1]])
def test_large_grid_has_the_energy_of_onsager_and_the_magnetization_of_yang(key, move):
    model = Ising((48, 48), [2.0, 3.0])
    chains = mc.mcmc.sample(
        key,
        model.log_density,
        jnp.ones((2, 48, 48), jnp.int8),
        kernel=Sweep(move=move),
        chains=8,
        warmup=300,
        draws=3000,
        keep=lambda s: jnp.append(model.energy(s) / 48**2, model.magnetization(s)),
    )
    assert_estimates(chains.expect(lambda x: x), [-1.745565, -0.817310, 0.911319, 0])


@pytest.mark.parametrize("move", MOVES)
def test_random_field_follows_its_enumerated_law(key, move):
    random = np.random.default_rng(0)
    # A triangle, a tail, a doubled edge and a lone site.
    edges = [(0, 1), (2, 1), (0, 2), (3, 2), (1, 0)]
    pairwise, unary = random.normal(size=(5, 3, 3)), random.normal(size=(5, 3))
    pairwise[3, 1, 2] = unary[4, 1] = np.inf
    states = every_state(range(3), (5,))
    energies = unary[np.arange(5), states].sum(1)
    for table, (i, j) in zip(pairwise, edges, strict=True):
        energies += table[states[:, i], states[:, j]]
    model = Field(edges, pairwise, [1.5, 4.0], unary=unary)
    np.testing.assert_allclose(model.energy(states), energies, atol=1e-5)
    draws = last_states(key, model, move, start=np.zeros((2, 5), int))
    for copy, temperature in enumerate([1.5, 4.0]):
        assert_boltzmann(draws[:, copy], 3, energies, temperature)


@pytest.mark.parametrize("seed", [0, 3, 9])
def test_no_edge_joins_two_sites_of_one_colour(seed):
    random = np.random.default_rng(seed)
    edges = np.array([random.choice(30, 2, replace=False) for _ in range(10 + 20 * seed)])
    rows = np.asarray(Field(edges, np.eye(2), unary=np.zeros((30, 2)))._classes.sites)
    assert sorted(rows[rows < 30]) == list(range(30))
    assert not any(np.isin(edges, row).all(1).any() for row in rows)
    bipartite = random.permutation(60)[2 * edges + [0, 1]]
    assert len(Field(bipartite, np.eye(2))._classes.sites) == 2


def test_potts_magnetization():
    model = Field([(0, 1), (1, 2)], -np.eye(3))
    np.testing.assert_allclose(model.magnetization([[1, 1, 1], [0, 2, 2], [0, 1, 2]]), [1, 0.5, 0])


@pytest.mark.slow
def test_tempering_carries_a_cold_magnet_between_its_two_signs(key):
    model = Ising((4, 4), 1.0, field=0.03)
    states = every_state([-1, 1], (4, 4))
    exact = np.average(states.mean((1, 2)), weights=np.exp(-ising_energy(states, 1, 0.03, True)))
    kernel = mc.mcmc.Tempering(Sweep())
    chains = mc.mcmc.sample(key, model.log_density, np.ones((4, 4), int), kernel=kernel)
    assert_estimates(chains.expect(model.magnetization), exact)


def test_gradient_in_the_coupling_is_exact_for_an_open_chain(key):
    def correlation(coupling, key):
        model = Ising(8, coupling=coupling, periodic=False)
        chains = mc.mcmc.sample(key, model.log_density, np.ones(8, int), kernel=Sweep(), draws=500)
        return chains.expect(lambda s: jnp.mean(s[1:] * s[:-1])).value

    slopes = jax.jit(jax.vmap(jax.grad(correlation), (None, 0)))(0.5, jax.random.split(key, 32))
    assert_mean(slopes, 1 - np.tanh(0.5) ** 2)


@pytest.mark.slow
def test_a_new_temperature_compiles_nothing(key):
    def run(temperature):
        model = Ising((4, 4), temperature)
        start = np.ones((4, 4), int)
        return mc.mcmc.sample(key, model.log_density, start, kernel=Sweep(), keep=model.energy)

    cold = run(3.0)
    with compilations() as seen:
        hot = run(6.0)
    assert not seen
    assert hot.draws.mean() > cold.draws.mean() + 5


def test_a_model_that_vmap_returns_is_mapped_or_refused():
    strengths, spins = jnp.arange(4.0), np.ones(4, int)
    chain = jax.vmap(lambda x: Ising(4, coupling=x))(strengths)
    pair = jax.vmap(lambda x: Field([(0, 3)], -4 * x * jnp.eye(2)))(strengths)
    for models in (chain, pair):
        np.testing.assert_allclose(jax.vmap(lambda x: x.energy(spins))(models), -4 * strengths)
        with pytest.raises(ValueError, match="batch from `vmap`"):
            models.energy(spins)


def sample_within(bounds):
    density, start = Ising(4).log_density, np.ones(4, int)
    return mc.mcmc.sample(jax.random.key(0), density, start, kernel=Sweep(), bounds=bounds)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Ising((4, 1)), "`shape`"),
        (lambda: Ising((2, 2, 2, 2)), "`shape`"),
        (lambda: Ising(4, [1.0, 0.0]), "`temperature`"),
        (lambda: Ising(4, coupling=np.nan), "`coupling`"),
        (lambda: Ising(4, coupling=np.ones(4)), "`coupling`"),
        (lambda: Ising(4, field=np.ones(3)), "`field`"),
        (lambda: Ising(4, periodic="open"), "`periodic`"),
        (lambda: Ising(4).energy(np.ones(5)), "`states`"),
        (lambda: Ising(4, [1.0, 2.0]).log_density(np.ones(4)), "each temperature"),
        (lambda: Field([(0, 0)], np.eye(2)), "`edges`"),
        (lambda: Field([(0, -1)], np.eye(2)), "`edges`"),
        (lambda: Field([0, 1], np.eye(2)), "`edges`"),
        (lambda: Field([(0, 3)], np.eye(2), unary=np.zeros((3, 2))), "`edges`"),
        (lambda: Field([(0, 1)], np.ones((2, 3))), "`pairwise`"),
        (lambda: Field([(0, 1)], np.full((2, 2), -np.inf)), "`pairwise`"),
        (lambda: Field([(0, 1)], np.eye(2), unary=np.zeros(3)), "`unary`"),
        (lambda: Ising((10**5, 10**5)), "`shape` must be at most 2,147,483,647"),
        (lambda: Field([(0, 2**32 + 1)], np.eye(2)), "edges.*at most 67,108,863"),
        (lambda: sample_within((0, 1)), "`bounds` must exclude none"),
        (lambda: Sweep(move="wolff"), "`move`"),
        (lambda: Sweep().init(np.ones(4, int), lambda s: s.sum()), "model.log_density"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_states_that_do_not_exist_have_no_density_and_no_energy(key):
    model = Ising(4)
    assert model.log_density([1, 0, 1, 0]) == -np.inf
    assert np.isnan(model.energy([1, 0.5, 1, 1]))
    with pytest.raises(ValueError, match="`initial`"):
        mc.mcmc.sample(key, model.log_density, np.zeros(4, int), kernel=Sweep())


@pytest.mark.slow
def test_a_traced_temperature_below_zero_is_not_ok(key):
    def run(temperature):
        model = Ising(4, temperature)
        start = np.ones(4, int)
        return mc.mcmc.sample(key, model.log_density, start, kernel=Sweep(), keep=model.energy)

    chains = jax.vmap(run)(jnp.array([3.0, -3.0]))
    assert chains.ok.tolist() == [True, False]
    assert np.isnan(chains.draws[1]).all()
