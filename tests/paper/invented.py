"""Results folders with invented draws, so that every measure has a known answer.

`build(folder, agrees=True)` is a world where ABC-Gibbs does as the paper says; in the other one
it does not.
"""

import json
import shutil
from functools import cache

import numpy as np
import xarray as xr

from abcg.io import store
from abcg.models.normal import exact_posterior
from abcg.paper.experiments import EXPERIMENTS
from abcg.paper.ma2_exact import exact_draws
from abcg.paper.problems import toy_stand_in
from abcg.paper.published import PREDICTIVE_DISTANCE
from abcg.studies.results import Results

DRAWS = 1000
LEVELS = (np.arange(DRAWS) + 0.5) / DRAWS
AWKWARD = "=1+1 <script>alert(1)</script> $x^$ a|b \\input{é} 50% & 東"
STUDY = "007"


def save(folder, name, posterior, *, distance=None, groups=None, coords=None, runs=1, **attrs):
    """`posterior` maps a name to (dims after chain and draw, values). Several `runs` are alike."""
    posterior = {key: (("chain", "draw", *dims), v) for key, (dims, v) in posterior.items()}
    tree = xr.DataTree.from_dict(
        {
            "posterior": xr.Dataset(posterior, coords),
            **{key: xr.Dataset(content) for key, content in (groups or {}).items()},
        }
    )
    tree.attrs = {
        "settings": json.dumps({"draws": DRAWS}),
        "seed": "12345",
        "versions": json.dumps({"numpy": "9.9.9"}),
        "data_sha256": "ab" * 32,
        "simulations": 1000,
        "latent_simulations": 0,
        "non_finite_simulations": 0,
        "warnings": "[]",
        **attrs,
    }
    first = name if "/run_" in name else f"{name}/run_000"
    store.save(tree, folder / "samples" / f"{first}.nc")
    if distance is not None:
        scores = {"distance": ("repeat", distance), "non_finite": ("repeat", [1] * len(distance))}
        store.save(xr.Dataset(scores), folder / "distances" / f"{first}.nc")
    for path in list(folder.glob(f"*/{first}.nc")):
        for number in range(1, runs):
            shutil.copy(path, path.with_stem(f"run_{number:03}"))


@cache
def _exact_draws(groups):
    x = np.linspace(1, 3, groups)[:, None] + np.linspace(-1, 1, 10)
    exact = exact_posterior(x)
    draws = np.column_stack(
        [exact.alpha.ppf(LEVELS), *(exact.mu_ppf(j, LEVELS) for j in range(groups))]
    )
    return x, np.random.default_rng(0).permutation(draws)


def normal(folder, name, scale=1.0, shift=0.0, groups=4, **attrs):
    """The exact posterior's quantiles, stretched by `scale` and moved by `shift` sd."""
    x, draws = _exact_draws(groups)
    mean = draws.mean(axis=0)
    draws = mean + scale * (draws - mean) + shift * draws.std(axis=0)
    save(
        folder,
        name,
        {"alpha": ((), draws[None, :, 0]), "mu": (("group",), draws[None, :, 1:])},
        groups={
            "observed_data": {"x": (("group", "observation"), x)},
            "truth": {"alpha": 2.0, "mu": ("group", x.mean(axis=1))},
        },
        **attrs,
    )


def ma2(folder, experiment, agrees=True, **attrs):
    rng = np.random.default_rng(3)
    # Series 1 is smoother than any MA(2), and series 2 is white noise of variance 1.
    x = np.stack([np.sqrt(2) * np.sin(np.arange(300) / 5), rng.normal(size=300)])
    dims = ("series", "mu_dim_0")
    prior = rng.uniform(-1, 1, (1, DRAWS, 2, 2))
    for reading in ("scripts", "text"):
        for method in ("gibbs", "rejection"):
            near_prior = (method == "rejection") == agrees
            sigma = np.broadcast_to([0.2 if agrees else 1.0, 1.0], (1, DRAWS, 2))
            save(
                folder,
                f"{experiment}/{reading}/{method}",
                {
                    "mu": (dims, prior * (1 if near_prior else 0.1)),
                    "sigma": (("series",), sigma),
                    "alpha": (("k",), rng.gamma(2, size=(1, DRAWS, 3))),
                    "varsigma": (("pair",), rng.gamma(2, size=(1, DRAWS, 2))),
                },
                distance=_distance(experiment, method, agrees),
                runs=4,
                groups={
                    "prior": {"mu": (("chain", "draw", *dims), prior)},
                    "observed_data": {"x": (("series", "time"), x), "series": [AWKWARD, "b"]},
                    "sample_stats": {"distance_sigma": (("chain", "draw", "series"), 1 - sigma)},
                },
                **attrs,
            )


def ma2_methods(folder):
    """Exact draws as one method's, and as another's the same, a sd higher and twice as wide."""
    x = toy_stand_in(0)[:2]
    dims = {"mu": ("series", "pair"), "sigma": ("series",), "alpha": ("k",), "varsigma": ("pair",)}
    exact = exact_draws(x, seed=1)
    for method, scale, shift in (("surrogate", 1, 0), ("rejection", 2, 1)):
        posterior = {}
        for name in dims:
            mean, sd = exact[name].mean(axis=(0, 1)), exact[name].std(axis=(0, 1))
            posterior[name] = dims[name], mean + scale * (exact[name] - mean) + shift * sd
        data = {"observed_data": {"x": (("series", "time"), x)}}
        save(folder, f"ma2_accuracy/text/{method}", posterior, groups=data)


def _distance(experiment, method, agrees):
    other = {"gibbs": "rejection", "rejection": "gibbs"}[method]
    return PREDICTIVE_DISTANCE[experiment, method if agrees else other][0] + np.array([-1, 0, 1])


