"""Drawing in several processes at once.

The processes of `multiprocessing` would run the user's script again, or be forked from one that has
threads. These are plain new interpreters, which read pickled orders and answer with drawings.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread

from qunfold.core.collection import collect_less_often
from qunfold.workflow.report.drawing import Drawing, Order, warm_up

# A further process takes as long to start as about this many figures take to draw.
_FIGURES_A_START = 4
_MOST_PROCESSES = 4
_SERVE = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)


def _cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST_PROCESSES)


def serve() -> None:
    """What a further process does, until its input ends."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    answer: Drawing | None = None
    collect_less_often()
    warm_up()
    gc.freeze()
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        answer = pickle.load(sys.stdin.buffer).draw()


def _send(process: subprocess.Popen[bytes], message: object) -> None:
    assert process.stdin
    pickle.dump(message, process.stdin)
    process.stdin.flush()


def _feed(
    process: subprocess.Popen[bytes],
    waiting: deque[tuple[int, Order]],
    done: SimpleQueue[tuple[int, Drawing | None]],
) -> None:
    """Keep a process busy. If it fails, its order is handed back without a drawing."""

    assert process.stdout
    # Whatever went wrong there is met again, and reported, by the main process.
    with suppress(Exception):
        pickle.load(process.stdout)
        while waiting:
            (place, order), drawing = waiting.pop(), None
            try:
                _send(process, order)
                drawing = pickle.load(process.stdout)
            finally:
                done.put((place, drawing))


class Drawers:
    """The further processes of one run. Close it to end them.

    Args:
        wanted: how many are to draw, this one included; None for as many as are worth having.
    """

    def __init__(self, wanted: int | None) -> None:
        self._wanted = wanted
        self._processes: list[subprocess.Popen[bytes]] = []
        self._feeders: list[Thread] = []

    def _start(self, count: int) -> None:
        command, pipe = [sys.executable, "-P", "-c", _SERVE], subprocess.PIPE
        for _ in range(count - len(self._processes)):
            with suppress(OSError):
                process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
                )
                self._processes.append(process)
                _send(process, sys.path)

    def prepare(self) -> None:
        """Let one of them do its imports while the numbers are still being worked out."""
        self._start(min((self._wanted or _cores()) - 1, 1))

    def draw(self, orders: Sequence[Order]) -> Iterator[tuple[int, Drawing]]:
        """Each order's place and drawing, as they get done. This process draws too."""
        waiting, done = deque(enumerate(orders)), SimpleQueue[tuple[int, Drawing | None]]()
        count = self._wanted or min(_cores(), len(orders) // _FIGURES_A_START)
        self._start(min(count, len(orders)) - 1)
        for process in self._processes:
            self._feeders.append(Thread(target=_feed, args=(process, waiting, done)))
            self._feeders[-1].start()
        for _ in orders:
            if done.empty():
                with suppress(IndexError):
                    done.put((waiting.popleft()[0], None))
            place, drawing = done.get()
            yield place, drawing or orders[place].draw()

    def close(self) -> None:
        """End them, whatever they are doing."""
        for process in self._processes:
            process.kill()
        for feeder in self._feeders:
            feeder.join()
        for process in self._processes:
            with suppress(BrokenPipeError), process:
                pass
