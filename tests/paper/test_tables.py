import shutil
import subprocess

import pandas as pd
import pytest

from abcg.paper import artefacts
from abcg.paper.tables import flux, heat
from abcg.studies import formats
from tests.paper.invented import AWKWARD, STUDY

CONTRACT = {
    "predictive_distance": "experiment reading method mean sd_predictive se_runs runs simulations "
    "published published_error",
    "normal_accuracy": "groups method table_size parameter mean sd exact_mean exact_sd wasserstein",
    "agreement": "experiment variant method quantity value reference error allowed verdict",
    "claims": "claim source published measured verdict",
}


def read(results, name):
    return pd.read_csv(results.folder / "tables" / f"{name}.csv")


@pytest.mark.parametrize("name", CONTRACT)
def test_columns_are_those_of_the_contract_with_or_without_runs(agreeing, offline, name):
    columns = CONTRACT[name].split()
    for results in (agreeing, offline):
        assert list(read(results, name).columns[: len(columns)]) == columns


def test_published_values_stand_beside_the_scripts_reading_alone(agreeing):
    table = read(agreeing, "predictive_distance")
    scripts = table.reading == "scripts"
    assert list(table.published[scripts]) == [39.2, 103.8, 274.1, 436.8, 232.8, 535]
    assert table.published[~scripts].isna().all()


def test_the_exact_heat_posterior_has_a_table_of_its_own(agreeing, disagreeing):
    assert set(read(agreeing, "predictive_distance").method) == {"gibbs", "rejection"}
    exact, gibbs, *_ = read(agreeing, "heat_exact").itertuples()
    assert (exact.method, exact.predictive_distance, exact.mean_error) == ("exact", 22.5, 0)
    # The invented draws of ABC-Gibbs are Beta(3, 2), of mean 0.6 and sd 0.2.
    assert (gibbs.mean_error, gibbs.sd_ratio) == pytest.approx((5, 10), abs=1.5)
    assert gibbs.published == 39.2
    assert "within a posterior's reach" in heat.conclusion(heat.against_exact(agreeing))
    assert "beyond the reach" in heat.conclusion(heat.against_exact(disagreeing))


def test_a_study_has_both_kinds_of_error_and_its_warnings(agreeing):
    row = read(agreeing, "predictive_distance").iloc[-1]
    assert (row.experiment, row.runs, row.non_finite) == (STUDY, 2, 6)
    assert (row["mean"], row.sd_predictive, row.se_runs) == pytest.approx((12, 1, 2))
    assert row.warnings == f"1 of 2 runs warned. From run_001: {AWKWARD}."


def test_stand_in_rows_are_labelled_and_have_no_published_value(offline):
    table = read(offline, "predictive_distance")
    assert list(table.note) == ["stand-in data"] * 4
    assert table[["published", "published_error"]].isna().all(axis=None)


def test_normal_accuracy_puts_the_exact_moments_beside_the_measured(agreeing):
    rows = read(agreeing, "normal_accuracy").query("table_size == 30")
    assert list(rows.parameter) == ["alpha", "mu_1"] * 2
    assert list(rows.sd / rows.exact_sd) == pytest.approx([1, 1, 2, 2], abs=0.01)
    assert list(rows["mean"]) == pytest.approx(list(rows.exact_mean), abs=0.001)


def test_the_saving_is_against_the_cheapest_regression_that_is_as_accurate(agreeing):
    table = read(agreeing, "savings")
    assert list(table.regression_table_size[:2]) == [5, 20]
    assert list(table.saving[:2]) == [2, 5]
    assert list(table.note.fillna("")) == ["no cheaper one was run", "", "not matched"]


def test_flux_caveats_come_from_the_run(agreeing, disagreeing, offline):
    misfit, stuck = flux.caveats(flux.flux_fit(agreeing))
    assert "0.98" in misfit and "1 of the 2 series" in misfit
    assert "series 1 " in stuck and "σ² is 0.04" in stuck
    assert len(flux.caveats(flux.flux_fit(disagreeing))) == 1
    assert flux.caveats(flux.flux_fit(offline)) == []


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_tables_compile_with_no_package(agreeing, offline, tmp_path):
    tables = [
        (results.folder / "tables" / f"{name}.tex").read_text(encoding="ascii")
        for results in (agreeing, offline)
        for name in artefacts.TABLES
    ]
    every = [{"series": chr(code) + "a"} for code in [*range(0x400), *range(0x1D00, 0x2200)]]
    tables.append(formats.to_latex(formats.ResultTable(("series",), every)))
    source = "\n".join([r"\documentclass{article}\begin{document}", *tables, r"\end{document}"])
    (tmp_path / "all.tex").write_text(source)
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "-draftmode", "all.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    assert "Overfull \\vbox" not in done.stdout


def test_the_ma2_methods_are_held_to_the_exact_posterior(agreeing):
    table = read(agreeing, "ma2_accuracy").set_index("method")
    right, wrong = table.loc["surrogate"], table.loc["rejection"]
    assert list(right["parameter"]) == ["mu", "sigma", "alpha", "varsigma"]
    assert right["error"].max() < 0.1 and wrong["error"].min() > 0.9
    assert list(wrong["worst_mean_error"]) == pytest.approx([1] * 4, abs=0.15)
    assert list(wrong["sd_ratio"]) == pytest.approx([2] * 4, rel=0.1)


def test_the_tables_say_which_sampler_collapsed(agreeing):
    for name in ("efficiency", "posteriors"):
        noted = read(agreeing, name).dropna(subset="note")
        assert set(noted.method) >= {"smc"}
        assert set(noted.query("method == 'smc'").note) == {"collapsed to a point in 1 of 1 runs"}


def test_the_published_heat_distances_are_placed_among_the_tables(agreeing):
    gibbs, rejection = heat.where_published_scores_fall(heat.scores_by_table(agreeing)).split(". ")
    assert "39.2 lies between the scores of tables of 40 (46.0) and 80 (36.0)" in gibbs
    assert "103.8 lies outside" in rejection
