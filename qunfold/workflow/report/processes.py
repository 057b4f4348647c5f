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
from collections.abc import Generator, Sequence
from contextlib import ExitStack, suppress
from queue import SimpleQueue
from threading import Thread

from qunfold.workflow.report.drawing import Drawing, Order

# A further process takes as long to start as about this many figures take to draw.
_FIGURES_A_START = 4
_MOST_PROCESSES = 4
_SERVE = (
    "import pickle, sys; sys.path[:] = pickle.load(sys.stdin.buffer); "
    f"from {__name__} import serve; serve()"
)


def processes_for(figures: int) -> int:
    """How many are worth having, this one included."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(min(cores or 1, _MOST_PROCESSES, figures // _FIGURES_A_START), 1)


def serve() -> None:
    """What a further process does, until its input ends."""
    answers, sys.stdout = sys.stdout.buffer, sys.stderr
    answer: Drawing | None = None
    gc.freeze()
    while True:
        pickle.dump(answer, answers)
        answers.flush()
        answer = pickle.load(sys.stdin.buffer).draw()


def _feed(
    process: subprocess.Popen[bytes],
    waiting: deque[tuple[int, Order]],
    done: SimpleQueue[tuple[int, Drawing | None]],
) -> None:
    """Keep a process busy. If it fails, its order is handed back without a drawing."""

    def ask(question: object) -> Drawing | None:
        assert process.stdin and process.stdout
        pickle.dump(question, process.stdin)
        process.stdin.flush()
        answer: Drawing | None = pickle.load(process.stdout)
        return answer

    # Whatever went wrong there is met again, and reported, by the main process.
    with suppress(Exception):
        ask(sys.path)
        while waiting:
            (place, order), drawing = waiting.pop(), None
            try:
                drawing = ask(order)
            finally:
                done.put((place, drawing))


def _stop(process: subprocess.Popen[bytes], feeder: Thread) -> None:
    process.kill()
    feeder.join()
    with suppress(BrokenPipeError), process:
        pass


def draw_all(orders: Sequence[Order], processes: int) -> Generator[tuple[int, Drawing], None, None]:
    """Each order's place and drawing, as they get done. This process draws too."""
    waiting, done = deque(enumerate(orders)), SimpleQueue[tuple[int, Drawing | None]]()
    with ExitStack() as stack:
        for _ in range(min(processes, len(orders)) - 1):
            pipe = subprocess.PIPE
            with suppress(OSError):
                command = [sys.executable, "-P", "-c", _SERVE]
                process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
                )
                (feeder := Thread(target=_feed, args=(process, waiting, done))).start()
                stack.callback(_stop, process, feeder)
        for _ in orders:
            if done.empty():
                with suppress(IndexError):
                    done.put((waiting.popleft()[0], None))
            place, drawing = done.get()
            yield place, drawing or orders[place].draw()
