"""The one choice of platform. Code that is tuned for a CPU or an accelerator asks here."""

import jax


def on_cpu() -> bool:
    """Whether the program that is being traced will run on a CPU."""
    return jax.default_backend() == "cpu"
