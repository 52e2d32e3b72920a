import pytest

from abcg.paper import artefacts
from abcg.paper.figures import DRAWERS
from abcg.plots import style
from abcg.studies.figures import study_figure, write_figure
from abcg.studies.results import NoRuns
from tests.paper import invented
from tests.paper.invented import STUDY


def test_the_catalogue_has_the_thirteen_figures_of_the_paper():
    numbered = [name[:6] for name in artefacts.FIGURES if name.startswith("fig")]
    assert numbered == [f"fig{number:02}_" for number in range(1, 14)]


@pytest.mark.slow
@pytest.mark.parametrize("name", [*artefacts.FIGURES, f"study_{STUDY}"])
def test_a_figure_needs_only_its_experiments_and_is_labelled_and_unclipped(agreeing, name):
    results = invented.results(
        agreeing.folder, artefacts.FIGURES[name].experiments if name in DRAWERS else ["studies"]
    )
    with style.theme():
        fig = DRAWERS[name](results) if name in DRAWERS else study_figure(name, results, {})
        fig.draw_without_rendering()
        drawn = fig.get_tightbbox()
    width, height = fig.get_size_inches()
    assert width <= style.PAGE
    assert min(drawn.x0, drawn.y0, width - drawn.x1, height - drawn.y1) > -0.01
    for ax in fig.axes:
        assert ax.has_data()
        labelled = any(other.get_xlabel() for other in ax.get_shared_x_axes().get_siblings(ax))
        assert labelled or not ax.axison


def test_a_figure_is_the_same_bytes_each_time_and_has_no_date(offline):
    def written():
        stem = offline.folder / "figures" / "fig11_ma2_toy"
        write_figure(lambda: DRAWERS[stem.name](offline), stem)
        return [stem.with_suffix(suffix).read_bytes() for suffix in (".pdf", ".png")]

    pdf, png = written()
    assert [pdf, png] == written()
    assert b"CreationDate" not in pdf and b"/Type3" not in pdf


def test_stand_in_data_are_labelled_in_the_figure(offline, agreeing):
    for results, stand_in in ((offline, True), (agreeing, False)):
        title = DRAWERS["fig11_ma2_toy"](results).axes[0].get_title()
        assert ("stand-in" in title) == stand_in


def test_both_heat_figures_have_the_exact_posterior(agreeing):
    for name, axis in (("fig07_heat_sweep", 1), ("fig08_heat_posterior", 0)):
        (line,) = (x for x in DRAWERS[name](agreeing).axes[0].lines if x.get_label() == "Exact")
        assert line.get_xydata()[:, axis].mean() == pytest.approx(0.7, abs=0.005)


def test_a_figure_without_runs_names_them(offline):
    with pytest.raises(NoRuns, match="ma2_flux"):
        DRAWERS["fig12_ma2_flux"](offline)
