import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ot_action as ota
from ot_action._core.shared_work import SharedWork


def test_each_item_is_done_once_and_before_anyone_goes_on():
    shared, times_done = SharedWork(200), np.zeros(200, dtype=int)

    def work(items):
        assert not shared.done()[items].any()
        time.sleep(0.002)  # lets the others overtake
        times_done[items] += 1

    def use(seed):
        items = np.random.default_rng(seed).integers(150, size=120)
        shared.ensure(items, work, 7)
        return times_done[items].tolist()

    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(use, range(6))) == [[1] * 120] * 6
    assert (shared.done() == times_done).all()


def test_a_waiting_thread_takes_over_from_one_that_is_interrupted():
    shared, items, claimed, done = SharedWork(3), np.arange(3), threading.Event(), []

    def fail(_):
        claimed.set()
        time.sleep(0.05)
        raise KeyboardInterrupt

    def take_over():
        claimed.wait()
        shared.ensure(items, done.extend, 3)

    other = threading.Thread(target=take_over, daemon=True)
    other.start()
    with pytest.raises(KeyboardInterrupt):
        shared.ensure(items, fail, 3)
    other.join(30)
    assert done == [0, 1, 2]


def test_threads_that_share_a_density_get_the_values_of_one_thread():
    samples, points = ota.Ring(0.1).sample(2000, 0), ota.Ring(0.3).sample(3000, 1)
    shared, alone = ota.KernelDensity(samples), ota.KernelDensity(samples)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(shared.log_density, [points] * 4))
    assert (found == alone.log_density(points)).all()
