"""The figures. Each is a function of the stored runs, which `DRAWERS` gives by the figure's name.

Most lie in the file of their experiment. ``readings.py`` has figures 8, 11 and 12, and
``graphs.py`` figures 3 and 10, which need no run. A new figure also needs an entry in
`artefacts.FIGURES`, and a place in `_SECTIONS` of ``report/page.py``, or the report leaves it out.
"""

from collections.abc import Callable
from functools import partial

from matplotlib.figure import Figure

from abcg.paper.figures import efficiency, gk, graphs, heat, mixture, normal, readings
from abcg.studies.results import Results

DRAWERS: dict[str, Callable[[Results], Figure]] = {
    "fig01_normal_tables": normal.table_sizes,
    "fig02_normal_20_groups": partial(normal.three_methods, variant="groups_20"),
    "fig03_gk_graphs": lambda _: graphs.gk_graphs(),
    "fig04_gk_simple": partial(gk.posteriors, model="simple", panels=[gk.ALPHA, *gk.LOCATIONS]),
    "fig05_gk_double_groups": partial(gk.posteriors, model="double", panels=gk.LOCATIONS),
    "fig06_gk_double_shared": partial(gk.posteriors, model="double", panels=[gk.ALPHA, *gk.SHAPE]),
    "fig07_heat_sweep": heat.sweep,
    "fig08_heat_posterior": readings.first_conductivity,
    "fig09_normal_2_groups": partial(normal.three_methods, variant="groups_2"),
    "fig10_ma2_graph": lambda _: graphs.ma2_graph(),
    "fig11_ma2_toy": partial(readings.first_coefficient, experiment="ma2_toy"),
    "fig12_ma2_flux": partial(readings.first_coefficient, experiment="ma2_flux"),
    "fig13_mixture": mixture.counter_example,
    "heat_score_curves": heat.scores,
    "error_efficiency": efficiency.errors,
}