def _normals(folder, agrees):
    for method, scale in zip(("gibbs", "rejection"), (1, 2) if agrees else (2, 1), strict=True):
        normal(folder, f"normal/tables_30/{method}", scale, table_size=30)
        normal(folder, f"normal/tables_100/{method}", table_size=100)
    for method in ("gibbs", "rejection", "smc"):
        fails = method == "smc" and agrees
        cost = 60_000 if method == "smc" else 1000
        normal(folder, f"normal/groups_20/{method}", shift=2 * fails, simulations=cost, runs=2)
        normal(folder, f"normal/groups_2/{method}", 1 if agrees else 3, groups=2, runs=2)


def _gk(folder, agrees, rng):
    shapes = {"alpha": (), "B": (), "g": (), "k": (), "mu": (4,)}
    for model in ("simple", "double"):
        for method, width in (("gibbs", 0.05), ("rejection", 0.4), ("smc", 0.3)):
            centre = 0.9 if method == "gibbs" and not agrees else 0.5
            posterior, truth = {}, {}
            for name, shape in shapes.items():
                dims = ("group",) * len(shape)
                posterior[name] = dims, centre + rng.uniform(-width, width, (1, DRAWS, *shape))
                truth[name] = dims, np.full(shape, 0.5)
            save(folder, f"gk/{model}/{method}", posterior, groups={"truth": truth}, runs=2)


def _heat(folder, agrees, rng):
    truth = {"truth": {"theta": ("theta_dim_0", [0.75, 0.5]), "theta_1": 0.75}}
    narrow = ("theta_dim_0",), 0.7 + 0.02 * np.resize([1, 1, -1, -1], (1, DRAWS, 2))
    for experiment in ("heat", "heat_sweep"):
        distance = [22.0, 23.0] if agrees else [50.0, 51.0]
        save(folder, f"{experiment}/both/exact", {"theta": narrow}, distance=distance)
    for method in ("gibbs", "rejection"):
        for reading in ("scripts", "text"):
            theta = ("theta_dim_0",), rng.beta(3, 2, (1, DRAWS, 2))
            distance = _distance("heat", method, agrees)
            save(
                folder,
                f"heat/{reading}/{method}",
                {"theta": theta},
                distance=distance,
                groups=truth,
                runs=2,
            )
        for table in (11, 46):
            off = 0.01 if (method == "gibbs") == agrees else 0.1
            off *= 1 if (table == 11) == agrees else 2
            theta = np.broadcast_to(0.75 - off * np.resize([0, 1, 2], 60), (1, 5, 60))
            name = f"heat_sweep/scripts_{table}/{method}"
            save(folder, name, {"theta_1": (("repeat",), theta)}, groups=truth, table_size=table)
    for method, by_table in (("gibbs", {40: 46, 80: 36}), ("rejection", {4000: 90, 8000: 80})):
        for table, distance in by_table.items():
            name = f"heat_scores/tables_{table}/{method}"
            save(folder, name, {"theta": narrow}, distance=[distance] * 2, table_size=table)


def _mixture(folder, agrees, rng):
    for method in ("gibbs", "rejection"):
        theta = np.stack([rng.uniform(4, 5, (2, DRAWS)), rng.uniform(7, 10, (2, DRAWS))], axis=-1)
        if (method == "rejection") == agrees:
            theta[:, ::2] = theta[:, ::2, ::-1]
        posterior = {"theta": (("theta_dim_0",), theta)}
        save(folder, f"mixture/paper/{method}", posterior, groups={"observed_data": {"x": 5.0}})


def beyond(folder, rng):
    for method, table, shift in (
        *(("gibbs", 10, 0.8), ("gibbs", 100, 0.3), ("gibbs", 1000, 0.05)),
        *(("regression", 5, 0.5), ("regression", 20, 0.2), ("regression", 100, 0.1)),
    ):
        name = f"efficiency/tables_{table}/{method}"
        normal(folder, name, shift=shift, table_size=table, simulations=1000 * table)
    normal(folder, "efficiency/steps_400/smc", scale=0, shift=0.1, simulations=400_000)
    normal(folder, "efficiency/budget_2000/surrogate", shift=0.1, simulations=2000)
    ma2_methods(folder)
    for groups in (2, 10):
        normal(folder, f"scaling/groups_{groups}/gibbs", groups / 2, groups=groups, table_size=30)
    for run in range(2):
        rate = rng.gamma(2, size=(1, DRAWS))
        save(
            folder,
            f"studies/{STUDY}/gibbs/run_{run:03}",
            {"rate": ((), rate), "count": (("town",), rng.poisson(3, (1, DRAWS, 2)))},
            coords={"town": ["$x^$ <b>", "Besançon"]},
            groups={"prior": {"rate": (("chain", "draw"), rng.exponential(3, (1, DRAWS)))}},
            distance=np.array([9.0, 10.0, 11.0]) + 4 * run,
            warnings=json.dumps([AWKWARD] * run),
        )


def results(folder, experiments=EXPERIMENTS):
    """Every run that is stored under the folder."""
    paths = folder.glob("samples/*/*/*/run_*.nc")
    return Results(folder, experiments, ["/".join(p.with_suffix("").parts[-4:]) for p in paths])


def build(folder, agrees):
    rng = np.random.default_rng(1)
    _normals(folder, agrees)
    _gk(folder, agrees, rng)
    _heat(folder, agrees, rng)
    _mixture(folder, agrees, rng)
    ma2(folder, "ma2_toy", agrees)
    ma2(folder, "ma2_flux", agrees)
    if agrees:
        beyond(folder, rng)
    return results(folder)
