"""Three pictures from `mc.plot`: accept-reject, a running estimate and an Ising model."""

import jax
import jax.numpy as jnp
from matplotlib.figure import Figure

import jaxmc as mc


def log_density(t):
    return 0.5 * jnp.log(t) - t / 4 - t**2 / 2


keys = jax.random.split(jax.random.key(0), 303)
figure = Figure(figsize=(11, 3.2), layout="constrained")
left, middle, right = figure.subplots(1, 3, width_ratios=[3, 3, 2])

mc.plot.envelope(keys[0], log_density, mc.Exponential(1.686), 2000, ax=left)

draws = mc.from_density(log_density, low=0).sample(keys[1], 10**5)
mc.plot.running_mean(draws, exact=0.950578, ax=middle)

model, kernel = mc.lattice.Ising((128, 128), 2.3), mc.lattice.Sweep()
state = kernel.init(model.uniform.sample(keys[2]), model.log_density)
for key in keys[3:]:
    state, _ = kernel.step(key, state, model.log_density)
mc.plot.lattice(state.position, ax=right)

figure.savefig("tour.png", dpi=90)
print("Wrote tour.png")
