"""Counts of what XLA's GPU compiler makes of jaxmc. They need no GPU, and are never timings."""
