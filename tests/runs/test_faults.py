"""Kills, Ctrl-C and bad disks, on a client with real worker processes."""

import os
import signal

import pytest

from abcg.io.store import load
from tests.runs.client import assert_right_draws
from tests.runs.processes import (
    Job,
    client_command,
    listening,
    on_own_disk,
    start_client,
    started,
    wait_until,
)


@pytest.mark.slow
def test_a_killed_worker_changes_no_bit_and_only_loopback_listens(tmp_path):
    with start_client(tmp_path, runs=4, held=[0, 1], workers=2) as client:
        client.until(lambda: len(started(tmp_path)) == 2)
        addresses = listening(client.members())
        assert len(addresses) >= 5  # the scheduler, two nannies and two workers
        assert all(address.is_loopback for address in addresses)

        tag, worker = started(tmp_path)[0]
        os.kill(worker, signal.SIGKILL)
        (tmp_path / "gate").touch()
        assert client.succeed() == "RunCounts(computed=4, reused=0)\n"
    assert sorted(tag for tag, _ in started(tmp_path)) == sorted([0, 1, 2, 3, tag])
    assert_right_draws(tmp_path / "results", 4)


@pytest.mark.slow
def test_no_way_of_stopping_leaves_a_process_or_loses_a_run(tmp_path):
    stops = [
        lambda client: client.signal_all(signal.SIGINT),
        lambda client: client.process.terminate(),
        lambda client: client.process.kill(),
    ]
    options = {"runs": 3, "held": [2], "workers": 1}
    for count, stop in enumerate(stops, start=3):
        with start_client(tmp_path, **options) as client:
            client.until(lambda count=count: len(started(tmp_path)) == count)
            stop(client)
            assert client.finish() != 0
            wait_until(lambda: not client.members())
            assert "Traceback" not in client.output

    (tmp_path / "gate").touch()
    with start_client(tmp_path, **options) as client:
        assert client.succeed() == "RunCounts(computed=1, reused=2)\n"
    assert [tag for tag, _ in started(tmp_path)] == [0, 1, 2, 2, 2, 2]
    assert_right_draws(tmp_path / "results", 3)


@pytest.mark.slow
def test_ctrl_c_while_the_workers_start_is_clean_too(tmp_path):
    with start_client(tmp_path, runs=1, held=[0], workers=1) as client:
        client.until(lambda: len(client.members()) >= 3)
        client.signal_all(signal.SIGINT)
        assert client.finish() == 130
        wait_until(lambda: not client.members())
        assert client.output == ""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("disk", "cause", "kept"),
    [("size=1m", "No space left on device", 2), ("ro", "Read-only file system", 0)],
)
def test_a_bad_disk_gives_one_line_and_no_partial_file(tmp_path, disk, cause, kept):
    command = client_command(tmp_path, runs=6, size=50_000, workers=1)  # 400 kB a run
    left = tmp_path / "left"
    command = on_own_disk(tmp_path / "results", disk, command, copy_to=left)
    with Job(command, tmp_path / "log") as client:
        assert client.finish() == 1
    [line] = client.output.splitlines()
    assert line.startswith(f"error: cannot write in {tmp_path / 'results'}: {cause}")

    files = [path for path in left.rglob("*") if path.is_file() and path.suffix != ".json"]
    assert [load(path)["x"].size for path in files] == [50_000] * kept
