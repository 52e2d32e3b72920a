"""The modules that a build's jobs import, which `abcg.runs.preloading` loads once for them all.

A module that is missing here only makes a job slower. None may start threads that a fork needs.
"""

from collections.abc import Callable

from abcg.runs.preloading.server import preload

TO_FIT = (
    "abcg.paper.jobs",
    "abcg.studies.sampling",
    "abcg.inference.gibbs",
    "abcg.fitting.choice",
    "abcg.io.tables",
    "scipy.stats",
    "tqdm",
    "chardet",
    # Numba loads these when it first calls a kernel, and xarray the rest when it first writes.
    "numba.np.arraymath",
    "dask.array",
    "distributed",
    "netCDF4",
    "h5py",
)
# A job that comes meanwhile waits for one of these at most, so the large ones are in parts.
TO_PRESENT = (
    "arviz_stats.base",
    "matplotlib",
    "matplotlib.figure",
    "matplotlib.backends.backend_agg",
    "matplotlib.backends.backend_pdf",
    "seaborn",
    "abcg.studies.figures",
    "abcg.paper.tables",
    "abcg.paper.figures",
    "abcg.paper.report.page",
)


def preload_imports() -> Callable[[], None]:
    """Begin to import what the jobs will need, in a process that the returned function stops."""
    return preload(TO_FIT, TO_PRESENT)
