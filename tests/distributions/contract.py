"""The contract that every distribution keeps. To hold laws to it, in any test file:

    class TestMine(Contract):
        cases = (Case("Normal", mc.Normal, stats.norm, rows=[(0.0, 1.0)], invalid=[(0.0, -1.0)]),)

One program for each case and precision computes all that is checked, under `jit` and a `vmap`
over the rows. So a further row costs no compilation.
"""

import functools
import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.distributions.cases import Case, Mode, as_columns, observe
from tests.helpers import assert_frequencies, assert_mean, assert_within


def _assert_close(found, exact, allowed, where, what, row):
    found, exact, allowed, where = np.broadcast_arrays(found, exact, allowed, where)
    wrong = where & ~((found == exact) | (abs(found - exact) <= allowed))
    assert not wrong.any(), (
        f"{what} of {row} at {np.argwhere(wrong).tolist()}: {found[wrong]}, not {exact[wrong]}"
    )


def _sensitivity(function, x, dtype):
    """How far `function` moves when x is rounded a few times."""
    nudge = 4 * np.finfo(dtype).eps * x
    return np.nan_to_num(np.fmax(*(abs(function(x + h) - function(x)) for h in (nudge, -nudge))))


def _applies(test, case):
    if test == "test_moments":
        return case.moments
    if test in ("test_tails", "test_quantiles"):
        return case.is_scalar
    return True


