"""The laws of a fixed number of trials: Bernoulli's and the binomial."""

from collections.abc import Callable
from typing import Any, ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmc._core.bits import Bits
from jaxmc._core.checks import NOT_NAN, PROBABILITY, Constraint
from jaxmc._core.pytree import Pytree, select
from jaxmc._core.types import Numbers, default_int
from jaxmc._numerics.beta import BetaPoint
from jaxmc._numerics.elementwise import elementwise, with_partials
from jaxmc._numerics.exact import SplitInteger, residual
from jaxmc._numerics.logs import swap_unless
from jaxmc._tracing.derivatives import with_derivatives
from jaxmc._variates.counts import draw_bernoulli, draw_binomial
from jaxmc.distributions._guards import Tails
from jaxmc.distributions._protocol import branching
from jaxmc.distributions.named._counts import cornish_fisher, log_poisson_mass, or_certain
from jaxmc.distributions.named._discrete import Discrete, entropy_term
from jaxmc.distributions.named._powers import log_power

TRIALS = Constraint("at least 0", lambda n: n >= 0)

# At a chance of 0 or 1 a log is -inf, and must have the derivative 0 for its callers to mask.
_log = elementwise(lambda x: jnp.log(x))
_log1p = elementwise(lambda x: jnp.log1p(x))


@with_partials(lambda logits: jax.nn.sigmoid(-logits))
def _log_sigmoid(logits: Array) -> Array:
    """JAX's own derivative of this goes through the logarithm, which a gradient does not need."""
    return jax.nn.log_sigmoid(logits)


class _GivenOrDerived:
    """A field that may be None, and is then computed from another."""

    def __init__(self, name: str, derive: Callable[[Any], Array]) -> None:
        self._name = name
        self._derive = derive

    def __get__(self, law: Any, owner: type) -> Any:
        if law is None:
            return self
        given = vars(law)[self._name]
        return self._derive(law) if given is None else given

    def __set__(self, law: Any, value: Any) -> None:
        # Without this method, Python would read the field and skip `__get__`.
        raise AttributeError(self._name)


class Trials(Discrete):
    """A law of trials, whose chance is held as it was given: as `p` or as `logits`.

    q is the chance of a failure, 1 - p.
    """

    p: Array = cast(Any, _GivenOrDerived("p", lambda law: jax.nn.sigmoid(law.logits)))
    logits: Array = cast(Any, _GivenOrDerived("logits", lambda law: law._log_p - law._log_q))
    _other_constraints: ClassVar[dict[str, Constraint]] = {}

    def _set_chance(self, p: Numbers | None, logits: Numbers | None) -> None:
        if p is not None and logits is None:
            vars(self)["logits"] = None
            self._set_parameters(p=p)
        elif logits is not None and p is None:
            vars(self)["p"] = None
            self._set_parameters(logits=logits)
        else:
            raise TypeError(f"Give `{type(self).__name__}` either `p` or `logits`, and not both.")

    def __repr__(self) -> str:
        shown = (f"{name}={getattr(self, name)}" for name in self._constraints)
        return f"{type(self).__name__}({', '.join(shown)})"

    @property
    def _has_logits(self) -> bool:
        return "p" in vars(self) and vars(self)["p"] is None

    @property
    def _constraints(self) -> dict[str, Constraint]:  # type: ignore[override]
        if self._has_logits:
            return self._other_constraints | {"logits": NOT_NAN}
        return self._other_constraints | {"p": PROBABILITY}

    @property
    def _q(self) -> Array:
        if self._has_logits:
            return jax.nn.sigmoid(-self.logits)
        return 1 - self.p

    @property
    def _log_p(self) -> Array:
        if self._has_logits:
            return _log_sigmoid(self.logits)
        return _log(self.p)

    @property
    def _log_q(self) -> Array:
        if self._has_logits:
            return _log_sigmoid(-self.logits)
        return _log1p(-self.p)

    def _draw_successes(self, draw: Callable[[Array], Array], n: Array | int) -> Array:
        """The successes in `n` trials, where `draw(chance)` counts an outcome of that chance."""
        if not self._has_logits:
            return draw(self.p)
        # A chance near 1 would round, so the rarer outcome is the one that is counted.
        rarer = draw(jax.nn.sigmoid(-abs(self.logits)))
        return jnp.where(self.logits > 0, n - rarer, rarer)


