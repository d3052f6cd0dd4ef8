"""Constants that depend on the float type, such as the length of a series."""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jax.typing import DTypeLike

T = TypeVar("T")


class ByPrecision(NamedTuple, Generic[T]):
    """One value for float32 and one for float64."""

    single: T
    double: T

    def of(self, dtype: DTypeLike) -> T:
        if dtype == np.float32:
            return self.single
        return self.double
