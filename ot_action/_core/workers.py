"""Running work on threads or through joblib, and what those threads share."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import cache, partial, wraps
from itertools import islice
from multiprocessing.pool import AsyncResult, ThreadPool
from typing import Any, ParamSpec, TypeVar

import joblib
import numpy as np

# Imported later, these would load a BLAS that we do not know of, and add a warning filter.
import scipy.linalg
import scipy.special  # noqa: F401
from numpy.typing import DTypeLike

from ot_action._core.arrays import Indices, Mask

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

BACKLOG = 8  # tasks for each worker: enough to work on while a slow one holds up the results
LISTEN = 0.1  # seconds, at most, between looks for a signal

# Once glibc has freed a block this large, it keeps the memory of our many temporary arrays
# instead of asking the system for fresh pages at every step.
np.empty(4_000_000)


@dataclass
class Call:
    """The public call that a thread is working for."""

    geometry: int  # the id of its Lagrangian, whose functions take turns
    n_jobs: int | None
    workers: int
    shared: bool
    exits: ExitStack = field(default_factory=ExitStack)
    holds_blas: bool = False


class _Here(threading.local):
    call: Call | None = None
    bar: Any = None  # of `progress`, if this thread shows one


here = _Here()


def advance(geodesics: int = 0) -> None:
    """Move on the count and the clock of this thread's progress bar, if it has one."""
    if here.bar is not None and not has_turn():
        here.bar.update(geodesics)


@contextmanager
def working(geometry: int, n_jobs: int | None) -> Iterator[Call]:
    """The extent of a public call. However that ends, its workers stop and BLAS is restored."""
    with _serving(Call(geometry, n_jobs, *_ask_joblib(n_jobs))) as call:
        if call.workers == 1:
            _hold_blas(call)
        yield call


def keeps_to_n_jobs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`working`, for a function of `L` with the keyword `n_jobs`."""
    default = (function.__kwdefaults__ or {})["n_jobs"]

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        n_jobs: Any = kwargs.get("n_jobs", default)
        with working(id(args[0] if args else kwargs.get("L")), n_jobs):
            return function(*args, **kwargs)

    return wrapper


def count_workers(n_jobs: int | None) -> tuple[int, bool]:
    """How many workers to use, and whether they share this process's memory."""
    call = here.call
    if call and call.n_jobs is n_jobs and not has_turn():  # counting the cores is slow
        return call.workers, call.shared
    return _ask_joblib(n_jobs)


def _ask_joblib(n_jobs: int | None) -> tuple[int, bool]:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs is {n_jobs!r}; pass a count of workers, or -1 for all cores.")
    # Dask would ignore the 1. Inside a user's function, workers could wait for its turn for ever.
    if n_jobs == 1 or has_turn():
        return 1, True
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    _, configured = joblib.parallel.get_active_backend()  # with `prefer`, joblib forgets n_jobs
    count = backend.effective_n_jobs(n_jobs or configured or 1)
    return max(count, 1), bool(getattr(backend, "supports_sharedmem", False))


@contextmanager
def _serving(call: Call) -> Iterator[Call]:
    outer = here.call
    try:
        here.call = call
        with call.exits:
            yield call
    finally:
        here.call = outer


def run(tasks: Iterable[Callable[[], Result]], n_workers: int) -> Iterator[Result]:
    """The results of `tasks`, in order."""
    if n_workers == 1:
        return (task() for task in tasks)
    if (call := here.call) is None:
        with working(0, n_workers):
            return iter(list(run(tasks, n_workers)))
    _hold_blas(call)
    tasks = (partial(_as_worker, call.geometry, n_workers, task) for task in tasks)
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    if type(backend) is joblib.parallel.ThreadingBackend:
        results = _on_threads(tasks, n_workers)
    else:
        results = _through_joblib(tasks, n_workers, backend)
    # A traceback that is kept, as in a notebook, would keep the workers too.
    return call.exits.enter_context(closing(results))


def interruptibly(task: Callable[[], Result]) -> Result:
    """For one long call that frees the GIL. On another thread, Ctrl-C need not wait for it."""
    if here.call and here.call.workers == 1:
        return task()
    with closing(_on_threads([task], 1)) as results:
        return next(results)


def _as_worker(geometry: int, workers: int, task: Callable[[], Result]) -> Result:
    with _serving(Call(geometry, workers, workers, shared=True)) as call:
        _hold_blas(call)  # with MKL or OpenMP, the caller's limit is for its own thread alone
        return task()


