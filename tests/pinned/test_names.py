"""Every public name of each release exists, and takes the calls that it took.

A line of a `names.txt` is `name`, `name(parameters)`, or `owner: attribute` with or without
parameters. An owner is a public class, or a call that returns an object of a private class. The
file of a later release holds the lines that it added or changed.
"""

import functools
import inspect
import math
from inspect import Parameter

import jax
import jax.numpy as jnp
import pytest

import jaxmc as mc
from tests.pinned import RELEASES, runs, subclasses

POSITIONAL = (Parameter.POSITIONAL_ONLY, Parameter.POSITIONAL_OR_KEYWORD)
VARIADIC = (Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD)


def key():
    return jax.random.key(0)


def estimate():
    return mc.expect(key(), jnp.square, mc.Normal(), 2**14)


def comparison():
    return mc.compare(key(), jnp.square, mc.Normal(), 2**14, setups={})


def kernel_step():
    kernel = mc.mcmc.RandomWalk(1.0)
    return kernel.step(key(), kernel.init(0.0, runs.gaussian), runs.gaussian)


def shapes_only(make):
    """The object, with shapes for its arrays: nothing is compiled."""
    return lambda: jax.eval_shape(make)


def scipy_law():
    from scipy import stats

    return mc.from_scipy(stats.skewnorm(4))


# For the other classes, a 1 for each required argument will do.
EXAMPLES = {
    "Bernoulli": lambda: mc.Bernoulli(0.5),
    "Binomial": lambda: mc.Binomial(3, 0.5),
    "BrownianMotion": lambda: mc.BrownianMotion([1.0, 2.0]),
    "Categorical": lambda: mc.Categorical([0.5, 0.5]),
    "Dirichlet": lambda: mc.Dirichlet([1.0, 2.0]),
    "DiscreteUniform": lambda: mc.DiscreteUniform(1, 6),
    "Distribution": lambda: subclasses.Power(2.0),
    "Estimate": shapes_only(estimate),
    "GaussianCopula": lambda: mc.GaussianCopula([mc.Normal(), mc.Normal()], 0.5, kind="latent"),
    "Geometric": lambda: mc.Geometric(0.5),
    "Joint": lambda: mc.Joint({"x": mc.Normal()}),
    "Mixture": lambda: mc.Mixture([1, 1], [mc.Normal(), mc.Normal(1)]),
    "Multinomial": lambda: mc.Multinomial(3, [0.5, 0.5]),
    "MultivariateNormal": lambda: mc.MultivariateNormal(jnp.zeros(2), jnp.eye(2)),
    "MultivariateStudentT": lambda: mc.MultivariateStudentT(5, jnp.zeros(2), jnp.eye(2)),
    "NegativeBinomial": lambda: mc.NegativeBinomial(3, 0.5),
    "Transformed": lambda: mc.Transformed(mc.Normal(), jnp.exp, jnp.log),
    "Truncated": lambda: mc.Truncated(mc.Normal(), 0),
    "classic.Congruential": lambda: mc.classic.Congruential(5, 3, 16),
    "lattice.Ising": lambda: mc.lattice.Ising(4),
    "lattice.MarkovRandomField": lambda: mc.lattice.MarkovRandomField([(0, 1)], jnp.eye(2)),
    "mcmc.Chains": shapes_only(
        lambda: mc.mcmc.sample(key(), runs.gaussian, 0.0, kernel=mc.mcmc.RandomWalk())
    ),
    "mcmc.Gibbs": runs.KERNELS["gibbs"],
    "mcmc.Independence": runs.KERNELS["independence"],
    "mcmc.Kernel": mc.mcmc.Kernel,
    "mcmc.Metropolis": runs.KERNELS["metropolis"],
    "mcmc.Tempering": runs.KERNELS["tempering"],
    "compare()": comparison,
    "compare()['plain']": lambda: comparison()["plain"],
    "find_envelope()": shapes_only(lambda: mc.find_envelope(runs.gaussian)),
    "from_cdf()": shapes_only(lambda: mc.from_cdf(jax.nn.sigmoid)),
    "from_density()": shapes_only(lambda: mc.from_density(runs.gaussian)),
    "from_grid()": shapes_only(lambda: mc.from_grid(jnp.arange(3.0), jnp.zeros(3))),
    "from_grid(interpolate=True)": shapes_only(
        lambda: mc.from_grid(jnp.arange(3.0), jnp.zeros(3), interpolate=True)
    ),
    "from_icdf()": shapes_only(lambda: mc.from_icdf(runs.triple)),
    "from_pmf()": shapes_only(lambda: mc.from_pmf(runs.gaussian)),
    "from_scipy()": shapes_only(scipy_law),
    "lattice.Ising().uniform": lambda: mc.lattice.Ising(4).uniform,
    "mcmc.from_blackjax()": runs.blackjax_hmc,
    "mcmc.RandomWalk().step()[0]": shapes_only(lambda: kernel_step()[0]),
    "mcmc.RandomWalk().step()[1]": shapes_only(lambda: kernel_step()[1]),
    "rejection_sample()": shapes_only(
        lambda: mc.rejection_sample(key(), runs.gaussian, mc.Cauchy(), 10, log_bound=3.0)
    ),
    "sir()": shapes_only(lambda: mc.sir(key(), runs.gaussian, mc.Cauchy(), 10)),
    "smc()": shapes_only(lambda: mc.smc(key(), runs.gaussian, mc.Normal(), 64)),
    "tally()": shapes_only(lambda: mc.tally(key(), jnp.square, mc.Normal(), 2**10)),
}


