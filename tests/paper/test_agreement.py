"""The comparison with the reference that is committed, on real runs and on invented numbers."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

from abcg.abc.steps import best
from abcg.errors import AbcgError
from abcg.paper import reference
from abcg.paper.experiments import EXPERIMENTS, list_runs
from abcg.paper.tables import agreement, posteriors
from abcg.runs.resume import specs
from abcg.runs.worker import compute
from abcg.studies.formats import write
from abcg.studies.results import Results
from tests.workflow.project import configured


def sampled(folder, pattern, config):
    """The configured runs whose names match, computed in this process."""
    runs = [run for run in list_runs(config, EXPERIMENTS) if re.match(pattern, run.name)]
    for _, spec in specs(runs, folder, config["seed"]):
        compute(spec)
    return Results(folder, EXPERIMENTS, [run.name for run in runs])


def compared(results, config):
    table = agreement.agreement(results, config)
    write(table, results.folder / "tables" / "agreement")
    return pd.DataFrame(table.rows, columns=table.columns)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    pattern = "heat/scripts/gibbs|normal/tables_30/"
    return sampled(tmp_path_factory.mktemp("sound"), pattern, configured())


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """A copy of the reference, which stands in its place."""
    monkeypatch.setattr(reference, "FOLDER", shutil.copytree(reference.FOLDER, tmp_path / "copy"))
    return reference.FOLDER


def test_sound_runs_agree(sound):
    table = compared(sound, configured())
    assert set(table.verdict) == {"agrees"}
    assert {"predictive distance", "mean of alpha", "sd of mu[20]"} <= set(table.quantity)
    assert reference.verify(sound.folder).startswith("Verified")


def test_a_sampler_that_overlooks_half_of_its_table_differs(tmp_path, monkeypatch):
    closest = best.closest

    def closest_of_half(block, table, state):
        table.distance[::2] = np.inf
        return closest(block, table, state)

    monkeypatch.setattr(best, "closest", closest_of_half)
    table = compared(sampled(tmp_path, "normal/tables_30/", configured()), configured())
    differing = table.query("verdict == 'differs'")
    assert set(differing.method) == {"gibbs"} and "sd of alpha" in set(differing.quantity)
    with pytest.raises(AbcgError, match="differs from the reference"):
        reference.verify(tmp_path)


@pytest.mark.parametrize("factor", [0.85, 1.15])
def test_a_reference_whose_distance_is_edited_by_15_percent_differs(sound, copy, factor):
    distances = pd.read_csv(copy / "predictive_distance.csv")
    distances["mean"] *= factor
    distances.to_csv(copy / "predictive_distance.csv", index=False)
    differing = compared(sound, configured()).query("verdict == 'differs'")
    assert list(differing.quantity) == ["predictive distance"]
    with pytest.raises(AbcgError, match="in 1 of"):
        reference.verify(sound.folder)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [({"seed": 2}, "its data differ"), ({"heat": {"table_size": 80}}, "its settings differ")],
)
def test_other_data_or_settings_are_not_compared(sound, changes, reason):
    table = compared(sound, configured(**changes)).set_index("experiment")
    heat = table.loc["heat"]
    assert (set(heat.verdict), set(heat.note)) == ({"not compared"}, {reason})
    assert set(table.loc["normal"].verdict) == {"agrees"}


def test_a_stand_in_is_not_compared(offline, tmp_path):
    table = pd.DataFrame(agreement.agreement(offline, configured(data=str(tmp_path))).rows)
    assert set(table.verdict) == {"not compared"}
    assert set(table.query("quantity == 'predictive distance'").note) == {"its data differ"}


def test_without_a_reference_a_build_ends_but_cannot_be_verified(sound, copy):
    (copy / "posteriors.csv").unlink()
    assert set(compared(sound, configured()).verdict) == {"not compared"}
    assert reference.verify(sound.folder).startswith("Nothing is verified")
    with pytest.raises(AbcgError, match="git checkout results/reference"):
        reference.require_files()


@pytest.mark.parametrize(("old", "new"), [(",value,", ",valve,"), (",0.", ",o.")])
def test_a_damaged_reference_is_named(sound, copy, old, new):
    path = copy / "posteriors.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(AbcgError, match=r"posteriors\.csv.*git checkout"):
        compared(sound, configured())


@pytest.mark.data("toydata.csv", "toyparam.csv", "toyparamsig.csv", "fluxcorrige8GHz.csv")
def test_the_reference_has_the_settings_and_data_of_every_default_run(mirror):
    """Otherwise a change to the defaults would switch the comparison off in silence."""
    rows = reference.read_table("posteriors", posteriors.COLUMNS).rows
    kept = {
        posteriors.setting_of(row): {"settings": row["settings"], "data": row["data"]}
        for row in rows
    }
    wanted = posteriors.conditions(configured(data=str(mirror)))
    assert {setting: kept.get(setting) for setting in wanted} == wanted
    assert {experiment for experiment, *_ in wanted} == set(EXPERIMENTS) - {"studies"}


def shifted(quantity, shift, noise=1):
    """The verdicts on a default build that is the reference but for a shift in some quantities."""
    expected = agreement.reference_numbers()
    built = [
        row | {"runs": 4 if row["experiment"] in ("heat", "ma2_toy", "ma2_flux") else 1}
        for row in expected
    ]
    chosen = [row for row in built if re.match(quantity, row["quantity"])]
    by_name = {(posteriors.setting_of(row), row["quantity"]): row["value"] for row in expected}
    for row in chosen:
        row["value"] = shift(row, by_name)
        row["sd_run"] = noise * (row["sd_run"] or np.nan)
    table = pd.DataFrame(agreement.compare(built, expected, configured()).rows)
    return table[table.quantity.str.match(quantity)]


@pytest.mark.parametrize("factor", [0.85, 1.15, np.nan])
def test_every_distance_is_held_to_15_percent_however_noisy_the_build(factor):
    table = shifted("predictive distance", lambda row, _: row["value"] * factor, noise=100)
    assert list(table.verdict) == ["differs"] * 12


@pytest.mark.parametrize(("is_learned_ma2", "sds"), [(False, 0.8), (True, 2)])
def test_every_mean_but_those_of_smc_is_held_to_its_margin_in_posterior_sds(is_learned_ma2, sds):
    """The reference has only three learned MA(2) runs, whose means scatter by up to 0.3 sds."""

    def moved(row, values):
        sd = values[posteriors.setting_of(row), row["quantity"].replace("mean", "sd")]
        return row["value"] + sds * sd

    table = shifted("mean of", moved)
    # The sweep and figures 2 and 9 keep a few dozen draws a run, and have many runs, not one.
    long_runs = table.query("method != 'smc' and experiment != 'heat_sweep'")
    long_runs = long_runs[~long_runs.variant.isin(["groups_2", "groups_20"])]
    learned_ma2 = (long_runs.experiment == "ma2_accuracy") & (long_runs.method == "surrogate")
    assert set(long_runs[learned_ma2 == is_learned_ma2].verdict) == {"differs"}
