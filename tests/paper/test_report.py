import re
import shutil
from functools import partial

import pytest

from abcg.paper import artefacts, targets
from abcg.paper.experiments import EXPERIMENTS
from abcg.paper.figures import DRAWERS
from abcg.paper.report.closing import closing_lines
from abcg.paper.report.page import write_report
from abcg.paper.tables import BUILDERS
from abcg.studies.figures import write_figure
from abcg.studies.formats import write
from abcg.studies.report.closing import study_lines
from tests.browser import assert_sound_in_a_browser
from tests.paper import invented
from tests.workflow.project import configured

MISSING = {"fluxcorrige8GHz.csv": "not in /srv/mirror", "toydata.csv": "not in /srv/mirror"}


@pytest.fixture(scope="module")
def page(agreeing):
    figures = ["fig01_normal_tables", "fig13_mixture", "fig10_ma2_graph"]
    for name in figures:
        write_figure(partial(DRAWERS[name], agreeing), agreeing.folder / "figures" / name)
    config = {
        "seed": 4242,
        "experiments": list(EXPERIMENTS),
        "results": str(agreeing.folder),
        "cluster": {"address": "tls://10.1.2.3:8786"},
        "studies": {"not_run": {"model": "/srv/my models/sir.py:sir", "data": "/srv/<b>.csv"}},
    }
    write_report(agreeing, config, [*figures, *artefacts.TABLES])
    return (agreeing.folder / "report.html").read_text(encoding="utf-8")


def test_the_agreement_and_the_distances_come_first_and_the_rest_in_the_papers_order(page):
    order = ["reference", "distances", "claims", "predictive_distance", "fig10_ma2_graph"]
    order += ["fig13_mixture", "agreement", "settings"]
    assert [name for name in re.findall(r'id="(\w+)"', page) if name in order] == order


def test_the_page_has_seeds_versions_warnings_and_the_flux_caveats(page):
    for text in ("4242", "12345", "numpy 9.9.9", "see its warnings", "No MA(2) process exceeds"):
        assert text in page


def test_the_page_says_what_the_exact_heat_posterior_scores(page):
    assert "The exact posterior scores 22.5" in page


def test_the_opening_has_the_six_distances_and_explains_those_of_the_heat_equation(page):
    opening = page[: page.index('id="claims"')]
    for text in ("274.1", "436.8", "232.8", "535", "own R functions", "44.7", "67.5", "80 (36.0)"):
        assert text in opening


def test_the_opening_shows_what_differs(page):
    """The invented heat distances are the published ones, which the reference's are not."""
    opening = page[: page.index('id="distances"')]
    assert "This build differs from the reference" in opening
    assert "heat/scripts/gibbs" in opening


def test_a_build_of_one_experiment_reports_that_one_alone(agreeing, tmp_path):
    config = configured(experiments=["mixture"], mixture={"draws": 500})
    shutil.copytree(agreeing.folder / "samples/mixture", tmp_path / "samples/mixture")
    results = invented.results(tmp_path)
    for name, build in BUILDERS.items():
        write(build(results, config), tmp_path / "tables" / name)
    write_figure(partial(DRAWERS["fig13_mixture"], results), tmp_path / "figures/fig13_mixture")
    write_report(results, config, [target.name for target in targets.reported(config)])

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    body = re.sub(r'src=".*?"', "", page[page.index("<main>") : page.index('id="settings"')])
    assert "Figure 13" in body and body.count("changed budgets: mixture.draws = 500") == 2
    assert not re.search(r"Heat|Normal|g-and-k|MA\(2\)|Left out", body)
    assert "2 reproduced" in closing_lines(tmp_path)
    assert "0 not run (with changed budgets)" in closing_lines(tmp_path)


def test_the_page_needs_no_other_file_and_names_no_folder_or_host(page, agreeing):
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )
    text = re.sub(r'src=".*?"', "", page)
    assert "sir.py:sir" in text
    for private in (str(agreeing.folder), "/srv", "10.1.2.3"):
        assert private not in text


def test_users_text_stays_text(page):
    assert "&lt;script&gt;" in page
    assert "<script" not in page and "<b>" not in page


def test_what_was_left_out_is_said_with_the_remedy(offline):
    write_report(offline, {"seed": 1, "experiments": list(EXPERIMENTS)}, artefacts.TABLES, MISSING)
    page = (offline.folder / "report.html").read_text(encoding="utf-8")
    last = "\n".join(closing_lines(offline.folder, MISSING).splitlines()[-3:])
    for text in ("figure 12 are left out", "stand-in", "ABCG_DATA_MIRROR"):
        assert text in page and text in last
    assert "/srv" not in page and "274.1 ± 2.5" not in page


def test_closing_lines_give_the_table_the_verdicts_and_the_folders(agreeing, page):
    lines = closing_lines(agreeing.folder)
    assert re.search(r"ma2_flux +scripts +gibbs +232\.8", lines)
    assert "0 not reproduced, 2 inconclusive, 0 not run\n" in lines
    assert re.search(r"Against the reference: \d+ agree, [1-9]\d* differ", lines)
    assert str(agreeing.folder / "figures") in lines
    assert "ABCG_DATA_MIRROR" not in lines


def test_a_build_that_was_told_to_stop_before_the_tables_closes_quietly(tmp_path):
    assert closing_lines(tmp_path) == study_lines(tmp_path, {"towns": {}}) == ""


@pytest.mark.slow
def test_a_browser_shows_the_page_at_any_width(page, agreeing):
    assert_sound_in_a_browser(agreeing.folder / "report.html", images=3)