class Bernoulli(Trials):
    """1 with probability p, and otherwise 0.

    Args:
        p: the probability of 1.
        logits: log(p / (1 - p)), in place of `p`. It stays exact where `p` would round to 0 or 1.

    >>> print(mc.Bernoulli([0.0, 1.0]).sample(key), mc.Bernoulli(logits=17.0).log_prob(0))
    [0 1] -17.0
    """

    support = (0, 1)

    def __init__(self, p: Numbers | None = None, *, logits: Numbers | None = None) -> None:
        self._set_chance(p, logits)

    def _draw(self, bits: Bits) -> Array:
        bits = bits.elements(self.batch_shape)
        return self._draw_successes(lambda p: draw_bernoulli(bits, p).astype(default_int()), 1)

    @branching
    def log_density(self, x: Array) -> Array:
        if self._has_logits:
            return _log_sigmoid(jnp.where(x == 0, -self.logits, self.logits))
        return jnp.where(x == 0, self._log_q, self._log_p)

    def _log_tails_at(self, k: SplitInteger) -> Tails:
        return self._log_q, self._log_p

    def moments(self) -> tuple[Array, Array]:
        return self.p, self.p * self._q

    def _entropy(self) -> Array:
        return entropy_term(self._log_p) + entropy_term(self._log_q)


class _WithCount(Pytree):
    """A base that makes `n` the first leaf."""

    n: Array


class Binomial(Trials, _WithCount):
    """The successes in n trials: P(k) = C(n, k) pᵏ (1 - p)ⁿ⁻ᵏ for 0 ≤ k ≤ n.

    Args:
        n: the number of trials.
        p: the probability of a success.
        logits: log(p / (1 - p)), in place of `p`. It stays exact where `p` would round to 0 or 1.

    >>> print(f"{mc.Binomial(2e7, 0.5).log_prob(1e7):.4f}")
    -8.6314
    """

    _other_constraints: ClassVar[dict[str, Constraint]] = {"n": TRIALS}

    def __init__(
        self, n: Numbers, p: Numbers | None = None, *, logits: Numbers | None = None
    ) -> None:
        self._set_chance(p, logits)
        self._set_integers(n=n)

    @property
    def support(self) -> tuple[int, Array]:
        return 0, self.n

    def _draw(self, bits: Bits) -> Array:
        bits = bits.elements(self.batch_shape)
        return self._draw_successes(lambda p: draw_binomial(bits, self.n, p), self.n)

    def _failures(self, k: SplitInteger) -> SplitInteger:
        return SplitInteger.floor(self.n, self._dtype).minus(k)

    def _log_mass(self, k: SplitInteger) -> Array:
        successes = k.value
        failures = self._failures(k).value
        # The powers are the whole mass if all trials end alike, and always hold its derivative.
        log_powers = log_power(successes, self._log_p) + log_power(failures, self._log_q)
        all_alike = (successes == 0) | (failures == 0)
        log_mass = jnp.where(all_alike, log_powers, lax.stop_gradient(self)._log_mixed_mass(k))
        return with_derivatives(log_mass, log_powers)

    def _log_mixed_mass(self, k: SplitInteger) -> Array:
        """For 0 < k < n, as two Poisson counts given their total, so that nothing large cancels."""
        n = SplitInteger.floor(self.n, self._dtype)
        success_is_rare = self.p < self._q
        rare, common = select(success_is_rare, (k, n.minus(k)), (n.minus(k), k))
        rare_chance, common_chance = swap_unless(success_is_rare, self.p, self._q)
        log_rare_chance, log_common_chance = swap_unless(success_is_rare, self._log_p, self._log_q)

        # Only the smaller chance is exact, so it gives how far each count is from its mean.
        gap = residual(rare.value, n.value, rare_chance) + (rare.rest - n.rest * rare_chance)
        log_n = jnp.log(n.value)
        of_rare = log_poisson_mass(rare.value, n.value * rare_chance, log_n + log_rare_chance, gap)
        of_common = log_poisson_mass(
            common.value, n.value * common_chance, log_n + log_common_chance, -gap
        )
        of_total = log_poisson_mass(n.value, n.value, log_n, 0 * log_n)
        return of_rare + of_common - of_total

    def _log_tails_at(self, k: SplitInteger) -> Tails:
        # X > k if order statistic k + 1 of n uniforms, which has a beta law, lies below p.
        a = k.plus(1)
        b = self._failures(k)
        point = BetaPoint.between(
            a.value, b.value, self.p, self._q, self._log_p, self._log_q, (a.rest, b.rest)
        )
        tails = point.tails()
        log_lower, log_upper = or_certain(self._log_p == -np.inf, tails.log_upper, tails.log_lower)
        log_upper, log_lower = or_certain(self._log_q == -np.inf, log_upper, log_lower)
        return log_lower, log_upper

    def moments(self) -> tuple[Array, Array]:
        mean = self.n * self.p
        return mean, mean * self._q

    def _guess_quantile(self, log_tail: Array, is_lower: Array) -> Array:
        return cornish_fisher(self, 1 - 2 * self.p, log_tail, is_lower)
