"""What other libraries call things, so that an error can give our spelling."""

import inspect
from collections.abc import Callable, Iterable

_ATTRIBUTES = {
    "log_prob(x)": ("logpdf", "logpmf", "logp", "log_pdf"),
    "log_prob(x)`, with `jnp.exp": ("pdf", "pmf", "prob"),
    "log_cdf(x)": ("logcdf",),
    "log_sf(x)": ("logsf", "logccdf", "log_survival_function"),
    "sf(x)": ("ccdf", "survival_function"),
    "icdf(p)": ("ppf", "median"),
    "sample(key, shape)": ("rvs", "rsample"),
    "variance`, a property as is `mean": ("var", "std", "stddev"),
}
_ARGUMENTS = {
    "loc": ("mean", "mu"),
    "scale": ("sigma", "std", "sd", "stddev"),
    "rate": ("lam", "mu", "beta"),
    "concentration": ("a", "alpha", "shape", "kappa"),
    "p": ("probs", "prob"),
    "probs": ("p", "pvals"),
    "n": ("total_count",),
    "a": ("alpha", "concentration1"),
    "b": ("beta", "concentration0"),
    "covariance": ("cov", "covariance_matrix"),
    "factor": ("scale_tril",),
}


def attribute_hint(name: str) -> str | None:
    return next((f"Use `{ours}`." for ours, others in _ATTRIBUTES.items() if name in others), None)


def check_keywords(kind: str, init: Callable[..., None], keywords: Iterable[str]) -> None:
    """Raise if `init` lacks one of the `keywords`."""
    known = list(inspect.signature(init).parameters.values())[1:]
    names = [parameter.name for parameter in known]
    for name in () if any(x.kind is x.VAR_KEYWORD for x in known) else keywords:
        if name not in names:
            hints = [f" Write `{x}=` instead." for x in names if name in _ARGUMENTS.get(x, ())]
            if name == "scale" and "rate" in names:
                hints = [" Write `rate=1 / scale` instead."]
            raise TypeError(
                f"`{kind}` has no argument `{name}`; it takes {', '.join(names)}.{''.join(hints)}"
            ) from None
