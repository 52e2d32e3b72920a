"""The tables. One module builds the rows of each."""

from abcg.paper.claims import claims_table
from abcg.paper.tables import efficiency, flux, heat, ma2, normal, predictive, simulations

BUILDERS = {
    "claims": claims_table,
    "predictive_distance": predictive.predictive_distance,
    "normal_accuracy": normal.accuracy,
    "heat_exact": heat.against_exact,
    "ma2_accuracy": ma2.accuracy,
    "flux_fit": flux.flux_fit,
    "efficiency": efficiency.efficiency,
    "savings": efficiency.savings,
    "scaling": efficiency.scaling,
    "simulations": simulations.simulations,
}
