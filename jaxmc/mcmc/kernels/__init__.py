"""The moves, one to a file. Each leaves a density unchanged.

A kernel's `step_batch` only composes: it reads its parameters from its adapter, makes a transition,
and lets the adapter learn from it. The adapters are in `jaxmc/mcmc/adaptation`.
"""
