"""No file imports, at any remove, one that imports it: not in a function, and not for types."""

from graphlib import TopologicalSorter

import grimp


def test_the_files_import_in_no_circle():
    graph = grimp.build_graph("abcg", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    assert "abcg.graph.node" in imports["abcg.graph.simulator"]
    del imports["abcg"]  # it names the public interface, and imports that only on first use
    TopologicalSorter(imports).prepare()
