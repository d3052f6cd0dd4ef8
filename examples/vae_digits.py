"""A variational autoencoder for handwritten digits, in Equinox and Optax.

The data are the 1,797 images of 8 × 8 pixels that scikit-learn ships (Alpaydin and Kaynak,
"Optical recognition of handwritten digits", UCI, 1998), made black and white. The loss is written
for one image, and `vmap` takes it over a minibatch.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from sklearn.datasets import load_digits

import jaxmc as mc

LATENT, BATCH, STEPS = 8, 64, 1500
images = jnp.array(load_digits().data > 8, float)
training, held_out = images[:1500], images[1500:]


def negative_elbo(model, key, image):
    encoder, decoder = model
    loc, spread = jnp.split(encoder(image), 2)
    posterior = mc.Normal(loc, jax.nn.softplus(spread))
    fit = mc.expect(
        key, lambda z: mc.Bernoulli(logits=decoder(z)).log_prob(image).sum(), posterior, 1
    )
    return mc.kl_divergence(posterior, mc.Normal()).sum() - fit.value


@eqx.filter_jit
def loss(model, key, batch):
    keys = jax.random.split(key, len(batch))
    return jax.vmap(lambda key, image: negative_elbo(model, key, image))(keys, batch).mean()


@eqx.filter_jit
def step(model, memory, key):
    choose, draw = jax.random.split(key)
    gradient = eqx.filter_grad(loss)(model, draw, mc.random.choice(choose, training, (BATCH,)))
    updates, memory = optimizer.update(gradient, memory)
    return eqx.apply_updates(model, updates), memory


keys = jax.random.split(jax.random.key(0), STEPS + 3)
model = eqx.nn.MLP(64, 2 * LATENT, 128, 1, key=keys[0]), eqx.nn.MLP(LATENT, 64, 128, 1, key=keys[1])
optimizer = optax.adam(3e-3)
memory = optimizer.init(eqx.filter(model, eqx.is_array))
for key in keys[3:]:
    model, memory = step(model, memory, key)

independent = mc.Bernoulli(training.mean(0).clip(1e-3, 1 - 1e-3))
print(f"Nats for each held-out image: at most {loss(model, keys[2], held_out):.1f}")
print(f"With independent pixels: {-independent.log_prob(held_out).sum(1).mean():.1f}")
