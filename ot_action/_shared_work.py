"""Tables that several threads fill on demand."""

import threading
from collections.abc import Callable

import numpy as np

from ot_action._arrays import Indices, Mask


class SharedWork:
    """Keeps track of which items of a table are done.

    One thread claims an item, writes it and marks it done; others read it only after that. The
    marks are set and read under a lock, so the writes are seen first, even on processors that
    reorder them. Compiled code runs without the GIL, and must not watch the marks itself.
    """

    def __init__(self, size: int) -> None:
        self._done = np.zeros(size, dtype=bool)
        self._claimed = np.zeros(size, dtype=bool)
        self._changed = threading.Condition()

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
