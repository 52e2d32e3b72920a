"""What each method really simulated, which is what "at equal cost" rests on."""

from abcg.paper.results import Results
from abcg.paper.tables.formats import Table

_COUNTS = ("simulations", "latent_simulations", "non_finite_simulations")


def simulations(results: Results) -> Table:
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
    return Table(("experiment", "variant", "method", "runs", "draws", *_COUNTS, "note"), rows)
