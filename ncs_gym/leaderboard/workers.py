"""Where a benchmark's jobs run: local processes, or a Dask or Ray cluster."""

import contextlib
import logging
import os
import signal
import socket
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ncs_gym.checks import InputError, as_integer, require

MAX_JOBS = 256
_CONNECT_SECONDS = 10

Submit = Callable[[Callable[[Any], Any], Any], "Future[Any]"]


def open_workers(
    cluster: str | None, jobs: int | None
) -> contextlib.AbstractContextManager[Submit]:
    """`cluster` is None, "dask:ADDRESS" or "ray:ADDRESS". `jobs` counts local processes."""
    if cluster is None:
        return _local(as_integer("jobs", _cores() if jobs is None else jobs, 1, MAX_JOBS))
    if jobs is not None:
        raise InputError("jobs counts local processes, and a cluster has its own: leave jobs out")
    kind, _, address = cluster.partition(":")
    if kind not in ("dask", "ray") or not address or address.startswith("//"):
        raise InputError(
            f"cluster must be dask:ADDRESS or ray:ADDRESS, such as dask:tcp://127.0.0.1:8786 "
            f"or ray:127.0.0.1:6379; got {cluster!r}"
        )
    require(f"a {kind} cluster", "distributed" if kind == "dask" else "ray")
    return _dask(address) if kind == "dask" else _ray(address)


def _cores() -> int:
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, MAX_JOBS)


@contextlib.contextmanager
def _local(jobs: int) -> Iterator[Submit]:
    """A pool of one process for each slot, so that a process that dies takes one job with it."""
    import loky

    idle: list[Any] = []
    pools: list[Any] = []

    def run(function: Callable[[Any], Any], argument: Any) -> Any:
        try:
            pool = idle.pop()
        except IndexError:
            ignore_ctrl_c = (signal.SIGINT, signal.SIG_IGN)
            pool = loky.ProcessPoolExecutor(1, initializer=signal.signal, initargs=ignore_ctrl_c)
            pools.append(pool)
        result = pool.submit(function, argument).result()
        idle.append(pool)
        return result

    slots = ThreadPoolExecutor(jobs)
    try:
        yield lambda function, argument: slots.submit(run, function, argument)
    finally:
        slots.shutdown(wait=False, cancel_futures=True)
        for pool in pools:
            pool.shutdown(kill_workers=True)


@contextlib.contextmanager
def _dask(address: str) -> Iterator[Submit]:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error}): start one") from None
    with client:
        yield client.get_executor(pure=False).submit


@contextlib.contextmanager
def _ray(address: str) -> Iterator[Submit]:
    import ray

    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        if port.isdecimal():  # Ray itself would retry a dead address for many minutes
            socket.create_connection((host.strip("[]"), int(port)), _CONNECT_SECONDS).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except (OSError, ValueError, OverflowError) as error:
        raise InputError(f"no Ray cluster answers at {address} ({error}): start one") from None
    running = []  # Ray drops a result once its reference is gone

    def submit(function: Callable[[Any], Any], argument: Any) -> "Future[Any]":
        running.append(ray.remote(function).remote(argument))
        return running[-1].future()

    try:
        yield submit
    finally:
        ray.shutdown()
