"""Learn the coupling and the field of an Ising model from pictures of its spins.

The likelihood needs the partition function, which nobody can compute. Matching the model's mean
energy terms to the data's has the same optimum, and `jax.jacfwd` through `Chains.expect` gives the
derivatives for Newton's method.
"""

import jax
import jax.numpy as jnp

import jaxmc as mc

SHAPE, TRUTH = (12, 12), jnp.array([0.3, -0.1])


def simulate(key, parameters):
    model = mc.lattice.Ising(SHAPE, coupling=parameters[0], field=parameters[1])
    kernel = mc.lattice.Sweep()
    return mc.mcmc.sample(
        key, model.log_density, model.uniform.sample, kernel=kernel, chains=32, warmup=50, draws=200
    )


def statistics(spins):
    """The mean product of neighbours, and the mean spin."""
    unit = mc.lattice.Ising(SHAPE)
    return jnp.stack([-unit.energy(spins) / (2 * spins.size), unit.magnetization(spins)])


@jax.jit
def newton_step(key, parameters, observed):
    def gap(parameters):
        value = simulate(key, parameters).expect(statistics).value - observed
        return value, value

    slopes, value = jax.jacfwd(gap, has_aux=True)(parameters)
    step = jnp.linalg.solve(slopes, value)
    return parameters - step / jnp.maximum(1, jnp.abs(step).max() / 0.1)


data_key, *step_keys = jax.random.split(jax.random.key(0), 9)
pictures = simulate(data_key, TRUTH).draws[:, ::20].reshape(-1, *SHAPE)
observed = jax.vmap(statistics)(pictures).mean(0)

parameters = jnp.zeros(2)
for key in step_keys:
    parameters = newton_step(key, parameters, observed)
    print(f"coupling {parameters[0]:.3f}  field {parameters[1]:.3f}")
print(f"The {len(pictures)} pictures came from coupling {TRUTH[0]:.3f} and field {TRUTH[1]:.3f}.")
