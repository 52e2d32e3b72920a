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


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the setting is glibc's")
@pytest.mark.parametrize(("threshold", "kept"), [("65536", True), ("4096", False)])
def test_only_the_setting_of_dask_is_undone(threshold, kept):
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": threshold}
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)
    faults_before, faults_after = map(int, output.split())
    assert (faults_after < faults_before / 10) == kept
