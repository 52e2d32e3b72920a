"""The paper's tables. Each is a function of the stored runs, and some of the configuration too.

`BUILDERS` gives each by its name, and so shows its file. ``agreement.py`` holds the numbers of
``predictive.py`` and ``posteriors.py`` against the reference's. A new table also needs an entry in
`artefacts.TABLES`, and a place in `_SECTIONS` of ``report/page.py``, or the report leaves it out.
"""

from collections.abc import Callable

from abcg.paper.claims import claims_table
from abcg.paper.tables import (
    agreement,
    efficiency,
    flux,
    heat,
    ma2,
    normal,
    posteriors,
    predictive,
    simulations,
)
from abcg.studies.config import Config
from abcg.studies.formats import ResultTable
from abcg.studies.results import Results

BUILDERS: dict[str, Callable[[Results, Config], ResultTable]] = {
    "agreement": agreement.agreement,
    "posteriors": posteriors.posteriors,
    "claims": claims_table,
    "predictive_distance": lambda results, _: predictive.predictive_distance(results),
    "normal_accuracy": lambda results, _: normal.accuracy(results),
    "heat_exact": lambda results, _: heat.against_exact(results),
    "heat_scores": lambda results, _: heat.scores_by_table(results),
    "ma2_accuracy": lambda results, _: ma2.accuracy(results),
    "flux_fit": lambda results, _: flux.flux_fit(results),
    "efficiency": lambda results, _: efficiency.efficiency(results),
    "savings": lambda results, _: efficiency.savings(results),
    "scaling": lambda results, _: efficiency.scaling(results),
    "simulations": lambda results, _: simulations.simulations(results),
}
