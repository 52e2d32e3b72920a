"""A program that executes tiny runs, for the tests that kill or interrupt one."""

import json
import sys
from pathlib import Path

from abcg.errors import AbcgError
from abcg.io.store import load
from abcg.runs import Cluster, Run, execute, run_seed
from tests.runs import functions

SEED = 7


def assert_right_draws(results, runs):
    """Every run is stored, with exactly the draws that its seed gives in this process."""
    for name in map("tiny/{}".format, range(runs)):
        stored = load(results / "samples" / f"{name}.nc")["x"].values
        assert stored.tobytes() == functions.draw(run_seed(SEED, name))["x"].values.tobytes()


def main(folder, runs, held, size, cluster):
    def run(tag):
        if size:
            return Run(f"tiny/{tag}", functions.draw, {"size": size})
        settings = {"notes": folder, "tag": tag, "held": tag in held}
        return Run(f"tiny/{tag}", functions.gated, settings)

    try:
        results = Path(folder, "results")
        print(execute(map(run, range(runs)), results, seed=SEED, cluster=Cluster(**cluster)))
    except AbcgError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main(**json.loads(sys.argv[1]))
