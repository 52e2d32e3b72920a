"""Have the compiled code ready before the workers start."""


def compile_kernels() -> None:
    """Compile every kernel, or load it from the cache, so that workers do not race to."""
    import numpy as np

    from abcg.inference.fit import gibbs
    from abcg.models.gk import gk
    from abcg.models.heat import heat
    from abcg.models.ma2 import ma2
    from abcg.models.normal import normal

    data = np.random.default_rng(0).normal(size=(10, 20))
    for model in (gk(data), heat(data), ma2(data)):
        gibbs(model, draws=1, warmup=0, chains=1, seed=0, step="best", table_size=2, check=False)
    gibbs(normal(data), draws=1, warmup=0, chains=1, seed=0, table_size=8, check=False)
