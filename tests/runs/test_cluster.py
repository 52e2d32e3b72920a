import logging
import shutil

import pytest
from distributed import Security

from abcg.errors import AbcgError
from abcg.runs import Cluster, Run, connect, execute
from abcg.runs.code import PACKAGE
from abcg.runs.connection import quiet
from tests.runs import functions
from tests.runs.client import SEED, assert_right_draws
from tests.runs.processes import ROOT, free_port, own_scheduler, start_client, started

RUNS = [Run(f"tiny/{tag}", functions.draw) for tag in range(3)]


@pytest.mark.parametrize(
    ("section", "message"),
    [
        ({"kind": "slum"}, "choose one of local, slurm"),
        ({"workers": -1}, "at least 1"),
        ({"kind": "scheduler"}, "needs cluster.address"),
        ({"address": "tcp://127.0.0.1:1"}, "set the kind to scheduler"),
        ({"job": {"queue": "main"}}, "set the kind to slurm"),
        ({"kind": "scheduler", "address": "tls://127.0.0.1:1"}, "go together"),
        ({"kind": "scheduler", "address": "tls://127.0.0.1:1", "tls": {"key": "k"}}, "ca_file"),
    ],
)
def test_impossible_sections_are_refused(section, message):
    with pytest.raises(AbcgError, match=message):
        Cluster.from_config(section, cores=2)


def test_cores_bound_only_a_local_cluster():
    assert Cluster.from_config(None, cores=3).workers == 3
    assert Cluster.from_config({"workers": 8}, cores=3).workers == 3
    assert Cluster.from_config({"kind": "slurm", "workers": 8}, cores=3).workers == 8


def test_connect_gives_a_client_and_closes_it():
    with connect(Cluster(workers=1)) as client:
        assert client.submit(abs, -3).result() == 3
        assert client.scheduler.address.startswith("tls://127.0.0.1:")
    assert client.status == "closed"


def test_a_machine_that_cannot_submit_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(AbcgError, match="there is no qsub here"):
        execute(RUNS, tmp_path, seed=SEED, cluster=Cluster("pbs"))


def test_a_scheduler_that_is_not_there(tmp_path):
    cluster = Cluster("scheduler", address=f"tcp://127.0.0.1:{free_port()}", wait=0.5)
    with pytest.raises(AbcgError, match="cannot join the Dask scheduler at tcp://127"):
        execute(RUNS, tmp_path, seed=SEED, cluster=cluster)


@pytest.mark.slow
def test_workers_that_never_arrive(tmp_path):
    with own_scheduler(tmp_path, {}) as address:
        cluster = Cluster("scheduler", address=address, wait=3)
        with pytest.raises(AbcgError, match=r"no worker arrived in 3 s.*dask worker tcp://"):
            execute(RUNS, tmp_path, seed=SEED, cluster=cluster)


@pytest.mark.slow
def test_a_scheduler_that_dies_ends_in_a_message(tmp_path):
    with own_scheduler(tmp_path, {"node": ROOT}) as address:
        client = start_client(tmp_path, runs=1, held=[0], kind="scheduler", address=address, wait=3)
        client.until(lambda: started(tmp_path))
    with client:
        assert client.finish() == 1
    assert client.output.startswith("error: lost the connection to the Dask scheduler at tcp://")
    assert "Traceback" not in client.output


@pytest.mark.slow
def test_own_scheduler_with_tls_and_a_worker_that_outlives_an_edit(tmp_path):
    keys = Security.temporary()
    cert, key, model = tmp_path / "cert.pem", tmp_path / "key.pem", tmp_path / "model.py"
    cert.write_text(keys.tls_client_cert)
    key.write_text(keys.tls_client_key)
    model.write_text("scale = 1\n")
    runs = [Run(run.name, run.function, code=(model,)) for run in RUNS]

    options = ["--tls-ca-file", cert, "--tls-cert", cert, "--tls-key", key]
    with own_scheduler(tmp_path, {"node-1": ROOT}, scheme="tls", options=options) as address:
        tls = {"ca_file": str(cert), "cert": str(cert), "key": str(key)}
        cluster = Cluster("scheduler", address=address, tls=tls)
        assert execute(runs, tmp_path, seed=SEED, cluster=cluster) == (3, 0)
        assert_right_draws(tmp_path, 3)

        model.write_text("scale = 2\n")
        with pytest.raises(AbcgError, match=r"worker node-1 .* refused.*model\.py is different"):
            execute(runs, tmp_path, seed=SEED, cluster=cluster)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("edited", "addition", "reason"),
    [
        ("abc/__init__.py", "# older\n", r"abc/__init__\.py is different"),
        ("__init__.py", "raise ImportError\n", "lacks this version of abcg"),
    ],
)
def test_a_worker_with_other_code_is_refused_by_name(tmp_path, edited, addition, reason):
    copy = shutil.copytree(PACKAGE, tmp_path / "old" / "abcg")
    with (copy / edited).open("a") as file:
        file.write(addition)
    with own_scheduler(tmp_path, {"node-7": copy.parent}) as address:
        cluster = Cluster("scheduler", address=address)
        with pytest.raises(AbcgError, match=f"worker node-7 .* is refused.*{reason}"):
            execute(RUNS, tmp_path, seed=SEED, cluster=cluster)
    assert not list(tmp_path.glob("samples/**/*.nc"))


def test_dask_logs_nothing_while_a_cluster_is_open():
    """After Ctrl-C, the scheduler would print a traceback for a report that it cannot deliver."""
    scheduler = logging.getLogger("distributed.scheduler")
    with quiet():
        assert not scheduler.isEnabledFor(logging.CRITICAL)
    assert scheduler.isEnabledFor(logging.CRITICAL)
