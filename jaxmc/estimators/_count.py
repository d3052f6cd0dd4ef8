"""A count of draws, which may pass 2^32 even where JAX has no 64-bit integers."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxmc._core.checks import concrete
from jaxmc._numerics.wide import Wide


class Count(Wide):
    """A whole number below 2^64, in two uint32 words."""

    @classmethod
    def of(cls, n: int | Array) -> Self:
        """From any Python int, or from an array that one word holds."""
        if isinstance(n, int):
            high, low = divmod(n, 2**32)
            return cls(high=jnp.uint32(high), low=jnp.uint32(low))
        return cls(high=jnp.uint32(0), low=jnp.uint32(n))

    @property
    def value(self) -> Any:
        """An exact Python int; an array of them after `vmap`; a float while it is traced."""
        high = concrete(self.high)
        low = concrete(self.low)
        if high is None or low is None:
            return self.to_float(float)
        n = high.astype(np.int64) * 2**32 + low
        return n if n.ndim else int(n)

    def to_float(self, dtype: DTypeLike) -> Array:
        return self.high.astype(dtype) * 2.0**32 + self.low.astype(dtype)
