"""The whole workflow under faults, from a path with spaces and accents."""

import re
import shlex
import signal

import pytest
import yaml

from abcg.io.store import load
from tests.runs.checkout import Checkout, assert_same_bits, stored
from tests.runs.processes import listening, on_own_disk, wait_until

# Enough runs, and long enough, for a signal to arrive among them.
CONFIG = {"experiments": ["heat"], "runs": 6, "predictive_repeats": 2, "heat": {"draws": 50}}
RUNS = 6 * 4 + 1  # of two methods in two readings, and the exact posterior


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    return Checkout(tmp_path_factory.mktemp("dépôt à part"))


def configure(checkout, name, **changes):
    """Write a configuration whose results go to a folder of their own."""
    config = CONFIG | {"results": f"results/{name}"} | changes
    (checkout.root / f"{name}.yaml").write_text(yaml.safe_dump(config))
    return checkout.root / "results" / name


def snakemake(name):
    return ["snakemake", "sample_all", "--cores", "2", "--configfile", f"{name}.yaml"]


@pytest.fixture(scope="module")
def reference(checkout):
    """An undisturbed build, made while another with another seed runs in the same checkout."""
    configure(checkout, "other", seed=99, runs=1)
    results = configure(checkout, "reference")
    with checkout.start(*snakemake("other")) as other:
        checkout.run(*snakemake("reference"))
        other.succeed()
    return results


@pytest.mark.slow
def test_two_results_folders_do_not_mix(checkout, reference):
    other = checkout.root / "results" / "other"
    assert (len(stored(reference)), len(stored(other))) == (2 * RUNS, 2 * (4 + 1))
    for path in stored(other):
        ours, theirs = load(reference / path), load(other / path)
        assert ours.attrs["root_seed"] != theirs.attrs["root_seed"] == "99"
        assert not ours.equals(theirs)


@pytest.mark.slow
def test_ctrl_c_and_then_sigkill_lose_no_finished_run(checkout, reference):
    results = configure(checkout, "harmed")
    make = ["make", "--assume-old=.venv/.installed"]
    paper = [*make, "paper", "CORES=2", "CONFIG=harmed.yaml", "TARGET=sample_all"]

    def finished():
        return {path: path.stat().st_mtime_ns for path in results.glob("distances/**/*.nc")}

    with checkout.start(*paper) as job:
        job.until(finished)
        addresses = listening(job.members())
        job.signal_all(signal.SIGINT)
        assert job.finish() != 0
        wait_until(lambda: not job.members())
        log = checkout.root / re.search("Log: +(.*)", job.output)[1]
        assert "Interrupted. Finished runs are kept." in job.output
        assert "Traceback" not in job.output + log.read_text()
    assert addresses
    assert all(address.is_loopback for address in addresses)
    kept = finished()

    with checkout.start(*paper) as job:
        job.until(lambda: len(finished()) > len(kept))
        job.signal_all(signal.SIGKILL)
        wait_until(lambda: not job.members())
    assert kept.items() < finished().items()
    kept = finished()
    assert len(kept) < RUNS

    with checkout.start(*paper) as job:
        assert job.finish() != 0
    advice = re.search("run: make (.*)", job.output)
    assert advice, job.output
    checkout.run(*make, *shlex.split(advice[1]))

    assert f"{RUNS - len(kept)} computed, {len(kept)} reused" in checkout.run(*paper)
    assert kept.items() < finished().items()
    assert_same_bits(results, reference)


@pytest.mark.slow
def test_sampling_stops_when_snakemake_alone_is_killed(checkout):
    results = configure(checkout, "orphan", runs=50)
    with checkout.start(*snakemake("orphan")) as job:
        job.until(lambda: stored(results))
        job.process.kill()
        wait_until(lambda: not job.members())
    assert len(stored(results)) < 2 * 4 * 50
    checkout.run(*snakemake("orphan"), "--unlock")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("disk", "cause"), [("size=400k", "No space left on device"), ("ro", "read-only")]
)
def test_a_bad_disk_is_named_and_leaves_only_whole_files(
    checkout, reference, disk, cause, tmp_path
):
    results, left = configure(checkout, "bad"), tmp_path / "left"
    with checkout.start(*on_own_disk(results, disk, snakemake("bad"), copy_to=left)) as job:
        assert job.finish() == 1
    assert re.search(f"^error: cannot write.*{cause}", job.output, re.M | re.I), job.output
    assert "Traceback" not in job.output
    assert not list(left.glob("index/*.json"))
    assert bool(stored(left)) == (disk != "ro")
    for path in stored(left):
        assert load(left / path).identical(load(reference / path))
