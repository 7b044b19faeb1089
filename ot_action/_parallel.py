"""Running chunks of work through joblib, with a progress bar when someone is watching."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from multiprocessing.pool import ThreadPool
from typing import Any, TypeVar

import joblib
import numpy as np

Result = TypeVar("Result")
Advance = Callable[[int], object]

BACKLOG = 8  # tasks for each thread: enough to work on while a slow one holds up the results


def count_workers(n_jobs: int | None) -> tuple[int, bool]:
    """How many workers joblib would use, and whether they share this process's memory."""
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs is {n_jobs!r}; pass a count of workers, or -1 for all cores.")
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    _, configured = joblib.parallel.get_active_backend()  # with `prefer`, joblib forgets n_jobs
    count = backend.effective_n_jobs(n_jobs or configured or 1)
    return max(count, 1), bool(getattr(backend, "supports_sharedmem", False))


def run(tasks: Iterable[Callable[[], Result]], n_workers: int) -> Iterator[Result]:
    """The results of `tasks`, in order."""
    # Once glibc has freed a block this large, it keeps the memory of our many temporary arrays
    # instead of asking the system for fresh pages at every step.
    np.empty(4_000_000)
    if n_workers == 1:
        yield from (task() for task in tasks)
        return
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    with _libraries().limit(limits=1, user_api="blas"):
        if type(backend) is joblib.parallel.ThreadingBackend:
            yield from _on_threads(tasks, n_workers)
        else:
            pool = joblib.Parallel(n_workers, prefer="threads", return_as="generator", batch_size=1)
            yield from pool(joblib.delayed(task)() for task in tasks)


def _on_threads(tasks: Iterable[Callable[[], Result]], n_workers: int) -> Iterator[Result]:
    """Unlike joblib's threads, which are polled every 10 ms, these hand over results at once.

    They are daemons, so that Ctrl-C need not wait for a task, as it would with an executor.
    """
    pending = deque[Callable[[], Result]]()
    with ThreadPool(n_workers) as pool:
        for task in tasks:
            pending.append(pool.apply_async(task).get)
            if len(pending) > BACKLOG * n_workers:
                yield pending.popleft()()
        while pending:
            yield pending.popleft()()


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    stream = sys.stderr
    return stream is not None and (
        stream.isatty() or type(stream).__module__.startswith("ipykernel")
    )


@contextmanager
def progress(total: int | None, unit: str = "geodesics") -> Iterator[Advance]:
    """A counter that shows after two seconds, in a terminal or a notebook only."""
    if not is_watched():
        yield lambda _: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", delay=2, leave=False, mininterval=0.5) as bar:
        yield bar.update
