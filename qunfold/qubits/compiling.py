"""Loops that numba compiles. They release the GIL, and run in plain threads."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


def compiled(function: F) -> F:
    """The function as machine code, which is cached on disk."""
    try:
        return cast(F, numba.njit(cache=True, nogil=True)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(F, numba.njit(nogil=True)(function))


def in_threads(work: Callable[[slice], T], items: int, piece: int) -> list[T]:
    """`work` on consecutive slices of `items`, on all cores."""
    slices = [slice(start, start + piece) for start in range(0, items, piece)]
    if len(slices) == 1:
        return [work(slices[0])]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(work, slices))
