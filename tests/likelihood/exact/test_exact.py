"""A simulator's likelihood is either right, or not called exact."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from abcg.errors import Untraceable
from abcg.graph.executor import BaseExecutor
from abcg.graph.simulator import Simulator
from abcg.likelihood.exact import find_exact
from abcg.likelihood.exact.rectangle import by_length
from abcg.likelihood.exact.table import ExactTable
from tests.likelihood.simulators import EXACT, NOT_EXACT, limited, table_of


class Counting(BaseExecutor):
    """Keeps the groups that each traced call is charged for."""

    def __init__(self):
        self.counts = []

    def trace(self, callee, first, arguments, groups):
        self.counts.append(groups)
        return super().trace(callee, first, arguments, groups)


def found(simulator, seed=0, **options):
    rng = np.random.default_rng(seed)
    return find_exact(rng, simulator, simulator.nodes["y"], simulator.prior(rng, 200), **options)


def confirmed(simulator, seed=0, groups=100):
    rng, likelihood = np.random.default_rng(seed + 1), found(simulator, seed)
    assert likelihood.confirmed(rng, simulator, simulator.prior(rng, 50), groups)
    return likelihood


def expected_rows(simulator, log_density, values):
    node = simulator.nodes["y"]
    rows = np.zeros((len(values["s"]), len(node.lengths), node.shape[-1]))
    for draw, group in np.ndindex(rows.shape[:2]):
        n = node.lengths[group]
        y, t = node.value[group, ..., :n], node.columns["t"][group, :n] if node.columns else None
        with np.errstate(all="ignore"):
            terms = log_density(y, values["m"][draw, group], values["s"][draw, 0], t)
        rows[draw, group, :n] = np.where(np.isnan(y).reshape(-1, n).all(axis=0), 0, terms)
    return rows


@pytest.mark.parametrize(("function", "log_density", "options"), EXACT.values(), ids=EXACT)
def test_the_likelihood_is_read_from_the_simulator(function, log_density, options):
    simulator = table_of(function, **options)
    likelihood = pickle.loads(pickle.dumps(confirmed(simulator)))
    for table in (simulator, table_of(function, (6, 2, 9, 4), **options | {"gaps": ()})):
        bound, values = likelihood.bind(table), table.prior(np.random.default_rng(3), 4)
        expected = expected_rows(table, log_density, values)
        assert np.isfinite(expected).all()
        np.testing.assert_allclose(bound.by_row(values), expected, atol=1e-5)
        np.testing.assert_allclose(bound(values), expected.sum(axis=-1), atol=1e-5)


@pytest.mark.parametrize(("function", "source", "options"), NOT_EXACT.values(), ids=NOT_EXACT)
def test_a_refusal_quotes_the_line_at_fault(function, source, options):
    with pytest.raises(Untraceable, match=r"simulators\.py, line \d+") as refusal:
        found(table_of(function, **options))
    assert source in str(refusal.value)


@pytest.mark.parametrize("name", ["with_gaps", "solved", "shocks_drawn_first", "survival"])
def test_two_dozen_groups_decide(name):
    function, _, options = EXACT[name]
    simulator = table_of(function, **options)
    simulator.executor = Counting()
    found(simulator)
    assert 0 < sum(simulator.executor.counts) <= 24


@pytest.mark.parametrize(("name", "calls"), [("multiplied", 1), ("time_first", 2)])
def test_many_lengths_take_few_calls_and_each_group_counts_once(name, calls):
    function, log_density, _ = EXACT[name]
    simulator = table_of(function, (*range(1, 12), *[2] * 30, 20))
    simulator.executor = Counting()
    bound, counts = found(simulator).bind(simulator), simulator.executor.counts
    values = simulator.prior(np.random.default_rng(3), 5)
    counts.clear()
    np.testing.assert_allclose(bound(values), expected_rows(simulator, log_density, values).sum(-1))
    assert (len(counts), sum(counts)) == (calls, 5 * 42)


def test_groups_are_not_padded_where_their_length_matters():
    simulator = table_of(lambda rng, size, m, s: rng.normal(m, s / size[-1], size))
    values = simulator.prior(np.random.default_rng(3), 3)
    expected = expected_rows(
        simulator, lambda y, m, s, t: stats.norm.logpdf(y, m, s / len(y)), values
    )
    np.testing.assert_allclose(found(simulator).bind(simulator).by_row(values), expected)


def test_rows_that_are_tied_only_at_the_posterior_are_soon_taken_together():
    simulator = table_of(lambda rng, size, m, s, t: rng.normal((m > 9) * t.cumsum(-1), s, size))
    values = simulator.prior(np.random.default_rng(3), 3, {"m": np.full((3, 4), 10.0)})
    expected = expected_rows(
        simulator, lambda y, m, s, t: stats.norm.logpdf(y, t.cumsum(), s), values
    )
    bound = found(simulator).bind(simulator)
    np.testing.assert_allclose([bound(values) for _ in range(4)][-1], expected.sum(axis=-1))


def test_a_clip_that_binds_only_at_the_posterior_is_found_there():
    simulator = table_of(lambda rng, size, m, s: np.array(rng.normal(m + 200, s, size)).clip(0))
    likelihood, rng = confirmed(simulator), np.random.default_rng(1)
    posterior = simulator.prior(rng, 50, {"m": rng.normal(-199, 0.1, (50, 4))})
    with pytest.raises(Untraceable, match=r"test_exact\.py, line \d+ .*clip\(0\)"):
        likelihood.confirmed(rng, simulator, posterior)


def test_simulations_that_all_fail_confirm_nothing():
    simulator, rng = table_of(EXACT["with_gaps"][0]), np.random.default_rng(1)
    failing = simulator.prior(rng, 5, {"s": np.full((5, 1), np.nan)})
    with pytest.raises(Untraceable, match="no finite simulation"):
        found(simulator).confirmed(rng, simulator, failing)


def test_a_series_is_not_bound_to_a_table_with_a_gap_in_it():
    function = EXACT["filled_by_rows"][0]
    with pytest.raises(Untraceable, match="a missing value"):
        found(table_of(function)).bind(table_of(function, gaps=[1]))


def test_every_group_of_a_table_is_confirmed_when_it_is_bound():
    def simulate(rng, size, m, s):
        return rng.normal(m + (rng.normal() if size == (3,) else 0), s, size)

    simulator = table_of(simulate, vectorized=False)
    with pytest.raises(Untraceable, match="not among the data"):
        found(simulator).bind(simulator)


def on_arrays(function, data, prior=None, **options):
    model = abcg.Model()
    model.parameter(prior or stats.uniform(1, 9), name="s")
    model.observed(data, name="y", **options)(function)
    return Simulator(model)


def test_impossible_data_and_failures_cost_their_own_draw():
    def uniform(rng, size, s):
        if (s > 50).any():
            raise ValueError("the solver gave up")
        return rng.uniform(0, s, size)

    simulator = on_arrays(uniform, [1.0, 4.0])
    values = simulator.known | {"s": np.array([[3.0], [5], [-5], [60], [np.nan]])}
    expected = [-np.inf, -2 * np.log(5), -np.inf, -np.inf, -np.inf]
    np.testing.assert_allclose(found(simulator).bind(simulator)(values)[:, 0], expected)


@pytest.mark.parametrize(
    "function",
    [
        lambda rng, size, s: rng.poisson(s, size),
        lambda rng, size, s: rng.normal(s, 1, size).round(),
        lambda rng, size, s: np.maximum(rng.normal(s, 1, size), 1),
    ],
)
def test_data_that_no_parameter_could_give_are_left_to_be_learned(function):
    with pytest.raises(Untraceable, match="cannot give some of the observed values"):
        found(on_arrays(function, [3, 0.5]))


def test_a_value_outside_the_support_is_named():
    simulator = on_arrays(lambda rng, size, s: s * rng.lognormal(0, 1, size), [3, 0, 2])
    with pytest.raises(Untraceable, match="cannot give the value observed in row 2,"):
        confirmed(simulator)


def test_an_outlier_at_a_limit_that_no_simulation_reaches_has_its_probability():
    simulator = on_arrays(lambda rng, size, s: np.array(rng.normal(s + 6, 1, size)).clip(0), [0, 9])
    rows = confirmed(simulator).bind(simulator).by_row(simulator.known | {"s": np.array([[2.0]])})
    np.testing.assert_allclose(rows[0, 0], [stats.norm.logcdf(-8), stats.norm.logpdf(1)])


@pytest.mark.parametrize(
    "change", [np.abs, lambda y: np.where(y < 0.02, 0.01, y)], ids=["fold", "substitute"]
)
def test_an_outlier_shows_a_change_that_no_simulation_reaches(change):
    def simulate(rng, size, s):
        return change(np.array(rng.normal(s + 6, 1, size)))

    confirmed(on_arrays(simulate, [11, 9]), groups=400)
    with pytest.raises(Untraceable, match="is changed near the observed values"):
        confirmed(on_arrays(simulate, [0.01, 9]), groups=400)


def test_a_zero_is_not_certain_at_some_parameters_and_given_a_density_at_others():
    def lagged(rng, size, s):
        return np.maximum([3, 12] - s, 0) * (1 + 0.3 * rng.standard_normal(size))

    confirmed(on_arrays(lagged, [0.5, 9]))
    with pytest.raises(Untraceable, match="values that move with the parameters"):
        confirmed(on_arrays(lagged, [0, 9]))


def test_a_support_that_few_prior_draws_reach_is_not_impossible():
    simulator = on_arrays(lambda rng, size, s: rng.uniform(s, s + 1e-4, size), [3.00005])
    density = confirmed(simulator).bind(simulator)(simulator.known | {"s": np.array([[3.0]])})
    np.testing.assert_allclose(density, np.log(1e4))


def test_a_function_that_fails_at_the_centre_of_the_prior_is_tried_elsewhere():
    simulator = on_arrays(lambda rng, size, s: rng.normal(np.sqrt(s - 7), 1, size), [1.0, 2.0])
    assert confirmed(simulator).kind == "exact"


def test_a_prior_so_vague_that_it_overflows_does_not_hide_the_likelihood():
    simulator = on_arrays(
        lambda rng, size, s: rng.poisson(np.exp(s), size), [[3, 1], [0, 2]], stats.norm(0, 1e5)
    )
    for seed in range(6):
        bound = found(simulator, seed).bind(simulator)
        rows = bound.by_row(simulator.known | {"s": np.zeros((1, 1))})
        np.testing.assert_allclose(
            rows[0, 0], stats.poisson.logpmf([[3, 1], [0, 2]], 1).sum(axis=0)
        )


DRAWS = [
    lambda rng, size, s: rng.normal(s / 4, 1, size),
    lambda rng, size, s: rng.gamma(s, 0.5, size),
    lambda rng, size, s: rng.uniform(-1, s, size),
    lambda rng, size, s: rng.standard_t(s, size),
    lambda rng, size, s: rng.poisson(s, size),
    lambda rng, size, s: rng.binomial(4, s / 11, size),
    lambda rng, size, s: stats.gumbel_l.rvs(s, size=size, random_state=rng),
]
PARTS = [
    lambda rng, x, s: 1 - 2 * x,
    lambda rng, x, s: x / s + 0.25,
    lambda rng, x, s: np.exp(x / 4),
    lambda rng, x, s: np.log1p(abs(x)),
    lambda rng, x, s: special.expit(x / 4),
    lambda rng, x, s: x**2,
    lambda rng, x, s: x**3,
    lambda rng, x, s: 1 / (x + 0.3),
    lambda rng, x, s: abs(x - 1),
    lambda rng, x, s: np.maximum(x, 1),
    lambda rng, x, s: np.clip(x, -1, 2),
    lambda rng, x, s: np.where(x >= 1, 0.5, x),
    lambda rng, x, s: np.where(x > 0, x, -3),
    lambda rng, x, s: np.round(x),
    lambda rng, x, s: np.floor(2 * x),
    lambda rng, x, s: (1.5 * x).astype(int),
    lambda rng, x, s: 1.0 * (x > 1),
    lambda rng, x, s: 1.0 * (x <= 1),
    lambda rng, x, s: x % 2,
    lambda rng, x, s: x * x,
    lambda rng, x, s: np.array(x),
    lambda rng, x, s: x + rng.normal(0, 0.5, x.shape),
    lambda rng, x, s: x + s * rng.standard_normal(x.shape) + x,
    lambda rng, x, s: x * (rng.random(x.shape) < 0.8),
    lambda rng, x, s: np.where(rng.random(x.shape) < 0.3, rng.normal(s, 1, x.shape), x),
    lambda rng, x, s: np.maximum(np.array(x), 0.5),
    lambda rng, x, s: x + np.random.default_rng(rng.integers(2**31)).normal(size=x.shape),
]


def is_density_of(sample, log_density):
    """Each repeated value has its probability, and the rest have the mass of their density."""
    _, first, counts = np.unique(sample.astype(np.float32), return_index=True, return_counts=True)
    atoms, rest, observed = (
        sample[first[counts > 10]],
        sample[first[counts == 1]],
        counts[counts > 10],
    )
    expected = np.exp(log_density(atoms)) if len(atoms) else []
    if len(rest) > len(sample) / 10:
        cells = np.exp(log_density((rest[1:] + rest[:-1]) / 2)) * np.diff(rest)
        # The outermost cells, and those that span a hole or a pole, are too wide for one point.
        bins = np.array_split(np.minimum(cells, 20 / len(sample)), 5)
        observed = np.append(observed, [len(part) for part in bins])
        expected = np.append(expected, [part.sum() for part in bins])
    return (np.abs(observed - len(sample) * expected) < 5 * np.sqrt(observed) + 20).all()


def density_at(likelihood, function, points):
    simulator = on_arrays(function, points)
    table = ExactTable(list(by_length(simulator, simulator.nodes["y"])), likelihood.terms)
    return table.by_row(simulator.known | {"s": np.array([[3.0]])})[0, 0]


@pytest.mark.slow
def test_a_simulator_built_from_parts_is_right_or_not_called_exact():
    rng, called_exact = np.random.default_rng(0), 0
    for seed in range(250):
        choices = rng.integers(len(DRAWS)), *rng.integers(len(PARTS), size=rng.integers(1, 4))

        def simulate(rng, size, s, choices=choices):
            x = DRAWS[choices[0]](rng, size, s)
            for part in choices[1:]:
                x = PARTS[part](rng, x, s)
            return x

        with np.errstate(all="ignore"):
            sample = simulate(rng, (6000,), 3.0)
        if not (np.abs(sample) < 1e15).all():
            continue
        try:
            likelihood = confirmed(on_arrays(simulate, sample[:8]), seed, groups=400)
        except Untraceable:
            continue
        assert is_density_of(sample, partial(density_at, likelihood, simulate)), choices
        called_exact += 1
    assert called_exact > 100


def test_the_check_of_that_test_sees_a_fold_taken_for_a_normal():
    sample = np.abs(np.random.default_rng(0).normal(1, 1, 6000))
    assert is_density_of(sample, stats.foldnorm(1).logpdf)
    assert not is_density_of(sample, stats.norm(1).logpdf)


@pytest.mark.parametrize(
    "name",
    [
        "multiplied",
        "detection_limit",
        "binary",
        "two_responses",
        "solved",
        "two_errors",
        "a_family_for_each_row",
        "dose_rows_draw_nothing",
        "dose_rows_blanked",
    ],
)
def test_the_record_of_noise_free_numbers_gives_the_same_density(name):
    function, _, options = EXACT[name]
    simulator, rng = table_of(function, (5, 5), **options), np.random.default_rng(0)
    likelihood, values, node = found(simulator), simulator.prior(rng, 3), simulator.nodes["y"]
    record = likelihood.record(rng, simulator, simulator.prior(rng, 50))
    parents = {"m": values["m"][0, 1], "s": values["s"][0, 0], "t": node.columns["t"][1]}
    numbers = record.recorder(rng, (5,), **{name: parents[name] for name in node.inputs})
    assert numbers.shape == (5, len(record.supports))
    rows = likelihood.bind(simulator).by_row(values)[0, 1]
    np.testing.assert_allclose(record.log_density(numbers, node.value[1].T), rows)


@pytest.mark.parametrize("name", ["filled_by_rows", "random_walk", "survivors", "correlated"])
def test_a_series_has_no_such_record(name):
    function, _, options = EXACT[name]
    simulator, rng = table_of(function, **options), np.random.default_rng(0)
    assert found(simulator).record(rng, simulator, simulator.prior(rng, 50)) is None


def test_a_number_of_trials_that_is_a_parameter_is_not_recorded_as_fixed():
    simulator = on_arrays(lambda rng, size, s: rng.binomial(s, 0.3, size), [9], stats.poisson(30))
    likelihood, rng = found(simulator), np.random.default_rng(0)
    for _ in range(5):
        assert likelihood.record(rng, simulator, simulator.prior(rng, 500)) is None


def test_a_recorder_refuses_a_group_that_draws_from_another_family():
    def simulate(rng, size, m, s):
        return rng.gamma(s, 1, size) if size == (3,) else rng.normal(m, s, size)

    simulator, rng = table_of(simulate), np.random.default_rng(0)
    record = found(simulator).record(rng, simulator, simulator.prior(rng, 50))
    with pytest.raises(Untraceable, match="another way"):
        record.recorder(rng, (3,), m=0.0, s=1.0)


def overdispersed(rng, size, m, s):
    return rng.poisson(rng.gamma(s, np.exp(m) / s, size))


def negative_binomial(y, m, s):
    return stats.nbinom.logpmf(y, s, s / (s + np.exp(m)))


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_declared_likelihood_serves_a_simulator_that_cannot_be_traced(vectorized):
    simulator = table_of(
        overdispersed, gaps=[3], log_density=negative_binomial, vectorized=vectorized
    )
    likelihood, values = (
        confirmed(simulator, groups=4000),
        simulator.prior(np.random.default_rng(3), 3),
    )
    expected = expected_rows(simulator, lambda y, m, s, t: negative_binomial(y, m, s), values)
    assert likelihood.kind == "exact"
    np.testing.assert_allclose(likelihood.bind(simulator).by_row(values), expected)


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        (lambda y, m: stats.poisson.logpmf(y, np.exp(m)), "too narrow"),
        (lambda y, m, s: negative_binomial(y, m + 0.5, s), "too (high|wide)"),
        (lambda y, m, s: negative_binomial(y, m, s) + s, "favours larger values of 's'"),
        (lambda y, m, s: negative_binomial(y - 1, m, s), "rules out values"),
        (lambda y, m, s: negative_binomial(y, m, s).sum(-1), "a value for each row"),
        (lambda y, mu: y, "mu"),
    ],
)
def test_a_wrong_declared_likelihood_is_an_error(wrong, message):
    with pytest.raises(abcg.AbcgError, match=message) as error:
        confirmed(table_of(overdispersed, log_density=wrong), groups=4000)
    assert not isinstance(error.value, Untraceable)


def test_counts_whose_arguments_are_not_numbers_far_out_in_the_prior_are_still_read():
    def simulate(rng, size, m, s):
        mean = np.exp(np.where(s > 1.3, -800, m))
        chance = mean / (mean + mean**2 / s)
        return rng.negative_binomial(mean * chance / (1 - chance), chance, size)

    assert confirmed(on_arrays(lambda rng, size, s: simulate(rng, size, 1, s / 3), [3, 0, 4]))


def seen_by_another_program(log_density, groups):
    """300 standard normal values, with a shared mean and sd, whose simulator cannot be traced."""
    model = abcg.Model()
    model.parameter(stats.norm(0, 0.3), name="m")
    model.parameter(stats.lognorm(0.1), name="s")
    data = stats.zscore(np.random.default_rng(0).normal(size=300)).reshape(groups, -1)

    @model.observed(data, per="g", log_density=log_density)
    def y(rng, size, m, s):
        return np.random.default_rng(rng.integers(2**31)).normal(m, s, size)

    return model


def normal_but_for_a_constant(y, m, s):
    return -0.5 * ((y - m) / s) ** 2 - np.log(s)


@pytest.mark.parametrize("groups", [1, 100])
@pytest.mark.parametrize(
    "slip",
    [
        lambda y, m, s: normal_but_for_a_constant(y, m, s**2),
        lambda y, m, s: normal_but_for_a_constant(y, m, s**0.5),
        lambda y, m, s: normal_but_for_a_constant(y, m, s) - m**2 / 2,
        lambda y, m, s: normal_but_for_a_constant(y, m, s) + m / 30,
    ],
    ids=["variance for sd", "sd for variance", "a prior in each row", "a term of the mean alone"],
)
def test_a_slight_slip_that_would_move_the_posterior_stops_the_fit(slip, groups):
    with pytest.raises(abcg.AbcgError, match="not that of its simulator: it favours"):
        abcg.gibbs(seen_by_another_program(slip, groups), seed=1, speed={"y": "quick"})


def test_a_density_that_lacks_only_a_constant_serves():
    model = seen_by_another_program(normal_but_for_a_constant, 100)
    run = abcg.gibbs(model, seed=1, draws=200, check=False, speed={"y": "quick"})
    assert float(run.posterior["m"].std()) == pytest.approx(0.057, rel=0.15)


def compositions(factor):
    """Three shares in each row of unequal groups, from a simulator that cannot be traced."""
    weights = np.array([2, 3, 5])
    table = pd.DataFrame(np.random.default_rng(0).dirichlet(weights, 30), columns=[*"uvw"])
    model = abcg.Model(table.assign(g=np.repeat(range(4), [5, 7, 8, 10])))
    model.parameter(stats.lognorm(0.5), name="a")

    def log_density(y, a):
        alpha = factor * a[..., None] * weights
        terms = (alpha - 1) * np.log(y) - special.gammaln(alpha)
        return special.gammaln(alpha.sum(axis=-1)) + terms.sum(axis=-1)

    @model.observed(per="g", column=[*"uvw"], log_density=log_density)
    def y(rng, size, a):
        own = np.random.default_rng(rng.integers(2**31))
        gammas = own.gamma(a[..., None] * weights, 1, (*size, 3))
        return gammas / gammas.sum(axis=-1, keepdims=True)

    return Simulator(model)


def test_a_declared_likelihood_of_shares_is_tested_on_their_simplex():
    assert confirmed(compositions(1), groups=4000).kind == "exact"
    for factor, fault in ((3, "too narrow"), (1 / 3, "too wide")):
        with pytest.raises(abcg.AbcgError, match=fault):
            confirmed(compositions(factor), groups=4000)


def test_a_mismatch_with_a_traced_simulator_shows_where():
    simulator = table_of(
        EXACT["detection_limit"][0], log_density=lambda y, m, s: stats.norm.logpdf(y, m, s)
    )
    with pytest.raises(abcg.AbcgError, match=r"in row \d of g 3, with m = .*, s = .*, it gives -"):
        found(simulator)


@pytest.mark.parametrize("constant", [0, 2])
def test_a_declared_likelihood_may_lack_a_constant_that_the_simulator_supplies(constant):
    function = EXACT["detection_limit"][0]
    simulator = table_of(function, log_density=lambda y, m, s, t: limited(y, m, s, t) + constant)
    values = simulator.prior(np.random.default_rng(3), 3)
    rows = confirmed(simulator).bind(simulator).by_row(values)
    np.testing.assert_allclose(rows, expected_rows(simulator, limited, values))


def folding(rng, size, s):
    """Folded at zero, but only where s is large."""
    y = np.asarray(rng.normal(s - 3, 1, size))
    return np.where(s > 3, np.abs(y), y)


def many_groups(function, y):
    model = abcg.Model(pd.DataFrame({"g": range(len(y)), "y": y}))
    model.parameter(stats.norm(0, 1), name="s")
    model.observed(name="y", per="g")(function)
    return Simulator(model)


@pytest.mark.parametrize("seed", range(4))
def test_a_switch_in_a_fifth_of_the_posterior_is_found_however_many_the_groups(seed):
    simulator, rng = many_groups(folding, np.linspace(0.1, 2, 300)), np.random.default_rng(seed)
    posterior = simulator.prior(rng, 100, {"s": np.linspace(2.6, 3.1, 100)[:, None]})
    likelihood = found(simulator, seed)
    with pytest.raises(Untraceable, match=r"do not give back|is changed near"):
        likelihood.confirmed(rng, simulator, posterior)


def test_an_impossible_datum_is_named_among_many_groups_that_poor_draws_make_impossible():
    def counts(rng, size, s):
        return rng.poisson(np.maximum(s + 1, 0), size)

    simulator = many_groups(counts, np.r_[np.ones(199), -1])
    with pytest.raises(Untraceable, match=r"cannot give the value observed in .*199"):
        confirmed(simulator, groups=1000)
