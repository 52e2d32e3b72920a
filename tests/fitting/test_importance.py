"""The sampler on a filtered likelihood: its parts alone, and whole fits against exact answers."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import abcg
from abcg.checks import monte_carlo
from abcg.checks.convergence import effective_size
from abcg.fitting.importance import effort, outcome, sampler, sizes, surface, weights
from abcg.fitting.importance.student import TopProposal
from abcg.inference import plan
from tests.cases import said
from tests.states import (
    chain,
    chain_table,
    forward,
    kalman,
    panel,
    panel_posterior,
    panel_table,
    walk,
    walk_table,
)

QUICK = {"draws": 250, "seed": 1, "likelihood": "filtered"}


def assert_near(run, exact):
    """Each mean is within four of the run's own errors, those are small, and the sds are right."""
    for name, (mean, sd) in exact.items():
        draws, error = run["posterior"][name], run["monte_carlo_error"][name].to_numpy()
        gap = np.abs(draws.mean(["chain", "draw"]).to_numpy() - mean) / sd
        assert (error < 0.12).all() and (gap < 4 * error + 0.03).all(), (name, gap, error)
        assert draws.std(["chain", "draw"]).to_numpy() == pytest.approx(sd, rel=0.25), name
    assert not said(run)


def on_grid(log_density, **axes):
    """The mean and the sd of each parameter, from a log density on their grid."""
    mass = special.softmax(log_density)
    means = {name: (mass * x).sum() for name, x in axes.items()}
    return {name: (m, np.sqrt((mass * (axes[name] - m) ** 2).sum())) for name, m in means.items()}


def drifts(table, grid):
    """The log likelihood of each group's walk, (groups, grid), which is quadratic in the drift."""
    at = [[kalman(rows, x).sum() for x in (-1, 0, 1)] for _, rows in table.groupby("g")]
    return np.array([np.polyval(np.polyfit([-1, 0, 1], three, 2), grid) for three in at])


def walks(table, drift_of):
    """The walk of ``tests.states``, on a model whose node ``drift`` that function declares."""
    model = abcg.Model(table.reset_index(drop=True))
    drift_of(model)

    @model.state(per="g", time="day", t0=0, initial=lambda rng, size: np.zeros(size))
    def level(rng, size, level, drift, dt):
        return rng.normal(level + drift * dt, np.sqrt(dt), size)

    model.observed(name="y", per="g")(lambda rng, size, level: rng.normal(level, 0.7, size))
    return model


# The parts


def test_copies_of_a_point_do_not_pass_for_effective_draws():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=1000), weights.normalised(rng.normal(0, 1.1, 1000))
    draws = x[weights.resampled(rng, w, 4000)].reshape(1, 4, -1)
    assert effective_size(draws, "mean")[0] == pytest.approx(weights.effective_size(w), rel=0.35)


def test_a_proposal_splits_for_two_modes_and_not_for_one():
    rng = np.random.default_rng(0)
    x, equal = rng.normal(size=(400, 3)), np.full(400, 1 / 400)
    assert len(TopProposal.fitted(x, equal).shares) == 1
    x[:100, 1] += 30
    proposal = TopProposal.fitted(x, equal)
    assert sorted(proposal.shares) == pytest.approx([0.25, 0.75])
    drawn = proposal.draw(rng, 20_000)
    ratios = np.exp(stats.norm.logpdf(drawn).sum(axis=1) - proposal.log_density(drawn))
    assert ratios.mean() == pytest.approx(1, abs=0.03)


def test_particles_go_to_groups_by_the_root_of_their_variance():
    variances = np.array([0.1, 0.4, 1.6])
    particles = effort.allocated(np.full(3, 100), variances, np.ones(3), aim=0.7)
    assert particles == pytest.approx([100, 200, 400])


def test_a_surface_knows_its_own_error_and_a_cliff_that_it_cannot_follow():
    rng, scores, noise = np.random.default_rng(0), [], np.full(500, 4.0)
    for _ in range(30):
        z = rng.normal(0, 1.2, (500, 2))
        offset, truth = (z**2).sum(axis=1) / 2.88, -(z**2).sum(axis=1) / 2
        found = surface.smoothed(z, rng.normal(truth, 2), noise, offset, 1, noise)
        w = weights.normalised(offset + found.log_likelihood)
        points = outcome.PointSet(z, {}, *np.zeros((6, 500)))
        scores.append(w @ z / outcome.Weighted(points, w, found, 500).errors(z, w))
        assert found.fits
    assert np.sqrt(np.mean(np.square(scores))) == pytest.approx(1, abs=0.3)
    assert found.polynomial.at(np.array([[1.0, 0], [9, 9]])).log_likelihood == pytest.approx(
        [-0.5, -np.inf], abs=0.6
    )
    with_a_wall = np.where(z[:, 0] > 1, -np.inf, rng.normal(truth, 2))
    assert surface.smoothed(z, with_a_wall, noise, offset, 1, noise).polynomial is None
    cliffs = truth + 2 * np.sign(np.sin(9 * z[:, 0]))
    assert not surface.smoothed(z, rng.normal(cliffs, 1), noise / 4, offset, 1, noise / 4).fits


