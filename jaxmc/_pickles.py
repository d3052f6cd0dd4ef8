"""Where earlier releases kept their classes, so that what they pickled still loads.

A class whose fields have changed converts the old ones in its `_upgraded`.
"""

import importlib
import sys
import types

_MOVED = {
    # "old module: old names": "new module", with "Old=New" for a class that was renamed
    "random._wide: Wide": "_numerics.wide",
    "random._alias: AliasTable": "_variates.weighted",
    "random._covariance: Factor": "_variates.covariance",
    "random._weighted: Cumulative": "_variates.weighted",
    "sampling._atoms: Atoms Blocks": "distributions.tabulated._pmf",
    "sampling._cells: Cells": "distributions.tabulated._numerical",
    "sampling._grid: Interpolated": "distributions.tabulated._grid",
    "distributions._foreign: _Opaque=Opaque": "_core.pytree",
    "distributions._parts: Function=Opaque": "_core.pytree",
    "distributions._normal: Normal HalfNormal LogNormal": "distributions",
    "distributions._symmetric: Laplace Logistic Cauchy": "distributions",
    "distributions._uniform: Uniform": "distributions",
    "distributions._exponential: Exponential Rayleigh Weibull Pareto Gumbel": "distributions",
    "distributions._gamma: Gamma ChiSquared Beta StudentT": "distributions",
    "distributions._counts: Geometric Poisson Binomial NegativeBinomial": "distributions",
    "distributions._finite: Bernoulli DiscreteUniform Categorical": "distributions",
    "distributions._dirichlet: Dirichlet": "distributions",
    "distributions._multivariate_normal: MultivariateNormal": "distributions",
    "distributions._joint: Joint": "distributions",
    "distributions._mixture: Mixture": "distributions",
    "distributions._transformed: Transformed": "distributions",
    "distributions._truncated: Truncated": "distributions",
    "distributions._copula: GaussianCopula": "distributions",
    "lattice._graph: Classes": "lattice._field",
    "lattice._sweep: Sweep": "lattice",
    "lattice._uniform: UniformStates": "lattice._model",
    "mcmc._batches: Batches": "mcmc.diagnostics._batches",
    "mcmc._foreign: Foreign=OneAtATime _BlackJAX": "mcmc.kernels._foreign",
    "mcmc._gibbs: Gibbs _Conditional": "mcmc.kernels._gibbs",
    "mcmc._hmc: HMC _Tuning=Dynamics": "mcmc.kernels._hmc",
    "mcmc._independence: Independence": "mcmc",
    "mcmc._job: Snapshot": "mcmc._start",
    "mcmc._kernel: State Info": "mcmc",
    "mcmc._metric: Metric": "mcmc.adaptation",
    "mcmc._metropolis: Metropolis": "mcmc",
    "mcmc._random_walk: RandomWalk _Tuning=Stride": "mcmc.kernels._metropolis",
    "mcmc._slice: Slice": "mcmc",
    "mcmc._summary: Table=Summary": "mcmc.diagnostics._summary",
    "mcmc._tempering: Tempering _Tuning=Ladder": "mcmc.kernels._tempering",
    "mcmc._warmup: Dial": "mcmc.adaptation",
}


def install() -> None:
    """Make each old path lead to its class."""
    for old, new in _MOVED.items():
        path, _, names = f"jaxmc.{old}".partition(":")
        module = sys.modules.setdefault(path, types.ModuleType(path))
        for name in names.split():
            before, _, after = name.partition("=")
            found = getattr(importlib.import_module(f"jaxmc.{new}"), after or before)
            vars(module).setdefault(before, found)
