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

from choicemodels.core._sklearn_tools import place_in_search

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
    drawn: float | None = None  # when its line was last drawn
    width: int = 0

    def update(self, n: int = 1) -> None:
        self.done += n


# What the main thread is doing, outermost first, while someone may be watching.
_tasks: list[_Task] = []
# scikit-learn's latest search, which lasts longer than any one of its fits.
_search = _Task("search", None)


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
    with _watching(task, ends=True):
        yield task


@contextmanager
def search_progress() -> Iterator[None]:
    """Count a fit as a step of the search that scikit-learn is running in this process, if any."""
    global _search
    if not is_watched() or _tasks or (place := place_in_search()) is None:
        yield
        return
    done, total = place
    if done <= _search.done or total != _search.total:
        _search = _Task("search", total)
    _search.done = done
    with _watching(_search, ends=done + 1 == total):
        yield


@contextmanager
def _watching(task: _Task, *, ends: bool) -> Iterator[None]:
    """Put a task on the list. The outermost has the line, and wipes it if the task ``ends``."""
    finished = threading.Event()
    painter = None
    if not _tasks:
        painter = threading.Thread(target=_paint, args=(task, finished), daemon=True)
    _tasks.append(task)
    try:
        if painter is not None:
            painter.start()
        yield
    finally:
        finished.set()
        if painter is not None:
            painter.join()
        _tasks.pop()
        if ends and task.width:
            print(f"\r{'':<{task.width}}\r", end="", file=sys.stderr, flush=True)


def _paint(outermost: _Task, finished: threading.Event) -> None:
    """Redraw one line until the work ends. A thread, since one step alone may take minutes."""
    while True:
        drawn = outermost.drawn
        due = outermost.began + _PATIENCE if drawn is None else drawn + _INTERVAL
        if finished.wait(max(due - time.monotonic(), 0.0)):
            return
        line = _describe(list(_tasks))
        outermost.width = max(outermost.width, len(line))
        outermost.drawn = time.monotonic()
        print(f"\r{line:<{outermost.width}}", end="", file=sys.stderr, flush=True)


def _describe(tasks: list[_Task]) -> str:
    from tqdm import tqdm

    # The outermost work of known length says how much time is left.
    task = next((t for t in tasks if (t.total or 0) > 1), tasks[-1])
    elapsed = time.monotonic() - task.began
    return str(tqdm.format_meter(task.done, task.total, elapsed, ncols=79, prefix=task.description))
