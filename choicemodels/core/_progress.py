"""Progress bars: at once with ``verbose``, and otherwise for work that turns out to be long."""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Protocol

# Work that has run for this many seconds shows its progress, and redraws it this often.
_PATIENCE = 10.0
_INTERVAL = 1.0


class Counter(Protocol):
    """What work reports its steps to."""

    def update(self, n: int = 1) -> object:
        """Count ``n`` more steps."""


@dataclass
class _Task:
    """A count of steps, which is far cheaper than a bar."""

    description: str
    total: int | None
    done: int = 0
    began: float = field(default_factory=time.monotonic)

    def update(self, n: int = 1) -> None:
        self.done += n


# What the main thread is doing, outermost first, while someone may be watching.
_tasks: list[_Task] = []


def is_watched() -> bool:
    """Return whether this is the main thread of a terminal or a notebook that wants progress."""
    if threading.current_thread() is not threading.main_thread():
        return False
    if os.environ.get("CHOICEMODELS_PROGRESS") == "0" or multiprocessing.parent_process():
        return False
    if multiprocessing.current_process().name != "MainProcess":  # joblib's own workers
        return False
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


@contextmanager
def progress(verbose: object, description: str, total: int | None = None) -> Iterator[Counter]:
    """Count the steps of some work, of which there are ``total`` if that is known."""
    if verbose:
        from tqdm import tqdm

        with tqdm(total=total, desc=description, leave=False) as bar:
            yield bar
        return
    task = _Task(description, total)
    if not is_watched():
        yield task
        return
    finished = threading.Event()
    painter = None if _tasks else threading.Thread(target=_paint, args=(finished,), daemon=True)
    _tasks.append(task)
    try:
        if painter is not None:
            painter.start()
        yield task
    finally:
        finished.set()
        if painter is not None:
            painter.join()
        _tasks.pop()


def _paint(finished: threading.Event) -> None:
    """Redraw one line until the work ends. A thread, since one step alone may take minutes."""
    if finished.wait(_PATIENCE):
        return
    from tqdm import tqdm

    width = 0
    while True:
        tasks = list(_tasks)
        # The outermost work of known length says how much time is left.
        task = next((t for t in tasks if (t.total or 0) > 1), tasks[-1])
        elapsed = time.monotonic() - task.began
        line = tqdm.format_meter(task.done, task.total, elapsed, ncols=79, prefix=task.description)
        width = max(width, len(line))
        print(f"\r{line:<{width}}", end="", file=sys.stderr, flush=True)
        if finished.wait(_INTERVAL):
            break
    print(f"\r{'':<{width}}\r", end="", file=sys.stderr, flush=True)
