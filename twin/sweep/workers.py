"""Running a sweep's draws here, on local processes or on Dask, so that no one failure ends the rest."""

import time
from collections.abc import Callable, Generator, Hashable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any, TypeVar

from twin.errors import TwinError, require
from twin.model import Design
from twin.notes import logger
from twin.parallel import pool
from twin.stages.design import DesignTask
from twin.version import __version__

Key = TypeVar("Key", bound=Hashable)
Outcome = list[Design] | str
"""A draw's designs, or why it failed."""

DIED = "its worker process died, again when it ran alone"


def attempt(task: DesignTask) -> Outcome:
    """Run one draw, and turn any failure into text."""
    try:
        return task.run()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def _keep_busy(
    executor: Executor, tasks: Iterator[tuple[Key, DesignTask]], running: dict[Key, DesignTask], room: Callable[[], int]
) -> Iterator[tuple[Key, Future[Outcome]] | None]:
    """Finished futures, and None each idle second. `running` always holds the tasks not yet reported."""
    futures: dict[Future[Outcome], Key] = {}
    while True:
        for key, task in islice(tasks, max(room() - len(futures), 0)):
            running[key] = task
            futures[executor.submit(attempt, task)] = key
            if any(future.done() for future in futures):
                break  # making the next task may mean a long trace
        if not futures:
            return
        done, _ = wait(futures, 1.0, FIRST_COMPLETED)
        for future in done:
            yield (key := futures.pop(future)), future
            del running[key]
        if not done:
            yield None


def locally(tasks: Iterator[tuple[Key, DesignTask]], workers: int) -> Generator[tuple[Key, Outcome] | None, None, None]:
    """When a worker dies, the draws under way are run again one at a time, to find the one at fault."""
    if workers == 1:
        yield from ((key, attempt(task)) for key, task in tasks)
        return
    while True:
        running: dict[Key, DesignTask] = {}
        try:
            with pool(workers) as executor:
                for finished in _keep_busy(executor, tasks, running, lambda: 4 * workers):
                    yield finished and (finished[0], finished[1].result())
            return
        except BrokenExecutor:
            logger.warning("A worker process died. Its draws are run again.")
        while running:
            try:
                with pool(1) as executor:
                    for key in list(running):
                        yield key, executor.submit(attempt, running.pop(key)).result()
            except BrokenExecutor:
                yield key, DIED


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    distributed = require("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TwinError(
            f"--scheduler {address}: no connection ({error}). Start `dask scheduler`, and give its address."
        ) from None
    with client:
        yield client


def on_dask(tasks: Iterator[tuple[Key, DesignTask]], address: str) -> Generator[tuple[Key, Outcome] | None, None, None]:
    """Dask itself moves a dead worker's draws to the others. Tasks carry their channels, so no disk is shared."""
    distributed = require("distributed", "cluster")
    with _connected(address) as client:
        threads = lru_cache(maxsize=1)(lambda _second: sum(client.nthreads().values()))
        if not threads(0):
            logger.warning("The scheduler has no workers yet. Waiting for `dask worker %s`.", address)
        try:
            executor, running = client.get_executor(pure=False), dict[Key, DesignTask]()
            for finished in _keep_busy(executor, tasks, running, lambda: 4 * max(threads(int(time.time())), 1)):
                try:
                    yield finished and (finished[0], finished[1].result())
                except distributed.KilledWorker:
                    yield finished and (finished[0], "it killed each worker that ran it")
        except TwinError:
            raise
        except (Exception, CancelledError) as error:
            raise TwinError(
                f"--scheduler {address}: the cluster failed ({type(error).__name__}: {error!s:.200}). "
                "Check that it is up "
                f"and that its workers have twin {__version__}; the same command then resumes."
            ) from None
