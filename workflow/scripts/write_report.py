"""Gather the figures and the tables on one page."""

from abcg.paper import jobs, targets
from abcg.paper.experiments import EXPERIMENTS
from abcg.paper.inputs import why_missing
from abcg.paper.report.page import write_report
from abcg.studies.index import ALL, index_path, read_index
from abcg.studies.report.page import write_study_report
from abcg.studies.results import Results
from abcg.studies.script import run_script


def report(config):
    """Write the report, and the job's receipt."""
    with jobs.reporting(config).recorded():
        write(config)


def write(config):
    """Write the report of the paper, or that of the studies if they are all there is."""
    results = Results(config["results"], EXPERIMENTS, read_index(index_path(config, ALL)))
    if not targets.has_paper(config):
        return write_study_report(results, config)
    built = [target.name for target in targets.catalogue(config) if target.can_build(config)]
    return write_report(results, config, built, why_missing(config, config["experiments"]))


if __name__ == "__main__":
    run_script(report)