def test_a_large_error_and_a_long_tail_are_warned_of():
    summary = outcome.MonteCarlo(500, 30.0, 0.9, 0.1, 2.0, 64, pooled=False, smoothed=False)
    errors = {"rate": np.array([0.2]), "level": np.array([0.05, 0.1])}
    large, tail = monte_carlo.problems(outcome.WeightedDraws({}, np.zeros(1), errors, summary))
    assert "0.2 posterior sds for 'rate'." in large and "Pareto k 0.90" in tail
    assert outcome.pareto_k(np.random.default_rng(0).pareto(1, 4000)) > 0.7


# Whole fits


@pytest.mark.parametrize("groups, rows", [(5, 6), pytest.param(20, 10, marks=pytest.mark.slow)])
def test_shared_and_group_parameters_have_their_exact_joint_posterior(monkeypatch, groups, rows):
    monkeypatch.setattr(sampler, "IMPORTANCE", sizes.Importance(work_for_weights=0))
    table = panel_table(groups, rows)
    exact = panel_posterior(table, 20_000)
    run = abcg.gibbs(panel(table), **QUICK)
    assert json.loads(run.attrs["monte_carlo"])["smoothed"] == (groups == 20)
    assert_near(run, {name: (x.mean(axis=0), x.std(axis=0)) for name, x in exact.items()})

    # A group's level must go with the shared parameters of its own draw.
    def tie(draws):
        spread = np.std(draws["level"] - draws["mu"][:, None], axis=1)
        return stats.spearmanr(spread, draws["tau"]).statistic

    found = {name: run["posterior"][name].values.reshape(1000, -1).squeeze() for name in exact}
    assert tie(found) == pytest.approx(tie(exact), abs=0.17)


@pytest.mark.parametrize("smoothed", [False, True])
def test_many_short_series_share_their_paths(monkeypatch, smoothed):
    monkeypatch.setattr(
        sampler, "IMPORTANCE", sizes.Importance(work_for_weights=0 if smoothed else 1e9)
    )
    table = chain_table(60, 4)
    run = abcg.gibbs(chain(table), draws=250, seed=1)
    switch, rise = np.meshgrid(np.linspace(0.005, 0.7, 60), np.linspace(2, 7, 60))
    prior = stats.beta.logpdf(switch, 2, 5) + stats.lognorm.logpdf(rise, 0.5, scale=4)
    assert_near(
        run, on_grid(prior + forward(table, switch, rise).sum(-1), switch=switch, rise=rise)
    )
    assert json.loads(run.attrs["likelihood"]) == {"y": "filtered"}
    summary = json.loads(run.attrs["monte_carlo"])
    assert summary["pooled"] and summary["smoothed"] == smoothed
    error = run["monte_carlo_error"]["rise"].item()
    assert abcg.summarize(run).loc["rise", "ess"] <= error**-2 + 1e-6


@pytest.mark.slow
def test_noise_that_would_leave_a_bias_is_lowered(monkeypatch):
    """A bias does not fall with more points, so the rounds would otherwise never end."""
    loose = sizes.Importance(work_for_weights=0, of_a_group=10, for_a_surface=30, doubt=1e-3)
    monkeypatch.setattr(sampler, "IMPORTANCE", loose)
    run = abcg.gibbs(chain(chain_table(20, 4)), **QUICK)
    summary = json.loads(run.attrs["monte_carlo"])
    assert summary["smoothed"] and summary["variance"] < 0.5 and not said(run)


def test_a_whole_number_two_modes_and_other_data():
    table, grid = walk_table([8, 8]), np.linspace(-4, 4, 801)

    def declare(model):
        model.parameter(stats.norm(0.2, 1), name="root")
        model.parameter(lambda rng, size: rng.poisson(2, size), name="count")
        model.derived(name="drift")(lambda root, count: root**2 - count / 2)
        model.observed([1.5, 1.7], name="z")(lambda rng, size, root: rng.normal(root**2, 0.3, size))

    root, count = np.meshgrid(grid, np.arange(12))
    log_density = stats.norm.logpdf(root, 0.2) + stats.poisson.logpmf(count, 2)
    log_density += sum(stats.norm.logpdf(z, root**2, 0.3) for z in (1.5, 1.7))
    log_density += drifts(table, root**2 - count / 2).sum(axis=0)
    run = abcg.gibbs(walks(table, declare), **QUICK)
    assert_near(run, on_grid(log_density, root=root, count=count))
    assert json.loads(run.attrs["likelihood"]) == {"y": "filtered", "z": "exact"}


