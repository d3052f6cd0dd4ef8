"""The result of a run."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._core.checks import concrete
from jaxmc._core.settings import allow_transfers_and_infs, standard_promotion
from jaxmc._core.status import Check
from jaxmc._core.types import Tree
from jaxmc._tracing.derivatives import forbid_derivatives
from jaxmc.estimators import Estimate, Sample
from jaxmc.mcmc._arviz import to_arviz
from jaxmc.mcmc._bounds import Bounds
from jaxmc.mcmc._expect import running_mean, stored_mean
from jaxmc.mcmc._positions import position_caller
from jaxmc.mcmc._start import Snapshot
from jaxmc.mcmc._state import unreported
from jaxmc.mcmc.diagnostics import _statistics, _summary
from jaxmc.mcmc.diagnostics._batches import Batches, is_batches

STATS = ("log_density", "acceptance", "divergence", "energy")
"""The names of `Chains.stats`, in the order of their rows, which checkpoints keep."""

_RAW_DRAWS = (
    "The `draws` of a chain have no derivative, and nor have its `stats`, since an accept test is "
    "a jump. Differentiate `chains.expect(f).value`. To treat the draws as constants, pass the "
    "parameters to `sample` through `jax.lax.stop_gradient`."
)
_NO_DERIVATIVE = (
    "`Chains.expect` has no derivative with respect to `bounds`, nor any in a run with "
    "`log_density=None` or `store=False`. Pass the log density, store the draws, and write the "
    "model in a variable whose bounds are fixed."
)


class Sensitivity(NamedTuple):
    """Zeros that carry derivatives: of each draw's log density, and of the run's inputs.

    `unfollowed` stands for those inputs whose effect the log densities do not show.
    """

    log_densities: Array
    inputs: Array
    unfollowed: Array


@dataclasses.dataclass(eq=False, repr=False)
class Chains(Sample):
    """The draws of `sample`, and whether they can be trusted.

    Attributes:
        draws: shaped [chain, draw, ...], like the position or what `keep` made of it.
        acceptance_rate: the share of proposals accepted, in all chains after warm-up.
        divergences: how many of those steps diverged.
        nan_proposals: how many of them proposed a point whose density was NaN.
        rhat: each scalar's R-hat, computed when it is read.
        ess: each scalar's effective sample size, computed when it is read.
        stats: the log density, acceptance, divergence and energy of each stored draw.
        tuning: what warm-up learned, and how many gradients the run evaluated.
        ok: whether every check passed.
        warnings: what went wrong, and what to try.

    >>> log_density, kernel = lambda p: -(p["mu"] - 3)**2 / 2, mc.mcmc.RandomWalk(2.4)
    >>> chains = mc.mcmc.sample(key, log_density, {"mu": 0.0}, kernel=kernel)
    >>> chains
    Chains(16 chains × 2,000 draws, acceptance rate 0.44, 0 divergent, ok)
    >>> print(f"{chains.expect(lambda p: p['mu'] > 3).value:.1f}")
    0.5
    """

    _checks: tuple[Check, ...]
    _draws: Tree  # None after `store=False`
    acceptance_rate: Array
    divergences: Array
    nan_proposals: Array
    _batches: Tree  # the `Batches` of each entry, only after `store=False`
    _sensitivity: Sensitivity
    _last: Snapshot  # with the next two fields, all that a later run goes on from
    _bounds: Bounds
    _kernel: str  # its outline
    _steps: int  # of each chain, after warm-up
    _stats: Array | None  # [statistic, chain, draw]
    _tuning: dict[str, Any]
    _static = ("_kernel", "_steps")

    @property
    def draws(self) -> Tree:
        """The stored draws, or None after `store=False`."""
        return forbid_derivatives(self._draws, self._sensitivity.inputs, _RAW_DRAWS)

    @property
    def stats(self) -> dict[str, Array] | None:
        """Floats shaped [chain, draw] about the step that made each draw; None without draws.

        They are the value of `"log_density"` as it was written, the chance of `"acceptance"`, 1
        for a `"divergence"` and otherwise 0, and the `"energy"` of HMC. What a kernel does not
        report, or an earlier release did not save, is NaN.
        """
        if self._draws is None:
            return None
        with jax.debug_nans(False):
            if self._stats is None:
                unknown = jnp.full_like(self._sensitivity.log_densities, jnp.nan)
                return dict.fromkeys(STATS, unknown)
            stats = _nan_if_unreported(
                forbid_derivatives(self._stats, self._sensitivity.inputs, _RAW_DRAWS)
            )
            return dict(zip(STATS, jnp.unstack(stats, axis=-3), strict=True))

    @property
    def tuning(self) -> dict[str, Any]:
        """What warm-up learned, by name, and the `"gradients"` that all steps of all chains took.

        `HMC` gives its `"step_size"`, the most leapfrog `"steps"` of a trajectory, the
        `"acceptance"` that it aimed at, and its `"metric"`: the inverse of the mass matrix, or a
        vector for a diagonal one. All are in the kernel's coordinates.
        """
        tuning = dict(self._tuning)
        if "gradients" in tuning:
            with jax.debug_nans(False):
                tuning["gradients"] = _nan_if_unreported(tuning["gradients"])
        return tuning

    @property
    def rhat(self) -> Tree:
        """Each scalar's rank-normalised split R-hat; of a running mean, its plain split R-hat."""
        if self._draws is None:
            return self._from_batches(lambda batches: batches.rhat(self._steps // batches.number))
        return self._each_run(_statistics.rhat)(self._draws)

    @property
    def ess(self) -> Tree:
        """Each scalar's bulk effective sample size; of a running mean, that of the mean."""
        if self._draws is None:
            return self._from_batches(Batches.ess)
        return self._each_run(_statistics.ess)(self._draws)

    def summary(self) -> str:
        """A table of each scalar's mean, spread, quantiles and diagnostics, and any warnings.

        Returns:
            The table as text, which a prompt or a notebook shows as `print` would.
        """
        self._require_one_run("summary")
        self._require_values("summary")
        if self._draws is None:
            figures = _summary.summarize_batches(self._batches, self._steps)
        else:
            figures = _summary.summarize_draws(self._draws)
        return _summary.format_summary(figures, notes=[repr(self), *self.warnings])

    def to_arviz(self) -> Any:
        """The draws as the `posterior` group for ArviZ, and `stats` as its `sample_stats`.

        A name that ArviZ gives to an axis gains an underscore, so "draw" becomes "draw_". In a
        `DataTree`, which reads a slash as a path, "mlp/w" becomes "mlp.w".

        Returns:
            An `InferenceData`, or from ArviZ 1.0 a `DataTree`.
        """
        self._require_one_run("to_arviz")
        self._require_values("to_arviz")
        stats = self.stats
        if stats is None:
            raise ValueError(
                "A run with `store=False` has no draws to give to ArviZ. Run it again with "
                "`store=True`, and use `keep` or `thin` if the draws take too much memory."
            )
        return to_arviz(self._draws, stats)

    def __repr__(self) -> str:
        rate = self.acceptance_rate
        if not isinstance(rate, jax.Array | np.ndarray) or concrete(rate) is None:
            return super().__repr__()
        if self._draws is None:
            length = f"{self._steps:,} steps averaged"
        else:
            length = f"{self._sensitivity.log_densities.shape[-1]:,} draws"
        verdict = "ok" if np.all(self.ok) else "not ok"
        return (
            f"Chains({self._count:,} chains × {length}, acceptance rate {np.mean(rate):.2f}, "
            f"{np.sum(self.divergences):,} divergent, {verdict})"
        )

    @property
    def _count(self) -> int:
        """The number of chains."""
        return self._sensitivity.log_densities.shape[-2]

    @property
    def _batch_rank(self) -> int:
        return self.acceptance_rate.ndim

    def _held_draws(self, *, for_function: bool) -> tuple[Tree, int]:
        if self._draws is not None:
            return self._draws, self._batch_rank + 2
        if for_function:
            raise ValueError(
                "A run with `store=False` has no draws for `f`. Pass `keep=f` to `sample`, "
                "and call `expect()`."
            )
        return self._batches, self._batch_rank

    def _mean(self, values: Tree, name: str) -> Estimate:
        # Adding this zero makes a derivative that we cannot give raise, where it would be 0.
        refusal = forbid_derivatives(jnp.float32(0), self._sensitivity.unfollowed, _NO_DERIVATIVE)
        if self._draws is None:
            batches = jax.tree.map(lambda x: x + refusal, values)
            return running_mean(batches, self._steps, self._checks, name)
        return stored_mean(values, self._sensitivity.log_densities + refusal, self._checks, name)

    @staticmethod
    def _evaluate(draw: Tree, f: Callable[[Tree], Tree]) -> Tree:
        """As for `keep`, a list of numbers is one array."""
        return position_caller("f", "draw")(draw, f)

    def _require_one_run(self, method: str) -> None:
        if self._batch_rank > 0:
            raise ValueError(
                f"`{method}` needs the result of one run, but this is a batch of results from "
                f"`vmap`, with the shape {self.acceptance_rate.shape}. Pick one of them with "
                "`jax.tree.map(lambda x: x[0], chains)`."
            )

    def _require_values(self, method: str) -> None:
        if concrete(self.acceptance_rate) is None:
            raise TypeError(
                f"`{method}` reads the values of the draws, which are not known while JAX traces "
                "a function. Return the result from `jit` or `vmap`, and call it afterwards."
            )

    def _each_run(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` of one run, mapped over the axes that a `vmap` of `sample` added."""
        for _ in range(self._batch_rank):
            function = jax.vmap(function)
        return function

    @standard_promotion()
    @allow_transfers_and_infs()
    def _from_batches(self, statistic: Callable[[Batches], Array]) -> Tree:
        of_entry = self._each_run(lambda batches: batches.nan_if_stuck(statistic(batches)))
        return jax.tree.map(of_entry, self._batches, is_leaf=is_batches)


def _nan_if_unreported(figures: Array) -> Array:
    return jnp.where(figures == unreported(figures.dtype), jnp.nan, figures)
