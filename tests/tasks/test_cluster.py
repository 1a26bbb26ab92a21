"""A real Dask scheduler with two worker processes, on loopback."""

import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

import vbflex
from tests.deployments.runs import eventually
from tests.pipeline.worlds import NOW, add_fleet, gate, rows, small_world
from tests.studies.test_backtest import START as BACKTEST_START
from tests.studies.test_backtest import small_backtest
from vbflex.pipeline.bidding.runs import open_run, size_bids
from vbflex.pipeline.intake.sites import gather_weather
from vbflex.pipeline.workspace.clock import stopped_at
from vbflex.release import release
from vbflex.store.tables import Alert
from vbflex.studies.backtest.days import Backtest
from vbflex.tasks import cluster as connection
from vbflex.tasks.cluster import map_on_cluster, trial_backend
from vbflex.times import PERIOD

pytestmark = pytest.mark.xdist_group("dask")


@pytest.fixture(scope="module")
def cluster():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


def sizes(root, address=None, between_periods=None):
    """Four periods of mFRR in one run."""
    workspace = small_world(root, tables=f'[services]\ndask_address = "{address}"' if address else "")
    add_fleet(workspace)
    case = open_run(workspace, gate(workspace), stopped_at(NOW))

    class FourPeriods(type(case.deadline)):
        periods = tuple(case.deadline.first_period + k * PERIOD for k in range(4))

    case = replace(case, deadline=FourPeriods(**vars(case.deadline)))
    sized = size_bids(
        workspace, case, gather_weather(workspace, NOW), NOW, trial_backend(workspace, NOW), between_periods
    )
    return sized.drafts, [alert.message for alert in rows(workspace, Alert)]


@pytest.fixture(scope="module")
def on_one_machine(tmp_path_factory):
    return sizes(tmp_path_factory.mktemp("local"))[0]


def worker_pids(cluster):
    cluster.wait_for_workers(2, timeout=60)
    return list(cluster.run(lambda: psutil.Process().pid).values())


def test_a_cluster_gives_the_same_bids_and_each_worker_gets_the_fleet_once(cluster, on_one_machine, tmp_path):
    held = []

    def look(*_):
        held.append(
            cluster.run(
                lambda dask_worker: [
                    (key, id(value), value._simulator is not None)
                    for key, value in dask_worker.data.items()
                    if "Resident" in key
                ]
            )
        )

    assert sizes(tmp_path, cluster.scheduler.address, look) == (on_one_machine, [])
    assert all(seen == held[0] for seen in held)
    assert [[worked for *_, worked in copies] for copies in held[0].values()] == [[True], [True]]


def test_a_backtest_spreads_its_days_and_gives_the_same_results(cluster):
    test, days, failures = small_backtest(32.0), [[BACKTEST_START + 96 * k * PERIOD] for k in range(3)], []
    assert list(
        map_on_cluster(cluster.scheduler.address, Backtest.replay, test, days, failures.append)
    ) == list(map(test.replay, days))
    assert failures == []


WITHOUT_VBFLEX = """
import sys
sys.modules["vbflex"] = None
from distributed.cli.dask_worker import main
main()
"""


@contextmanager
def worker_without_vbflex(cluster, folder):
    options = ["--name=bare", "--host=127.0.0.1", "--nthreads=1", "--no-nanny", "--no-dashboard"]
    options += ["--dashboard-address=127.0.0.1:0"]
    cluster.wait_for_workers(2, timeout=60)
    command = [sys.executable, "-c", WITHOUT_VBFLEX, cluster.scheduler.address, *options]
    with subprocess.Popen(command, cwd=folder) as worker:
        try:
            cluster.wait_for_workers(3, timeout=120)
            yield
        finally:
            worker.kill()
    eventually(lambda: len(cluster.nthreads()) == 2)


def test_a_worker_without_vbflex_means_this_machine_and_an_alert(cluster, on_one_machine, tmp_path):
    address, failures = cluster.scheduler.address, []
    with worker_without_vbflex(cluster, tmp_path):
        drafts, [alert] = sizes(tmp_path / "workspace", address)
        assert list(map_on_cluster(address, pow, 2, [3, 4], failures.append)) == [8, 16]
    assert drafts == on_one_machine
    assert "lacks vbflex" in alert and "trials run on this machine" in alert
    assert ["lacks vbflex" in cause for cause in failures] == [True]


def test_a_worker_with_other_code_is_not_used_though_its_version_number_is_the_same(
    cluster, on_one_machine, tmp_path
):
    def install(package):
        from vbflex import release

        release._PACKAGE = package
        release.release.cache_clear()

    ours, odd = Path(vbflex.__file__).parent, sorted(cluster.nthreads())[:1]
    theirs = shutil.copytree(
        ours, tmp_path / "vbflex", ignore=shutil.ignore_patterns("__pycache__", "static")
    )
    assert cluster.run(install, theirs, workers=odd) and cluster.run(release, workers=odd) == {
        odd[0]: release()
    }
    with (theirs / "engine/noise.py").open("a") as file:
        file.write("SEED = 1\n")
    cluster.run(install, theirs, workers=odd)
    try:
        drafts, [alert] = sizes(tmp_path / "workspace", cluster.scheduler.address)
    finally:
        cluster.run(install, ours, workers=odd)
    assert drafts == on_one_machine
    assert f"its worker {odd[0]} has vbflex " in alert and f"not {release()}" in alert


def test_work_that_fails_only_on_the_cluster_is_done_here(cluster):
    def only_here(pid, item):
        return {pid: item}[psutil.Process().pid]

    failures = []
    done = map_on_cluster(cluster.scheduler.address, only_here, psutil.Process().pid, [3, 4], failures.append)
    assert (list(done), len(failures)) == ([3, 4], 1)


def test_killing_a_worker_in_mid_run_changes_nothing(cluster, on_one_machine, tmp_path):
    victim = psutil.Process(worker_pids(cluster)[0])
    assert sizes(tmp_path, cluster.scheduler.address, lambda done, _: done == 1 and victim.kill()) == (
        on_one_machine,
        [],
    )
    assert victim.pid not in worker_pids(cluster)


def test_losing_every_worker_in_mid_run_falls_back_with_an_alert(cluster, on_one_machine, tmp_path):
    victims = [psutil.Process(pid) for pid in worker_pids(cluster)]
    drafts, [alert] = sizes(
        tmp_path, cluster.scheduler.address, lambda done, _: done == 1 and [v.kill() for v in victims]
    )
    assert drafts == on_one_machine
    assert "trials run on this machine" in alert


def test_an_unreachable_cluster_falls_back_with_an_alert(on_one_machine, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_CONNECT_S", 1)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        drafts, [alert] = sizes(tmp_path, f"tcp://127.0.0.1:{closed.getsockname()[1]}")
    assert drafts == on_one_machine
    assert "trials run on this machine" in alert
