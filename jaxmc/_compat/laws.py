"""What earlier releases stored of the named and the combined laws."""

from jaxmc._compat.history import History

HISTORY = History(
    moved={
        "distributions._copula.GaussianCopula": "distributions.GaussianCopula",
        "distributions._counts.Binomial": "distributions.Binomial",
        "distributions._counts.Geometric": "distributions.Geometric",
        "distributions._counts.NegativeBinomial": "distributions.NegativeBinomial",
        "distributions._counts.Poisson": "distributions.Poisson",
        "distributions._dirichlet.Dirichlet": "distributions.Dirichlet",
        "distributions._exponential.Exponential": "distributions.Exponential",
        "distributions._exponential.Gumbel": "distributions.Gumbel",
        "distributions._exponential.Pareto": "distributions.Pareto",
        "distributions._exponential.Rayleigh": "distributions.Rayleigh",
        "distributions._exponential.Weibull": "distributions.Weibull",
        "distributions._finite.Bernoulli": "distributions.Bernoulli",
        "distributions._finite.Categorical": "distributions.Categorical",
        "distributions._finite.DiscreteUniform": "distributions.DiscreteUniform",
        "distributions._gamma.Beta": "distributions.Beta",
        "distributions._gamma.ChiSquared": "distributions.ChiSquared",
        "distributions._gamma.Gamma": "distributions.Gamma",
        "distributions._gamma.StudentT": "distributions.StudentT",
        "distributions._joint.Joint": "distributions.Joint",
        "distributions._mixture.Mixture": "distributions.Mixture",
        "distributions._multivariate_normal.MultivariateNormal": "distributions.MultivariateNormal",
        "distributions._normal.HalfNormal": "distributions.HalfNormal",
        "distributions._normal.LogNormal": "distributions.LogNormal",
        "distributions._normal.Normal": "distributions.Normal",
        "distributions._symmetric.Cauchy": "distributions.Cauchy",
        "distributions._symmetric.Laplace": "distributions.Laplace",
        "distributions._symmetric.Logistic": "distributions.Logistic",
        "distributions._transformed.Transformed": "distributions.Transformed",
        "distributions._truncated.Truncated": "distributions.Truncated",
        "distributions._uniform.Uniform": "distributions.Uniform",
        "distributions.named._counts.Binomial": "distributions.Binomial",
        "distributions.named._finite.Bernoulli": "distributions.Bernoulli",
        "distributions.named._gamma.Beta": "distributions.Beta",
    },
    renamed_fields={
        "BrownianMotion": {"_unit": "_unit_step"},
        "Pushforward": {"_whole": "_takes_batch"},
    },
    added_fields={
        "Trials": {"logits": None},
        "Elliptical": {"_rotation": None},
    },
)
