"""Assertions in standard errors, shared by the statistical tests."""

import contextlib

import jax
import numpy as np
import pytest
from scipy import stats

from jaxmc._backend.hardware import hardware

# A right sampler fails one comparison in about 150,000.
MOST_ERRORS = 4.5
LEAST_P_VALUE = 1e-5


def assert_within(value, exact, stderr):
    gap = np.abs(np.asarray(value, float) - exact)
    assert np.all(gap <= MOST_ERRORS * np.asarray(stderr)), f"{value} ± {stderr} misses {exact}"


def assert_estimates(estimate, exact):
    assert_within(estimate.value, exact, estimate.stderr)


def assert_mean(draws, exact):
    """The mean of independent draws along the leading axis."""
    draws = np.asarray(draws, float)
    assert_within(draws.mean(0), exact, draws.std(0) / np.sqrt(len(draws)))


def assert_follows(draws, cdf):
    """Kolmogorov-Smirnov, for independent draws of a continuous law."""
    assert stats.kstest(np.asarray(draws, float).ravel(), cdf).pvalue > LEAST_P_VALUE


def assert_frequencies(counts, probabilities):
    """Chi-squared, with the cells that expect under 10 draws pooled."""
    counts, probabilities = np.asarray(counts, float), np.asarray(probabilities, float)
    assert not counts[probabilities == 0].any(), "an impossible value was drawn"
    expected = counts.sum() * probabilities / probabilities.sum()
    rare = expected < 10
    if expected[rare].sum() > 0:
        assert stats.poisson.sf(counts[rare].sum() - 1, expected[rare].sum()) > LEAST_P_VALUE
    statistic = np.sum((counts[~rare] - expected[~rare]) ** 2 / expected[~rare])
    assert stats.chi2.sf(statistic, max(np.sum(~rare) - 1, 1)) > LEAST_P_VALUE


@contextlib.contextmanager
def compilations():
    """A list that gains an entry for each program that XLA compiles in the block."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def interrupted(after_steps=1):
    """Stop the run in the block, as Ctrl-C would, once it has saved at least so many steps."""

    def show(bar, done, describe):
        print(describe())
        if done >= after_steps:
            raise KeyboardInterrupt

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxmc._run.checkpoint.Checkpoint.is_due", True)
        patch.setattr("jaxmc._run.progress.Progress.show", show)
        with pytest.raises(KeyboardInterrupt):
            yield


def scratch_bytes(function, *args):
    """The temporary memory of the compiled function."""
    if hardware().platform != "cpu":
        pytest.skip("the limits on memory are those of a CPU's chunks")
    return jax.jit(function).lower(*args).compile().memory_analysis().temp_size_in_bytes
