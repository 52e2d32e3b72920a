"""Tiny run functions. They live in a module of their own so that workers can import them."""

import ctypes
import multiprocessing
import os
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from abcg.io.store import save


def draw(seed, size=50):
    return xr.Dataset({"x": ("draw", np.random.default_rng(seed).normal(size=size))})


def draw_and_score(seed, data):
    samples = draw(seed) + float(data.read_text())
    return {"samples": samples, "distances": abs(samples)}


def recorded(seed, crashes=False):
    """A run with no outputs."""
    if crashes:
        os._exit(1)
    return {"record": {"seed": seed}}


def noted(seed, notes, tag):
    """Leave a line for each start, in order, with the worker's process id."""
    with Path(notes, "started").open("a") as file:
        file.write(f"{tag} {os.getpid()}\n")
    return draw(seed)


def gated(seed, notes, tag, held=True):
    """Stay in the middle of the run until the test opens the gate."""
    samples = noted(seed, notes, tag)
    if seconds := os.environ.get("LOCKED_SECONDS"):
        ctypes.PyDLL(None).sleep(int(seconds))  # without giving up the interpreter lock
    while held and not Path(notes, "gate").exists():
        with suppress(FileNotFoundError):
            Path(notes, f"leave-{os.getpid()}").unlink()
            _leave_in_good_order()
        time.sleep(0.05)
    return samples


def _leave_in_good_order():
    """As a worker does when its lifetime is up, or its job is told to end."""
    from distributed import get_worker

    worker = get_worker()

    async def leave():
        await worker.scheduler.retire_workers(workers=[worker.address], close_workers=False)
        await worker.close(executor_wait=False)

    worker.loop.add_callback(leave)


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


def meddling(seed, notes, tag):
    """Say what an earlier run has left in this process, and leave something in it."""
    found = {"pid": os.getpid(), "left": os.getenv("LEFT_BY", ""), "folder": str(Path.cwd())}
    os.environ["LEFT_BY"] = tag
    os.chdir(notes)
    child = multiprocessing.get_context("fork").Process(target=int)
    child.start()
    child.join()
    return draw(seed).assign_attrs(found)


def abandoning(seed, notes):
    """Start a program, and never end."""
    program = subprocess.Popen(["sleep", "600"])
    Path(notes, "pids.part").write_text(f"{os.getpid()} {program.pid}")
    Path(notes, "pids.part").rename(Path(notes, "pids"))
    ctypes.PyDLL(None).system(b"sleep 600")  # without giving up the interpreter lock
