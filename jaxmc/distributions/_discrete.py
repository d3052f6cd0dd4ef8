"""What the laws on the integers share."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.checks import (
    NOT_NAN,
    PROBABILITY,
    Constraint,
    as_array,
    as_floats,
    broadcast_shapes,
    concrete,
    nan_if_invalid,
    require,
)
from jaxmc._core.types import Numbers, default_float, default_int
from jaxmc._numerics.elementwise import elementwise
from jaxmc._numerics.exact import Whole
from jaxmc._numerics.logs import smaller_tail
from jaxmc._numerics.roots import least_integer
from jaxmc.distributions._families import Formulaic, Unguarded
from jaxmc.distributions._from_tails import rounding
from jaxmc.distributions._parameters import on_device
from jaxmc.distributions._slopes import spoilt


class Discrete(Formulaic, Unguarded):
    """A law on a range of integers. Draws and quantiles have the default integer type.

    A subclass writes `_log_mass` and `_log_sums` for the whole numbers of its support. Its real
    parameters have the default float type, which is as wide as the counts.
    """

    discrete = _integer = True

    def _log_mass(self, k: Whole) -> Array:
        raise NotImplementedError

    def _log_sums(self, k: Whole) -> tuple[Array, Array]:
        """log P(X ≤ k) and log P(X > k), for k below the top of the support."""
        raise NotImplementedError

    @property
    def _dtype(self) -> Any:
        return default_float()

    def _set_parameters(self, **values: Numbers) -> dict[str, Any]:
        arrays = {name: as_floats(name, value, self._dtype) for name, value in values.items()}
        return super()._set_parameters(**arrays)

    def _set_integers(self, **values: Numbers) -> dict[str, Any]:
        """`_set_parameters` for whole numbers, which follow the real parameters."""
        arrays = {name: as_integers(name, value) for name, value in values.items()}
        for name, array in arrays.items():
            self._constraints[name].check(name, array)
            setattr(self, name, on_device(array))
        broadcast_shapes(**{name: getattr(self, name).shape for name in self._constraints})
        return arrays

    def _as_value(self, x: Numbers) -> Array:
        return as_counts(x)

    def _as_limit(self, x: Numbers) -> Array:
        # Taken here, the floor shows `expect` that a tail jumps as x moves.
        array = self._as_value(x)
        return jnp.floor(array) if isinstance(array, jax.core.Tracer) else array

    def _place(self, x: Array) -> tuple[Whole, Array, Array]:
        """The floor of `x`, and how far that is above the support's bottom and below its top."""
        k, low, high = (Whole.floor(jnp.asarray(y), self._dtype) for y in (x, *self.support))
        return k, k.minus(low).value, jnp.where(jnp.isposinf(x), -1, high.minus(k).value)

    def _on_support(self, log_mass: Callable[[Whole], Array], x: Array) -> Array:
        k, above, below = self._place(x)
        inside = (above >= 0) & (below >= 0) & (x == jnp.floor(x))
        return jnp.where(inside, log_mass(k), -jnp.inf)

    @elementwise
    def log_density(self, x: Array) -> Array:
        return self._on_support(self._log_mass, x)

    def _by_formula(self, x: Array) -> Array:
        return spoilt(self, x, self._on_support(self._quick_log_mass, x))

    def _quick_log_mass(self, k: Whole) -> Array:
        """`_log_mass`, with no need of a derivative."""
        return self._log_mass(k)

    def _slope(self, name: str, x: Array) -> Array:
        return jnp.zeros((), self._dtype) if name == "x" else self._count_slope(name, x)

    def _count_slope(self, name: str, x: Array) -> Array:
        return super()._slope(name, x)

    @elementwise
    def log_tails(self, x: Array) -> tuple[Array, Array]:
        k, above, below = self._place(x)
        log_lower, log_upper = self._log_sums(k)
        log_lower = jnp.where(above < 0, -jnp.inf, jnp.where(below <= 0, 0, log_lower))
        log_upper = jnp.where(above < 0, 0, jnp.where(below <= 0, -jnp.inf, log_upper))
        return nan_if_invalid((log_lower, log_upper), x == x)

    def _plain_tails(self, x: Array) -> tuple[Array, Array]:
        log_lower, log_upper = self._log_tails(x)
        return _probability(log_lower, log_upper), _probability(log_upper, log_lower)

    def _invert_logs(self, log_lower: Array, log_upper: Array) -> Array:
        return self._search(lax.stop_gradient(self)._log_tails, log_lower, log_upper)

    def _search(
        self, log_tails: Callable[[Array], tuple[Array, Array]], log_lower: Array, log_upper: Array
    ) -> Array:
        target, is_lower = smaller_tail(*lax.stop_gradient((log_lower, log_upper)))
        # A tail that equals the target but for rounding counts as reaching it.
        slack = rounding(target.astype(self._dtype))

        def reached(k: Array) -> Array:
            lower, upper = log_tails(k)
            short = (lower < target - slack) | (lower == -jnp.inf)
            return ~jnp.where(is_lower, short, upper > target + slack)

        most = np.iinfo(default_int()).max
        low, high = (jnp.asarray(most if x is math.inf else x, default_int()) for x in self.support)
        return least_integer(reached, low, high, self._guess(target, is_lower))

    def _guess(self, log_tail: Array, is_lower: Array) -> Array | None:
        """An integer near the quantile, or None to bisect the support."""
        return None


