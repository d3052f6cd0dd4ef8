"""What earlier releases stored of `mcmc`, `lattice` and `particles`."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmc._compat.history import Fields, History, lineage

OPAQUE = "..."
"""What the outline of a kernel has in place of a function, a law, or an outside class's code."""


class SavedKernel(NamedTuple):
    """How files name a class in the outline of a kernel, and which of its fields they list."""

    name: str
    fields: tuple[str, ...] = ()


# By today's name of the class. These never change, except that a new field may be added last.
_SAVED_KERNELS = {
    "CrankNicolson": SavedKernel("CrankNicolson"),
    "Gibbs": SavedKernel("Gibbs", ("names", "kernels", "order")),
    "HMC": SavedKernel("HMC", ("step_size", "steps", "dense", "acceptance")),
    "Independence": SavedKernel("Independence", ("proposal",)),
    "Metropolis": SavedKernel("Metropolis", ("propose", "log_proposal")),
    "OneAtATime": SavedKernel("Foreign", ("kernel",)),
    "RandomWalk": SavedKernel("RandomWalk", ("scale",)),
    "Slice": SavedKernel("Slice", ("width", "limits", "solve")),
    "SplitHMC": SavedKernel("SplitHMC"),
    "Sweep": SavedKernel("Sweep", ("move",)),
    "Tempering": SavedKernel("Tempering", ("kernel", "replicas")),
    "_BlackJAX": SavedKernel("_BlackJAX", ("algorithm", "parameters", "counts")),
    "_Conditional": SavedKernel("_Conditional", ("draw", "label")),
}


def saved_kernel(kind: type) -> SavedKernel | None:
    """The entry for one of our kernels. A user's subclass of one goes by its own name."""
    for name in lineage(kind):
        if name not in _SAVED_KERNELS:
            continue
        if name == kind.__name__:
            return _SAVED_KERNELS[name]
        return _SAVED_KERNELS[name]._replace(name=kind.__name__)
    return None


def upgraded_outline(saved: str) -> str:
    """Today's form of a saved outline. Release 0.1 spelled out the fields of a proposal."""
    head, opening, rest = saved.partition("Independence(proposal=")
    depth = 0
    for place, character in enumerate(rest):
        if character == "(":
            depth += 1
        elif character == ")":
            depth -= 1
        if depth < 0:  # the bracket that closes `Independence`
            return head + opening + OPAQUE + upgraded_outline(rest[place:])
    return saved


def outline_as_saved(outline: str, saved: str | None) -> str:
    """`outline`, in the form of a checkpoint's `saved` one if they mean the same."""
    if saved is not None and upgraded_outline(saved) == outline:
        return saved
    return outline


def as_saved_flag(flag: bool) -> bool | None:
    """A setting that format 1 lacks. A missing one reads as None, so that stands for False."""
    return True if flag else None


# Release 0.1 did not anchor an interval at 0. A run that it began has its state in those
# coordinates, and goes on in them.


def is_anchored(bounds: dict[str, Any]) -> bool:
    return any(getattr(bound, "anchored", False) for bound in bounds.values())


def bounds_as_saved(bounds: dict[str, Any], saved_setting: Callable[[str], Any]) -> dict[str, Any]:
    """`bounds` in the coordinates of the checkpoint with these settings, if there is one."""
    if is_anchored(bounds) and saved_setting("kernel") and not saved_setting("anchored"):
        return _without_anchors(bounds)
    return bounds


def bounds_as_pickled(bounds: dict[str, Any], earlier: dict[str, Any]) -> dict[str, Any]:
    """`bounds` in the coordinates of a result that was made with the `earlier` ones."""
    if is_anchored(earlier):
        return bounds
    return _without_anchors(bounds)


def _without_anchors(bounds: dict[str, Any]) -> dict[str, Any]:
    copies = {name: copy.copy(bound) for name, bound in bounds.items()}
    for bound in copies.values():
        if hasattr(bound, "anchored"):
            vars(bound)["anchored"] = False
    return copies


def upgraded_gradient_count(count: Array) -> Array:
    """Release 0.2 marked a count that a kernel does not report by making it negative."""
    return jnp.where(count < 0, jnp.finfo(count.dtype).max, count)


def _upgrade_chains(fields: Fields) -> Fields:
    tuning = fields["_tuning"]
    count = tuning.get("gradients")
    is_known = isinstance(count, Array | np.ndarray) and not isinstance(count, jax.core.Tracer)
    if is_known and (np.asarray(count) < 0).any():
        return fields | {"_tuning": tuning | {"gradients": upgraded_gradient_count(count)}}
    return fields


