"""The tables. One module builds each table's rows, and `formats` writes them all."""

from abcg.errors import AbcgError
from abcg.paper.results import Results
from abcg.paper.tables import efficiency, flux, normal, predictive, spending, verdicts
from abcg.paper.tables.formats import Table, write

_BUILDERS = {
    "claims": verdicts.claims_table,
    "predictive_distance": predictive.predictive_distance,
    "normal_accuracy": normal.accuracy,
    "flux_fit": flux.flux_fit,
    "efficiency": efficiency.efficiency,
    "savings": efficiency.savings,
    "scaling": efficiency.scaling,
    "simulations": spending.simulations,
}


def build_table(name: str, results: Results) -> Table:
    if name not in _BUILDERS:
        raise AbcgError(f"there is no table {name!r}. Choose from {', '.join(_BUILDERS)}.")
    return _BUILDERS[name](results)


def write_table(name: str, results: Results) -> None:
    """Write `tables/<name>` as .csv, .md and .tex. Runs that are missing leave no rows."""
    write(build_table(name, results), results.folder / "tables" / name)
