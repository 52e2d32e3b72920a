import os
import platform
import subprocess
import sys

import pytest

PROGRAM = """
import resource
from abcg.simulation.allocator import keep_freed_memory

for _ in range(2):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(200):
        bytearray(1 << 20)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    keep_freed_memory()
"""
# A thread's memory comes in heaps of 64 MB. As more is held, the temporaries cross their ends.
IN_A_THREAD = """
import resource
from concurrent.futures import ThreadPoolExecutor
from abcg.simulation.allocator import keep_freed_memory

def work():
    held = [None] * 50
    for index in range(len(held)):
        held[index] = bytearray(4 << 20)
        for _ in range(2):
            before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
            bytearray(8 << 20)
        print(resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before)

keep_freed_memory()
ThreadPoolExecutor().submit(work).result()
"""

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")


@pytest.mark.parametrize(("threshold", "kept"), [("65536", True), ("4096", False)])
def test_only_the_setting_of_dask_is_undone(threshold, kept):
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": threshold}
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)
    faults_before, faults_after = map(int, output.split())
    assert (faults_after < faults_before / 10) == kept


def test_a_thread_keeps_its_freed_memory_however_much_it_holds():
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    output = subprocess.check_output([sys.executable, "-c", IN_A_THREAD], env=environment)
    assert max(map(int, output.split())) < 100  # a temporary has 2,048 pages
