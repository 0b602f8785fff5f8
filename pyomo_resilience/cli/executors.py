"""The executors behind the command's --jobs and --scheduler."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from pyomo_resilience.errors import ModelError
from pyomo_resilience.wording import first_line

_CONNECT_SECONDS = 10
_MOST_ON_WINDOWS = 61  # the processes that it can wait for at once


@contextmanager
def executor_for(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    if scheduler is not None:
        yield from _cluster(scheduler)
    elif jobs > 1:
        yield from _pool(min(jobs, _MOST_ON_WINDOWS) if sys.platform == "win32" else jobs)
    else:
        yield None


class _Pool(Executor):
    """A pool of processes that starts afresh once one has died, as for want of memory."""

    def __init__(self, jobs: int) -> None:
        self._fresh = partial(ProcessPoolExecutor, jobs, initializer=_serve_the_parent)
        self._pool = self._fresh()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        try:
            return self._pool.submit(fn, *args, **kwargs)
        except BrokenExecutor:
            self._pool.shutdown()
            self._pool = self._fresh()
            return self._pool.submit(fn, *args, **kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._pool.shutdown(wait, cancel_futures=cancel_futures)


def _pool(jobs: int) -> Iterator[Executor]:
    others = multiprocessing.active_children()
    pool = _Pool(jobs)
    try:
        yield pool
    except BaseException:  # a proof may run for minutes, and no one is waiting for it now
        for worker in set(multiprocessing.active_children()).difference(others):
            worker.kill()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def _serve_the_parent() -> None:
    """Only the parent answers Ctrl-C, so that it is reported once. A worker ends when it does."""

    def end_with(parent: Any) -> None:
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with, args=(multiprocessing.parent_process(),), daemon=True).start()


def _cluster(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError('--scheduler needs Dask. In a clone, run: pip install ".[dask]"') from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise ModelError(
            f"--scheduler: no Dask scheduler answers at {address} ({first_line(error)}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError:
            raise ModelError(
                f"--scheduler: {address} has no workers. Start some with `dask worker {address}`."
            ) from None
        yield client.get_executor(pure=False)
