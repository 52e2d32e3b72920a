import json
import threading
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client

import abcg
from tests.cases import fit, location
from tests.zoo import normal_data, plain_normal

PLAIN = {"step": "best", "table_size": 7, "check": False}


def test_the_public_names_all_load():
    assert [getattr(abcg, name).__name__ for name in abcg.__all__] == abcg.__all__


def test_a_numpy_integer_is_a_table_size():
    model, short = plain_normal(normal_data()), PLAIN | {"draws": 5, "chains": 1, "seed": 1}
    given = abcg.gibbs(model, **short | {"table_size": np.int64(7)})
    assert given.identical(abcg.gibbs(model, **short))


def test_a_run_has_arviz_groups_and_counts_its_simulations():
    tree = abcg.gibbs(plain_normal(normal_data()), draws=10, warmup=3, chains=1, seed=5, **PLAIN)
    assert tree.posterior.mu.dims == ("chain", "draw", "group")
    assert tree.sample_stats.distance_mu.shape == (1, 10, 20)
    np.testing.assert_array_equal(tree.observed_data.x, normal_data())
    assert tree.attrs["simulations"] == tree.attrs["latent_simulations"] == 13 * 7 * 20
    assert json.loads(tree.attrs["settings"])["table_sizes"] == {"mu": 7, "alpha": 7}
    assert tree.posterior.attrs == tree.attrs


def test_the_stored_seed_repeats_an_unseeded_run():
    model = plain_normal(normal_data())
    first = abcg.gibbs(model, draws=5, **PLAIN)
    assert first.identical(abcg.gibbs(model, draws=5, seed=int(first.attrs["seed"]), **PLAIN))
    assert not first.posterior.equals(abcg.gibbs(model, draws=5, **PLAIN).posterior)


def test_store_keeps_only_what_is_named():
    model, settings = plain_normal(normal_data()), {"draws": 5, "seed": 1, **PLAIN}
    part = abcg.gibbs(model, store=["alpha"], **settings)
    assert list(part.posterior.data_vars) == ["alpha"]
    assert part.posterior.alpha.equals(abcg.gibbs(model, **settings).posterior.alpha)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
def test_dask_workers_give_the_same_bits():
    model = plain_normal(normal_data(groups=4), summary=None)
    calls = [
        (abcg.gibbs, {"draws": 30, "chains": 3, "step": "regression"}),
        (abcg.gibbs, {"draws": 30, "chains": 3, "budget": 200}),
        (abcg.rejection, {"draws": 20, "chains": 2}),
        (abcg.calibrate, {"replicates": 20, "draws": 99, "step": "best", "table_size": 2}),
    ]
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **loopback) as client:
        for function, settings in calls:
            there = function(model, seed=3, client=client, **settings)
            assert there.identical(function(model, seed=3, **settings))


def test_what_cannot_be_sent_to_a_worker_is_named():
    solver = SimpleNamespace(lock=threading.Lock())

    def solve(rng, size, mu):
        with solver.lock:
            return rng.normal(mu, 1, size)

    with pytest.raises(abcg.AbcgError, match=r"function solve of 'y' uses 'solver\.lock', a lock"):
        fit(location(solve), client=object())


def test_predictive_draws_lie_beside_their_posterior_draws(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        import arviz
    import matplotlib.pyplot as plt

    model = location(lambda rng, size, mu: rng.normal(mu, 1e-3, size))
    run = fit(model, step="best", table_size=3, chains=3, draws=200)
    predicted = run.posterior_predictive.y.mean("y_dim_0")
    assert predicted.shape == (3, 166)
    np.testing.assert_allclose(predicted, run.posterior.mu.sel(draw=predicted.draw), atol=0.01)
    abcg.save(run, tmp_path / "run.nc")
    assert arviz.plot_ppc(arviz.from_netcdf(tmp_path / "run.nc"), num_pp_samples=3).lines
    plt.close("all")
