from abcg.paper.experiments import EXPERIMENTS
from abcg.paper.inputs import why_missing
from abcg.paper.report.page import write_report
from abcg.paper.targets import catalogue
from abcg.studies.index import ALL, index_path, read_index
from abcg.studies.job import run_job
from abcg.studies.results import Results


def report(config):
    built = [target for target in catalogue(config) if target.can_build(config)]
    write_report(
        Results(config["results"], EXPERIMENTS, read_index(index_path(config, ALL))),
        config=config,
        figures=[target.name for target in built if target.kind == "figures"],
        tables=[target.name for target in built if target.kind == "tables"],
        missing=why_missing(config, config["experiments"]),
    )


if __name__ == "__main__":
    run_job(report)
