"""The cases of the contract: what a law gives for each, and what its reference gives."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmc._core.bits import Uniforms
from jaxmc.distributions._guards import guarded_log_tails, guarded_quantile

DRAWS = 2**16
TAILS = np.array([1e-30, 1e-15, 1e-7, 1e-4, 0.003, 0.02, 0.03, 0.1, 0.2, 0.3, 0.4, 0.49, 0.5], "f")
STEP = 1e-6  # of the reference's central differences


@dataclasses.dataclass(eq=False)
class Case:
    """A family of laws, and the same family from an independent source.

    `reference(*row)` is a frozen SciPy law or a look-alike: `logpdf` or `logpmf`, `mean()`,
    `var()`, and either `cdf`, `sf`, `ppf`, `isf` and `support()`, or for a vector law
    `rvs(size=, random_state=)`. Parameters that are 0 or integers stay fixed in derivatives.
    The first row must be an ordinary one: the derivatives of the draws are checked there.
    """

    name: str
    build: Callable
    reference: Callable
    rows: Sequence[tuple]
    invalid: Sequence[tuple] = ()  # rows that raise, or give NaN when traced
    rtol: float = 0  # for a numerical law; by default, 32 roundings or the reference's own error
    least_tail: float = 0  # how far into the tails the law and its reference are exact
    broadcasts: bool = True  # whether `build` takes a batch of parameters
    moments: bool = True  # whether the law has `mean` and `variance`
    costly: bool = False  # leaves the derivatives of tails and quantiles to the exhaustive run
    variant: bool = False  # another case has its formulas, so it is left out of that run
    draws: int = DRAWS  # for each row

    @property
    def is_scalar(self):
        return hasattr(self.reference(*map(np.asarray, self.rows[0])), "ppf")


class Mode(NamedTuple):
    dtype: str
    exhaustive: bool
    tail_slopes_only: bool = False  # what a `costly` case leaves out of its first run


def as_columns(rows, dtype):
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    return [x.astype("f").astype(dtype) if x.dtype.kind == "f" else x for x in columns]


def _directions(row):
    """A change in proportion to each parameter. It keeps a symmetric matrix symmetric."""
    for x in map(np.asarray, row):
        size = np.where(np.isfinite(x), x, 0)
        yield size * (1 + sum(np.indices(x.shape)) / 4) * (x.dtype.kind == "f")


class Expected:
    """One row's reference, the points at which it is compared, and its derivatives."""

    def __init__(self, case, row, dtype):
        self.case, self.row = case, [x.astype(float) if x.dtype.kind == "f" else x for x in row]
        self.law = law = case.reference(*self.row)
        self.discrete, self.scalar = hasattr(law, "logpmf"), hasattr(law, "ppf")
        if not self.scalar:
            self.x = np.asarray(law.rvs(size=16, random_state=0), dtype)
            return
        tails = np.maximum(TAILS, case.least_tail).astype(dtype)
        self.tail, self.is_lower = np.tile(tails, 2), np.repeat([True, False], len(tails))
        low, high = law.support()
        x = np.nan_to_num(self.quantiles(law), nan=law.ppf(0.5))
        x = np.concatenate([x, [low - 1 - abs(low), high + 1 + abs(high), -np.inf, np.inf, np.nan]])
        self.x = np.where(abs(x) < np.finfo(dtype).tiny, 0, x).astype(dtype)
        self.inside = (self.x > low) & (self.x < high)
        if self.discrete:
            self.inside = (self.x >= low) & (self.x <= high) & np.isfinite(self.x)

    def quantiles(self, law):
        tail = self.tail.astype(float)
        return np.where(self.is_lower, law.ppf(tail), law.isf(tail))

    def log_prob(self, law, x):
        density = law.logpmf if self.discrete else law.logpdf
        return density(x) if self.scalar else np.array([density(point) for point in x])

    def log_tails(self, law, x):
        lower, upper = law.cdf(x), law.sf(x)
        by_lower, by_upper = [np.log(lower), np.log1p(-lower)], [np.log1p(-upper), np.log(upper)]
        return np.where(lower < upper, by_lower, by_upper)

    @functools.cached_property
    def neighbours(self):
        """For each parameter, the reference a step below and a step above."""
        steps = [STEP * x if x.any() else 0 for x in _directions(self.row)]
        return [
            [
                self.case.reference(*self.row[:i], self.row[i] + h, *self.row[i + 1 :])
                for h in (-x, x)
            ]
            for i, x in enumerate(steps)
        ]

    def slopes(self, quantity):
        """The derivatives of `quantity(law)` on a new last axis, and NaN at a kink."""
        below, above = np.moveaxis([list(map(quantity, x)) for x in self.neighbours], 0, -1)
        bend = above - 2 * np.asarray(quantity(self.law))[..., None] + below
        kink = abs(bend) > 0.01 * abs(above - below) + 1e-13 * abs(above)
        return np.where(kink, np.nan, (above - below) / (2 * STEP))


