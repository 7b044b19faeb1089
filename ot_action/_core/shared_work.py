"""Tables that the threads of a solve fill together."""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from ot_action._core.arrays import Indices, Mask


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
