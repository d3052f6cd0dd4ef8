"""Subset simulation: the chance of a rare event, as a product of chances that are not small."""

import math
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxmc._backend import loops
from jaxmc._backend.sharding import auto_sharded
from jaxmc._core.bits import Bits, mulhi
from jaxmc._core.checks import (
    FINITE,
    POSITIVE,
    as_args,
    as_count,
    as_key,
    check_callable,
    nan_if_invalid,
)
from jaxmc._core.pytree import replace
from jaxmc._core.status import Check, in_turn
from jaxmc._core.types import Function, Tree
from jaxmc._run.devices import Devices, as_mesh
from jaxmc._run.identity import Identity
from jaxmc._run.job import Carry, Outcome, Schedule
from jaxmc._run.launch import launch
from jaxmc._tracing.compiling import compiled, compiled_unoptimized
from jaxmc._tracing.derivatives import guarded
from jaxmc._tracing.functions import closure_converted, evaluate, evaluate_number
from jaxmc._tracing.program import without_derivatives
from jaxmc.estimators import Count, Estimate, build_estimate, half_width
from jaxmc.mcmc import Kernel, RandomWalk, Target, each_chain
from jaxmc.particles._groups import Pooled, log_densities_of, log_growth
from jaxmc.particles._job import GROUPS, MOST_STAGES, WARMUP, Census, Migration, Particles, Pilot
from jaxmc.particles._kernels import CrankNicolson
from jaxmc.particles._source import Source

_PARTICLES, _MOST_AT_ONCE, _CAP = 2**15, 2**18, 2**24
_KEPT = 0.3  # the share of the particles that pass each threshold
_MOVES_PER_LOG = 4  # at least, as the chance falls by a factor of e
_CRANK_WARMUP = 3
_LEAST_CHANCE = {"float32": 1e-33, "float64": 1e-100}

_INVALID = "`threshold`, `rtol` or a parameter of `dist` was invalid, or `f` is NaN at every draw."
_NAN = "`f` was NaN at {:.0f} particles, which were taken not to be in the event. Make it a number."
_UNREACHED = (
    "The event was not reached: `f` stopped rising at {:.6g}. It may be impossible, too rare for "
    "the float type, or beyond a plateau. Write `f` so that it rises towards the event, or raise "
    "`n`."
)
_DISAGREE = (
    "The groups of particles disagree on the chance, typically by a factor of {:.1f} or more. "
    "Raise `n`, or write `f` so that it rises smoothly towards the event."
)
_CAPPED = "The run reached its cap with an error {:.2g} times `rtol`. Raise `n`, or `rtol`."
_NO_DERIVATIVE = (
    "`rare_event` has no derivative with respect to `threshold`, `args` or what `f` closes over, "
    "nor for a `dist` whose support or atoms move, or that has no density. Put the parameter in a "
    "`dist` of fixed support, as in `f(x) > 0` under `Normal(-t)` for `x > t`."
)


