"""Each traced method names the distribution that NumPy or SciPy really draws from."""

from concurrent.futures import ThreadPoolExecutor
from threading import Event

import numpy as np
import pytest
from scipy import stats

from abcg.tracing.generator import Tracer
from abcg.tracing.methods import FAMILIES, METHODS

DRAWS = 20_000
ARGUMENTS = {
    **dict.fromkeys(["standard_normal", "random", "standard_exponential", "standard_cauchy"], ()),
    **dict.fromkeys(["standard_gamma", "exponential", "chisquare", "power", "standard_t"], (2.5,)),
    **dict.fromkeys(["weibull", "rayleigh", "pareto", "poisson"], (2.5,)),
    **dict.fromkeys(["normal", "lognormal", "uniform", "gamma", "beta", "laplace"], (1.2, 1.7)),
    **dict.fromkeys(["logistic", "gumbel", "wald", "noncentral_chisquare"], (1.2, 1.7)),
    "f": (4, 9),
    "vonmises": (2.5, 1.7),
    "triangular": (-1, 0, 3),
    "binomial": (9, 0.3),
    "negative_binomial": (2.5, 0.3),
    "geometric": (0.3,),
    "hypergeometric": (7, 5, 6),
    "integers": (2, 9),
}
VECTORS = {
    "dirichlet": (([1, 2, 3],), stats.dirichlet([1, 2, 3]).logpdf),
    "multinomial": ((9, [0.2, 0.3, 0.5]), stats.multinomial(9, [0.2, 0.3, 0.5]).logpmf),
    "multivariate_normal": (
        ([1, 2], [[2, 1], [1, 3]]),
        stats.multivariate_normal([1, 2], [[2, 1], [1, 3]]).logpdf,
    ),
}


class Naming(Tracer):
    def draw(self, distribution, shape):
        return distribution


def test_every_method_is_tried():
    assert {*ARGUMENTS, *VECTORS} == set(METHODS)


@pytest.mark.parametrize("method", ARGUMENTS)
def test_a_method_has_the_distribution_of_numpys(method):
    rng = np.random.default_rng(0)
    real = getattr(rng, method)(*ARGUMENTS[method], size=DRAWS)
    named = getattr(Naming((), ()), method)(*ARGUMENTS[method])
    assert stats.ks_2samp(real, named.forward(named.base.sample(rng, (DRAWS,)))).pvalue > 1e-4
    low, high = np.quantile(real, [0.2, 0.7], method="lower")
    if named.base.discrete:
        mass = np.exp(named.log_density(np.arange(low + 1, high + 1))).sum()
    else:
        grid = np.linspace(low, high, 2000)
        mass = np.trapezoid(np.exp(named.log_density(grid)), grid)
    assert abs(mass - np.mean((low < real) & (real <= high))) < 4 * np.sqrt(0.25 / DRAWS)
    ends = np.sort(named.inverse(np.array([low, high])))
    assert np.exp(named.base.log_mass(ends[:1], ends[1:])) == pytest.approx(mass, abs=1e-5)


@pytest.mark.parametrize("method", VECTORS)
def test_a_vector_has_scipys_density(method):
    arguments, log_density = VECTORS[method]
    x = getattr(np.random.default_rng(0), method)(*arguments)
    named = getattr(Naming((), ()), method)(*arguments)
    assert named.log_density(x).sum() == pytest.approx(log_density(x))


@pytest.mark.parametrize("kind", FAMILIES, ids=lambda kind: kind.__name__)
def test_a_family_of_scipy_has_its_own_density(kind):
    family = getattr(stats, kind.__name__.removesuffix("_gen"))
    frozen = family(*(3, 0.4)[2 - family.numargs :], loc=2)
    x = np.append(frozen.rvs(20, random_state=0), 1)
    log_density = frozen.logpdf if hasattr(frozen, "logpdf") else frozen.logpmf
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(
            Naming((), ()).run(lambda rng: frozen.rvs(random_state=rng)).log_density(x),
            log_density(x),
        )


def test_scipy_draws_as_before_with_any_other_generator():
    other = np.random.default_rng(0)
    drawn = Naming((), ()).run(lambda _: stats.norm.rvs(1, 2, size=3, random_state=other))
    np.testing.assert_allclose(drawn, np.random.default_rng(0).normal(1, 2, 3))


def test_scipy_is_untouched_in_another_thread_while_a_function_is_traced():
    class Shifted(stats.rv_continuous):
        def _ppf(self, p, family):
            return p + family

    def draws():
        given = {"size": 3, "random_state": 0}
        return [stats.poisson(4).rvs(**given), Shifted(shapes="family").rvs(family=2, **given)]

    class Interrupted(Tracer):
        def draw(self, distribution, shape):
            with ThreadPoolExecutor(1) as pool:
                return pool.submit(draws).result()

    expected = np.random.RandomState(0).poisson(4, 3), 2 + np.random.RandomState(0).random(3)
    found = Interrupted((), ()).run(lambda rng: stats.norm.rvs(random_state=rng))
    np.testing.assert_array_equal(found, expected)


def scipys_methods():
    return [vars(base).get("rvs") for base in (stats.rv_continuous, stats.rv_discrete)]


def test_scipy_is_put_back_after_a_traced_call_and_after_an_error():
    before = scipys_methods()
    assert all(getattr(method, "__wrapped__", None) is None for method in before)
    assert Naming((), ()).run(lambda rng: scipys_methods()) != before
    assert scipys_methods() == before
    with pytest.raises(ZeroDivisionError):
        Naming((), ()).run(lambda rng: 1 / 0)
    assert scipys_methods() == before


def test_a_thread_goes_on_tracing_when_an_earlier_one_has_left():
    before = scipys_methods()
    first_inside, second_inside = Event(), Event()

    def first(rng):
        first_inside.set()
        assert second_inside.wait(60)

    with ThreadPoolExecutor(1) as pool:
        earlier = pool.submit(Naming((), ()).run, first)
        assert first_inside.wait(60)

        def second(rng):
            second_inside.set()
            earlier.result()
            return stats.skewnorm.rvs(3, random_state=rng)

        assert Naming((), ()).run(second).base.family.name == "skewnorm"
    assert scipys_methods() == before