class Contract:
    cases: Sequence[Case] = ()
    # `(True,)` compiles with full optimisation and checks every derivative, even if `costly`.
    exhaustive: Sequence[bool] = (False,)
    float64_in_ci: Sequence[str] = ()  # the names of the cases that CI checks in float64 too

    def __init_subclass__(cls):
        # A test that applies to none of the cases is left out, and not skipped.
        for test in ("test_moments", "test_tails", "test_quantiles"):
            if not any(_applies(test, case) for case in cls.cases):
                setattr(cls, test, None)

    def pytest_generate_tests(self, metafunc):
        test = metafunc.function.__name__
        cases = [case for case in self.cases if _applies(test, case)]
        if "observed" in metafunc.fixturenames:
            runs = [run for case in cases for run in self._runs(test, case)]
            metafunc.parametrize("observed", runs, indirect=True)
        if "case" in metafunc.fixturenames:
            metafunc.parametrize("case", cases, ids=lambda case: case.name)

    def _runs(self, test, case):
        """The modes in which `test` sees `case`. Each mode is one program, which tests share."""
        in_full = self.exhaustive[0]
        yield pytest.param((case, Mode("float32", in_full)), id=f"{case.name}-float32")
        if case.variant:
            return
        if "derivative" not in test:  # derivatives are checked in float32 alone
            marks = [] if case.name in self.float64_in_ci else [pytest.mark.exhaustive]
            mode = Mode("float64", in_full)
            yield pytest.param((case, mode), id=f"{case.name}-float64", marks=marks)
        if test == "test_derivatives_at_points" and case.costly and not in_full:
            mode = Mode("float32", False, tail_slopes_only=True)
            yield pytest.param((case, mode), id=f"{case.name}-tails", marks=pytest.mark.exhaustive)

    @pytest.fixture(scope="class")
    @classmethod
    def observations(cls):
        return functools.cache(observe)

    @pytest.fixture
    def observed(self, request, observations):
        # SciPy warns of the infinities that the edge cases are there to reach.
        with jax.enable_x64(request.param[1].dtype == "float64"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            yield observations(*request.param)

    def test_draws(self, observed):
        for seen, expected in observed.valid:
            law, draws = expected.law, seen.draws
            assert draws.dtype.itemsize == observed.dtype.itemsize
            assert not np.isnan(draws).any()
            if not expected.scalar:
                assert_mean(draws, law.mean())
                assert_mean((draws - law.mean()) ** 2, law.var())
                continue
            low, high = law.support()
            assert np.all((draws >= observed.dtype.type(low)) & (draws <= high))
            edges = np.append(law.ppf(np.linspace(0, 1, 41)[1:-1]), expected.x).astype(
                observed.dtype
            )
            edges = np.unique(edges[(abs(edges) > 1e-36) | expected.discrete])
            edges = edges[(edges >= low) & (edges < min(high, 1e38)) & (edges > -1e38)]
            # The reference cannot name a point between the last few float64s below a pole.
            edges = edges[high - edges.astype(float) > 2**-45 * abs(edges)]
            rounding = 0 if expected.discrete else abs(np.spacing(edges)).astype(float) / 2
            counts = np.bincount(np.searchsorted(edges.astype(float), draws), None, len(edges) + 1)
            cdf = law.cdf(edges.astype(float) + rounding)
            assert_frequencies(counts, np.maximum(np.diff(cdf, prepend=0, append=1), 1e-300))

    def test_moments(self, observed):
        for seen, expected in observed.valid:
            mean, variance = expected.law.mean(), expected.law.var()
            for found, exact, scale in [
                (seen.mean, mean, variance**0.5),
                (seen.variance, variance, 0),
            ]:
                assert found.dtype == observed.dtype
                exact = np.asarray(exact).astype(observed.dtype)
                atol = observed.rtol * np.nan_to_num(np.min(scale), posinf=0) + 1e-37
                np.testing.assert_allclose(found, exact, 4 * observed.rtol, atol)

    def test_log_prob(self, observed):
        for seen, expected in observed.valid:
            x, function = (
                expected.x.astype(float),
                functools.partial(expected.log_prob, expected.law),
            )
            exact, inside = function(x), getattr(expected, "inside", True)
            allowed = observed.rtol * (4 + abs(exact))
            if expected.scalar:
                allowed += 0 if expected.discrete else _sensitivity(function, x, observed.dtype)
                np.testing.assert_array_equal(seen.log_prob[-5:], [-np.inf] * 4 + [np.nan])
            assert seen.log_prob.dtype == observed.dtype
            _assert_close(seen.log_prob, exact, allowed, inside, "log_prob", expected.row)

    def test_tails(self, observed):
        for seen, expected in observed.valid:
            x, function = (
                expected.x.astype(float),
                functools.partial(expected.log_tails, expected.law),
            )
            exact = function(x)
            # The smaller tail's relative error grows with its log. The larger inherits it.
            allowed = observed.rtol * (1 - exact.min(0)) * np.minimum(-exact, 1) + 1e-37
            allowed += 0 if expected.discrete else _sensitivity(function, x, observed.dtype)
            known = exact.min(0) > -600
            _assert_close(seen.log_tails.T, exact, allowed, known, "log tails", expected.row)
            below, above = [-np.inf, 0], [0, -np.inf]
            np.testing.assert_array_equal(seen.log_tails[-5:], [below, above] * 2 + [[np.nan] * 2])

    def test_quantiles(self, observed):
        """Each lies between the exact quantiles of two tails that differ only by rounding."""
        for seen, expected in observed.valid:
            law, x, tail = (
                expected.law,
                seen.quantile[:-2].astype(float),
                expected.tail.astype(float),
            )
            tiny, eps = np.finfo(observed.dtype).tiny, np.finfo(observed.dtype).eps
            x = np.clip(x, *np.finfo(observed.dtype).max * np.array([-1, 1]))
            step = 0 if expected.discrete else 8 * eps * abs(x) + 16 * tiny
            left = np.where(seen.quantile[:-2] == -np.inf, -np.inf, x - step - expected.discrete)
            right = np.where(seen.quantile[:-2] == np.inf, np.inf, x + step)
            least = np.where(expected.is_lower, law.cdf(left), law.sf(right))
            most = np.where(expected.is_lower, law.cdf(right), law.sf(left))
            allowed = observed.rtol * tail * (1 - np.log(tail))
            _assert_close(np.clip(tail, least, most), tail, allowed, True, "tail", expected.row)
            if not expected.discrete:
                np.testing.assert_allclose(seen.quantile[-2:], law.support(), observed.rtol)

    def test_invalid_rows_are_poisoned_when_traced(self, observed):
        for seen, row in zip(observed.invalid, observed.case.invalid, strict=True):
            for name, value in vars(seen).items():
                if name != "score" and not name.startswith("d_"):
                    spoilt = np.isnan(value) if value.dtype.kind == "f" else value == -1
                    assert spoilt.all(), f"{name} of {row}"

    def test_invalid_rows_raise(self, case):
        for row in case.invalid:
            with pytest.raises(ValueError, match=r"`[^`]+`"):
                case.build(*row)

    def test_derivatives_at_points(self, observed):
        """By reverse mode, against central differences of the reference."""
        for seen, expected in observed.valid:
            x, inside = expected.x.astype(float), getattr(expected, "inside", np.True_)
            checks = {"log_prob": (lambda law: expected.log_prob(law, x), inside)}  # noqa: B023
            if expected.scalar:
                checks["log_tails"] = (lambda law: expected.log_tails(law, x).T, inside[:, None])  # noqa: B023
                assert not hasattr(seen, "d_log_prob") or not np.isnan(seen.d_log_prob[-5:-1]).any()
                assert not hasattr(seen, "d_log_tails") or not seen.d_log_tails[-5:-1].any()
            if expected.scalar and not expected.discrete:
                checks["quantile"] = (
                    expected.quantiles,
                    inside[:-5] & (abs(np.log10(abs(x[:-5]))) < 30),
                )
            for name, (quantity, where) in checks.items():
                if not hasattr(seen, f"d_{name}"):
                    continue
                exact = expected.slopes(quantity)
                found = getattr(seen, f"d_{name}")[: len(exact)]
                smooth = where[..., None] & np.isfinite(exact)
                typical = np.median(np.where(smooth, abs(exact), 0), 0)
                noise = 1e-6 * np.minimum(abs(quantity(expected.law)), 1e30)[..., None]
                allowed = max(1e-3, observed.rtol) * (abs(exact) + typical) + noise + 1e-37
                _assert_close(found, exact, allowed, smooth, f"slope of {name}", expected.row)

    def test_derivative_of_an_expectation(self, observed):
        """Pathwise and score terms together, by forward mode, against the exact derivative."""
        seen, expected = observed.valid[0]
        law, x = expected.law, seen.draws.astype(float)
        if expected.scalar:
            centre, width = law.ppf(0.6), max(law.ppf(0.8) - law.ppf(0.2), expected.discrete)
            f = lambda x: np.tanh((x - centre) / width)  # noqa: E731
            value, slope = f(x), (1 - f(x) ** 2) / width
            if expected.discrete:
                grid = np.arange(law.ppf(1e-12), law.isf(1e-12) + 1)
                exact = expected.slopes(lambda law: f(grid) @ np.exp(law.logpmf(grid)))
            else:  # E f(X) = f(-inf) + ∫ f'(x) P(X > x) dx
                grid = centre + width * np.arctanh(np.linspace(-1, 1, 40001)[1::2])
                exact = expected.slopes(lambda law: 2 * np.mean(law.sf(grid)))
        else:
            value, slope, exact = x, np.ones_like(x), expected.slopes(lambda law: law.mean())
        terms = slope[..., None] * getattr(seen, "d_draws", np.zeros(len(expected.row)))
        if hasattr(seen, "score"):
            terms = terms + np.einsum("n...,nk->n...k", value - value.mean(0), seen.d_score)
        moves = abs(exact) > 1e-7
        terms, exact = terms[:, moves], exact[moves]
        # The slope in a location has no variance, which leaves the error of the differences.
        assert_within(terms.mean(0), exact, terms.std(0) / len(terms) ** 0.5 + 1e-7 * abs(exact))

    def test_shapes(self, case):
        """A batch of parameters broadcasts, and a law survives flattening."""
        columns = as_columns(case.rows[:1] * 3, "float32")

        def check(key, *columns):
            one = case.build(*(x[0] for x in columns))
            event = one.sample(key).shape
            assert one.sample(key, (0, 2)).shape == (0, 2, *event)
            assert jax.tree.map(lambda x: x, one).sample(key).shape == event
            assert not case.moments or one.mean.shape == event
            if case.broadcasts:
                law = case.build(columns[0], *(x[0] for x in columns[1:]))
                draws = law.sample(key, (5,))
                assert draws.shape == (5, 3, *event)
                assert law.log_prob(draws).shape == (5, 3)
                assert law.mean.shape == law.variance.shape == (3, *event)
                if hasattr(law, "icdf") and not event:
                    assert law.cdf(draws).shape == law.isf(jnp.ones((5, 1)) / 4).shape == (5, 3)

        jax.eval_shape(check, jax.random.key(0), *columns)