def _observe_row(case, scalar, mode, row, directions, x, u):
    def build(t):
        moved = (a + t[i] * b for i, (a, b) in enumerate(zip(row, directions, strict=True)))
        return case.build(
            *(b if a.dtype.kind == "f" else a for a, b in zip(row, moved, strict=True))
        )

    def with_slopes(jacobian, function, *args):
        """The values of `function(law, *args)`, and the derivatives of its floats."""

        def floats(t):
            values = function(build(t), *args)
            return {k: v for k, v in values.items() if v.dtype.kind == "f"}, values

        t = jnp.zeros(len(row))
        slopes, values = jacobian(floats, has_aux=True)(t) if jacobian else ({}, floats(t)[1])
        return values | {f"d_{name}": slope for name, slope in slopes.items()}

    def of_law(law):
        draws = law.sample(jax.random.key(0), (DRAWS if mode.exhaustive else case.draws,))
        score = law._score(draws)
        values = {"draws": draws}
        values |= {"mean": law.mean, "variance": law.variance} if case.moments else {}
        return values | ({} if score is None else {"score": score})

    def density(law, x):
        return {"log_prob": law.log_prob(x)}

    def tails(law, x):
        return {
            "log_tails": jnp.stack(
                [law._nan_if_invalid(tail) for tail in guarded_log_tails(law, x)]
            )
        }

    def quantile(law, u):
        return {"quantile": law._nan_if_invalid(guarded_quantile(law, u))}

    forward, reverse = (jax.jacfwd, jax.jacrev) if mode.dtype == "float32" else (None, None)
    seen = {}
    if not mode.tail_slopes_only:
        seen |= with_slopes(forward, of_law)
        seen |= jax.vmap(functools.partial(with_slopes, reverse, density))(x)
        if case.costly and not mode.exhaustive:
            reverse = None
    if scalar:
        seen |= jax.vmap(functools.partial(with_slopes, reverse, tails))(x)
        if not build(jnp.zeros(len(row))).discrete:
            seen |= jax.vmap(functools.partial(with_slopes, reverse, quantile))(u)
        elif not mode.tail_slopes_only:
            seen |= jax.vmap(functools.partial(with_slopes, None, quantile))(u)
    return seen


def observe(case, mode):
    """What the law gives for each row: the valid ones, each with its reference, and the rest."""
    dtype = mode.dtype
    columns = as_columns([*case.rows, *case.invalid], dtype)
    rows = list(zip(*columns, strict=True))
    expected = [Expected(case, row, dtype) for row in rows[: len(case.rows)]]
    first = expected[0]
    x = np.array([each.x for each in expected] + [first.x] * len(case.invalid))
    u = None
    if first.scalar:
        lower = np.where(first.is_lower, first.tail, 1 - first.tail)
        upper = np.where(first.is_lower, 1 - first.tail, first.tail)
        u = Uniforms(
            *(np.append(p, ends).astype(dtype) for p, ends in [(lower, [0, 1]), (upper, [1, 0])])
        )
    directions = [np.array(x, dtype) for x in zip(*map(_directions, rows), strict=True)]
    of_row = functools.partial(_observe_row, case, first.scalar, mode)
    options = {} if mode.exhaustive else {"xla_backend_optimization_level": 0}  # twice as quick
    program = jax.jit(jax.vmap(of_row, (0, 0, 0, None)), compiler_options=options)
    seen = jax.device_get(program(columns, directions, x, u))
    seen = [SimpleNamespace(**{k: v[i] for k, v in seen.items()}) for i in range(len(rows))]
    return SimpleNamespace(
        case=case,
        dtype=np.dtype(dtype),
        rtol=max(case.rtol, 32 * np.finfo(dtype).eps, 1e-10),
        valid=list(zip(seen, expected, strict=False)),
        invalid=seen[len(expected) :],
    )
