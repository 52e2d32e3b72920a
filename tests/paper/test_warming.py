from abcg.paper import kernels
from abcg.paper.warming import warm_kernels


def test_kernels_are_compiled_once_for_each_set_of_built_in_models(tmp_path, monkeypatch):
    compiled = []
    monkeypatch.setattr(kernels, "compile_kernels", compiled.append)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    for models in ({"mine"}, {"yours"}, {"mine", "heat"}, {"heat"}):
        warm_kernels(models)
    assert compiled == [[], ["heat"]]
