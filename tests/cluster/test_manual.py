"""Every command and configuration of docs/clusters.md, as it stands there, on the three hosts.

The full configuration, which they name, is replaced by one small study. Only the last build goes
on to the report, since the figures do not depend on where the runs were made.
"""

import re
import shutil
import signal
from contextlib import ExitStack

import pytest
import yaml
from distributed import Security

from tests.runs.checkout import Checkout, assert_same_bits, stored
from tests.runs.processes import ROOT, wait_until

MANUAL = (ROOT / "docs/clusters.md").read_text()
COMMANDS = [
    line
    for block in re.findall(r"```sh\n(.*?)```", MANUAL, re.DOTALL)
    for line in block.replace("\\\n", "").splitlines()
]
FILES = dict(re.findall(r"```yaml\n# (\S+)\n(.*?)```", MANUAL, re.DOTALL))
# Each test runs the commands with these words in them.
JOBS, SCHEDULER, WORKER = "full.yaml cluster.yaml", "dask scheduler", "dask worker"
JOIN, RULES, RESOURCES = "full.yaml scheduler.yaml", "slurm --configfile", "--default-resources"
REPEAT, DEBUG, UNLOCK = "python -m abcg.runs", "python -m pdb", "unlock"

STUDY = {"model": "brittle.py:counts", "data": "config/study/counts.csv"}
STUDY |= {"gibbs": {"draws": 20, "chains": 1, "table_size": 10, "step": "best"}}
SMALL = {
    "experiments": ["studies"],
    "runs": 3,
    "predictive_repeats": 2,
    "studies": {"counts": STUDY},
}
BRITTLE = "\nimport os\nassert not os.path.exists('broken')\n"


def documented(words):
    [command] = [command for command in COMMANDS if words in command]
    return command


def test_no_command_is_left_out():
    tested = map(documented, [JOBS, SCHEDULER, WORKER, JOIN, RULES, RESOURCES, REPEAT, DEBUG])
    assert set(COMMANDS) == {*tested, *(command for command in COMMANDS if UNLOCK in command)}


@pytest.fixture(scope="module")
def checkout(tmp_path_factory, daemons):
    checkout = Checkout(tmp_path_factory.mktemp("dépôt à part"))
    for name, text in (FILES | {"config/full.yaml": yaml.safe_dump(SMALL)}).items():
        (checkout.root / name).write_text(text)
    model = (ROOT / "config/study/counts.py").read_text()
    (checkout.root / "brittle.py").write_text(model + BRITTLE)
    return checkout


@pytest.fixture(scope="module")
def local(checkout):
    options = ["--configfile", "config/full.yaml", "--config", "results=local"]
    checkout.run("snakemake", "sample_all", "--cores", "1", *options)
    return checkout.root / "local"


@pytest.fixture
def results(checkout):
    shutil.rmtree(checkout.root / "results", ignore_errors=True)
    return checkout.root / "results" / "paper"


@pytest.fixture
def start(checkout, slurm):
    def start(command, host="head"):
        installed = 'make() { command make --old-file=.venv/.installed "$@"; }'
        typed = slurm.hosts[host].command("bash", "-c", f"{installed}; {command}")
        return checkout.start(*typed, env=slurm.env)

    return start


@pytest.fixture
def run(start):
    def run(command):
        with start(command) as job:
            return job.succeed(900)

    return run


def test_workers_as_jobs(run, slurm, local, results):
    run(f"{documented(JOBS)} --until sample")
    assert_same_bits(results, local)
    job = next(results.glob("logs/workers/*.log")).stem
    assert slurm.describe(job, "%P %a %l") == ["short", "my-account", "2:00:00"]


def test_your_own_scheduler_and_a_run_that_failed_there(checkout, start, run, local, results):
    keys = Security.temporary()
    for name in ("ca.pem", "cert.pem"):
        (checkout.root / name).write_text(keys.tls_client_cert)
    (checkout.root / "key.pem").write_text(keys.tls_client_key)
    with ExitStack() as stack:
        scheduler = stack.enter_context(start(documented(SCHEDULER)))
        scheduler.until(lambda: "Scheduler at" in scheduler.output)
        stack.enter_context(start(documented(WORKER), "node2"))
        (checkout.root / "broken").touch()
        stack.callback((checkout.root / "broken").unlink, missing_ok=True)
        with start(documented(JOIN)) as job:
            assert job.finish(900) == 1
        assert "3 of 3 runs failed" in job.output
        assert "(Pdb)" in run(documented(DEBUG))

        (checkout.root / "broken").unlink()
        run(documented(REPEAT))
        assert "2 computed, 1 reused" in run(f"{documented(JOIN)} --until sample")
    assert_same_bits(results, local)


def test_rules_as_jobs_with_ctrl_c_on_the_way(start, run, slurm, local, results):
    with start(documented(RESOURCES)) as job:
        [sampling] = job.until(lambda: slurm.jobs("running"))
        job.until(lambda: "has been submitted" in job.output)
        asked = slurm.describe(sampling, "%P %a %C %m %l")
        job.signal_all(signal.SIGINT)
        assert job.finish() != 0
        wait_until(lambda: not job.members() and not slurm.jobs())
    assert asked == ["short", "my-account", "32", "62.50G", "10:00:00"]
    assert not stored(results)

    run(documented(RULES))
    assert_same_bits(results, local)
    assert (results / "report.html").is_file()


@pytest.mark.parametrize("command", [command for command in COMMANDS if UNLOCK in command])
def test_unlocking(checkout, run, command):
    lock = checkout.root / ".snakemake/locks/0.output.lock"
    lock.parent.mkdir(parents=True, exist_ok=True)
    lock.write_text("results/paper/report.html\n")
    run(command)
    assert not lock.exists()


def test_a_slow_simulator_spreads_over_the_jobs(checkout, run, slurm):
    """The study of docs/slow-simulators.md, on the least of budgets."""
    page = (ROOT / "docs/slow-simulators.md").read_text()
    config = yaml.safe_load(re.search(r"```yaml\n# cultures.yaml\n(.*?)```", page, re.DOTALL)[1])
    config["studies"]["cultures"]["gibbs"] |= {"budget": 150, "draws": 20}
    config["cluster"]["workers"] = 2
    (checkout.root / "cultures.yaml").write_text(yaml.safe_dump(config))
    shutil.copytree(ROOT / "examples", checkout.root / "examples")
    program = checkout.root / "examples/grow.py"
    note = f"open({str(checkout.root / 'jobs')!r}, 'a').write(os.getenv('SLURM_JOB_ID', '') + ' ')"
    program.write_text(f"{program.read_text()}\nimport os\n{note}\n")

    run("snakemake sample_all --cores 1 --configfile cultures.yaml")
    assert len(stored(checkout.root / config["results"])) == 2
    assert len((checkout.root / "jobs").read_text().split()) > 100
    assert list(checkout.root.glob("cultures.work/cultures/gibbs/run_000/*.entries"))
    wait_until(lambda: not slurm.jobs("running"))
