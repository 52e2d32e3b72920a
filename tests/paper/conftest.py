import pytest

from abcg.paper import artefacts
from abcg.paper.tables import write_table
from tests.paper import invented


@pytest.fixture(scope="session")
def agreeing(tmp_path_factory):
    """Every experiment, with its tables written."""
    results = invented.build(tmp_path_factory.mktemp("agreeing"), agrees=True)
    for name in artefacts.TABLES:
        write_table(name, results)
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
    for name in artefacts.TABLES:
        write_table(name, results)
    return results
