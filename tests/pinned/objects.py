"""How a release's `pickles` are read, and what is read from them.

The `figures.json` beside them holds what these functions gave in the release that wrote them.
"""

import hashlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np

import jaxmc as mc
from tests.pinned import RELEASES


def load(name, release="0.1"):
    return pickle.loads((RELEASES[release] / "pickles" / f"{name}.pickle").read_bytes())


def listed(tree):
    """Each leaf as plain lists, by its path."""
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): np.asarray(x).tolist() for path, x in leaves}


def fingerprints(tree):
    def fingerprint(x):
        x = np.asarray(x)
        return f"{x.dtype} {x.shape} {hashlib.sha256(x.tobytes()).hexdigest()[:16]}"

    return listed(jax.tree.map(fingerprint, tree))


def held(value, names):
    """Arrays that the object holds, which must come back bit for bit."""
    return {name: fingerprints(getattr(value, name)) for name in names}


def computed(result):
    """The figures that a result works out when they are read."""
    if isinstance(result, mc.Estimate):
        return {"variance": result.variance, "interval": result.interval(0.9), "ess": result.ess}
    if isinstance(result, mc.mcmc.Chains):
        mean = result.expect()
        return {"rhat": result.rhat, "ess": result.ess, "mean": (mean.value, mean.stderr)}
    if hasattr(result, "shortfall"):
        read = [result.quantile(0.9), result.shortfall(0.9), result.histogram]
        return [(estimate.value, estimate.stderr) for estimate in read]
    mean = result.expect(square)
    return {"square": (mean.value, mean.stderr)}


def square(x):
    return jax.tree.map(jnp.square, x)


def shares_below(draws, points):
    """For each element, the share of the draws that are at most each point."""
    return jax.tree.map(lambda x, y: (np.asarray(x)[:, None] <= y).mean(0), draws, points)


def evaluated(law, points, methods):
    """The named properties, and the named methods at `points` or at some probabilities."""

    def one(law, points, name):
        if name in ("mean", "variance"):
            return getattr(law, name)
        return getattr(law, name)(jnp.array([[0.13], [0.77]]) if name[0] == "i" else points)

    return jax.jit(lambda *inputs: {name: one(*inputs, name) for name in methods})(law, points)
