"""Sampling a model that is written in NumPyro, which is imported only when this is called.

The model is run under NumPyro's handlers, with a value substituted at each latent site. That turns
it into a log density, a set of `bounds` and a `keep`, which are all that `sample` needs.
"""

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
from jaxmc._tracing.programs.compiling import compiled_unoptimized
from jaxmc.mcmc._chains import Chains
from jaxmc.mcmc._initial import as_own_starts
from jaxmc.mcmc._positions import as_position
from jaxmc.mcmc._sample import DerivedKeep, sample

# A choice: among so many draws a start is sought, if the usual one has no density.
_PRIOR_DRAWS = 100

Site = dict[str, Any]
Trace = dict[str, Site]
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
        args = as_args(args)  # which raises; a tuple reaches the model as it is
    if kwargs is None:
        kwargs = {}
    if not isinstance(kwargs, Mapping):
        raise TypeError(f"`kwargs` must be a dict of the model's arguments; got {kwargs!r}.")
    if keep is not None:
        check_callable("keep", keep)

    posterior = _Posterior(lambda: model(*args, **kwargs))
    if not isinstance(initial, Chains):
        initial = posterior.find_initial(key, initial, per_chain=per_chain)

    def keep_sites(position: Values) -> Tree:
        sites = posterior.sites(position)
        return sites if keep is None else keep(sites)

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
        keep=DerivedKeep(keep=keep_sites),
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
        self._model = model
        self._biject_to = biject_to
        self.bounds: dict[str, Any] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}

        # Under `eval_shape`, a support that depends on another site shows by being traced.
        jax.eval_shape(self._survey)
        if not self._shapes:
            raise ValueError(
                "`model` has no latent site, so there is nothing to sample. It needs at least one "
                "call of `numpyro.sample` without `obs`."
            )

    def log_density(self, position: Values) -> Array:
        log_density, _ = self._run_at(position)
        return log_density

    def sites(self, position: Values) -> Values:
        """The values of the latent and the deterministic sites."""
        _, trace = self._run_at(position)
        return {
            name: site["value"]
            for name, site in trace.items()
            if name in position or site["type"] == "deterministic"
        }

    def find_initial(self, key: Array, initial: Any, *, per_chain: bool) -> Values:
        """The `initial` of `sample`, from the user's values of some of the sites."""
        given = self._as_given(initial, per_chain)

        def complete(given: Values) -> Values:
            return self._position_from(lambda site: self._given_or_middle(site, given))

        def complete_and_check(given: Values) -> tuple[Values, Array]:
            position = complete(given)
            return position, jnp.isfinite(self.log_density(position))

        if per_chain:
            return _call_compiled(jax.vmap(complete), as_own_starts(given).positions)
        position, is_usable = _call_compiled(complete_and_check, given)
        if given or concrete(is_usable):
            return position
        return _call_compiled(self._fall_back_on_prior, key, position, is_usable)

    def _survey(self) -> None:
        """Run the model once, to note the shape and the bounds of each latent site."""

        def visit(site: Site) -> Array:
            name = site["name"]
            support = site["fn"].support
            if support.is_discrete:
                raise TypeError(
                    f"The site {name!r} of `model` is discrete and not observed. Sum it out, as "
                    "`MixtureSameFamily` does, or use `mc.mcmc.sample` with a `Gibbs` kernel."
                )
            self._shapes[name] = site["fn"].shape(site["kwargs"]["sample_shape"])
            bound = _as_bound(support, self._shapes[name])
            if bound is not None:
                self.bounds[name] = bound
            return self._middle(site)

        _, trace = self._run(visit)
        _check_plates(trace)

    def _as_given(self, initial: Any, per_chain: bool) -> Values:
        given = {} if initial is None else initial
        if not isinstance(given, Mapping) or set(given) - set(self._shapes):
            raise ValueError(
                f"`initial` must be a dict of values for the latent sites {list(self._shapes)}, or "
                f"an earlier result; got {initial!r}."
            )
        if given:
            return as_position("initial", dict(given))
        if per_chain:
            raise ValueError(
                "With `per_chain=True`, `initial` must be a dict that holds a start for each chain "
                "on the leading axis of its values. Pass one, or leave `per_chain` out."
            )
        return {}

    def _fall_back_on_prior(self, key: Array, position: Values, is_usable: Array) -> Values:
        """The best of some draws from the prior, unless `position` turns out to be usable."""

        def draw(site: Site) -> Array:
            try:
                return site["fn"](*site["args"], **site["kwargs"])
            except NotImplementedError:  # an improper prior
                return self._middle(site)

        keys = Bits.from_key(key).fork("prior").first((_PRIOR_DRAWS,)).keys()
        draws = jax.vmap(lambda key: self._position_from(draw, key))(keys)
        log_densities = jax.vmap(self.log_density)(draws)
        best = jnp.argmax(jnp.where(jnp.isfinite(log_densities), log_densities, -jnp.inf))
        return jax.tree.map(lambda x, drawn: jnp.where(is_usable, x, drawn[best]), position, draws)

    def _given_or_middle(self, site: Site, given: Values) -> Array:
        name = site["name"]
        if name not in given:
            return self._middle(site)
        shape = self._shapes[name]
        if given[name].shape not in (shape, ()):
            raise ValueError(
                f"`initial` must give {name!r} the shape {shape}; got {given[name].shape}."
            )
        return jnp.broadcast_to(given[name], shape).astype(float)

    def _middle(self, site: Site) -> Array:
        """The value whose unconstrained coordinates are all 0."""
        transform = self._biject_to(site["fn"].support)
        return transform(jnp.zeros(transform.inverse_shape(self._shapes[site["name"]])))

    def _position_from(self, value_of: Callable[[Site], Array], key: Array | None = None) -> Values:
        """The position at which each latent site has the `value_of` it."""
        _, trace = self._run(value_of, key)
        position = {}
        for name in self._shapes:
            value = trace[name]["value"]
            if name not in self.bounds:
                value = self._biject_to(trace[name]["fn"].support).inv(value)
            position[name] = value
        return position

    def _run_at(self, position: Values) -> tuple[Array, Trace]:
        """The log density of a position, and the model's trace there."""
        log_jacobians = []

        def value_of(site: Site) -> Array:
            entry = position[site["name"]]
            if site["name"] in self.bounds:
                return entry
            # The transform is built as the model runs, since it may depend on earlier sites.
            transform = self._biject_to(site["fn"].support)
            value = transform(entry)
            log_jacobians.append(jnp.sum(transform.log_abs_det_jacobian(entry, value)))
            return value

        log_joint, trace = self._run(value_of)
        return log_joint + sum(log_jacobians), trace

    @standard_promotion()
    def _run(
        self, value_of: Callable[[Site], Array], key: Array | None = None
    ) -> tuple[Array, Trace]:
        """The log joint density and the trace, with the `value_of` each latent site."""
        from numpyro import handlers
        from numpyro.infer.util import log_density

        def substitute(site: Site) -> Array | None:
            if site["type"] == "sample" and site["value"] is None:
                return value_of(site)
            return None

        if key is None:
            key = Bits.fixed().keys()  # a model may ask for one, though no site is drawn
        model = handlers.substitute(handlers.seed(self._model, key), substitute_fn=substitute)
        return log_density(model, (), {}, {})


@compiled_unoptimized
def _call_compiled(function: Callable[..., Tree], *inputs: Any) -> Tree:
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

    low = getattr(support, "lower_bound", None)
    high = getattr(support, "upper_bound", None)
    is_unbounded = low is None and high is None
    moves = isinstance(low, jax.core.Tracer) or isinstance(high, jax.core.Tracer)
    if is_unbounded or moves or math.prod(shape) == 0:
        return None
    return low, high


def _check_plates(trace: Trace) -> None:
    for name, site in trace.items():
        if site["type"] != "plate":
            continue
        size, subsample_size = site["args"]
        if subsample_size not in (None, size):
            raise ValueError(
                f"The plate {name!r} of `model` takes a subsample, so the chains would follow "
                "another posterior. Leave out its `subsample_size`."
            )
