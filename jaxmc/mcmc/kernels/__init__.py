"""The moves: each leaves a density unchanged."""