def _on_threads(
    tasks: Iterable[Callable[[], Result]], n_workers: int
) -> Generator[Result, None, None]:
    """Unlike joblib's threads, which are polled every 10 ms, these hand over results at once.

    They are daemons, so that Ctrl-C need not wait for a task, as it would with an executor.
    """
    pending = deque[AsyncResult[Result]]()
    with ThreadPool(n_workers) as pool:
        for task in tasks:
            pending.append(pool.apply_async(task))
            if len(pending) > BACKLOG * n_workers:
                yield _awaited(pending.popleft())
        while pending:
            yield _awaited(pending.popleft())


def _awaited(outcome: AsyncResult[Result]) -> Result:
    """In short waits: a Ctrl-C that came just before an endless one would never be heard."""
    while not outcome.ready():
        outcome.wait(LISTEN)
        advance()
    return outcome.get()


def _through_joblib(
    tasks: Iterable[Callable[[], Result]], n_workers: int, backend: Any
) -> Generator[Result, None, None]:
    calls = (joblib.delayed(task)() for task in tasks)
    # Large arrays would arrive as read-only maps, for which every loop is compiled afresh.
    pool = partial(joblib.Parallel, n_workers, prefer="threads", batch_size=1, max_nbytes=None)
    if backend.supports_return_generator:
        yield from pool(return_as="generator")(calls)
        return
    with pool() as workers:
        while batch := list(islice(calls, BACKLOG * n_workers)):
            yield from workers(batch)


def _hold_blas(call: Call) -> None:
    """Keep BLAS to one thread until `call` ends, unless something else already does.

    The limit belongs to the process with some libraries and to a thread with others. In either
    case it comes back if only the thread that lowered it restores it.
    """
    if call.holds_blas:
        return
    with turn("blas"):
        blas = _blas()
        if free := [lib.filepath for lib in blas.lib_controllers if lib.num_threads != 1]:
            call.exits.enter_context(blas.select(filepath=free).limit(limits=1))
            call.holds_blas = True


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


_changed = threading.Condition()
_held: dict[Hashable, int] = {}  # with its thread
_wanted: dict[int, Hashable] = {}  # by each waiting thread


@contextmanager
def turn(key: Hashable) -> Iterator[None]:
    """Keep other threads from `key` meanwhile.

    A thread does not wait for itself, nor for one that cannot go on until it has finished.
    """
    thread, is_mine = threading.get_ident(), False
    try:
        with _changed:
            while key in _held and not _hangs_on(key, thread):
                _wanted[thread] = key
                _changed.wait()
            _wanted.pop(thread, None)
            is_mine = key not in _held
            _held.setdefault(key, thread)
        yield
    finally:
        with _changed:
            _wanted.pop(thread, None)  # after Ctrl-C
            if is_mine and _held.get(key) == thread:
                del _held[key]
                _changed.notify_all()


def has_turn() -> bool:
    """Whether other threads may have to wait for this one."""
    with _changed:
        return threading.get_ident() in _held.values()


def _hangs_on(key: Hashable, thread: int) -> bool:
    """Whether `thread` holds `key`, or what its holder waits for, and so on."""
    while key in _held and _held[key] != thread:
        key = _wanted.get(_held[key])
    return key in _held


def _forget() -> None:
    """A forked process has none of the threads that would end these turns."""
    _changed.__init__()  # type: ignore[misc]
    _held.clear()
    _wanted.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)


class SharedWork:
    """Tables that several threads fill on demand.

    One thread claims an item, writes it and marks it done; others read it only after that. The
    marks are set and read under a lock, so the writes are seen first, even on processors that
    reorder them. Compiled code runs without the GIL, and must not watch the marks itself.
    """

    def __init__(self, size: int, *rows: DTypeLike) -> None:
        """Each of `rows` is the type of an item in one of the `tables`."""
        self._rows, self._changed = rows, threading.Condition()
        self._done, self._claimed = np.zeros((2, size), dtype=bool)
        self.tables: Any = tuple(np.zeros(size, row) for row in rows)  # unwritten pages are free

    def __reduce__(self) -> tuple[Any, ...]:
        return SharedWork, (len(self._done), *self._rows)  # another process fills its own

    def done(self) -> Mask:
        """A snapshot of the items that are safe to read."""
        with self._changed:
            return self._done.copy()

    def ensure(self, items: Indices, work: Callable[[Indices], object], at_once: int) -> None:
        """Return when all `items` are done, calling `work` on those that no other thread has."""
        items = np.flatnonzero(np.bincount(items))
        while len(items):
            mine, finished = items[:0], False
            try:
                with self._changed:
                    items = items[~self._done[items]]
                    mine = items[~self._claimed[items]][:at_once]
                    self._claimed[mine] = True
                    if len(items) and not len(mine):
                        self._changed.wait()
                if len(mine):
                    work(mine)
                finished = True
            finally:  # after an error or Ctrl-C, another thread may take them over
                with self._changed:
                    self._done[mine] |= finished
                    self._claimed[mine] = False
                    if len(mine):
                        self._changed.notify_all()
