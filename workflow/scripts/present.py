from pathlib import Path

from abcg.paper.targets import batches
from abcg.studies.index import read_index
from abcg.studies.job import run_job
from abcg.studies.results import Results


def present(config, batch, index=None):
    targets = batches(config)[batch]
    runs = read_index(Path(index)) if index else []
    results = Results(config["results"], targets[0].artefact.experiments, runs)
    # Tables need not wait for the plotting libraries to load.
    if targets[0].kind == "figures":
        from abcg.paper.figures import write_figure as write
    else:
        from abcg.paper.tables import write_table as write
    for target in targets:
        write(target.name, results)


if __name__ == "__main__":
    run_job(present)
