"""A progress bar, when someone is watching."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from typing import Any

from ot_action._parallel import Arguments, Result, here
from ot_action._turns import has_turn

Advance = Callable[[int], object]

DELAY, INTERVAL = 2, 0.5  # seconds before the bar shows, and between its refreshes


class _Shown(threading.local):
    bar: Any = None
    clock: threading.Thread  # for the phases that have nothing to count


_shown = _Shown()


def is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    with suppress(AttributeError, ValueError):  # it may be closed, or have only `write`
        return type(sys.stderr).__module__.startswith("ipykernel") or sys.stderr.isatty()
    return False


@contextmanager
def progress(total: int | None, unit: str = "geodesics") -> Iterator[Advance]:
    """A counter that shows after two seconds. Inside another, it sets that one's `total`."""
    if not is_watched() or has_turn():
        yield lambda _: None
    elif (bar := _shown.bar) is not None:
        bar.total = total and bar.n + total
        yield bar.advance
    else:
        options = {"delay": DELAY, "leave": False, "mininterval": INTERVAL, "miniters": 0}
        with _bar()(total=total, unit=f" {unit}", smoothing=0, **options) as bar, _showing(bar):
            yield bar.advance


def shows_progress(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """One bar for the whole of a call, whose checks can be slow too."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with progress(None):
            announce("checking the points")
            return function(*args, **kwargs)

    return wrapper


def clear_bar() -> None:
    """Make room for a message."""
    if _shown.bar is not None and _shown.bar.format_dict["elapsed"] > DELAY:
        with _shown.bar._lock:
            _shown.bar.clear(nolock=True)


def announce(phase: str) -> None:
    """Name on this thread's bar, if it has one, what the work has come to."""
    if _shown.bar is not None:
        _shown.bar.set_description_str(phase, refresh=False)
        tick()


def tick() -> None:
    """Move the bar's clock on. If the call may use threads, one of them does that from now on."""
    if _shown.bar is not None:
        _shown.bar.advance(0)
        if _shown.clock.ident is None and here.call and here.call.workers > 1:
            _shown.clock.start()


@contextmanager
def _showing(bar: Any) -> Iterator[None]:
    over = threading.Event()

    def keep_time() -> None:
        while not over.wait(INTERVAL):
            bar.advance(0)

    clock = threading.Thread(target=keep_time, daemon=True)
    try:
        _shown.bar, _shown.clock = bar, clock
        yield
    finally:
        _shown.bar = None
        over.set()
        if clock.is_alive():
            clock.join()


@cache
def _bar() -> Any:
    """The usual one leaves a thread to watch it, and its lock may start a process."""
    from tqdm.std import TqdmDefaultWriteLock, tqdm

    class Bar(tqdm):
        monitor_interval, _lock = 0, TqdmDefaultWriteLock.th_lock

        def advance(self, count: int) -> None:
            with self._lock:
                self.update(count)

        def refresh(self, *_: Any, **__: Any) -> None:
            with self._lock:  # tqdm's own keeps it after Ctrl-C, and the clock would wait for ever
                super().refresh(nolock=True)

    return Bar
