"""Make one batch of figures or of tables from the stored runs."""

from functools import partial
from pathlib import Path

from abcg.paper import jobs
from abcg.paper.targets import batches
from abcg.studies.index import read_index
from abcg.studies.paths import with_whole_paths
from abcg.studies.results import Results
from abcg.studies.script import run_script


def present(config, batch, *indices):
    """Make each target of a batch from the runs in the indices, and leave the job's receipt."""
    targets = batches(config)[batch]
    # A model may change the working folder.
    studies = {name: with_whole_paths(study) for name, study in config["studies"].items()}
    folder = Path(config["results"]).absolute()
    write = draw if targets[0].kind == "figures" else tabulate
    with jobs.presenting(config, batch, *indices).recorded():
        runs = [name for index in indices for name in read_index(Path(index))]
        results = Results(folder, targets[0].artefact.experiments, runs)
        for target in targets:
            write(target.name, results, config | {"studies": studies})


# Each imports its own, so that tables need not wait for the plotting libraries to load.
def draw(name, results, config):
    """Draw one figure, of the paper or of a study."""
    from abcg.paper.figures import DRAWERS
    from abcg.studies.figures import study_figure, write_figure

    drawer = DRAWERS.get(name, partial(study_figure, name, studies=config["studies"]))
    write_figure(partial(drawer, results), results.folder / "figures" / name)


def tabulate(name, results, config):
    """Write one table, of the paper or of a study."""
    from abcg.paper.tables import BUILDERS
    from abcg.studies.formats import write

    if name in BUILDERS:
        table = BUILDERS[name](results, config)
    else:
        from abcg.studies.tables import study_table

        table = study_table(name, results, config["studies"])
    write(table, results.folder / "tables" / name)


if __name__ == "__main__":
    run_script(present)
