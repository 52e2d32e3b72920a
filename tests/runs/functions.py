"""Tiny run functions. They live in a module of their own so that workers can import them."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import xarray as xr

from abcg.io.store import save


def draw(seed, size=50):
    return xr.Dataset({"x": ("draw", np.random.default_rng(seed).normal(size=size))})


def draw_and_score(seed, data):
    samples = draw(seed) + float(data.read_text())
    return {"samples": samples, "distances": abs(samples)}


def noted(seed, notes, tag):
    """Leave a line for each start, in order, with the worker's process id."""
    with Path(notes, "started").open("a") as file:
        file.write(f"{tag} {os.getpid()}\n")
    return draw(seed)


def gated(seed, notes, tag, held=True):
    """Stay in the middle of the run until the test opens the gate."""
    samples = noted(seed, notes, tag)
    while held and not Path(notes, "gate").exists():
        time.sleep(0.05)
    return samples


def raising(seed, notes):
    if not Path(notes, "mended").exists():
        raise ZeroDivisionError("the simulator broke")
    return draw(seed)


def deadly(seed, notes, tag):
    noted(seed, notes, tag)
    os.kill(os.getpid(), signal.SIGKILL)


def saving(seed, notes):
    """Say how many Dask clients this worker holds once it has stored a file."""
    from distributed import Client

    save(draw(seed), Path(notes, "saved.nc"))
    return draw(seed).assign_attrs(clients=len(Client._instances))


def environment(seed):
    return draw(seed).assign_attrs(threads=os.environ["OPENBLAS_NUM_THREADS"])
