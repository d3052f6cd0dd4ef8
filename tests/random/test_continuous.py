"""Continuous samplers against SciPy, across the decades of their parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc as mc
from tests.helpers import assert_follows, assert_frequencies, assert_mean, assert_within
from tests.random.common import INF, NAN, PRECISIONS, cases, draw_rows, rounded, with_precisions

N = 2**16
NOT_POSITIVE = [(0.0,), (-0.0,), (-1.0,), (NAN,), (INF,), (-INF,)]
NEGATIVE = NOT_POSITIVE[2:]
# The levels at which the draws are cut into cells, finer in the tails.
LEVELS = special.expit(np.linspace(-11, 11, 67))


def uniform(key, low, high, shape):
    return mc.random.uniform(key, shape, minval=low, maxval=high)


# name: (sampler, SciPy's law, valid parameters, invalid parameters)
LAWS = {
    "uniform": (
        uniform,
        lambda a, b: stats.uniform(a, b - a),
        [(0, 1), (-3, 5), (-3e38, 3e38), (-1e-30, 0)],
        [(1, 0), (NAN, 1), (0, INF)],
    ),
    "rayleigh": (mc.random.rayleigh, lambda s: stats.rayleigh(0, s), [(1e-20,), (3,)], NEGATIVE),
    "pareto": (mc.random.pareto, stats.pareto, [(0.3,), (1,), (50,)], NOT_POSITIVE),
    "lognormal": (mc.random.lognormal, stats.lognorm, [(0.01,), (1,), (10,)], NEGATIVE),
    "weibull_min": (
        mc.random.weibull_min,
        lambda s, c: stats.weibull_min(c, 0, s),
        [(1, 0.3), (1e-9, 1), (5, 100)],
        [(1, 0), (-1, 1), (NAN, 1), (1, INF)],
    ),
    "loggamma": (
        mc.random.loggamma,
        stats.loggamma,
        [(a,) for a in [1e-30, 1e-4, 0.01, 0.3, 0.999, 1, 1.5, 2.5, 10, 100, 1e4]],
        NOT_POSITIVE,
    ),
    "chisquare": (mc.random.chisquare, stats.chi2, [(0.5,), (3,), (1e3,), (1e7,)], NOT_POSITIVE),
    "t": (mc.random.t, stats.t, [(0.4,), (1,), (2.5,), (30,), (1e9,)], NOT_POSITIVE),
    "beta": (
        mc.random.beta,
        stats.beta,
        [(2, 5), (0.3, 4), (5, 1), (1, 1), (1e5, 3e5), (0.5, 1e9)],
        [(0, 1), (1, NAN), (INF, 1), (1, -1)],
    ),
    "wald": (mc.random.wald, stats.invgauss, [(1e-3,), (1,), (1e4,), (1e30,)], NOT_POSITIVE),
    "generalized_normal": (
        mc.random.generalized_normal,
        stats.gennorm,
        [(0.1,), (1,), (2,), (50,)],
        NOT_POSITIVE,
    ),
    "f": (mc.random.f, stats.f, [(5, 12), (0.5, 0.7), (1e6, 3)], [(0, 1), (1, NAN), (INF, 1)]),
    "triangular": (
        mc.random.triangular,
        lambda a, c, b: stats.triang((c - a) / (b - a), a, b - a),
        [(0, 1e20, 2e20), (0, 0, 1), (-1, 0, 0), (-3e38, 1e38, 3e38), (1e-30, 2e-30, 9e-30)],
        [(0, 2, 1), (1, 0, 2), (0, NAN, 1), (0, 1, INF)],
    ),
}


def assert_law(draws, law):
    assert_follows(draws, law.cdf)
    edges = law.ppf(LEVELS)
    cells = np.diff(law.cdf(edges), prepend=0, append=1)
    assert_frequencies(np.bincount(np.searchsorted(edges, draws), minlength=len(cells)), cells)


@with_precisions(LAWS, exhaustive=["chisquare", "beta", "t", "f"], also_float64=["loggamma"])
def test_law_and_invalid_parameters(name, dtype):
    sampler, law, valid, invalid = LAWS[name]
    draws = draw_rows(sampler, valid + invalid, N)
    assert draws.dtype == dtype
    assert np.isnan(draws[len(valid) :]).all()
    for row, x in zip(valid, draws, strict=False):
        assert_law(x, law(*rounded(row)))
    for row in invalid:
        with pytest.raises(ValueError, match=r"`\w+` must be"):
            sampler(jax.random.key(0), *row, shape=())


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("exponential", stats.expon),
        ("laplace", stats.laplace),
        ("cauchy", stats.cauchy),
        ("gumbel", stats.gumbel_r),
        ("logistic", stats.logistic),
        ("maxwell", stats.maxwell),
    ],
)
def test_standard_law(key, name, law):
    assert_law(np.asarray(getattr(mc.random, name)(key, (4 * N,))), law)


def test_draws_overflow_only_when_their_values_do(key):
    t = np.asarray(mc.random.t(key, 0.02, (2**19,)))
    assert_mean(np.isinf(t), 2 * stats.t.sf(np.finfo("f").max, 0.02))
    f = np.asarray(mc.random.f(key, 0.02, 0.02, (2**19,)))
    assert not np.isnan(f).any()
    limits = np.array([1e-30, 1, 1e30, np.finfo("f").max])
    assert_mean(f[:, None] > limits, stats.f.sf(limits, 0.02, 0.02))
    weibull = np.asarray(mc.random.weibull_min(key, 1e-20, 0.01, (N,)))
    assert_mean(np.isinf(weibull), stats.weibull_min.sf(float(np.finfo("f").max), 0.01, 0, 1e-20))


def test_ball(key):
    powers = np.float32([0.5, 2, 50])
    x = np.asarray(mc.random.ball(key, 3, powers, (N, 3))).astype(float)
    assert x.all()
    for p, points in zip(powers, x.transpose(1, 0, 2), strict=True):
        assert_follows((abs(points) ** p).sum(-1) ** (3 / p), stats.uniform.cdf)
        assert_follows(abs(points[:, 0]) ** p, stats.beta(1 / p, 2 / p + 1).cdf)
        assert_mean(np.sign(points * points[:, [1, 2, 0]]), 0)


def test_double_sided_maxwell(key):
    x = (np.asarray(mc.random.double_sided_maxwell(key, 5, 2, (N,))) - 5) / 2
    assert_follows(x, lambda x: (1 + np.sign(x) * stats.maxwell.cdf(abs(x))) / 2)


def test_a_triangle_with_no_width_is_its_point(key):
    assert mc.random.triangular(key, 2, 2, 2) == 2


def test_a_dirichlet_shape_of_zero_has_no_share(key):
    def first(alpha):
        return mc.random.dirichlet(key, alpha, (N,))

    x, slope = jax.jvp(first, (jnp.array([1.0, 0, 3]),), (jnp.array([1.0, 0, 0]),))
    assert not x[:, 1].any()
    assert_law(np.asarray(x[:, 0]), stats.beta(1, 3))
    assert_mean(slope[:, 0], 3 / 16)
    with pytest.raises(ValueError, match="for some class"):
        first([0, 0])


def test_normal(key, dtype):
    z = np.asarray(mc.random.normal(key, (2**21,)))
    assert z.dtype == dtype
    assert_law(z, stats.norm)
    assert_mean(np.stack([z[1:] * z[:-1], (z[1:] ** 2 - 1) * (z[:-1] ** 2 - 1)], 1), 0)
    counts, _ = np.histogramdd(special.ndtr(z.reshape(-1, 2)), 128, [(0, 1)] * 2)
    assert_frequencies(counts.ravel(), np.ones(counts.size))


def test_gamma_with_a_shared_shape(key):
    for a in [0.3, 1.0, 2.5]:
        assert_law(np.asarray(mc.random.gamma(key, a, (2**19,))), stats.gamma(a))


def test_beta_with_shared_shapes(key):
    assert_law(np.asarray(mc.random.beta(key, 2, 5, (2**19,))), stats.beta(2, 5))
    x = np.asarray(mc.random.beta(key, 1e-3, 1e-3, (2**19,)))  # both gamma draws underflow
    assert_mean(abs(x - 0.5) < 0.1, 4.049e-4)
    assert_mean(x, 0.5)


def test_dirichlet(key):
    alpha = jnp.array([[0.5, 2, 7], [1e-4, 1e-4, 1e-4], [1e-30, 2e-30, 1e-30], [1, NAN, 1]])
    x = np.asarray(jax.jit(lambda a: mc.random.dirichlet(key, a, (N, 4)))(alpha))
    assert np.isnan(x[:, 3]).all()
    np.testing.assert_allclose(x[:, :3].sum(-1), 1, rtol=3e-7)
    assert_mean(x[:, 1:3], [[1 / 3] * 3, [0.25, 0.5, 0.25]])
    assert_law(x[:, 0, 0], stats.beta(0.5, 9))
    assert_law(x[:, 0, 1] / x[:, 0, 1:].sum(-1), stats.beta(2, 7))


@pytest.mark.parametrize("dtype", PRECISIONS, indirect=True)
def test_truncated_normal(dtype):
    valid = [(-1, 2), (5.5, 1e6), (4, INF), (100, 101), (-INF, -30), (-INF, INF), (7.9, 8.3)]
    valid += [(-12, -11.9), (-1e-3, 2e-3), (0, INF)]
    narrow = [(1e-20, 3e-20), (1e20, INF)]
    invalid = [(1, 1), (2, 1), (NAN, 1), (INF, INF)]
    draws = draw_rows(mc.random.truncated_normal, valid + narrow + invalid, N)
    for row, x in zip(valid + narrow, draws, strict=False):
        low, high = rounded(row)
        assert ((low < x) & (x < high)).all()
        if row in valid:
            assert_follows(x, stats.truncnorm(low, high).cdf)
    assert_mean(draws[1:5].T, [5.671410, 4.225607, 100.009998, -30.033260])
    assert_follows(draws[len(valid)], stats.uniform(1e-20, 2e-20).cdf)
    assert np.isnan(draws[-len(invalid) :]).all()


@pytest.mark.parametrize("narrow", [jnp.bfloat16, jnp.float16])
def test_narrow_uniforms_stay_below_the_limit(key, narrow):
    x = mc.random.uniform(key, (N,), narrow)
    assert x.dtype == narrow
    x = np.asarray(x).astype(float)
    assert x.max() < 1
    assert_mean(x, 0.5)


def test_a_type_with_no_infinity(key):
    for x in (
        mc.random.uniform(key, (1000,), jnp.float8_e4m3fn),
        mc.random.truncated_normal(key, -INF, 1, (1000,), jnp.float8_e4m3fn),
    ):
        assert (np.asarray(x).astype(float) < 1).all()


@pytest.mark.parametrize("jitter", [0, 1e-4])
def test_the_rounding_of_a_posterior_covariance_is_forgiven(key, jitter):
    def kernel(a, b):
        return np.exp(-((a[:, None] - b) ** 2) / 2)

    def posterior(dtype):
        seen, new = (np.linspace(0, 5, n, dtype=dtype) for n in (100, 60))
        gain = jnp.linalg.solve if dtype == np.float32 else np.linalg.solve
        weights = gain(kernel(seen, seen) + np.eye(100, dtype=dtype) / 100, kernel(seen, new))
        return kernel(new, new) - kernel(new, seen) @ weights + jitter * np.eye(60, dtype=dtype)

    def draw(cov):
        return mc.random.multivariate_normal(key, np.zeros(60), cov, (2**13,))

    cov = posterior(np.float32)
    assert abs(cov - cov.T).max() > 1e-4 * cov.diagonal().min()
    for x in (draw(cov), jax.jit(draw)(cov)):
        assert_mean(x[:, ::10] * x[:, 1::10], posterior(np.float64)[::10, 1::10].diagonal())


def test_complex_normal(key):
    z = np.asarray(mc.random.normal(key, (N,), jnp.complex64))
    assert_mean(np.stack([z.real**2, z.imag**2, z.real * z.imag], 1), [0.5, 0.5, 0])


def test_box_muller():
    u1, u2 = np.random.default_rng(0).random((2, N), np.float32)
    u1[0] = 0
    z1, z2 = np.asarray(mc.random.box_muller(u1, u2))
    assert np.isfinite([z1, z2]).all()
    assert_follows([z1, z2], stats.norm.cdf)
    assert_follows((z1**2 + z2**2) / 2, stats.expon.cdf)
    assert_within(np.corrcoef(z1**2, z2**2)[0, 1], 0, N**-0.5)
    with pytest.raises(ValueError, match="`u2` must be between 0 and 1"):
        mc.random.box_muller(0.5, 2)


@pytest.mark.parametrize("method", cases(["cholesky", "eigh"], exhaustive=["eigh"]))
def test_multivariate_normal(key, method):
    valid = [[[2, -1], [-1, 3]], [[1, 1], [1, 1]], [[1e-12, 0.5], [0.5, 1e12]], [[0, 0], [0, 4]]]
    invalid = [[[1, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, NAN]], [[-1, 0], [0, 1]]]
    draw = jax.jit(lambda c: mc.random.multivariate_normal(key, [0, 5], c, (N, 8), method=method))
    x = np.asarray(draw(np.array(valid + invalid))) - [0, 5]
    assert_mean(x[:, :4, :, None] * x[:, :4, None, :], valid)
    np.testing.assert_allclose(x[:, 1, 0], x[:, 1, 1], atol=2e-6)
    assert np.isnan(x[:, 4:]).all()
    for cov, fault in zip(invalid, ["semidefinite", "symmetric", "finite", "semi"], strict=True):
        with pytest.raises(ValueError, match=f"`cov` must be .*{fault}"):
            mc.random.multivariate_normal(key, [0, 5], cov, method=method)
