"""Value at risk and expected shortfall of ten assets with heavy tails, in fixed memory.

The assets are Student t with 4 degrees of freedom, unit scales and correlation 0.3. Pass the
number of draws as an argument, such as 1e9.
"""

import sys

import jax
import jax.numpy as jnp

import jaxmc as mc

ASSETS, LEVEL = 10, 0.999
n = float(sys.argv[1]) if len(sys.argv) > 1 else 2**21

returns = mc.MultivariateStudentT(4, jnp.zeros(ASSETS), 0.3 + 0.7 * jnp.eye(ASSETS))
losses = mc.tally(jax.random.key(0), lambda x: -x.mean(), returns, n)

# With equal weights the loss is itself Student t, with the scale √0.37.
print(f"value at risk {losses.quantile(LEVEL)}; exactly 4.36328")
print(f"shortfall     {losses.shortfall(LEVEL)}; exactly 5.89190")
