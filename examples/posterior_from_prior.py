"""How common is a disease, given a test that is sometimes wrong?

Of 400 people, 22 test positive. The test finds 85% of cases, and its false positive rate is
known only to be a few percent. Proposals from the prior, accepted in proportion to their
likelihood, are exact draws from the posterior. The bound is the greatest likelihood.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc

TESTED, POSITIVE, SENSITIVITY = 400, 22, 0.85
prior = mc.Uniform(low=0.0, high=[0.3, 0.04])  # the prevalence, and the false positive rate


def log_likelihood(chance):
    return POSITIVE * jnp.log(chance) + (TESTED - POSITIVE) * jnp.log1p(-chance)


def log_posterior(rates):
    prevalence, false_positive = jnp.clip(rates, 0, 1)
    chance = prevalence * SENSITIVITY + (1 - prevalence) * false_positive
    return prior.log_prob(rates).sum() + log_likelihood(chance)


greatest = log_likelihood(POSITIVE / TESTED)
result = mc.rejection_sample(jax.random.key(0), log_posterior, prior, 100_000, log_bound=greatest)
low, median, high = np.quantile(np.asarray(result.samples)[:, 0], [0.025, 0.5, 0.975])
print(f"accepted {result.acceptance_rate:.1%} of the prior's draws; ok: {result.ok}")
print(f"prevalence {median:.1%}, and with 95% probability from {low:.1%} to {high:.1%}")
# The acceptance rate is the mean likelihood over the greatest, so it also gives the evidence.
print(f"log evidence of this sequence of results: {np.log(result.acceptance_rate) + greatest:.2f}")
