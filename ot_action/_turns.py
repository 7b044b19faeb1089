"""Threads taking turns, at things that need no lock object of their own."""

import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from typing import NamedTuple


class _Ticket(NamedTuple):
    thread: int


_changed = threading.Condition()
_held: dict[Hashable, _Ticket] = {}
_wanted: dict[int, Hashable] = {}  # by each waiting thread


@contextmanager
def turn(key: Hashable) -> Iterator[None]:
    """Keep other threads from `key` meanwhile.

    A thread does not wait for itself, nor for one that cannot go on until it has finished.
    """
    ticket = _Ticket(threading.get_ident())
    try:
        with _changed:
            while key in _held and not _hangs_on(key, ticket.thread):
                _wanted[ticket.thread] = key
                _changed.wait()
            _wanted.pop(ticket.thread, None)
            _held.setdefault(key, ticket)
        yield
    finally:
        with _changed:
            _wanted.pop(ticket.thread, None)  # after Ctrl-C
            if _held.get(key) is ticket:
                del _held[key]
                _changed.notify_all()


def has_turn() -> bool:
    """Whether other threads may have to wait for this one."""
    with _changed:
        return _Ticket(threading.get_ident()) in _held.values()


def _hangs_on(key: Hashable, thread: int) -> bool:
    """Whether `thread` holds `key`, or what its holder waits for, and so on."""
    while key in _held and _held[key].thread != thread:
        key = _wanted.get(_held[key].thread)
    return key in _held


def _forget() -> None:
    """A forked process has none of the threads that would end these turns."""
    _changed.__init__()  # type: ignore[misc]
    _held.clear()
    _wanted.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget)
