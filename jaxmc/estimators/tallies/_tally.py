"""The result of `mc.tally`."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxmc._core.checks import as_array
from jaxmc._core.status import Result, reported
from jaxmc._core.types import Numbers
from jaxmc._tracing.derivatives import forbid_derivatives
from jaxmc._tracing.programs.compiling import compiled
from jaxmc.estimators._count import Count
from jaxmc.estimators._estimate import INSIDE_UNIT, Estimate
from jaxmc.estimators.tallies._binned import BinnedLaw, Masses, TallyInfo
from jaxmc.estimators.tallies._histogram import read_histogram
from jaxmc.estimators.tallies._quantiles import read_quantile, read_shortfall

_NO_DERIVATIVE = (
    "A tally has no derivative, since it keeps counts alone. For the gradient of a quantile, apply "
    "`mc.estimators.quantile` to the draws. For that of a shortfall, hold the quantile v fixed, "
    "and differentiate `mc.expect` of v + maximum(f - v, 0) / (1 - q)."
)


class Tally(Result):
    """The law of a simulation's output, as `mc.tally` returns it.

    Attributes:
        n: the number of evaluations behind it.
        edges: those of `histogram`, or None.
        ok, warnings: whether the run was sound. Each `Estimate` adds checks of its own.

    >>> found = mc.tally(key, jnp.square, mc.Normal(), 2**16)
    >>> print(found, f"{found.quantile(0.95).value:.0f}")
    Tally(n = 65,536) 4
    """

    edges: Array | None
    _fine: Masses  # see `BinnedLaw` for this field and the next four
    _coarse: Masses | None
    _least: Array
    _greatest: Array
    _count: Count
    _inputs: Array  # a zero that is being differentiated if anything in the run was
    _info: TallyInfo
    _static = ("_info",)

    def __init__(self, **fields: Any) -> None:
        vars(self).update(fields)

    @property
    def n(self) -> Any:
        return self._count.value

    def quantile(self, q: Numbers) -> Estimate:
        """The least x with P(f ≤ x) ≥ q. The axes of `q` come first in the result.

        Its error is the distance to the quantiles 1.96 standard errors of the share away, over
        1.96, together with the width of its bin. It needs ten draws beyond it.

        Args:
            q: a probability, or an array of them.

        Returns:
            An `Estimate` of the quantile.

        >>> print(f"{mc.tally(key, lambda k: k, mc.Poisson(4), 2**16).quantile(0.9).value}")
        7.0
        """
        return self._read(read_quantile, *self._tails(q))

    def shortfall(self, q: Numbers) -> Estimate:
        """The mean of the highest share 1 - q of the law: v + E max(f - v, 0) / (1 - q).

        Here v is the `q` quantile. An atom at v counts in part (Rockafellar and Uryasev,
        "Conditional value-at-risk for general loss distributions", 2002). It needs fifty draws
        above v, and a tail with a finite variance.

        Args:
            q: a probability, or an array of them.

        Returns:
            An `Estimate` of the expected shortfall.

        >>> print(f"{mc.tally(key, lambda x: x, mc.Exponential(), 2**18).shortfall(0.9).value:.1f}")
        3.3
        """
        return self._read(read_shortfall, *self._tails(q))

    @property
    def histogram(self) -> Estimate:
        """The chance of each bin of `edges`, along the first axis. Bins are closed as NumPy's are.

        >>> found = mc.tally(key, lambda u: u, mc.Uniform(), 2**18, edges=[0, 0.1, 0.5])
        >>> print(found.histogram.value.round(1))
        [0.1 0.4]
        """
        if self.edges is None:
            raise ValueError("A histogram needs bins. Pass `edges` to `mc.tally`.")
        return self._read(read_histogram)

    def __repr__(self) -> str:
        if isinstance(self.ok, jax.core.Tracer):
            return "Tally(traced)"
        notes = f"n = {int(np.max(self.n)):,}"
        if not np.all(self.ok):
            notes += ", not ok"
        return f"Tally({notes})"

    def _tails(self, q: Numbers) -> tuple[Array, Array]:
        """q and 1 - q, which is taken before a Python float is rounded."""
        lower = as_array("q", q)
        INSIDE_UNIT.check("q", lower)
        upper = 1 - lower
        dtype = self._least.dtype
        return lower.astype(dtype), upper.astype(dtype)

    def _read(self, reader: Callable[..., Estimate], *tails: Array) -> Estimate:
        tally = forbid_derivatives(self, (self._inputs, tails), _NO_DERIVATIVE)
        return reported(_read_each_run(tally, tails, reader=reader))


@compiled
def _read_each_run(
    tally: Tally, tails: tuple[Array, ...], *, reader: Callable[..., Estimate]
) -> Estimate:
    def read(tally: Tally) -> Estimate:
        law = BinnedLaw(
            fine=tally._fine,
            coarse=tally._coarse,
            least=tally._least,
            greatest=tally._greatest,
            evaluations=tally._count,
            info=tally._info,
            checks=tally._checks,
        )
        return reader(law, *tails)

    for _ in range(tally._inputs.ndim):  # the axes that `vmap` added
        read = jax.vmap(read)
    return read(tally)
