"""Ctrl-C and a full disk lose nothing that was already there."""

import json
import signal
from contextlib import contextmanager

import pytest

import popdyn
from popdyn.inference import nuts

SHORT = ["--chains", 1, "--warmup", 100, "--draws", 200]


@contextmanager
def full_disk(size):
    """No file can grow past `size` bytes."""
    resource = pytest.importorskip("resource")
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_ctrl_c_keeps_the_draws_so_far(run, tmp_path, monkeypatch):
    @contextmanager
    def impatient(show):
        yield lambda label, done, total: done > 600 and signal.default_int_handler(signal.SIGINT, None)

    monkeypatch.setattr(nuts, "progress_bar", impatient)
    _, _, error = run("fit", "cjs", "--out", tmp_path, "--chains", 1, "--warmup", 100, "--draws", 1_000_000)
    fit = popdyn.load_fit(tmp_path)
    assert json.loads((tmp_path / "run.json").read_text())["complete"] is False
    assert "incomplete" in error and 400 < fit.size < 1_000_000
    assert abs(fit["phi"].mean() - 0.7) < 0.08


@pytest.mark.parametrize("command", [["fit", "cjs", *SHORT], ["simulate", "cjs"]])
def test_a_full_disk_leaves_earlier_results_whole(run, tmp_path, command):
    assert run(*command, "--out", tmp_path, "--seed", 1)[0] == 0
    before = contents(tmp_path)
    with full_disk(1024):
        status, _, error = run(*command, "--out", tmp_path, "--seed", 2, "--overwrite")
    assert status == 1 and "the disk is full" in error and "Traceback" not in error
    assert contents(tmp_path) == before
