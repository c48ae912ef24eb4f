"""How a study's time and memory go with its workers and replicates. It needs two idle cores.

Run: python benchmarks/workers.py [--replicates 200]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

STUDIES = Path(__file__).parents[1] / "examples/studies"
REPLICATES = "replicates/*/*.json"


def timed(study: str, *options: object) -> tuple[float, float, list[tuple[int, float]]]:
    """The seconds of the whole command, and from its first saved replicate to its last; and, each second,
    the replicates done and the MB of all its processes.
    """
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "popdyn", "study", STUDIES / study, "--out", out, *options]
        began, memory = time.perf_counter(), []
        driver = psutil.Popen(list(map(str, command)), stdout=subprocess.DEVNULL)
        while True:
            with suppress(psutil.TimeoutExpired):
                if driver.wait(1):
                    raise RuntimeError(f"{study} failed.")
                saved = [path.stat().st_mtime for path in Path(out).glob(REPLICATES)]
                return time.perf_counter() - began, max(saved) - min(saved), memory
            with suppress(psutil.NoSuchProcess):
                processes = [driver, *driver.children(recursive=True)]
                size = sum(process.memory_info().rss for process in processes)
                memory.append((sum(1 for _ in Path(out).glob(REPLICATES)), size / 2**20))


def measure(replicates: int = 200) -> dict[str, float]:
    """Times include starting Python and the workers. Memory is that of the run with one worker."""
    study = ("calibration-cjs.toml", "--replicates", replicates, "--workers")
    (one, one_running, memory), (two, two_running, _) = timed(*study, 1), timed(*study, 2)
    return {
        "quick_seconds": timed("quick.toml")[0],
        "replicates": replicates,
        "one_worker_seconds": one,
        "two_workers_seconds": two,
        "speed_up": one / two,
        "speed_up_once_started": one_running / two_running,
        "mb_by_a_quarter": max(size for done, size in memory if done <= replicates / 4),
        "mb_by_the_end": max(size for done, size in memory if done < replicates),
    }


def main(replicates: int = 200) -> dict[str, float]:
    figures = measure(replicates)
    for name, value in figures.items():
        print(f"{name}: {value:.4g}")
    return figures


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    main(**vars(parser.parse_args()))
