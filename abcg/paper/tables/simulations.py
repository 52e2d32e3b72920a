"""What each method really simulated, which is what "at equal cost" rests on."""

from abcg.studies.formats import ResultTable
from abcg.studies.results import Results

_COUNTS = ("simulations", "latent_simulations", "non_finite_simulations")


def simulations(results: Results) -> ResultTable:
    """Tabulate the draws that a run of each setting kept, and the simulations that it spent."""
    rows = [
        {
            "experiment": row.experiment,
            "variant": row.variant,
            "method": row.method,
            "runs": len(row.runs),
            **{count: row.mean_count(count) for count in ("draws", *_COUNTS)},
            "note": "stand-in data" if row.stand_in else "",
        }
        for row in results.rows
    ]
    return ResultTable(("experiment", "variant", "method", "runs", "draws", *_COUNTS, "note"), rows)
