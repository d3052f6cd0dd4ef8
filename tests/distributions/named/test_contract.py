"""Every named scalar law keeps the contract, across the decades of each parameter."""

import itertools

import numpy as np
from scipy import special, stats

import jaxmc as mc
from tests.distributions.contract import Case, Contract

NAN, INF = np.nan, np.inf
NOT_FINITE = [NAN, INF, -INF]
NOT_POSITIVE = [*NOT_FINITE, 0.0, -0.0, -1.0]
NOT_PROBABLE = [*NOT_FINITE, -0.1, 1.1]
SCALES = [1e-15, 1e-6, 1e-3, 1e3, 1e6, 1e15]
SHAPES = [1e-6, 1e-4, 1e-3, 0.01, 0.1, 0.5, 0.99, 1.0, 10.0, 99.0, 101.0, 401.0, 1e3, 1e4]
# The default run checks one law of each kind in full, and takes fewer draws where they are slow.
IN_FULL = {mc.Uniform, mc.Normal, mc.Weibull, mc.Gumbel, mc.Geometric}
LEGENDRE = np.polynomial.legendre.leggauss(200)
SLOW = {
    mc.InverseGamma,
    mc.Gamma,
    mc.ChiSquared,
    mc.Beta,
    mc.StudentT,
    mc.Poisson,
    mc.Binomial,
    mc.NegativeBinomial,
}


def vary(ordinary, *alternatives):
    """The rows in which one parameter at a time takes each of its alternatives."""
    return [
        (*ordinary[:index], value, *ordinary[index + 1 :])
        for index, values in enumerate(alternatives)
        for value in values
    ]


def case(build, reference, ordinary, valid, invalid, more=(), **options):
    rows = [ordinary, *vary(ordinary, *valid), *more]
    options |= {"costly": build not in IN_FULL, "draws": 2**14 if build in SLOW else 2**16}
    return Case(build.__name__, build, reference, rows, vary(ordinary, *invalid), **options)


def located(build, reference, scales=(1e-25, *SCALES, 1e25)):
    more = [(0.0, scale) for scale in scales]
    return case(build, reference, (0.7, 2.0), [[-1e3, 1e3]], [NOT_FINITE, NOT_POSITIVE], more)


def scaled(build, reference):
    return case(build, reference, (2.0,), [SCALES], [NOT_POSITIVE])


def student(df, loc, scale):
    law = stats.t(df, loc, scale)
    if df <= 1:  # SciPy calls the undefined mean infinite
        law.mean = lambda: NAN

    def continued(tail):
        """SciPy squares x, which overflows. That far out, the tail is a power of x."""

        def function(x):
            near = tail(np.clip(x, -1e150, 1e150))
            return np.where(near < 0.5, near * np.maximum(np.abs(x) / 1e150, 1) ** -df, tail(x))

        return function

    law.cdf, law.sf = continued(law.cdf), continued(law.sf)
    return law


class Angles:
    """Von Mises' law on [-π, π], by quadrature of SciPy's density from the nearer end."""

    def __init__(self, loc, concentration):
        self._law = stats.vonmises(concentration, loc)
        self.support = lambda: (-np.pi, np.pi)
        self.logpdf = lambda x: np.where(abs(x) <= np.float32(np.pi), self._law.logpdf(x), -INF)
        self.cdf, self.sf = lambda x: self._integral(-np.pi, x), lambda x: self._integral(x, np.pi)
        self.ppf, self.isf = (
            lambda p: self._solve(self.cdf, p, 1),
            lambda p: self._solve(self.sf, p, -1),
        )
        self.mean = lambda: self._integral(-np.pi, np.pi, lambda x: x)
        self.var = lambda: self._integral(-np.pi, np.pi, np.square) - self.mean() ** 2

    def _integral(self, low, high, f=lambda x: 1):
        nodes, weights = LEGENDRE
        low, high = (np.clip(x, -np.pi, np.pi)[..., None] for x in (low, high))
        x = low + (high - low) * (nodes + 1) / 2
        return np.sum(f(x) * self._law.pdf(x) * weights * (high - low) / 2, -1)

    @staticmethod
    def _solve(tail, p, sign):
        x = np.zeros(np.shape(p))
        for step in np.pi / 2.0 ** np.arange(1, 50):
            x = x + step * sign * np.sign(p - tail(x))
        return x


def categorical(weights):
    return stats.rv_discrete(values=(range(len(weights)), weights / weights.sum()))()


