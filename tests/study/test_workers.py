"""The same bytes, wherever a study runs and whatever is killed on the way."""

import multiprocessing
import subprocess
import sys
import time
from pathlib import Path

import pytest

import popdyn
from popdyn.study.store import Store

QUICK = Path(__file__).parents[2] / "examples/studies/quick.toml"


def results(folder, **options):
    popdyn.run_study(QUICK, folder, progress=False, **options)
    return (folder / "results.csv").read_bytes()


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return results(tmp_path_factory.mktemp("quick"), workers=1)


@pytest.fixture
def after_third(monkeypatch):
    """Calls a function when the third replicate has been saved."""

    def arrange(action):
        save, saved = Store.save, []

        def watched(*arguments):
            saved.append(save(*arguments))
            if len(saved) == 3:
                action()

        monkeypatch.setattr(Store, "save", watched)

    return arrange


def test_local_workers_of_which_one_is_killed(expected, tmp_path, after_third):
    others, killed = set(multiprocessing.active_children()), []

    def kill():
        killed.append((set(multiprocessing.active_children()) - others).pop())
        killed[0].kill()

    after_third(kill)
    assert results(tmp_path, workers=2) == expected
    assert killed[0].exitcode != 0 and set(multiprocessing.active_children()) == others


def test_a_dask_cluster_that_loses_a_worker(expected, tmp_path, after_third):
    distributed, psutil = pytest.importorskip("distributed"), pytest.importorskip("psutil")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path / "scratch"),
    )
    with cluster:
        victim = psutil.Process(cluster.workers[0].pid)
        after_third(victim.kill)
        assert results(tmp_path / "out", scheduler=cluster.scheduler_address) == expected
        assert not victim.is_running()


def test_a_driver_that_is_killed_and_resumed(expected, tmp_path):
    command = [sys.executable, "-m", "popdyn", "study", QUICK, "--out", tmp_path, "--workers", "1"]
    with subprocess.Popen(command) as driver:
        while driver.poll() is None and not (tmp_path / "replicates/2/2.json").exists():
            time.sleep(0.02)
        driver.kill()
    assert (tmp_path / "replicates/2/2.json").exists() and not (tmp_path / "results.csv").exists()
    assert results(tmp_path, workers=1) == expected
