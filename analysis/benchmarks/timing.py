"""Measuring time and memory."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable

from analysis.inputs import PROJECT


def best_time(work: Callable[[], object], seconds: float = 1.0, least: int = 3) -> float:
    """The shortest of at least `least` runs, repeated for about `seconds`."""
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def side_by_side(
    ours: Callable[[], object], theirs: Callable[[], object], least: int = 3
) -> tuple[float, float]:
    """The best times of two things, taken in turns so that both see the same machine."""
    rounds = [(best_time(ours, 0.3, 2), best_time(theirs, 0.3, 1)) for _ in range(least)]
    return min(first for first, _ in rounds), min(second for _, second in rounds)


def traced_peak(work: Callable[[], object]) -> float:
    """The most megabytes that Python and numpy held at once during `work`."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def in_new_process(code: str) -> tuple[list[str], float]:
    """What some code prints in a process of its own, and its peak memory in GB (on Linux)."""
    peak = "\nprint([l.split()[1] for l in open('/proc/self/status') if l.startswith('VmHWM')][0])"
    done = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", code + peak],
        cwd=PROJECT,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    *lines, kilobytes = done.stdout.splitlines()
    return lines, int(kilobytes) * 1024 / 1e9
