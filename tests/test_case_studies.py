"""Each published model on a small simulated set, and the references that they are judged by."""

import json
import os
import runpy
import subprocess
import sys
from hashlib import sha256
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import abcg
from abcg.fitting import choice
from abcg.fitting.request import Request
from abcg.graph.simulator import Simulator
from abcg.io.download import fetch
from abcg.studies.paths import download_path
from abcg.studies.reading import read_yaml
from abcg.tracing.noise import NormalNoise, zero_and_unit_vectors
from benchmarks.posteriors import contacts_exact, importance, mrna_exact
from tests.cases import said
from tests.states import at, filter_of

pytestmark = pytest.mark.filterwarnings("ignore::abcg.AbcgWarning")
FOLDER = Path(__file__).parents[1] / "examples" / "case_studies"
QUICK = {"draws": 100, "chains": 2, "seed": 1}
OF_A_SMALL_FIT = ("the chains disagree", "too few effective draws", "the surrogate")
CELL, SHARED = np.array([-0.7, -3, 0, -0.2]), np.array([5.7, 0.75, 2.08, -2.5])


def example(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"))


def assert_recovers(run, truth):
    """Each true value is within 2.5 sds, beyond the error that the run puts on its likelihood.

    That error must be small, and warned of if it matters. The run may also warn of the short
    chains and the small budget that a test gives it, but of nothing else.
    """
    for name, value in truth.items():
        draws, error = run["posterior"][name], run["surrogate_error"][name]
        gap = abs(draws.mean(["chain", "draw"]) - value) / draws.std(["chain", "draw"])
        assert (error < 1.5).all() and (gap < 2.5 + error).all(), (name, gap.values, error.values)
        assert (error**2).mean() < 0.5**2 or "the surrogate" in said(run)
    others = [text for text in said(run).splitlines() if not text.startswith(OF_A_SMALL_FIT)]
    assert others == []


@pytest.mark.slow
def test_response_times():
    own, rng = example("response_times"), np.random.default_rng(0)
    # With no drift, a path takes a² / 4 on average. With one, it ends above by a logistic law.
    bound, time = own["first_passages"](rng, np.full(40_000, 2.0), np.repeat([0, 0.5], 20_000))
    assert time[:20_000].mean() == pytest.approx(1, abs=0.025)
    assert bound[20_000:].mean() == pytest.approx(1 / (1 + np.exp(-1)), abs=0.013)

    response, rt = own["trials"](rng, (3, 40), 1.8, 0.6, 0.4).reshape(-1, 2).T
    table = pd.DataFrame({"subj_idx": np.arange(3).repeat(40), "response": response, "rt": rt})
    run = abcg.gibbs(own["one_drift"](table), budget=2000, **QUICK)
    assert_recovers(run, {"a": 1.8, "v": 0.6, "t": 0.4})
    assert run["posterior/a"].std(["chain", "draw"]).max() < 0.3
    by_stimulus = own["drift_by_stimulus"](table.assign(stim=["LL", "WL", "LL", "WW"] * 30))
    drawn = by_stimulus.simulate(seed=1, fixed={"v": np.tile([-9, 9, 9], (3, 1))})["trial"][..., 0]
    assert drawn[:, ::2].mean() < 0.2 and drawn[:, 1::2].mean() > 0.8


@pytest.mark.parametrize(("time", "hours"), [(0.0, 0.0), (0.5, 1 - np.exp(CELL[3])), (3.0, 0.5)])
def test_a_step_of_mrna_has_the_moments_of_the_diffusion(time, hours):
    """With m = 300 and p = 50, before the start, across it and after it."""
    delta, gamma, k = np.exp(CELL[:3])

    def change(moments, _):
        m, p, var_m, cov, var_p = moments
        of_the_spread = [delta * (m - 2 * var_m), k * var_m - (delta + gamma) * cov]
        of_var_p = k * m + gamma * p + 2 * k * cov - 2 * gamma * var_p
        return [-delta * m, k * m - gamma * p, *of_the_spread, of_var_p]

    right = integrate.odeint(change, [300, 50, 0, 0, 0], [0, hours])[-1]
    noise = NormalNoise((3,), zero_and_unit_vectors(2))
    before = np.tile([300.0, 50.0], (3, 1))
    after = noise.run(lambda rng: example("mrna")["molecules"](rng, (3,), before, CELL, time, 0.5))
    loadings = after[1:] - after[0]
    found = [*after[0], *(loadings.T @ loadings)[np.triu_indices(2)]]
    np.testing.assert_allclose(found, right, rtol=1e-5, atol=1e-9)


@pytest.mark.slow
def test_mrna_gets_the_likelihood_of_the_published_euler_steps():
    mrna, rng = example("mrna")["mrna"], np.random.default_rng(0)
    truth = dict(zip(mrna_exact.SHARED, SHARED, strict=True)) | {"log_rates": np.tile(CELL, (4, 1))}
    design = mrna(pd.DataFrame(np.zeros((20, 4))).assign(time=0), every=0.5)
    y = np.reshape(design.simulate(seed=1, fixed=truth)["y"], (4, 20))
    simulator = Simulator(mrna(pd.DataFrame(y.T).assign(time=0), every=0.5))
    chosen = choice.choose(
        rng, simulator, simulator.nodes["y"], Request(), simulator.prior(rng, 50)
    )
    assert chosen.kind == "filtered" and chosen.is_linearised

    values = {name: simulator.as_row(name, value) for name, value in truth.items()}
    found = chosen.bound(simulator.known | values)[0]
    assert found[0] == pytest.approx(
        mrna_exact.by_particles(rng, y[0], 0.5, CELL, SHARED), abs=0.25
    )
    assert found == pytest.approx(mrna_exact.filtered(y, 0.5, truth["log_rates"], SHARED), abs=0.15)


def test_contacts():
    """Both of the filter's estimates of the model with states are those of the reference."""
    own, rng = example("contacts"), np.random.default_rng(0)
    assert own["panel"]().equals(pd.read_csv(FOLDER / "contacts.csv"))
    table = own["panel"](people=20)
    exact = contacts_exact.log_likelihood(table["contacts"].to_numpy().reshape(-1, 4), 1 << 15)
    likelihood, simulator = filter_of(own["contacts"](table))
    bound = likelihood.bind(simulator)
    other = {"mu_X": 1.2, "sigma_X": 1.5, "mu_D": 2, "sigma_D": 2, "mu_R": 0.08, "alpha": 0.85}
    for point in (own["PUBLISHED"], other):
        (expected,) = exact(**{name: np.array([value], float) for name, value in point.items()})
        values = at(simulator, 1, **point)
        assert bound.estimate(rng, values, 10_000).sum() == pytest.approx(expected, abs=0.6)
        assert bound.estimate_pooled(rng, values, 50_000).sum() == pytest.approx(expected, abs=0.4)

    # The reference gives a history the probability with which the simulator does.
    never = contacts_exact.log_likelihood(np.zeros((1, 4), int), paths=1 << 14)
    chance = np.exp(never(**{name: np.array([value]) for name, value in own["PUBLISHED"].items()}))
    counts = own["panel"](people=40_000)["contacts"].to_numpy().reshape(-1, 4)
    assert chance[0] == pytest.approx(np.mean(~counts.any(axis=1)), abs=0.007)


def test_importance_sampling_finds_a_correlated_posterior():
    def likelihood(a, b):
        return stats.norm.logpdf(a + b, 3, 0.1)

    draws = importance.posterior(likelihood, {"a": stats.norm(), "b": stats.norm()}, 2048)
    total, gap = draws["a"] + draws["b"], draws["a"] - draws["b"]
    assert [total.mean(), total.std()] == pytest.approx([3 / 1.005, 0.1], abs=0.01)
    assert gap.std() == pytest.approx(2**0.5, rel=0.05)


def abcg_study(folder, *words):
    """Run `abcg study` in a folder whose `mirror` is the only source of downloads."""
    return subprocess.run(
        [sys.executable, "-m", "abcg", "study", *words],
        cwd=folder,
        env=os.environ | {"ABCG_DATA_MIRROR": str(folder / "mirror")},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
    )


@pytest.mark.parametrize(
    "name",
    [
        "mrna",
        pytest.param("contacts", marks=pytest.mark.slow),
        pytest.param("response_times", marks=pytest.mark.slow),
    ],
)
def test_one_command_plans_each_study_and_downloads_nothing(name, tmp_path):
    done = abcg_study(tmp_path, FOLDER / f"{name}.yaml", "--dry-run")
    assert done.returncode == 0 and f"results/{name}/report.html" in done.stdout
    assert not (tmp_path / "data").exists()


@pytest.mark.data("cavanagh.csv", "mrna_egfp.csv", "mrna_simulated.csv")
@pytest.mark.parametrize("name", ["mrna", "response_times"])
def test_each_download_has_its_pinned_checksum(name, tmp_path):
    for study in read_yaml(FOLDER / f"{name}.yaml")["studies"].values():
        assert fetch(study["data"], tmp_path, **study["download"]).is_file()


@pytest.mark.slow
def test_a_study_downloads_its_data_when_it_is_built(tmp_path):
    content = (FOLDER.parent / "yields.csv").read_bytes()
    download = {"url": "https://example.invalid/yields.csv", "sha256": sha256(content).hexdigest()}
    study = {"model": "normal", "data": "yields.csv", "download": download, "runs": 1}
    study["rejection"] = {"table_size": 200, "draws": 20}
    (tmp_path / "fields.yaml").write_text(json.dumps({"studies": {"fields": study}}))

    failed = abcg_study(tmp_path, "fields.yaml", "estimates_fields")
    assert failed.returncode != 0 and "yields.csv cannot be had" in failed.stdout

    (tmp_path / "mirror").mkdir()
    (tmp_path / "mirror/yields.csv").write_bytes(content)
    done = abcg_study(tmp_path, "fields.yaml", "estimates_fields")
    assert done.returncode == 0, done.stdout
    assert (tmp_path / "data/yields.csv").read_bytes() == content
    assert (tmp_path / "results/fields/tables/estimates_fields.csv").exists()


def test_a_download_never_replaces_another_file(tmp_path):
    study = read_yaml(FOLDER / "mrna.yaml")["studies"]["egfp"]
    (tmp_path / study["data"]).write_text("mine")
    with pytest.raises(abcg.AbcgError, match="Move it away"):
        download_path(study, str(tmp_path))
    assert (tmp_path / study["data"]).read_text() == "mine"
