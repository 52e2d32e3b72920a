from abcg.paper.index import ALL, index_path, read_index
from abcg.paper.inputs import why_missing
from abcg.paper.job import run_job
from abcg.paper.report import write_report
from abcg.paper.results import Results
from abcg.paper.targets import catalogue


def report(config):
    built = [target for target in catalogue(config) if target.can_build(config)]
    write_report(
        Results(config["results"], runs=read_index(index_path(config, ALL))),
        config=config,
        figures=[target.name for target in built if target.kind == "figures"],
        tables=[target.name for target in built if target.kind == "tables"],
        missing=why_missing(config, config["experiments"]),
    )


if __name__ == "__main__":
    run_job(report)
