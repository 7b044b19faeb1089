"""Workers, interruption, progress and start-up, each in the process where a user meets it."""

import os
import pty
import signal
import subprocess
import sys
import termios
import threading
from functools import partial

import joblib
import numpy as np
import pytest
from common import RING, dask_cluster, outlasting, ring_cloud
from distributed import Client
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import ot_action as ota
from ot_action._core.workers import Workers, one_blas_thread, run, workers_for

RNG = np.random.default_rng(0)
X, Y = ring_cloud(0, 40, RNG), ring_cloud(2, 40, RNG)
WARM_UP = """
import numpy as np, ot_action as ota
L = ota.DensityLagrangian(ota.Ring(0.1))
ota.geodesic(L, [1, 0], [0, 1])
"""
ENDLESS = WARM_UP + "print(flush=True); ota.cost_matrix(L, L.density.sample(8000, 0))"


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)


@pytest.mark.minimum
def test_n_jobs_follows_joblib():
    assert workers_for(None) == (1, True)
    assert workers_for(-1).n == joblib.cpu_count()
    with joblib.parallel_config(n_jobs=3):
        assert workers_for(None).n == 3


@pytest.mark.minimum
def test_workers_get_one_blas_thread_each():
    with threadpool_limits(2, "blas"), one_blas_thread():  # the Makefile starts it at one
        seen = run([threadpool_info] * 2, Workers(2))
    assert {
        pool["num_threads"] for pools in seen for pool in pools if pool["user_api"] == "blas"
    } == {1}


def test_threads_keep_the_order():
    seen = []
    tasks = (partial(int, k) for k in range(100))
    assert run(tasks, Workers(3), seen.append) == seen == list(range(100))


@pytest.mark.minimum
@pytest.mark.parametrize("where", ["worker", "caller"])
def test_threads_stop_at_an_error_whose_traceback_is_kept(where):
    has_failed, started = threading.Event(), []
    before = set(threading.enumerate())

    def fail(*_):
        raise KeyboardInterrupt

    def wait():
        started.append(True)
        has_failed.wait()

    tasks = [fail if where == "worker" else int] + [wait] * 1000
    with pytest.raises(KeyboardInterrupt) as kept:
        run(tasks, Workers(2), fail)
    has_failed.set()
    assert outlasting(before) == []
    assert kept.traceback
    assert len(started) < 10


@pytest.mark.slow
@pytest.mark.minimum
def test_dask_gives_the_same_answer_even_if_a_worker_dies(tmp_path):
    home, marker = os.getpid(), tmp_path / "died"

    def log_density(w):
        if os.getpid() != home:
            (tmp_path / f"worker{os.getpid()}").touch()
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        return -(w**2).sum(-1)

    mortal = ota.DensityLagrangian(ota.Density(log_density, 2))
    with (
        dask_cluster(tmp_path, n_workers=2, threads_per_worker=1) as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        spread = [ota.cost_matrix(L, X, Y) for L in (RING, mortal)]
        distances = ota.distance_matrix(RING, [X, Y, -X])
    assert marker.exists()
    assert len(list(tmp_path.glob("worker[0-9]*"))) >= 2
    assert_allclose(spread, [ota.cost_matrix(L, X, Y) for L in (RING, mortal)], rtol=1e-12)
    assert_allclose(distances, ota.distance_matrix(RING, [X, Y, -X]), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.minimum
def test_a_terminal_shows_progress_and_ctrl_c_stops_the_solve():
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 100))
    environment = {k: v for k, v in os.environ.items() if not k.startswith("TQDM")}
    child = subprocess.Popen(
        [
            sys.executable,
            "-c",
            "import signal; signal.signal(2, signal.default_int_handler)" + ENDLESS,
        ],
        stdout=subprocess.DEVNULL,
        stderr=terminal,
        env=environment,
    )
    os.close(terminal)
    try:
        shown = b""
        while b"geodesics" not in shown:
            shown += os.read(screen, 1000)
        child.send_signal(signal.SIGINT)
        assert child.wait(timeout=60) == -signal.SIGINT  # the solve itself needs many minutes
    finally:
        child.kill()
        os.close(screen)


@pytest.mark.slow
@pytest.mark.minimum
@pytest.mark.parametrize("call", ["run([stuck, int], Workers(2))", "interruptibly(stuck)"])
def test_ctrl_c_does_not_wait_for_a_task_that_never_ends(call):
    code = f"""
import signal, threading
from ot_action._core.workers import Workers, interruptibly, run
signal.signal(signal.SIGINT, signal.default_int_handler)
def stuck():
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # as deaf as compiled code
    print(flush=True)
    threading.Event().wait()
{call}
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as child:
        try:
            assert child.stdout.readline() == b"\n"
            child.send_signal(signal.SIGINT)
            assert child.wait(timeout=30) == -signal.SIGINT
        finally:
            child.kill()


@pytest.mark.slow
def test_a_second_run_is_quiet_compiles_nothing_and_imports_no_extras():
    report = """
import gc, sys, numba
ota.cost_matrix(L, L.density.sample(300, 0))
kernels = [k for k in gc.get_objects() if isinstance(k, numba.core.dispatcher.Dispatcher)]
print(sum(len(k.stats.cache_misses) for k in kernels), any(k.stats.cache_hits for k in kernels))
print(sorted({"matplotlib", "ipywidgets", "sklearn", "pandas", "ot"} & set(sys.modules)))
"""
    ota.cost_matrix(RING, X)
    second = python(WARM_UP + report)
    assert (second.stdout, second.stderr) == ("0 True\n[]\n", "")


@pytest.mark.slow
def test_first_calls_from_several_threads_leave_the_warning_filters():
    code = """
import warnings, numpy as np, ot_action as ota
from concurrent.futures import ThreadPoolExecutor
L, before = ota.DensityLagrangian(ota.Ring(0.1)), list(warnings.filters)
X, Y = np.random.default_rng(0).normal([[[1, 0]], [[0, 1]]], 0.05, (2, 6, 2))
with ThreadPoolExecutor(4) as pool:
    calls = [
        pool.submit(ota.transport, L, X, Y, reg=0.01),
        pool.submit(ota.penalized_transport, L, X, Y),
        pool.submit(ota.barycenter, L, [X, Y]),
        pool.submit(ota.cluster, L, [X, Y], 2),
    ]
print(all(call.result() for call in calls), warnings.filters == before)
"""
    assert python(code).stdout == "True True\n"