@pytest.mark.slow
def test_nested_plates():
    table = walk_table([5] * 6).assign(region=lambda t: t.g // 3)

    def declare(model):
        model.parameter(stats.norm(0, 1), name="top")
        model.parameter(lambda rng, size, top: rng.normal(top, 0.5, size), name="mid", per="region")
        model.parameter(lambda rng, size, mid: rng.normal(mid, 0.4, size), name="drift", per="g")

    low, zero, high = drifts(table, np.array([-1.0, 0, 1])).T
    paths = np.block([[np.ones((1, 1)), np.zeros((1, 8))], [np.ones((2, 1)), 0.5 * np.eye(2, 8)]])
    paths = np.vstack([paths, paths[1:].repeat(3, axis=0) + 0.4 * np.eye(6, 9, 3)])
    curvature = np.diag(np.r_[0, 0, 0, 2 * zero - low - high])
    covariance = np.linalg.inv(np.linalg.inv(paths @ paths.T) + curvature)
    mean, sd = covariance @ np.r_[0, 0, 0, (high - low) / 2], np.sqrt(covariance.diagonal())
    spans = {"top": 0, "mid": slice(1, 3), "drift": slice(3, None)}
    run = abcg.gibbs(walks(table, declare), **QUICK)
    assert_near(run, {name: (mean[span], sd[span]) for name, span in spans.items()})


def with_a_density_that_lacks_its_constant(model):
    @model.parameter(per="g", log_density=lambda drift: 8 - drift**2 / 2)
    def drift(rng, size):
        return rng.normal(0, 1, (*size, 2)).sum(axis=-1) / np.sqrt(2)


@pytest.mark.parametrize(
    "prior",
    [
        lambda model: model.parameter(stats.norm(), name="drift", per="g"),
        with_a_density_that_lacks_its_constant,
    ],
)
def test_group_parameters_with_none_above_them(prior):
    table, grid = walk_table([4, 6]), np.linspace(-4, 4, 801)
    model = walks(table, prior)
    exact = [on_grid(each - grid**2 / 2, drift=grid)["drift"] for each in drifts(table, grid)]
    assert_near(abcg.gibbs(model, **QUICK), {"drift": np.transpose(exact)})


# The plan


def student(rng, size, level):
    return level + 0.7 * rng.standard_t(5, size)


class Replanned(Exception):
    pass


def next_plan(monkeypatch, model, **settings):
    """The plan that a fit makes for Markov chains, which is not carried out."""

    def stop(fit, made):
        if made.problem and not made.problem.is_noisy:
            raise Replanned(made)

    monkeypatch.setattr("abcg.inference.execution.announce", stop)
    with pytest.raises(Replanned) as raised:
        abcg.gibbs(model, seed=1, **settings)
    made = raised.value.args[0]
    assert isinstance(made, plan.Plan) and made.kinds["y"] == "learned"
    return next(each.reason for each in made.problem.choices if each.node.name == "y")


@pytest.mark.slow
def test_precise_data_starve_the_filter_and_the_plan_says_so(monkeypatch):
    monkeypatch.setattr(sampler, "IMPORTANCE", sizes.Importance(most_work=2e7))
    model = walk(walk_table([20]), lambda rng, size, level: rng.laplace(level, 1e-4, size))
    with pytest.raises(abcg.AbcgError, match=r"no filtered likelihood: .* far more precise"):
        abcg.gibbs(model, **QUICK)
    assert "too many particles" in next_plan(monkeypatch, model)


def test_a_small_budget_or_a_slow_simulator_is_learned(monkeypatch):
    model = walk(walk_table([8]), student)
    assert "budget cannot pay" in next_plan(monkeypatch, model, budget=20_000)
    assert "too slow" in next_plan(monkeypatch, model, speed={"y": "very slow"})


def test_other_data_that_must_be_learned_rule_the_filter_out(monkeypatch):
    model = walk(walk_table([8]), student)
    model.observed([1.0, 2.0], name="z")(
        lambda rng, size, drift: rng.normal(drift, rng.gamma(2, 1, size))
    )
    assert "'z' is learned" in next_plan(monkeypatch, model)


def test_a_tie_that_shows_only_at_the_posterior_is_found_there(monkeypatch):
    def measure(rng, size, level, drift):
        return student(rng, size, level + (drift > 5) * level.max(axis=-1, keepdims=True) / 1000)

    table = pd.DataFrame({"g": 0, "day": np.arange(1.0, 13), "y": 6.0 * np.arange(1, 13)})
    assert "at the posterior" in next_plan(monkeypatch, walk(table, measure))


@pytest.mark.slow
def test_a_state_that_is_linear_only_under_the_prior_is_filtered():
    def measure(rng, size, level, drift):
        return rng.normal(np.where(drift > 5, level + np.sin(level) / 2, level), 0.7, size)

    table = pd.DataFrame({"g": 0, "day": np.arange(1.0, 13), "y": 6.0 * np.arange(1, 13)})
    run = abcg.gibbs(walk(table, measure), draws=100, seed=1, check=False)
    assert json.loads(run.attrs["likelihood"]) == {"y": "filtered"}
    assert "did not hold at the posterior" in run.attrs["plan"]


def test_only_data_with_states_can_be_filtered():
    model = abcg.Model()
    model.parameter(stats.norm(), name="mu")
    model.observed([0.1, 0.4], name="y")(lambda rng, size, mu: rng.normal(mu, 1, size))
    with pytest.raises(abcg.AbcgError, match=r"Model\.state"):
        abcg.gibbs(model, likelihood="filtered")


# The executor


@pytest.fixture(scope="module")
def small():
    model = walk(walk_table([5, 3]), student)
    return model, abcg.gibbs(model, draws=100, seed=1, budget=400_000)


def repeated(small, **where):
    model, run = small
    again = abcg.gibbs(model, seed=run.attrs["seed"], **json.loads(run.attrs["settings"]), **where)
    assert again["posterior"].identical(run["posterior"])
    return again


def test_a_run_is_stored_and_its_settings_repeat_it(small, tmp_path):
    run = repeated(small)
    assert run.attrs["simulations"] + run.attrs["check_simulations"] <= 400_000
    abcg.save(run, tmp_path / "run.nc")
    assert abcg.summarize(abcg.load(tmp_path / "run.nc")).equals(abcg.summarize(run))


@pytest.mark.slow
def test_a_checkpoint_resumes_a_fit_that_was_killed(small, tmp_path, monkeypatch):
    from abcg.fitting.importance import spreading

    jobs, run_job = [], spreading._Job.run

    def until_killed(job):
        if len(jobs) == 2 and not resumed:
            raise KeyboardInterrupt
        jobs.append(job.path)
        return run_job(job)

    monkeypatch.setattr(spreading._Job, "run", until_killed)
    resumed = False
    with pytest.raises(KeyboardInterrupt):
        repeated(small, checkpoint=tmp_path)
    resumed = True
    repeated(small, checkpoint=tmp_path)
    assert len(set(jobs)) == len(jobs) > 2


@pytest.mark.slow
def test_workers_and_a_time_out_change_no_bit(small, monkeypatch, tmp_path):
    from distributed import Client

    options = {"dashboard_address": None, "host": "127.0.0.1", "protocol": "tcp://"}
    with Client(n_workers=2, threads_per_worker=1, processes=False, **options) as client:
        repeated(small, client=client)
        repeated(small, client=client, checkpoint=tmp_path)
    model, run = small
    timed = abcg.gibbs(model, draws=100, seed=1, budget=400_000, timeout=60)
    assert timed["posterior"].equals(run["posterior"])
    assert timed.attrs["simulations"] == run.attrs["simulations"]


def test_failures_in_the_posterior_are_recorded_and_warned_of():
    def measure(rng, size, level, drift):
        return student(rng, size, np.where(drift < -0.8, np.nan, level))

    with pytest.warns(abcg.AbcgWarning, match="drift is between"):
        run = abcg.gibbs(walk(walk_table([8]), measure), draws=100, seed=1)
    assert run["posterior"]["drift"].min() >= -0.8
    assert json.loads(run.attrs["likelihood"]) == {"y": "filtered"}


def test_the_search_goes_on_from_the_small_part_of_the_prior_where_filters_survive():
    model = abcg.Model(pd.DataFrame({"day": [1, 2, 3], "y": [2, 3, 1]}))
    model.parameter(stats.uniform(0, 300), name="rate")

    @model.state(time="day", t0=0, initial=lambda rng, size: np.zeros(size, int))
    def born(rng, size, born, rate):
        return rng.poisson(rate, size)

    model.observed(name="y")(lambda rng, size, born: born)
    posterior = stats.gamma(7, scale=1 / 3)
    run = abcg.gibbs(model, budget=3_000_000, **QUICK)
    assert_near(run, {"rate": (posterior.mean(), posterior.std())})
