"""The compiled sweeps against the Gibbs loop that they stand in for."""

import hashlib
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import abcg
from abcg.abc.blocks.partition import gibbs_blocks
from abcg.abc.gibbs import abc_gibbs
from abcg.graph.simulator import Simulator
from abcg.graph.streams import generator
from abcg.likelihood.learned import mixture, perceptron, soap
from abcg.models import (
    draws,
    gk_kernel,
    gk_likelihood,
    heat,
    heat_kernel,
    heat_sweep,
    ma2,
    ma2_kernel,
    ma2_scripts,
    ma2_sweep,
)
from abcg.models.boxing import boxed
from abcg.models.draws import new_streams, next_normals

SERIES = generator(0).normal(size=(3, 31)) * [[1], [3], [0.5]]
TEMPERATURES = heat.solve(generator(0).random(20)) + generator(1).normal(0, 0.1, (10, 20))
MODELS = {
    "ma2": lambda: ma2.ma2(SERIES, alpha_rate=0.5, varsigma_scale=3),
    "ma2 scripts": lambda: ma2_scripts.ma2_scripts(SERIES, for_gibbs=True),
    "heat": lambda: heat.heat(TEMPERATURES, reading="scripts"),
}
QUICK = {"step": "best", "table_size": 5, "chains": 1, "seed": 1, "check": False}


def numbers(values, distances):
    return np.hstack([part.ravel() for part in (*values.values(), *distances.values())])


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
@np.errstate(all="ignore")
def test_an_iteration_has_the_law_of_the_loops(name):
    model, rng, repeats = MODELS[name](), generator(2), 1000
    simulator = Simulator(model)
    plan = [(b, abcg.Best(4 + i % 4)) for i, b in enumerate(gibbs_blocks(model, simulator))]
    tables = {block.name: step.table_size for block, step in plan}
    approach = [(block, abcg.Best(200)) for block, _ in plan]
    state, _ = next(abc_gibbs(rng, approach, simulator.prior(rng, 1), 1))

    def compiled(tables):
        return np.array([numbers(*model._sweep(rng, state, tables, 1)[:2]) for _ in range(repeats)])

    def looped():
        values, distances, _ = model._sweep(rng, state, tables, 1)
        new, updates = next(abc_gibbs(rng, plan, state, 1))
        distances = {block: updates[block].stats["distance"] for block in distances}
        return numbers({key: new[key] for key in values}, distances)

    expected = np.array([looped() for _ in range(repeats)])
    assert stats.ks_2samp(compiled(tables), expected).pvalue.min() > 0.01 / expected.shape[1]
    for block in list(tables)[:4]:
        broken = compiled(tables | {block: 2 * tables[block]})
        assert stats.ks_2samp(broken, expected).pvalue.min() < 1e-6


def test_the_heat_sweep_gives_the_distances_of_whole_solves():
    theta, rows, windows = generator(3).random((2, 20)), 7, (np.arange(20)[:, None] + [0, 5]) % 20
    data, constants = np.stack([TEMPERATURES, TEMPERATURES + 1]), (heat.START, heat.MASS, 0.1)
    streams = new_streams(generator(5))
    drawn, distances = heat_sweep.sweep(
        boxed(generator(4)), streams.copy(), theta, data, windows, constants, np.full(20, rows), 2
    )
    rng = generator(4)
    for iteration, m in np.ndindex(2, 20):
        table = theta[:, None].repeat(rows, axis=1)
        table[..., m] = rng.random((2, rows))
        noise = next_normals(streams, 2 * 10 * 2 * rows).reshape(2, 10, 2, rows).astype(float)
        gaps = (heat.solve(table) - data[:, None])[..., windows[m]]
        far = np.abs(gaps + 0.1 * np.moveaxis(noise, -1, 1)).sum(axis=(2, 3))
        theta = table[[0, 1], far.argmin(axis=1)]
        np.testing.assert_allclose(distances[iteration, :, m], far.min(axis=1))
        np.testing.assert_array_equal(drawn[iteration, :, m], theta[:, m])


@pytest.mark.parametrize("name", MODELS)
def test_a_swept_run_is_laid_out_and_counted_like_any_other(name):
    plain = MODELS[name]()
    plain._compiled = None
    swept, looped = (abcg.gibbs(m, draws=30, warmup=7, **QUICK) for m in (MODELS[name](), plain))
    for count in ("simulations", "latent_simulations"):
        assert swept.attrs[count] == looped.attrs[count]
    for group in ("posterior", "sample_stats"):
        layouts = [
            {k: (v.dims, v.shape) for k, v in run[group].data_vars.items()}
            for run in (swept, looped)
        ]
        assert layouts[0] == layouts[1]
    assert not swept["posterior"].equals(looped["posterior"])


def test_warm_up_stretches_and_a_checkpoint_change_no_draw(tmp_path):
    model = MODELS["ma2"]()
    whole = abcg.gibbs(model, draws=4500, warmup=0, **QUICK)["posterior"]
    np.testing.assert_array_equal(whole["mu"], ma2.coefficients(whole["beta"].to_numpy()))
    for _ in range(2):
        end = abcg.gibbs(model, draws=2000, warmup=2100, checkpoint=tmp_path, **QUICK)
        np.testing.assert_array_equal(end["posterior"]["sigma"], whole["sigma"][:, 2100:4100])


@pytest.mark.slow
def test_a_calibration_fits_its_own_data_and_not_those_that_were_compiled():
    plain = MODELS["ma2"]()
    plain._compiled = None
    settings = {"replicates": 20, "draws": 99, "step": "best", "table_size": 2, "seed": 1}
    with warnings.catch_warnings(action="ignore", category=abcg.AbcgWarning):
        swept, looped = (abcg.calibrate(model, **settings) for model in (MODELS["ma2"](), plain))
    assert swept.equals(looped)


def test_a_model_that_was_changed_or_has_gaps_takes_the_loop():
    model = MODELS["ma2"]()
    model.derived(lambda sigma: sigma**2, name="variance", per="series")
    assert model._sweep
    model.block("alpha", "varsigma")
    assert not model._sweep
    model = MODELS["ma2"]()
    model.nodes["x"] = replace(model.nodes["x"], summary_for={})
    assert not model._sweep
    assert not ma2.ma2([SERIES[0], SERIES[1, :20]])._sweep
    assert not heat.heat(np.ma.masked_greater(TEMPERATURES, 13))._sweep


@pytest.mark.parametrize(
    ("module", "called"),
    [
        (draws, ["arithmetic"]),
        (gk_kernel, ["arithmetic"]),
        (gk_likelihood, ["arithmetic"]),
        (ma2_kernel, ["draws"]),
        (heat_kernel, ["draws"]),
        (ma2_sweep, ["draws", "ma2_kernel"]),
        (heat_sweep, ["draws", "heat_kernel"]),
        (mixture, ["elementary"]),
        (perceptron, ["elementary"]),
        (soap, ["elementary"]),
    ],
)
def test_a_change_to_a_kernel_makes_numba_compile_its_callers_again(module, called):
    text = "".join(Path(module.__file__).with_stem(name).read_text("utf-8") for name in called)
    digest = hashlib.sha256(text.encode()).hexdigest()[:8]
    assert digest == module.CALLED, f'set CALLED = "{digest}" in {module.__name__}'
