"""What can be sent to a worker."""

import pickle
import sys
from types import ModuleType

from abcg.simulation.sending import pickled


def test_a_module_with_a_class_of_its_own_is_sent_by_its_name(monkeypatch):
    class Facade(ModuleType):
        """As msprime has."""

    module = Facade("library_behind_a_facade")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    assert pickle.loads(pickled(lambda: module))() is module