class TestContinuous(Contract):
    float64_in_ci = ("Normal", "Weibull")
    cases = (
        case(
            mc.Uniform,
            lambda low, high: stats.uniform(low, high - low),
            (-1.0, 3.0),
            [[-1e15, -1e3, 0.0], [0.0, 1e3, 1e15]],
            [[*NOT_FINITE, 3.0, 4.0], NOT_FINITE],
            least_tail=1e-7,
        ),
        located(mc.Normal, stats.norm),
        located(mc.Laplace, stats.laplace),
        located(mc.Cauchy, stats.cauchy, SCALES[1:]),
        located(mc.Logistic, stats.logistic),
        located(mc.Gumbel, stats.gumbel_r),
        scaled(mc.HalfNormal, lambda scale: stats.chi(1, scale=scale)),
        scaled(mc.Exponential, lambda rate: stats.expon(scale=1 / rate)),
        scaled(mc.Rayleigh, lambda scale: stats.rayleigh(scale=scale)),
        case(
            mc.LogNormal,
            lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc)),
            (0.3, 0.8),
            [[-10.0, 0.0, 10.0], [1e-3, 0.01, 0.1, 5.0]],
            [NOT_FINITE, NOT_POSITIVE],
        ),
        case(
            mc.Weibull,
            lambda scale, k: stats.weibull_min(k, scale=scale),
            (2.0, 1.5),
            [SCALES, [0.1, 1.0, 3.9, 4.1, 10.0, 100.0]],
            [NOT_POSITIVE, NOT_POSITIVE],
        ),
        case(
            mc.Pareto,
            lambda scale, alpha: stats.pareto(alpha, scale=scale),
            (2.0, 3.0),
            [SCALES, [0.01, 0.1, 1.0, 2.0, 10.0, 100.0, 1e3]],
            [NOT_POSITIVE, NOT_POSITIVE],
            least_tail=1e-6,
        ),
        case(
            mc.Gamma,
            lambda a, rate: stats.gamma(a, scale=1 / rate),
            (2.5, 3.0),
            [SHAPES, SCALES],
            [NOT_POSITIVE, NOT_POSITIVE],
            [(1e-3, 1e-3), (0.01, 1e-15)],
        ),
        case(
            mc.InverseGamma,
            lambda a, scale: stats.invgamma(a, scale=scale),
            (2.5, 3.0),
            [SHAPES[3:], SCALES],
            [NOT_POSITIVE, NOT_POSITIVE],
        ),
        scaled(mc.HalfCauchy, lambda scale: stats.halfcauchy(scale=scale)),
        case(
            mc.VonMises,
            Angles,
            (0.3, 6.0),
            [[-3.0, 0.0, 7.0], [0.0, 1e-3, 1.0, 11.0, 13.0, 30.0, 300.0]],
            [NOT_FINITE, [*NOT_FINITE, -1.0]],
            least_tail=1e-4,
            rtol=1e-5,
        ),
        case(mc.ChiSquared, stats.chi2, (3.0,), [SHAPES], [NOT_POSITIVE], variant=True),
        case(
            mc.Beta,
            stats.beta,
            (2.0, 5.0),
            [SHAPES, SHAPES],
            [NOT_POSITIVE, NOT_POSITIVE],
            itertools.product([1e-3, 0.5, 1.0, 500.0, 1e4], repeat=2),
        ),
        case(
            mc.StudentT,
            student,
            (4.5, 0.7, 2.0),
            [[0.1, 0.5, 1.5, 2.0, 10.0, 100.0, 1e3, 1e4, 1e8, 1e30], [-1e3], [1e-3, 1e15]],
            [NOT_POSITIVE, NOT_FINITE, NOT_POSITIVE],
        ),
    )


class TestDiscrete(Contract):
    float64_in_ci = ("Geometric",)
    cases = (
        case(
            mc.Bernoulli,
            stats.bernoulli,
            (0.3,),
            [[0.0, 1e-10, 1e-3, 0.5, 0.999, 1.0]],
            [NOT_PROBABLE],
        ),
        case(
            mc.DiscreteUniform,
            stats.randint,
            (-3, 7),
            [[6, -1000], [100, 10**4, 10**6]],
            [[7, 8], [-(2**31)]],
        ),
        case(
            mc.Geometric,
            stats.geom,
            (0.3,),
            [[1e-7, 1e-5, 1e-3, 0.1, 0.9, 0.99999]],
            [[*NOT_PROBABLE, 0.0, 1e-30]],
        ),
        case(
            mc.Poisson,
            stats.poisson,
            (4.0,),
            [[0.0, 1e-20, *SHAPES]],
            [[*NOT_FINITE, -1.0, 1e30]],
            least_tail=1e-15,
        ),
        case(
            mc.Binomial,
            stats.binom,
            (100, 0.3),
            [[0, 1, 10, 10**3, 10**4], [0.0, -0.0, 1e-10, 1e-4, 0.01, 0.5, 0.9, 0.99999, 1.0]],
            [[-1], NOT_PROBABLE],
        ),
        Case(
            "Bernoulli-logits",
            lambda logits: mc.Bernoulli(logits=logits),
            lambda logits: stats.bernoulli(special.expit(logits)),
            [(0.7,), (-30.0,), (0.0,), (9.0,), (INF,), (-INF,)],
            [(NAN,)],
            costly=True,
            variant=True,
        ),
        Case(
            "Binomial-logits",
            lambda n, logits: mc.Binomial(n, logits=logits),
            lambda n, logits: stats.binom(n, special.expit(logits)),
            [(100, 0.7), (100, -20.0), (10**4, 9.0), (1, 0.0), (10, INF)],
            [(10, NAN), (-1, 0.0)],
            costly=True,
            variant=True,
            draws=2**14,
        ),
        case(
            mc.NegativeBinomial,
            stats.nbinom,
            (3.0, 0.4),
            [SHAPES, [1e-4, 0.01, 0.9, 0.99999, 1.0]],
            [[*NOT_POSITIVE, 1e30], [*NOT_PROBABLE, 0.0, 1e-30]],
        ),
        Case(
            "Categorical",
            mc.Categorical,
            categorical,
            [
                ([1.0, 2, 3, 4],),
                ([0.0, 5, 0, 1],),
                ([1e30, 3e30, 0, 0],),
                ([1e-30, 0, 2e-34, 3e-30],),
            ],
            [([0.0, 0, 0, 0],), *(([1.0, 2, 3, x],) for x in [*NOT_FINITE, -1.0])],
            costly=True,
        ),
        Case(
            "Categorical-logits",
            lambda logits: mc.Categorical(logits=logits),
            lambda logits: categorical(special.softmax(logits)),
            [([0.0, 1, -1, 2],), ([-INF, 0, -INF, 1],), ([1e3, 1e3, 999, 995],)],
            [([-INF] * 4,), ([0.0, 1, 2, NAN],), ([0.0, 1, 2, INF],)],
            costly=True,
            variant=True,
        ),
    )
