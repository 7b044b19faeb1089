"""What a call tells its user on the way: a progress bar if someone is watching, and warnings."""

import inspect
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

from ot_action._core.user_functions import is_in_user_function

Result = TypeVar("Result")
Arguments = ParamSpec("Arguments")

DELAY, INTERVAL = 2, 0.5  # seconds before the bar shows, and between its refreshes


class _ThisThread(threading.local):
    bar: Any = None  # if it is inside `progress`, and someone is watching


_this_thread = _ThisThread()


class ConvergenceWarning(UserWarning):
    """A solve missed its tolerance. Its result has ``converged`` false."""


class OutlierWarning(UserWarning):
    """An endpoint lies so far outside the background that it dominates the cost."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the first line outside this package, however deep the call."""
    frame: Any = inspect.currentframe()
    package, level = Path(__file__).parents[1], 1
    while frame.f_back and Path(frame.f_code.co_filename).is_relative_to(package):
        frame, level = frame.f_back, level + 1
    bar = _this_thread.bar
    if bar is not None and bar.format_dict["elapsed"] > DELAY:
        bar.clear(nolock=True)
    warnings.warn(message, category, stacklevel=level)


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    with suppress(AttributeError, ValueError):  # it may be closed, or have only `write`
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    return False


@contextmanager
def progress(total: int | None) -> Iterator[None]:
    """A count of geodesics that shows after a while. Inside another, it sets that one's `total`."""
    is_shown = is_watched() and not is_in_user_function()  # whose own calls stay quiet
    with ExitStack() as exits:
        if is_shown and _this_thread.bar is not None:
            _this_thread.bar.total = total and _this_thread.bar.n + total
        elif is_shown:
            exits.callback(setattr, _this_thread, "bar", None)
            options = {"delay": DELAY, "leave": False, "mininterval": INTERVAL, "miniters": 0}
            bar = _bar()(total=total, unit=" geodesics", smoothing=0, **options)
            _this_thread.bar = exits.enter_context(bar)
        yield


def shows_progress(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """One bar for the whole of a call, whose checks can be slow too."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with progress(None):
            announce("checking the points")
            return function(*args, **kwargs)

    return wrapper


def advance(geodesics: int = 0) -> None:
    """Move on the count and the clock of this thread's bar, if it has one."""
    if _this_thread.bar is not None and not is_in_user_function():
        _this_thread.bar.update(geodesics)


def announce(phase: str) -> None:
    """Name on this thread's bar, if it has one, what the work has come to."""
    if _this_thread.bar is not None:
        _this_thread.bar.set_description_str(phase, refresh=False)
        advance()


@cache
def _bar() -> Any:
    """The usual one leaves a thread to watch it, and its lock may start a process."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

        def refresh(self, *_: Any, **__: Any) -> None:
            # tqdm's own keeps the lock after Ctrl-C, and other bars would wait for ever.
            with self.get_lock():
                super().refresh(nolock=True)

    Bar.set_lock(threading.RLock())
    return Bar
