"""Compiling without XLA's optimisations, for programs that run too briefly to repay them."""

from typing import Any

import jax

from jaxmc._backend.hardware import hardware

# A choice: this many operations take under a second even if they are not optimised.
MOST_UNOPTIMIZED_OPERATIONS = 2**28

UNOPTIMIZED_OPTIONS: dict[str, Any] = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    # The older emitters are quicker to compile with, and these versions of XLA still have them.
    UNOPTIMIZED_OPTIONS["xla_cpu_use_fusion_emitters"] = False


def optimization_is_slow() -> bool:
    """Whether the options above save time. It is the optimiser of SIMD loops that takes seconds."""
    return hardware().uses_simd_loops