HISTORY = History(
    moved={
        # From release 0.1.
        "lattice._graph.Classes": "lattice._colouring.ColourClasses",
        "lattice._sweep.Sweep": "lattice.Sweep",
        "lattice._uniform.UniformStates": "lattice._uniform.UniformStates",
        "mcmc._batches.Batches": "mcmc.diagnostics._batches.Batches",
        "mcmc._foreign.Foreign": "mcmc.kernels._foreign.OneAtATime",
        "mcmc._foreign._BlackJAX": "mcmc.kernels._blackjax._BlackJAX",
        "mcmc._gibbs.Gibbs": "mcmc.Gibbs",
        "mcmc._gibbs._Conditional": "mcmc.kernels._gibbs._Conditional",
        "mcmc._hmc.HMC": "mcmc.HMC",
        "mcmc._hmc._Tuning": "mcmc.adaptation._hmc_adapter.HMCAdapter",
        "mcmc._independence.Independence": "mcmc.Independence",
        "mcmc._job.Snapshot": "mcmc._start.Snapshot",
        "mcmc._kernel.Info": "mcmc.Info",
        "mcmc._kernel.State": "mcmc.State",
        "mcmc._metric.Metric": "mcmc.MetricAdapter",
        "mcmc._metropolis.Metropolis": "mcmc.Metropolis",
        "mcmc._random_walk.RandomWalk": "mcmc.RandomWalk",
        "mcmc._random_walk._Tuning": "mcmc.adaptation._random_walk_adapter.RandomWalkAdapter",
        "mcmc._slice.Slice": "mcmc.Slice",
        "mcmc._summary.Table": "mcmc.diagnostics._summary.Summary",
        "mcmc._tempering.Tempering": "mcmc.Tempering",
        "mcmc._tempering._Tuning": "mcmc.adaptation._ladder_adapter.LadderAdapter",
        "mcmc._warmup.Dial": "mcmc.RobbinsMonro",
        # From release 0.2.
        "lattice._field.Classes": "lattice._colouring.ColourClasses",
        "lattice._model.Sweep": "lattice.Sweep",
        "lattice._model.UniformStates": "lattice._uniform.UniformStates",
        "mcmc._bounds.Interval": "mcmc._intervals.Interval",
        "mcmc.adaptation._dynamics.Dynamics": "mcmc.adaptation._hmc_adapter.HMCAdapter",
        "mcmc.adaptation._metric.Metric": "mcmc.MetricAdapter",
        "mcmc.adaptation._spikes.Spikes": "mcmc.adaptation._low_rank_adapter.LowRankAdapter",
        "mcmc.adaptation._warmup.Dial": "mcmc.RobbinsMonro",
        "mcmc.kernels._base.Info": "mcmc.Info",
        "mcmc.kernels._base.State": "mcmc.State",
        "mcmc.kernels._foreign._BlackJAX": "mcmc.kernels._blackjax._BlackJAX",
        "mcmc.kernels._foreign._Seeded": "mcmc.kernels._blackjax._Seeded",
        "mcmc.kernels._metropolis.Independence": "mcmc.Independence",
        "mcmc.kernels._metropolis.RandomWalk": "mcmc.RandomWalk",
        "mcmc.kernels._metropolis.Stride": "mcmc.adaptation._random_walk_adapter.RandomWalkAdapter",
        "mcmc.kernels._tempering.Ladder": "mcmc.adaptation._ladder_adapter.LadderAdapter",
    },
    renamed_fields={
        "Interval": {"freed": "is_transformed"},
        "Metropolis": {"_propose": "_program"},
        "Slice": {"_solve": "_program"},
        "Structure": {"freed": "is_transformed"},
        "_Conditional": {"_draw": "_program"},
    },
    added_fields={
        "Chains": {"_stats": None, "_tuning": {}},
        "HMC": {"acceptance": None},
        "Interval": {"anchored": False},
        "Metropolis": {"_program": None},
        "OneAtATime": {"_programs": None},
        "Slice": {"_program": None},
        "_Conditional": {"_program": None},
    },
    converters={"Chains": _upgrade_chains},
    saved_names={
        "HMCAdapter": ("step_size", "reach", "rejected", "metric"),
        "Interval": ("low", "high"),
        "LadderAdapter": ("gaps", "replicas"),
        "LowRankAdapter": ("left", "right", "stretch", "basis", "moves", "mean", "sketch"),
        "MetricAdapter": (
            "factor",
            "inverse",
            "moves",
            "mean",
            "scatter",
            "variance",
            "widest",
            "spikes@2",
        ),
        "Particles": ("position", "scores", "log_normalizer", "nans"),
        "PerChain": ("state", "accepted", "events", "running", "gradients@2?", "crowding@2"),
        "Pilot": ("particles", "level", "tuning", "stages", "moves", "cut_short", "flaws"),
        "RandomWalkAdapter": ("scale", "metric"),
        "RobbinsMonro": ("value", "error", "crossings"),
        "RunningBatches": ("first", "values", "squares"),
        "Snapshot": ("state", "tuning", "steps"),
        "SplitHMCAdapter": ("centre", "metric", "edge", "angle"),
        "State": ("position", "log_density", "memory"),
        "_KeyWords": ("words",),
        "_Seeded": ("inner", "drawn"),
        "_SharedByChains": ("tuning", "steps"),
        "_SplittingGroups": ("groups", "log_total"),
        "_SplittingShared": ("pilot", "rounds", "sweeps", "done", "highest"),
        "_TemperedGroups": ("groups",),
        "_TemperedShared": ("pilot",),
    },
)