def named(path):
    return functools.reduce(getattr, path.split("."), mc)


def as_signature(parameters):
    return inspect.signature(eval(f"lambda {parameters}: None", {"inf": math.inf}))


def example(owner):
    if owner in EXAMPLES:
        return EXAMPLES[owner]()
    signature = NAMES[owner][0]
    return named(owner)(*(1 for x in signature.parameters.values() if x.default is x.empty))


def breaks(old, new):
    """The ways in which a call that fitted the signature `old` may not fit `new`."""
    kinds = {x.kind for x in new.parameters.values()}
    order = [name for name, x in new.parameters.items() if x.kind in POSITIONAL]
    for place, (name, was) in enumerate(old.parameters.items()):
        now = new.parameters.get(name)
        if was.kind in VARIADIC:
            if was.kind not in kinds and name != "options":
                yield f"`{was}` is gone"
        elif now is None or now.kind in (*VARIADIC, Parameter.POSITIONAL_ONLY):
            yield f"`{name}` is no longer a keyword"
        elif was.kind in POSITIONAL and order[place : place + 1] != [name]:
            yield f"`{name}` has moved"
        elif was.default is not was.empty and now.default != was.default:
            yield f"`{was}` has another default"
    for name, now in new.parameters.items():
        if name not in old.parameters and now.default is now.empty and now.kind not in VARIADIC:
            yield f"`{name}` is new, and required"


def split(entry):
    """A name, and its signature or None."""
    name, _, parameters = entry.partition("(")
    return name, as_signature(parameters[:-1]) if parameters else None


def read_names():
    """Each name and each owner's attributes, with every signature that a release gave them."""
    names, attributes = {}, {}
    for folder in RELEASES.values():
        for line in (folder / "names.txt").read_text().splitlines():
            if ": " in line:
                owner, entry = line.split(": ")
                attributes.setdefault(owner, []).append(split(entry))
            else:
                name, signature = split(line)
                names.setdefault(name, []).append(signature)
    return names, attributes


NAMES, ATTRIBUTES = read_names()


@pytest.mark.parametrize("path", NAMES)
def test_a_name_is_exported_with_its_signature(path):
    module, _, name = path.rpartition(".")
    assert name in (named(module) if module else mc).__all__
    for signature in filter(None, NAMES[path]):
        assert not list(breaks(signature, inspect.signature(named(path))))


@pytest.mark.parametrize("owner", ATTRIBUTES)
def test_an_object_has_its_attributes(owner):
    value = example(owner)
    for name, signature in ATTRIBUTES[owner]:
        assert name in dir(value)
        if signature is not None:
            assert not list(breaks(signature, inspect.signature(getattr(value, name)))), name


@pytest.mark.parametrize("function", [mc.integrate, mc.simulate])
def test_the_options_of_expect_are_taken(function):
    signature = inspect.signature(function)
    for name, option in NAMES["expect"][0].parameters.items():
        if option.kind is option.KEYWORD_ONLY:
            signature.bind_partial(**{name: option.default})
            assert signature.parameters.get(name, option).default == option.default


@pytest.mark.parametrize(
    ("new", "fits"),
    [
        ("a, b=1, *, c=2, **options", True),
        ("a=0, b=1, d=0, c=2, *, e=0", True),
        ("b, a=1, *, c=2", False),
        ("a, d=0, b=1, *, c=2", False),
        ("a, *, b=1, c=2", False),
        ("a, /, b=1, *, c=2", False),
        ("a, b, *, c=2", False),
        ("a, b=1, *, c=3", False),
        ("a, b=1, **options", False),
        ("a, b=1, *, c=2, d", False),
    ],
)
def test_what_counts_as_a_break(new, fits):
    old = as_signature("a, b=1, *, c=2, **options")
    assert fits == (not list(breaks(old, as_signature(new))))
