import pytest

from abcg.paper.tables import BUILDERS
from abcg.studies.formats import write
from tests.paper import invented
from tests.workflow.project import configured


def write_tables(results):
    for name, build in BUILDERS.items():
        write(build(results, configured()), results.folder / "tables" / name)


@pytest.fixture(scope="session")
def agreeing(tmp_path_factory):
    """Every experiment, with its tables written."""
    results = invented.build(tmp_path_factory.mktemp("agreeing"), agrees=True)
    write_tables(results)
    return results


@pytest.fixture(scope="session")
def disagreeing(tmp_path_factory):
    return invented.build(tmp_path_factory.mktemp("disagreeing"), agrees=False)


@pytest.fixture(scope="session")
def offline(tmp_path_factory):
    """Stand-in toy series and nothing else, with the tables written."""
    folder = tmp_path_factory.mktemp("offline")
    invented.ma2(folder, "ma2_toy", stand_in=1)
    results = invented.results(folder)
    write_tables(results)
    return results
