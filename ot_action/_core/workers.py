"""Sharing work among threads, or any joblib back end. Each worker gets one thread of BLAS."""

import multiprocessing
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from functools import wraps
from multiprocessing.pool import ThreadPool
from typing import Any, NamedTuple

import joblib
import numpy as np

# Imported later, these would load a BLAS that we do not know of, and add a warning filter.
import scipy.linalg
import scipy.special  # noqa: F401
from threadpoolctl import ThreadpoolController

from ot_action._core.progress import Arguments, Result, advance
from ot_action._core.user_functions import is_in_user_function

Task = Callable[[], Result]

LISTEN = 0.1  # seconds, at most, between looks for Ctrl-C and ticks of the progress bar

_BLAS = ThreadpoolController().select(user_api="blas")  # found once, as the search is slow
_LIMITING_BLAS = threading.Lock()


class Workers(NamedTuple):
    """How many there are, and whether they are threads of this process."""

    n: int
    share_memory: bool = True


ALONE = Workers(1)


def check_n_jobs(n_jobs: object) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, int | np.integer) or n_jobs == 0):
        raise ValueError(f"n_jobs is {n_jobs!r}; pass a count of workers, or -1 for all cores.")


def workers_for(n_jobs: int | None) -> Workers:
    """They are threads, unless the user has chosen another back end."""
    # Dask would ignore the 1. Inside a user's function, workers would wait for its lock for ever.
    if n_jobs == 1 or is_in_user_function():
        return ALONE
    backend, _ = joblib.parallel.get_active_backend(prefer="threads")
    _, configured = joblib.parallel.get_active_backend()  # with `prefer`, joblib forgets n_jobs
    n = backend.effective_n_jobs(n_jobs or configured or 1)
    return Workers(max(n, 1), getattr(backend, "supports_sharedmem", False))


def keeps_to_n_jobs(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a public call with the keyword `n_jobs`: check that, and let BLAS add no threads."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        check_n_jobs(kwargs.get("n_jobs"))
        with one_blas_thread():
            return function(*args, **kwargs)

    return wrapper


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """It leaves alone a library that is held already, or the later of two calls would restore 1."""
    with _LIMITING_BLAS:
        free = [library["filepath"] for library in _BLAS.info() if library["num_threads"] != 1]
        limit = _BLAS.select(filepath=free).limit(limits=1)
    with limit:
        yield


def run(
    tasks: Iterable[Task[Result]],
    workers: Workers,
    on_result: Callable[[Result], object] = lambda _: None,
) -> list[Result]:
    """The results of `tasks`, in order. This thread hands each to `on_result` as it arrives."""
    if workers.n == 1:
        arriving = (task() for task in tasks)
    elif workers.share_memory:
        arriving = _on_threads(tasks, workers.n)
    else:
        arriving = _through_joblib(tasks, workers.n)
    results = []
    with closing(arriving):  # or the workers would go on for as long as a traceback is kept
        for result in arriving:
            on_result(result)
            results.append(result)
            advance()
    return results


def interruptibly(task: Task[Result]) -> Result:
    """For one long call that frees the GIL. On another thread, Ctrl-C need not wait for it."""
    (result,) = _on_threads([task], 1)
    return result


def _on_threads(tasks: Iterable[Task[Result]], n_threads: int) -> Generator[Result, None, None]:
    """The pool that joblib uses, without its polls every 10 ms, which slow a small solve."""
    with ThreadPool(n_threads) as pool:
        outcomes = pool.imap(_outcome, tasks)
        while True:
            try:
                result, error = outcomes.next(LISTEN)
            except multiprocessing.TimeoutError:
                advance()
                continue
            except StopIteration:
                return
            if error is not None:
                raise error
            yield result


def _outcome(task: Task[Any]) -> tuple[Any, BaseException | None]:
    try:
        return _as_worker(task), None
    except BaseException as error:  # the pool would lose a `SystemExit`, and wait for ever
        return None, error


def _through_joblib(tasks: Iterable[Task[Result]], n_jobs: int) -> Generator[Result, None, None]:
    backend, _ = joblib.parallel.get_active_backend()
    parallel = joblib.Parallel(
        n_jobs,
        return_as="generator" if backend.supports_return_generator else "list",
        batch_size=1,
        max_nbytes=None,  # read-only maps of large arrays would have every loop compiled afresh
    )
    yield from parallel(joblib.delayed(_as_worker)(task) for task in tasks)


def _as_worker(task: Task[Result]) -> Result:
    with one_blas_thread():  # the caller's limit reaches no other process, and with MKL no thread
        return task()
