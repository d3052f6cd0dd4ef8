"""Sampling a model that is written in NumPyro, which is imported only when this is called."""

import math
import os
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits
from jaxmc._core.checks import as_args, as_key, check_callable, concrete
from jaxmc._core.settings import standard_promotion
from jaxmc._core.types import Function, Tree
from jaxmc._tracing.compiling import compiled_unoptimized
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._positions import as_position
from jaxmc.mcmc._sample import Derived, sample
from jaxmc.mcmc._start import as_starts

_PRIOR_DRAWS = 100  # among which a start is sought, if the usual one has no density

Site = dict[str, Any]
Values = dict[str, Array]


@auto_sharded
def sample_numpyro(
    key: Array,
    model: Callable[..., Any],
    *,
    args: tuple[Any, ...] = (),
    kwargs: Mapping[str, Any] | None = None,
    initial: Any = None,
    kernel: Any = None,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int = 2000,
    thin: int = 1,
    keep: Function | None = None,
    store: bool = True,
    per_chain: bool = False,
    ess: int | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Chains:
    """Draw from the posterior of a NumPyro model, with `sample`.

    Each latent site keeps to the support of its distribution, even one that depends on other
    sites. Discrete sites must be observed or summed out.

    Args:
        key: a JAX random key.
        model: a function that calls `numpyro.sample`.
        args: the model's positional arguments.
        kwargs: the model's keyword arguments.
        initial: the values of some or all latent sites, around which the chains are dispersed; or
            an earlier result, to continue. The default is the middle of each support or, if
            that has no density, the best of 100 draws from the prior.
        kernel: how the chains move. The default is `HMC()`.
        chains: how many run together: by default 16 on a CPU, and up to 512 on an accelerator.
        warmup: the steps that tune the kernel and are discarded: 1,000, or 0 in a continued run.
        draws: how many draws each chain stores.
        thin: the number of steps to each stored draw.
        keep: what to store of the dict of a draw's sites; by default all of it.
        store: if False, keep only a running mean, for `Chains.expect()`.
        per_chain: if True, the leading axis of each value in `initial` holds each chain's start.
        ess: stop once every stored scalar has this many effective draws and the result is ok.
        mesh: devices to spread the chains over.
        progress: whether to show a bar; by default only for a long run in a terminal or notebook.
        checkpoint: a folder to save to every few seconds. The same call resumes from it.

    Returns:
        The `Chains`, whose `draws` are a dict of the latent and the deterministic sites.

    >>> import numpyro, numpyro.distributions as dist
    >>> def coin(tosses, heads):
    ...     p = numpyro.sample("p", dist.Beta(1, 1))
    ...     numpyro.deterministic("odds", p / (1 - p))
    ...     numpyro.sample("heads", dist.Binomial(tosses, p), obs=heads)
    >>> chains = mc.mcmc.sample_numpyro(key, coin, args=(18, 13))
    >>> print(sorted(chains.draws), f"{chains.draws['p'].mean():.1f}")
    ['odds', 'p'] 0.7
    """
    key = as_key(key)
    check_callable("model", model)
    if not isinstance(args, tuple):
        args = as_args(args)
    if not isinstance(kwargs, Mapping | None):
        raise TypeError(f"`kwargs` must be a dict of the model's arguments; got {kwargs!r}.")
    if keep is not None:
        check_callable("keep", keep)
    posterior = _Posterior(lambda: model(*args, **(kwargs or {})))
    if not isinstance(initial, Chains):
        initial = posterior.start(key, initial, per_chain)
    return sample(
        key,
        posterior.log_density,
        initial,
        kernel=kernel,
        chains=chains,
        warmup=warmup,
        draws=draws,
        thin=thin,
        bounds=posterior.bounds,
        keep=Derived(lambda x: keep(posterior.sites(x)) if keep else posterior.sites(x)),
        store=store,
        per_chain=per_chain,
        ess=ess,
        mesh=mesh,
        progress=progress,
        checkpoint=checkpoint,
    )


class _Posterior:
    """A model as a log density. A position has an entry for each latent site.

    A fixed support that `bounds` can name is left to `sample`, which watches for rounding there.
    Any other site's entry is in the free coordinates of NumPyro's own transform.
    """

    def __init__(self, model: Callable[[], Any]) -> None:
        try:
            from numpyro.distributions import biject_to
        except ImportError as error:
            message = "`sample_numpyro` needs NumPyro. Install it with `pip install numpyro`."
            raise ImportError(message) from error
        self._model, self._biject_to = model, biject_to
        self.bounds: dict[str, Any] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}

        def survey(site: Site) -> Array:
            name, support = site["name"], site["fn"].support
            if support.is_discrete:
                raise TypeError(
                    f"The site {name!r} of `model` is discrete and not observed. Sum it out, as "
                    "`MixtureSameFamily` does, or use `mc.mcmc.sample` with a `Gibbs` kernel."
                )
            self._shapes[name] = site["fn"].shape(site["kwargs"]["sample_shape"])
            if (bound := _as_bound(support, self._shapes[name])) is not None:
                self.bounds[name] = bound
            return self._middle(site)

        jax.eval_shape(lambda: _check_plates(self._run(survey)[1]))
        if not self._shapes:
            raise ValueError(
                "`model` has no latent site, so there is nothing to sample. It needs at least one "
                "call of `numpyro.sample` without `obs`."
            )

    def log_density(self, position: Values) -> Array:
        return self._at(position)[0]

    def sites(self, position: Values) -> Values:
        trace = self._at(position)[1].items()
        return {k: x["value"] for k, x in trace if k in position or x["type"] == "deterministic"}

    def start(self, key: Array, initial: Any, per_chain: bool) -> Values:
        given = {} if initial is None else initial
        if not isinstance(given, Mapping) or set(given) - set(self._shapes):
            raise ValueError(
                f"`initial` must be a dict of values for the latent sites {list(self._shapes)}, or "
                f"an earlier result; got {initial!r}."
            )
        if per_chain and not given:
            raise ValueError(
                "With `per_chain=True`, `initial` must be a dict that holds a start for each chain "
                "on the leading axis of its values. Pass one, or leave `per_chain` out."
            )
        given = as_position("initial", dict(given)) if given else {}

        def placed(given: Values) -> Values:
            return self._position(lambda site: self._given(site, given))

        if per_chain:
            return _called(jax.vmap(placed), as_starts(given)[0].positions)
        position, usable = _called(lambda x: (y := placed(x), self._is_usable(y)), given)
        if given or concrete(usable):
            return position
        return _called(self._drawn, key, position, usable)

    def _is_usable(self, position: Values) -> Array:
        return jnp.isfinite(self.log_density(position))

    def _drawn(self, key: Array, position: Values, usable: Array) -> Values:
        """The best of some draws from the prior, unless `position` is `usable`."""

        def draw(site: Site) -> Array:
            try:
                return site["fn"](*site["args"], **site["kwargs"])
            except NotImplementedError:  # an improper prior
                return self._middle(site)

        keys = Bits.from_key(key).fork("prior").first((_PRIOR_DRAWS,)).keys()
        drawn = jax.vmap(lambda key: self._position(draw, key))(keys)
        densities = jax.vmap(self.log_density)(drawn)
        best = jnp.argmax(jnp.where(jnp.isfinite(densities), densities, -jnp.inf))
        return jax.tree.map(lambda x, y: jnp.where(usable, x, y[best]), position, drawn)

    def _given(self, site: Site, given: Values) -> Array:
        name, shape = site["name"], self._shapes[site["name"]]
        if name not in given:
            return self._middle(site)
        if given[name].shape not in (shape, ()):
            raise ValueError(
                f"`initial` must give {name!r} the shape {shape}; got {given[name].shape}."
            )
        return jnp.broadcast_to(given[name], shape).astype(float)

    def _middle(self, site: Site) -> Array:
        transform = self._biject_to(site["fn"].support)
        return transform(jnp.zeros(transform.inverse_shape(self._shapes[site["name"]])))

    def _position(self, value_of: Callable[[Site], Array], key: Array | None = None) -> Values:
        trace = self._run(value_of, key)[1]

        def entry(name: str) -> Array:
            value, support = trace[name]["value"], trace[name]["fn"].support
            return value if name in self.bounds else self._biject_to(support).inv(value)

        return {name: entry(name) for name in self._shapes}

    def _at(self, position: Values) -> tuple[Array, dict[str, Site]]:
        log_jacobians = []

        def value_of(site: Site) -> Array:
            entry = position[site["name"]]
            if site["name"] in self.bounds:
                return entry
            transform = self._biject_to(site["fn"].support)
            value = transform(entry)
            log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(entry, value)))
            return value

        log_joint, trace = self._run(value_of)
        return log_joint + sum(log_jacobians), trace

    @standard_promotion()
    def _run(self, value_of: Callable[[Site], Array], key: Array | None = None) -> Tree:
        """The log joint density and the trace, with `value_of` each latent site."""
        from numpyro import handlers
        from numpyro.infer.util import log_density

        def latent(site: Site) -> Array | None:
            return value_of(site) if site["type"] == "sample" and site["value"] is None else None

        seeded = handlers.seed(self._model, Bits.fixed().keys() if key is None else key)
        return log_density(handlers.substitute(seeded, substitute_fn=latent), (), {}, {})


@compiled_unoptimized
def _called(function: Callable[..., Tree], *inputs: Any) -> Tree:
    """One program, which a later call with other data reuses."""
    return function(*inputs)


def _as_bound(support: Any, shape: tuple[int, ...]) -> Any:
    """The entry of `bounds` that means `support`, if there is one and it does not move."""
    from numpyro.distributions import constraints

    while isinstance(support, constraints.independent):
        support = support.base_constraint
    if support is constraints.circular:
        return "angle"
    if support is constraints.simplex:
        return "simplex" if shape[-1] > 1 else None
    limits = tuple(getattr(support, name, None) for name in ("lower_bound", "upper_bound"))
    moves = any(isinstance(x, jax.core.Tracer) for x in limits)
    return None if moves or all(x is None for x in limits) or not math.prod(shape) else limits


def _check_plates(trace: dict[str, Site]) -> None:
    for name, site in trace.items():
        if site["type"] == "plate" and site["args"][1] not in (None, site["args"][0]):
            raise ValueError(
                f"The plate {name!r} of `model` takes a subsample, so the chains would follow "
                "another posterior. Leave out its `subsample_size`."
            )
