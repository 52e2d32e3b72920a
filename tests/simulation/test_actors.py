"""Actors on a cluster whose workers are late, busy or gone."""

import time
from functools import partial

import pytest
from distributed import Client, LocalCluster, get_worker

from abcg.simulation import actors
from abcg.simulation.actors import Actors

IN_THIS_PROCESS = {
    "processes": False,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "protocol": "tcp://",
    "dashboard_address": "127.0.0.1:0",
}


class Total:
    def __init__(self, start):
        self.total = start

    def add(self, amount):
        self.total += amount
        return self.total

    def address(self):
        return get_worker().address


def totals(client):
    return Actors(lambda index: partial(Total, 10 * index), 4, client)


def test_a_cluster_that_starts_empty_is_given_tasks_to_grow_by():
    with LocalCluster(n_workers=0, **IN_THIS_PROCESS) as cluster, Client(cluster) as client:
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=1000)
        with totals(client) as group:
            assert group.ask("add", 1, changes=True) == [1, 11, 21, 31]


@pytest.fixture
def client():
    with LocalCluster(n_workers=2, **IN_THIS_PROCESS) as cluster, Client(cluster) as client:
        yield client


def test_a_busy_worker_keeps_its_actors(client):
    with totals(client) as group:
        homes = group.ask("address")
        assert homes == [group.homes[index] for index in range(4)]
        busy = [client.submit(time.sleep, 0.5, workers=homes[0], pure=False) for _ in range(4)]
        assert group.ask("address") == homes
        client.gather(busy)


def test_those_of_a_worker_that_has_gone_are_made_again_and_brought_up_to_date(client, monkeypatch):
    monkeypatch.setattr(actors, "RESTART", 0.1)
    with totals(client) as group:
        group.ask("add", 1, changes=True)
        gone = group.homes[0]
        client.retire_workers([gone], close_workers=True)
        assert group.ask("add", 2, changes=True) == [3, 13, 23, 33]
        assert gone not in group.ask("address")
