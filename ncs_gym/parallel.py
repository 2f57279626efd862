"""Where jobs run: local processes, or a Dask or Ray cluster. And on how many threads."""

import contextlib
import logging
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from threadpoolctl import threadpool_limits

from ncs_gym.checks import InputError, as_integer, require

MAX_JOBS = 256
_CONNECT_SECONDS = 10
_WATCH_SECONDS = 0.5

Submit = Callable[[Callable[[Any], Any], Any], "Future[Any]"]
"""`submit(function, argument)` has a worker call `function(argument)`."""


def open_workers(
    cluster: str | None, jobs: int | None
) -> contextlib.AbstractContextManager[Submit]:
    """Open `jobs` local processes or, if given, a `cluster`: "dask:ADDRESS" or "ray:ADDRESS"."""
    if cluster is None:
        if jobs is None:
            jobs = _usable_cores()
        return _local(as_integer("jobs", jobs, 1, MAX_JOBS))
    if jobs is not None:
        raise InputError("jobs counts local processes, and a cluster has its own: leave jobs out")
    kind, _, address = cluster.partition(":")
    if kind not in ("dask", "ray") or not address or address.startswith("//"):
        raise InputError(
            f"cluster must be dask:ADDRESS or ray:ADDRESS, such as dask:tcp://127.0.0.1:8786 "
            f"or ray:127.0.0.1:6379; got {cluster!r}"
        )
    if kind == "dask":
        require("a dask cluster", "distributed")
        return _dask(address)
    require("a ray cluster", "ray")
    return _ray(address)


def _usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, MAX_JOBS)


@contextlib.contextmanager
def _local(jobs: int) -> Iterator[Submit]:
    """A pool of one process for each slot, so that a process that dies takes one job with it."""
    import loky

    idle: list[loky.ProcessPoolExecutor] = []
    pools: list[loky.ProcessPoolExecutor] = []

    def run(function: Callable[[Any], Any], argument: Any) -> Any:
        try:
            pool = idle.pop()
        except IndexError:
            pool = loky.ProcessPoolExecutor(
                max_workers=1, initializer=_set_up_worker, initargs=(os.getpid(),)
            )
            pools.append(pool)
        future = pool.submit(function, argument)
        if not isinstance(future.exception(), loky.BrokenProcessPool):
            idle.append(pool)
        return future.result()

    slots = ThreadPoolExecutor(jobs)
    try:
        yield lambda function, argument: slots.submit(run, function, argument)
    finally:
        slots.shutdown(wait=False, cancel_futures=True)
        for pool in pools:
            pool.shutdown(kill_workers=True)


def _set_up_worker(parent_pid: int) -> None:
    """Make a worker leave Ctrl-C to its parent, and end with the parent, even a killed one."""

    def end_with_parent() -> None:
        while os.getppid() == parent_pid:
            time.sleep(_WATCH_SECONDS)
        os._exit(1)

    sys.path.insert(0, os.getcwd())  # where `import_from_here` finds a user's modules
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":  # only there does an orphan get a new parent
        threading.Thread(target=end_with_parent, daemon=True).start()


@contextlib.contextmanager
def _dask(address: str) -> Iterator[Submit]:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}): start one") from None

    def run(function: Callable[[Any], Any], argument: Any) -> Any:
        remote = None
        try:
            remote = client.submit(function, argument, pure=False)
            return remote.result()
        except Exception:
            if remote is not None and remote.status == "error":
                raise  # the job's own error
            raise ConnectionError(
                f"the Dask scheduler at {address} was lost: start it, and run again"
            ) from None

    # Dask's own executor never finishes a future once its scheduler is gone.
    waiters = ThreadPoolExecutor(MAX_JOBS)
    try:
        yield lambda function, argument: waiters.submit(run, function, argument)
    finally:
        waiters.shutdown(wait=False, cancel_futures=True)
        with contextlib.suppress(OSError, TimeoutError):
            client.close()


@contextlib.contextmanager
def _ray(address: str) -> Iterator[Submit]:
    import ray

    borrowed = ray.is_initialized()  # the caller's own connection, which stays open
    try:
        if not borrowed:
            _check_reachable(address)
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"no Ray cluster answers at {address} ({error}): start one") from None
    references = []  # Ray drops a result once its reference is gone

    def submit(function: Callable[[Any], Any], argument: Any) -> "Future[Any]":
        reference = ray.remote(function).remote(argument)
        references.append(reference)
        return reference.future()

    try:
        yield submit
    finally:
        if not borrowed:
            ray.shutdown()


def _check_reachable(ray_address: str) -> None:
    """Raise if the address's port does not answer. Ray itself would retry for many minutes."""
    host, _, port = ray_address.removeprefix("ray://").rpartition(":")
    if port.isdecimal():
        socket.create_connection((host.strip("[]"), int(port)), timeout=_CONNECT_SECONDS).close()


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch and NumPy to one thread.

    Our neural networks are too small to gain from more, and results then depend on no core count.
    """
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)
