"""Time NumPyro's NUTS, with its default settings, on a model of `exact.py`.

    python run_nuts.py MODEL COLUMNS.npz OUTPUT.npz DRAWS

Those are one chain, 1,000 steps of warm-up and single precision. The time includes compiling.
It gets one core, as abcg does, since threads that wait would count as CPU time.
"""

import os
import runpy
import sys
import time
from pathlib import Path

import jax
import numpy as np
from numpyro.infer import MCMC, NUTS


def main(name, source, target, draws):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    model, columns = runpy.run_path(Path(__file__).with_name("exact.py"))[name], {**np.load(source)}
    start = time.process_time()
    kernel = NUTS(lambda: model(**columns))
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=int(draws), progress_bar=False)
    mcmc.run(jax.random.key(1))
    found = mcmc.get_samples(group_by_chain=True)
    found = {name: np.asarray(draws) for name, draws in found.items() if name[0] != "_"}
    np.savez(target, seconds=time.process_time() - start, **found)


if __name__ == "__main__":
    main(*sys.argv[1:])
