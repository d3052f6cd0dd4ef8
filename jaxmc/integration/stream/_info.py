"""What is known of an integrand before it runs."""

from typing import NamedTuple

import numpy as np

from jaxmc._core.elements import Elements


class IntegrandInfo(NamedTuple):
    """The static facts from which a run is planned. `Integrand.info` finds them.

    Attributes:
        simulated: whether each draw is a key, from which the function draws for itself.
        weighted: whether the draws come from a proposal.
        self_normalized: whether the target is a log density with no constant.
        adaptive: whether the draws pass through a learned map.
        foreign: whether the law is another library's.
        wraps: whether a draw holds an angle, which jumps at the end of its range.
        values, controls: the structure of what the two functions return.
        dtype: the float type of the terms.
        largest_array: the most elements that one draw needs in any array.
        operations: a rough count of the work for one draw.
        has_loop: whether that work includes a loop.
        smoothness: of each value as a function of the draw, for `Estimator`.
    """

    simulated: bool
    weighted: bool
    self_normalized: bool
    adaptive: bool
    foreign: bool
    wraps: bool
    values: Elements
    controls: Elements
    dtype: np.dtype
    largest_array: int
    operations: int
    has_loop: bool
    smoothness: bytes

    @property
    def function_name(self) -> str:
        """What the user calls `f`."""
        return "simulator" if self.simulated else "f"

    @property
    def outputs(self) -> int:
        """The elements of the values and of the controls together."""
        return self.values.size + self.controls.size
