"""Hints for errors that come from typing another library's name for a method or an argument."""

import inspect
from collections.abc import Callable, Iterable

# What to use, and the names that SciPy, NumPyro, PyTorch and others have for it.
_ATTRIBUTES = {
    "`log_prob(x)`": ("logpdf", "logpmf", "logp", "log_pdf"),
    "`log_prob(x)`, with `jnp.exp`": ("pdf", "pmf", "prob"),
    "`log_cdf(x)`": ("logcdf",),
    "`log_sf(x)`": ("logsf", "logccdf", "log_survival_function"),
    "`sf(x)`": ("ccdf", "survival_function"),
    "`icdf(p)`": ("ppf", "median"),
    "`sample(key, shape)`": ("rvs", "rsample"),
    "`variance`, a property as is `mean`": ("var", "std", "stddev"),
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
    """What to use in place of the attribute `name`, if that is known."""
    for replacement, other_names in _ATTRIBUTES.items():
        if name in other_names:
            return f"Use {replacement}."
    return None


def check_keywords(class_name: str, init: Callable[..., None], keywords: Iterable[str]) -> None:
    """Raise, with a hint, if `init` lacks one of the `keywords`."""
    parameters = list(inspect.signature(init).parameters.values())[1:]
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
        return
    accepted = [parameter.name for parameter in parameters]
    for keyword in keywords:
        if keyword not in accepted:
            raise TypeError(
                f"`{class_name}` has no argument `{keyword}`; it takes {', '.join(accepted)}."
                + _argument_hint(keyword, accepted)
            ) from None


def _argument_hint(keyword: str, accepted: list[str]) -> str:
    if keyword == "scale" and "rate" in accepted:
        return " Write `rate=1 / scale` instead."
    meant = [name for name in accepted if keyword in _ARGUMENTS.get(name, ())]
    return "".join(f" Write `{name}=` instead." for name in meant)
