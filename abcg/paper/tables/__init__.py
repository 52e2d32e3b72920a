"""The tables. One module builds the rows of each."""

from abcg.paper.claims import claims_table
from abcg.paper.tables import efficiency, flux, normal, predictive, spending
from abcg.studies.formats import write
from abcg.studies.results import Results

BUILDERS = {
    "claims": claims_table,
    "predictive_distance": predictive.predictive_distance,
    "normal_accuracy": normal.accuracy,
    "flux_fit": flux.flux_fit,
    "efficiency": efficiency.efficiency,
    "savings": efficiency.savings,
    "scaling": efficiency.scaling,
    "simulations": spending.simulations,
}


def write_table(name: str, results: Results) -> None:
    """Write `tables/<name>` as .csv, .md and .tex. Runs that are missing leave no rows."""
    write(BUILDERS[name](results), results.folder / "tables" / name)