@auto_sharded
def rare_event(
    key: Array,
    f: Function,
    dist: Any,
    threshold: float | Array,
    n: int | float | None = None,
    *,
    args: tuple[Any, ...] = (),
    rtol: float | Array | None = None,
    mesh: Mesh | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Estimate:
    """The chance that `f(X, *args) > threshold` for X drawn from `dist`, however small it is.

    Particles pass rising thresholds t₁ < t₂ < ..., each of which keeps about 30% of them, and are
    then copied and moved. The estimate is the product of the shares P(f > tₖ₊₁ | f > tₖ), and is
    unbiased (Au and Beck, "Estimation of small failure probabilities in high dimensions by subset
    simulation", 2001). It needs no proposal and no gradient. It finds the parts of the event
    towards which `f` rises, and can miss, unflagged, a part that `f` gives no sign of.

    `jax.grad` of the value follows the parameters of `dist`, as P × E[d log_prob | event]. With
    respect to `threshold` or the parameters of `f`, it raises a `TypeError`.

    Args:
        key: a JAX random key.
        f: a function of one draw that returns one number, which is larger nearer to the event.
        dist: the law of X: any of jaxmc's, or another library's if it is continuous.
        threshold: the number that `f` must exceed.
        n: the number of particles, 2^15 by default. With `rtol` it is the cap, 2^24 by default.
        args: further inputs of `f`. They are traced, so new data does not recompile.
        rtol: send more particles until the 95% half-width is within `rtol` times the value.
        mesh: devices to spread the groups of particles over.
        progress: whether to show a bar; by default only for a long run in a terminal or notebook.
        checkpoint: a folder to save to every few seconds. The same call resumes from it.

    Returns:
        An `Estimate`, whose error comes from 32 independent groups of particles, and whose `n`
        counts the evaluations of `f`.

    >>> estimate = mc.rare_event(key, jnp.sum, mc.Normal(jnp.zeros(4)), 10.0)
    >>> print(estimate.ok, f"{estimate.value:.0e}")  # 2.87e-07
    True 3e-07
    """
    key, args, mesh = as_key(key), as_args(args), as_mesh(mesh)
    check_callable("f", f)
    threshold = _as_number("threshold", FINITE.checked("threshold", threshold))
    rtol = None if rtol is None else _as_number("rtol", POSITIVE.checked("rtol", rtol))
    usual, at_once = (_PARTICLES, _MOST_AT_ONCE) if rtol is None else (_CAP, _PARTICLES)
    n = usual if n is None else as_count("n", n, least=2 * GROUPS, most=2**34)
    source, rounds = Source.checked("dist", dist), -(-n // at_once)
    f = closure_converted(_evaluated, (source.value,), f, args)
    kernel, target, draw, place = _space(source)
    census = Census.of(-(-n // rounds), jax.eval_shape(lambda: draw(Bits.fixed().keys())), mesh)
    warmup = _CRANK_WARMUP if isinstance(kernel, CrankNicolson) else WARMUP
    moves = key, kernel, target, draw, threshold, census, warmup
    job = Splitting(*moves, f, place, rtol, rounds, source.valid, *source.sensitivity())

    def identity() -> Identity:
        return Identity(
            settings={"function": "rare_event", "n": n},
            data={"key": key, "args": args, "threshold": threshold, "rtol": rtol},
            points=job.probes,
            probes={"f": job.probe_f, "dist": job.probe_law},
        )

    return launch(job, identity, mesh=mesh, progress=progress, checkpoint=checkpoint)


class Splitting(Migration):
    """The level is a threshold, and the score is `f`. `place` makes a draw of a position.

    Up to `rounds` populations climb in turn, and each group adds its estimate to its own total.
    `log_prob` gives the derivatives, if it can, while `support` stays fixed.
    """

    f: Function
    place: Function
    rtol: Array | None
    rounds: int
    law_is_valid: Array
    log_prob: Function | None
    support: Tree
    _static = ("rounds",)

    first_level = -math.inf
    counts_nan_proposals = True

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.rounds * MOST_STAGES)

    @property
    def valid(self) -> Array:
        tolerable = self.rtol is None or POSITIVE.holds(self.rtol)
        return self.law_is_valid & FINITE.holds(self.last_level) & tolerable

    def score(self, position: Tree) -> Array:
        return self.f(self.place(self.target.constrained(position)[0]))

    def law_at(self, level: Array) -> Target:
        def log_density(x: Tree) -> Array:
            base, score = self.target.as_written(x), self.f(self.place(x))
            passes = jnp.where(jnp.isnan(score), score, self.log_weights(score, level, level))
            return jnp.where(base > -jnp.inf, base + passes, -jnp.inf)

        return self.target._replace(function=log_density)

    def log_weights(self, scores: Array, old: Array, new: Array) -> Array:
        return jnp.where(scores > new, 0, -jnp.inf).astype(scores.dtype)

    def next_level(self, pilot: Pilot) -> tuple[Array, Array]:
        """A quantile of the scores. If that is the highest plateau, the next score below it."""
        scores = jnp.sort(pilot.particles.scores)
        below = jnp.max(scores, where=scores < scores[-1], initial=-jnp.inf)
        level = jnp.minimum(scores[int((1 - _KEPT) * len(scores))], below)
        deep = pilot.particles.log_normalizer[0] < math.log(_LEAST_CHANCE[scores.dtype.name])
        inside = scores[int((1 - _KEPT) * len(scores))] > self.last_level
        return jnp.where(inside, jnp.inf, level), inside | ((scores[0] < scores[-1]) & ~deep)

    def features(self, position: Tree, scores: Array) -> Array:
        """The score alone, since most directions of a position have no bearing on it."""
        return scores[None]

    def least_moves(self, log_mean_weight: Array) -> Array:
        """On a plateau the scores cannot show mixing. Fewer survivors need more of it."""
        return jnp.maximum(1, -_MOVES_PER_LOG * log_mean_weight)

    def init(self, devices: Devices) -> Carry:
        pilot, groups = self.populated(Bits.from_key(self.key), devices)
        zero, none = jnp.int32(0), jnp.full_like(groups.log_normalizer, -jnp.inf)
        totals = {"rounds": zero, "sweeps": zero, "done": jnp.array(False), "highest": none[0]}
        return Carry({"pilot": pilot, **totals}, {"groups": groups, "log_total": none})

    def step(self, carry: Carry, index: Array, devices: Devices) -> tuple[Carry, None]:
        if self.rounds > 1:
            carry = self._renewed(carry, index, devices)
        highest = carry.shared["pilot"].particles.scores.max()
        shared, chains = super().step(carry, index, devices)[0]
        pilot, groups = shared["pilot"], chains["groups"]
        arrived = self.arrived(pilot)
        total = jnp.logaddexp(
            chains["log_total"], jnp.where(arrived, groups.log_normalizer, -jnp.inf)
        )
        rounds = shared["rounds"] + arrived
        done = (rounds == self.rounds) | ~self.valid | (pilot.cut_short & (rounds == 1))
        if self.rtol is not None:
            pooled = Pooled.of(devices.gather(total).ravel()[: self.census.groups])
            done |= (self.excess(pooled) <= 1) & pooled.agreement("").passed
        # Each stage evaluates `f` at every move, and once before and once after them.
        sweeps = shared["sweeps"] + arrived * (pilot.moves + 2 * pilot.stages + 1)
        totals = {"rounds": rounds, "sweeps": sweeps, "done": arrived & done, "highest": highest}
        return Carry(shared | totals, chains | {"log_total": total}), None

    def excess(self, pooled: Pooled) -> Array:
        """The ratio of the interval's half-width to the tolerance."""
        one, freedom = jnp.ones_like(pooled.stderr), jnp.float32(self.census.groups - 1)
        return half_width(one, pooled.stderr, freedom) / jnp.asarray(self.rtol)

    def is_finished(self, carry: Carry) -> Array:
        return carry.shared["done"]

    def describe(self, carry: Carry) -> str:
        return f"threshold {float(carry.shared['pilot'].level):.4g} of {float(self.last_level):.4g}"

    def finalize(self, outcome: Outcome) -> Estimate:
        return _concluded(self, outcome.carry)

    def attach_derivatives(
        self, result: Estimate, outcome: Outcome, inputs: Array, mesh: Mesh | None
    ) -> Estimate:
        return _with_derivatives(self, result, outcome.carry.chains["groups"], inputs)

    def probe_f(self, points: Tree) -> Array:
        return each_chain(self.score)(points)

    def probe_law(self, points: Tree) -> Tree:
        draws = each_chain(lambda x: self.place(self.target.constrained(x)[0]))(points)
        return draws, self.target.log_density(points)

    def _renewed(self, carry: Carry, index: Array, devices: Devices) -> Carry:
        """With a fresh population, if the last one has arrived."""
        old = carry.shared["pilot"], carry.chains["groups"]

        def fresh() -> Tree:
            pilot, groups = self.populated(Bits.from_key(self.key).fork(index), devices)
            return pilot, groups._replace(nans=groups.nans + old[1].nans)

        pilot, groups = loops.cond(self.arrived(old[0]), fresh, lambda: old)
        return Carry(carry.shared | {"pilot": pilot}, carry.chains | {"groups": groups})


def _as_number(name: str, value: Any) -> Any:
    if value.shape:
        raise ValueError(
            f"`{name}` must be one number; got shape {value.shape}. For several, use `jax.vmap`."
        )
    return value


def _evaluated(x: Tree, f: Function, args: tuple[Any, ...]) -> Array:
    value = evaluate("f", f, x, args)
    if getattr(value, "dtype", None) == np.dtype(bool):
        raise TypeError(
            "`f` must return a number that rises towards the event; got a boolean. For the event "
            "`g(x) > t`, pass `g` as `f` and `t` as `threshold`."
        )
    return evaluate_number("f", lambda x: value, x, ()).astype(float)


def _space(source: Source) -> tuple[Kernel, Target, Function, Function]:
    """The kernel, the first law, its draws, and the map from a position to a value of `source`.

    Particles move among standard normals if those can make the law, and otherwise in the law.
    """
    if mapped := source.from_normals():
        normals, place = mapped
        return CrankNicolson(), Target(_flat, (), {}), normals.draw({}), place
    if not source.is_continuous:
        raise TypeError(
            f"`dist` must be continuous, or a function of uniforms; got {source.law}. Use jaxmc's "
            "own law, or write a subclass of `mc.Distribution` with `from_uniforms`."
        )
    _, bounds = source.bounds(RandomWalk())
    return RandomWalk(), Target(source.log_density(), (), bounds), source.draw(bounds), _same


def _flat(z: Array) -> Array:
    return jnp.zeros((), z.dtype)


def _same(x: Tree) -> Tree:
    return x


@compiled_unoptimized
def _concluded(job: Splitting, carry: Carry) -> Estimate:
    shared, (count, size) = carry.shared, job.census
    pooled, nans = Pooled.of(carry.chains["log_total"][:count]), carry.chains["groups"].nans[:count]
    value = jnp.exp(pooled.log_mean) / shared["rounds"]
    valid = job.valid & ((value > 0) | (nans < size).any())
    checks = [
        Check(valid, _INVALID),
        Check(nans.sum() == 0, _NAN, nans.sum()),
        Check(value > 0, _UNREACHED, shared["highest"]),
        pooled.agreement(_DISAGREE),
    ]
    if job.rtol is not None:
        checks.append(Check(job.excess(pooled) <= 1, _CAPPED, job.excess(pooled)))
    sweeps, width = shared["sweeps"].astype(np.uint32), np.uint32(count * size + job.census.pilot)
    value, stderr = nan_if_invalid((value, value * pooled.stderr), valid)
    evaluations = Count(mulhi(sweeps, width), sweeps * width)
    return build_estimate(value, stderr, evaluations, in_turn(*checks), freedom=count - 1)


@compiled
def _with_derivatives(
    job: Splitting, estimate: Estimate, groups: Particles, inputs: Array
) -> Estimate:
    """What only a derivative needs is dead code without one."""
    last = Pooled.of(groups.log_normalizer[: job.census.groups])
    shares = last.shares
    draws, _ = without_derivatives(
        lambda: jax.vmap(jax.vmap(job.place))(last.living(job.values(groups)))
    )
    if job.log_prob is None:
        return replace(estimate, value=guarded(estimate.value, inputs, _NO_DERIVATIVE))
    # Only a trace shows what `f` reads inside `shard_map`, where it is no program.
    one = jax.tree.map(lambda x: x[0, 0], draws)
    fixed = job.last_level, job.support, without_derivatives(lambda: job.f(one))[1]
    tilts = log_densities_of(job.log_prob, draws, fixed, _NO_DERIVATIVE)
    return replace(estimate, value=estimate.value * jnp.exp(log_growth(shares, tilts)))