class _Given:
    """A field that may be None, and is then computed from another."""

    def __init__(self, name: str, compute: Callable[[Any], Array]) -> None:
        self._name, self._compute = name, compute

    def __get__(self, law: Any, owner: type) -> Any:
        given = self if law is None else vars(law)[self._name]
        return self._compute(law) if given is None else given

    def __set__(self, law: Any, value: Any) -> None:  # which makes `__get__` come first
        raise AttributeError(self._name)


class Trials(Discrete):
    """A law of trials, whose chance is held as it was given: as `p` or as `logits`."""

    p: Array = cast(Any, _Given("p", lambda law: jax.nn.sigmoid(law.logits)))
    logits: Array = cast(Any, _Given("logits", lambda law: law._log_p - law._log_q))
    _others: ClassVar[dict[str, Constraint]] = {}

    def _set_chance(self, p: Numbers | None, logits: Numbers | None) -> None:
        if (p is None) == (logits is None):
            raise TypeError(f"Give `{type(self).__name__}` either `p` or `logits`, and not both.")
        vars(self)["logits" if logits is None else "p"] = None
        self._set_parameters(**cast(Any, {"p": p} if logits is None else {"logits": logits}))

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)}" for name in self._constraints)
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _by_logits(self) -> bool:
        return vars(self).get("p", True) is None

    @property
    def _constraints(self) -> dict[str, Constraint]:  # type: ignore[override]
        return self._others | ({"logits": NOT_NAN} if self._by_logits else {"p": PROBABILITY})

    @property
    def _q(self) -> Array:
        """The chance of a failure."""
        return jax.nn.sigmoid(-self.logits) if self._by_logits else 1 - self.p

    @property
    def _log_p(self) -> Array:
        return jax.nn.log_sigmoid(self.logits) if self._by_logits else _log(self.p)

    @property
    def _log_q(self) -> Array:
        return jax.nn.log_sigmoid(-self.logits) if self._by_logits else _log1p(-self.p)

    def _counted(self, draw: Callable[[Array], Array], n: Array | int) -> Array:
        """The successes in `n` trials. A chance near 1 would round, so the rarer side is drawn."""
        if not self._by_logits:
            return draw(self.p)
        rarer = draw(jax.nn.sigmoid(-abs(self.logits)))
        return jnp.where(self.logits > 0, n - rarer, rarer)


_log, _log1p = elementwise(lambda x: jnp.log(x)), elementwise(lambda x: jnp.log1p(x))


def _probability(log_tail: Array, log_other: Array) -> Array:
    """A tail from the smaller of the two, so that near 1 it is rounded only once."""
    return jnp.where(log_tail < log_other, jnp.exp(log_tail), 1 - jnp.exp(log_other))


@elementwise
def surprise(log_p: Array) -> Array:
    """-p log p."""
    return jnp.where(log_p == -np.inf, 0, -jnp.exp(log_p) * log_p)


def as_counts(x: Numbers) -> Array:
    """Integers where they can hold `x`, since float32 cannot hold every count."""
    array = as_array("x", x)
    if isinstance(array, np.ndarray):
        exact = _fits(array).all()
    else:
        exact = np.can_cast(array.dtype, default_int())
    return array.astype(default_int()) if exact else as_floats("x", array, default_float())


def _fits(x: Any) -> Any:
    """Whether each number is whole and within the default integer type."""
    limits = np.iinfo(default_int())
    if x.dtype.kind in "biu":
        own = np.iinfo(np.uint8 if x.dtype == bool else x.dtype)
        return (x >= max(limits.min, own.min)) & (x <= min(limits.max, own.max))
    return (x == x.round()) & (abs(x) < -float(limits.min))


def as_integers(name: str, value: Numbers) -> Any:
    """Default integers. A traced value that does not fit becomes the least, which none accepts."""
    array, kind = as_array(name, value), default_int()
    known = concrete(array)
    if known is None:
        return jnp.where(_fits(array), array.astype(kind), np.iinfo(kind).min)
    wider = " (`jax_enable_x64` allows more)" if kind == np.int32 else ""
    require(_fits(known), name, known, f"a whole number that fits in {kind}{wider}")
    return known.astype(kind)
