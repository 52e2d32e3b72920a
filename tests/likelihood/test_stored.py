"""A likelihood of format 1 still gives the densities that it gave when it was stored.

The file is never made again. If this fails, the format needs a new version and a migration.
"""

from pathlib import Path

import numpy as np
import pytest

import abcg
from abcg.likelihood import stored
from tests.likelihood.learned.test_kinds_of_data import CASES, at, simulator_of

FILE = Path(__file__).with_name("format_1.netcdf")


@pytest.mark.parametrize("name", ["sticky", "delay", "shuffled"])
def test_it_gives_the_same_densities(name):
    tree, simulator = abcg.load(FILE), simulator_of(CASES[name][0])[0]
    found = stored.of_run(tree)[name].likelihood.bind(simulator).by_row(at(simulator, 0.45))[0]
    np.testing.assert_allclose(found, tree["densities"][name], atol=1e-3)


def test_only_its_own_parts_are_ever_built():
    tree = abcg.load(FILE)
    text = tree["surrogate/structure"].values.tobytes().replace(b'"Trained"', b'"os.path"')
    tree["surrogate/structure"].values[:] = np.frombuffer(text, np.uint8)
    with pytest.raises(abcg.AbcgError, match="is damaged"):
        stored.of_run(tree)
