"""Sharing work among threads, or over an executor."""

import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from types import ModuleType
from typing import NamedTuple, TypeVar

from qunfold.core.arrays import whole_number
from qunfold.core.errors import QunfoldError, import_extra
from qunfold.core.progress import track

T = TypeVar("T")
U = TypeVar("U")


class Chunk(NamedTuple):
    """A share of many repetitions. Its number picks its stream of random numbers."""

    number: int
    size: int


def chunks(total: int, size: int) -> list[Chunk]:
    """`total` repetitions in chunks of a fixed size, so that no draw depends on the workers."""
    starts = range(0, total, size)
    return [Chunk(number, min(size, total - start)) for number, start in enumerate(starts)]


def map_tasks(
    work: Callable[[T], U], items: Sequence[T], executor: Executor | None, label: str
) -> Iterable[U]:
    """`work` on each item, here or on the executor, in the order of the items."""
    results = map(work, items) if executor is None else executor.map(work, items)
    return track(results, len(items), label)


@contextmanager
def cluster(workers: int | None = None, *, scheduler: str | None = None) -> Iterator[Executor]:
    """Give an executor on Dask, for use in a `with` statement.

    Args:
        workers: how many local processes to start. They listen on the loopback interface only, and
            use one thread each.
        scheduler: instead, the address of a running scheduler.
    """
    if (workers is None) == (scheduler is None):
        raise QunfoldError("Give either a number of workers or the address of a scheduler.")
    distributed = import_extra("distributed", "dask")
    if scheduler is None:
        # Dask has malloc return memory at once, so that every temporary array faults its pages in.
        thresholds = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}
        config, key = import_extra("dask.config", "dask"), "distributed.nanny.pre-spawn-environ"
        environment = dict(os.environ)
        with config.set({key: config.get(key) | thresholds}), _without_main():
            client = distributed.Client(
                n_workers=whole_number(workers, "The number of workers"),
                threads_per_worker=1,
                memory_limit=0,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                set_as_default=False,
                # A task's error is raised here, and workers would print it again with tracebacks.
                silence_logs=logging.CRITICAL,
            )
        # Dask leaves the workers' settings in this process too.
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]
    else:
        try:
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise QunfoldError(
                f"No Dask scheduler answers at {scheduler!r} ({error}). Check the address."
            ) from None
    with client:
        yield client.get_executor(pure=False)


@contextmanager
def _without_main() -> Iterator[None]:
    """New processes would import the user's script, and so run it again unless it has a guard.

    They do not need it, since Dask sends what a script defines by value.
    """
    main, sys.modules["__main__"] = sys.modules["__main__"], ModuleType("__main__")
    try:
        yield
    finally:
        sys.modules["__main__"] = main


def in_threads(work: Callable[[slice], T], items: int, piece: int) -> list[T]:
    """`work` on consecutive slices of `items`, on all cores."""
    slices = [slice(start, start + piece) for start in range(0, items, piece)]
    if len(slices) == 1:
        return [work(slices[0])]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(work, slices))
