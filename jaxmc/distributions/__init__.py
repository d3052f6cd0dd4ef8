"""Distributions and the combinators that build one from others."""

from jaxmc.distributions._normal import Normal

__all__ = [
    "Normal",
]
