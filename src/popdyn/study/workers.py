"""Where replicates run: in this process, in local ones, or on Dask. Few are handed out at a time."""

import multiprocessing.connection
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

from popdyn.errors import InputError
from popdyn.study.replicate import Outcome, Task, run_replicate

Finished = Iterator[tuple[Task, Outcome]]
Runner = Callable[[Iterator[Task]], Finished]

START_METHOD = "forkserver" if sys.platform == "linux" else "spawn"
TRIES = 3
CRASHED = "The worker's process died each time that it ran this replicate."
LOST = "The scheduler was lost. Run the study again to resume it."
CONNECT_SECONDS = 20


@contextmanager
def open_workers(count: int, scheduler: str | None) -> Iterator[Runner]:
    """Gives a function that runs tasks, and yields each as it ends."""
    if scheduler:
        with _connect(scheduler) as client:
            yield partial(_on_cluster, client)
    elif count <= 1:
        yield lambda tasks: ((task, run_replicate(task)) for task in tasks)
    else:
        lifeline, held = multiprocessing.Pipe(duplex=False)
        workers = [_Worker(lifeline) for _ in range(count)]
        try:
            yield partial(_locally, workers)
        finally:
            held.close()
            for worker in workers:
                worker.pool.shutdown(cancel_futures=True)
            lifeline.close()


class _Worker:
    """A pool of one process, so that a death is laid at the door of one replicate only."""

    def __init__(self, lifeline: Any) -> None:
        self._lifeline = lifeline
        self.start()

    def start(self) -> None:
        self.pool = ProcessPoolExecutor(
            1, multiprocessing.get_context(START_METHOD), _prepare, (self._lifeline,)
        )
        self.started = self.pool.submit(os.getpid)

    def submit(self, task: Task) -> Future[Outcome]:
        try:
            return self.pool.submit(run_replicate, task)
        except BrokenProcessPool as error:
            lost: Future[Outcome] = Future()
            lost.set_exception(error)
            return lost


def _prepare(lifeline: Any) -> None:
    """A worker ends when the driver lets go of the pipe, whether by choice or because it was killed."""

    def watch() -> None:
        multiprocessing.connection.wait([lifeline])
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _locally(workers: list[_Worker], tasks: Iterator[Task]) -> Finished:
    running = {worker.submit(task): (worker, task, 1) for worker, task in zip(workers, tasks, strict=False)}
    while running:
        for future in wait(running, return_when=FIRST_COMPLETED).done:
            worker, task, tries = running.pop(future)
            try:
                outcome = future.result()
            except BrokenProcessPool:
                if tries == TRIES and worker.started.exception():
                    raise OSError(
                        "Worker processes do not start. A script must call run_study under "
                        "`if __name__ == '__main__':`, or with workers=1."
                    ) from None
                worker.pool.shutdown()
                worker.start()
                if tries < TRIES:
                    running[worker.submit(task)] = worker, task, tries + 1
                    continue
                outcome = task.failure(CRASHED)
            for following in islice(tasks, 1):
                running[worker.submit(following)] = worker, following, 1
            yield task, outcome


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A scheduler needs Dask: pip install 'popdyn-bayes[cluster]'.") from None
    try:
        return Client(address, set_as_default=False, timeout=CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}. {error}") from None


def _on_cluster(client: Any, tasks: Iterator[Task]) -> Finished:
    """Dask itself hands the replicates of a lost worker to another."""
    from distributed import KilledWorker

    executor = client.get_executor(pure=False)
    running: dict[Future[Outcome], Task] = {}
    while True:
        if client.status != "running":
            raise OSError(LOST)
        # Workers may join at any time, and a queue tells an adaptive cluster that more are wanted.
        room = 4 * sum(client.nthreads().values()) + 16 - len(running)
        for task in islice(tasks, max(room, 0)):
            # A partial keeps Dask from taking the task apart in search of futures.
            running[executor.submit(partial(run_replicate, task))] = task
        if not running:
            return
        for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
            task = running.pop(future)
            try:
                outcome = future.result()
            except KilledWorker:
                outcome = task.failure(CRASHED)
            except CancelledError:
                raise OSError(LOST) from None
            yield task, outcome
