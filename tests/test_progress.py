import io
import os
import sys
import threading
import time

import pytest
from common import outlasting

from ot_action._core import progress as _progress
from ot_action._core.progress import advance, announce, progress
from ot_action._core.workers import interruptibly

pytestmark = pytest.mark.minimum


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.skipif("TQDM_DISABLE" in os.environ, reason="the bar is switched off")
def test_ctrl_c_while_the_bar_is_drawn_leaves_its_lock_free(monkeypatch):
    class Interrupted(Terminal):
        def write(self, text):
            if "1/7" in text:
                raise KeyboardInterrupt

    monkeypatch.setattr(sys, "stderr", Interrupted())
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr(_progress, "INTERVAL", 0)
    with pytest.raises(KeyboardInterrupt), progress(7):
        advance(1)
    other = threading.Thread(target=lambda: _progress._bar()(disable=False).close(), daemon=True)
    other.start()
    other.join(30)
    assert not other.is_alive()


class Logger:
    def write(self, text): ...
    def flush(self): ...


def test_standard_error_may_be_a_logger_closed_or_absent(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in (Logger(), closed, None):
        monkeypatch.setattr(sys, "stderr", stream)
        assert not _progress.is_watched()


@pytest.mark.skipif("TQDM_DISABLE" in os.environ, reason="the bar is switched off")
def test_the_bar_names_a_phase_that_counts_nothing_and_leaves_no_thread(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(_progress, "DELAY", 0.01)
    monkeypatch.setattr(_progress, "INTERVAL", 0.01)
    before = set(threading.enumerate())

    def wait_for(text):
        deadline = time.monotonic() + 60
        while text not in screen.getvalue():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    with progress(None):
        announce("planning")
        interruptibly(lambda: wait_for("planning"))
        with progress(7):
            advance(3)
            interruptibly(lambda: wait_for("3/7"))
    assert outlasting(before) == []
