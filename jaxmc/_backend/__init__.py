"""Every question about the platform, and every workaround for XLA and for sharding.

An algorithm never asks whether it runs on a CPU. It reads a named trait or size from `hardware()`,
or calls a function here that gives the same values everywhere.
"""
