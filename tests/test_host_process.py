"""What a call leaves alone in the user's process, and what the user's functions may do."""

import gc
import io
import os
import subprocess
import sys
import threading
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial

import joblib
import numpy as np
import pytest
from common import RING, always_screen, dask_cluster, ring_cloud
from distributed import Client
from numpy.testing import assert_allclose
from threadpoolctl import ThreadpoolController, threadpool_info, threadpool_limits

import ot_action as ota
from ot_action._core.workers import Workers, one_blas_thread, run
from ot_action.geodesics import solver
from ot_action.geodesics.routing._roadmap import Roadmap

RNG = np.random.default_rng(0)
CLOUDS = [ring_cloud(angle, 6, RNG, 0.05) for angle in (0, 0.5, 1)]
X, Y = CLOUDS[:2]
LINE = ota.DensityLagrangian(ota.Gaussian([0], 1))
ON_LINE = RNG.normal(size=(2, 120, 1))
PATIENCE = 120  # seconds after which a thread counts as hung


def use_transport(L, **options):
    result = ota.transport(L, X, Y, np.arange(6), reg=0.01, **options)
    return np.r_[result.interpolate(0.5)[0].ravel(), result.map(X + 0.01).ravel(), result.matching]


CALLS = {
    "geodesic": lambda L, **more: ota.geodesic(L, X, Y, **more).cost,
    "cost_matrix": lambda L, **more: ota.cost_matrix(L, X, Y, **more),
    "transport": use_transport,
    "screened": lambda _, **more: ota.transport(LINE, *ON_LINE, **more).cost,
    "penalized": lambda L, **more: ota.penalized_transport(L, X, Y, **more).cost,
    "distance_matrix": lambda L, **more: ota.distance_matrix(L, CLOUDS, **more),
    "cluster": lambda L, **more: ota.cluster(L, CLOUDS, 2, **more).distances,
    "barycenter": lambda L, **more: ota.barycenter(L, CLOUDS, tol=1e-2, **more).cost,
}


@pytest.fixture(autouse=True)
def share_even_a_few_pairs(monkeypatch):
    monkeypatch.setattr(solver.Solver, "worth_sharing", 1)


@pytest.fixture
def two_blas_threads():
    with threadpool_limits(2, "blas"):
        if blas_threads() != {2}:
            pytest.skip("needs a BLAS with threads")
        yield


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def bowl(w):
    return -(w**2).sum(-1) / 2


def under(log_density, **options):
    return ota.DensityLagrangian(ota.Density(log_density, 2, **options))


def together(*calls):
    """Their results, from a thread each. One that hangs fails the test, and not the whole run."""
    results = {}

    def keep(k):
        results[k] = calls[k]()

    threads = [threading.Thread(target=keep, args=[k], daemon=True) for k in range(len(calls))]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join(PATIENCE)
    return [results[k] for k in range(len(calls))]


@pytest.mark.minimum
@pytest.mark.parametrize("name", CALLS)
def test_no_call_swaps_the_warning_filters(name, monkeypatch):
    CALLS[name](RING)  # the compiler does
    with monkeypatch.context() as patch:
        for spoiler in ("catch_warnings", "simplefilter", "filterwarnings"):
            patch.setattr(warnings, spoiler, None)
        assert np.isfinite(CALLS[name](RING)).all()


@pytest.mark.parametrize("name", CALLS)
def test_one_job_starts_no_thread_even_on_a_terminal(name, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    started = []
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(threading.Thread, "start", lambda thread, seen=started: seen.append(thread))
    CALLS[name](RING, n_jobs=1)
    assert started == []


@pytest.mark.usefixtures("two_blas_threads")
@pytest.mark.parametrize("name", sorted(set(CALLS) - {"screened"}))
def test_one_job_holds_blas_to_one_thread(name):
    seen = set()
    blas = ThreadpoolController().select(user_api="blas")

    def watchful(w):
        seen.update(library["num_threads"] for library in blas.info())
        return bowl(w)

    L = under(watchful)
    seen.clear()
    CALLS[name](L, n_jobs=1)
    assert (seen, blas_threads()) == ({1}, {2})


@pytest.mark.usefixtures("two_blas_threads")
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt, SystemExit])
def test_blas_comes_back_after_an_error_whose_traceback_is_kept(error, n_jobs, monkeypatch):
    def stop_half_way(*_, **__):
        assert blas_threads() == {1}
        raise error

    monkeypatch.setattr(solver.Job, "solve", stop_half_way)
    with pytest.raises(error) as kept:
        ota.transport(RING, X, Y, n_jobs=n_jobs)
    assert kept.traceback
    assert blas_threads() == {2}


def test_workers_hold_a_limit_that_belongs_to_each_thread(monkeypatch):
    class Library(threading.local):
        """As MKL and OpenMP keep it."""

        filepath, num_threads = "blas", 2

        def info(self):
            return [{"filepath": self.filepath, "num_threads": self.num_threads}]

        def select(self, filepath):
            return self

        @contextmanager
        def limit(self, limits):
            self.num_threads = limits
            yield
            self.num_threads = 2

    library = Library()
    monkeypatch.setattr("ot_action._core.workers._BLAS", library)
    with one_blas_thread():
        assert set(run([lambda: library.num_threads] * 4, Workers(2))) == {1}
    assert library.num_threads == 2


@pytest.mark.usefixtures("two_blas_threads")
def test_blas_comes_back_when_the_first_of_two_calls_ends_first():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    class Pausing:
        """Points that hold up the call that reads them."""

        def __init__(self, arrived, go_on):
            self.arrived, self.go_on = arrived, go_on

        def __array__(self, *_, **__):
            self.arrived.set()
            assert self.go_on.wait(PATIENCE)
            return X

    def first():
        ota.transport(RING, Pausing(first_in, second_in), Y, n_jobs=1)
        first_out.set()

    def second():
        assert first_in.wait(PATIENCE)
        ota.transport(RING, Pausing(second_in, first_out), Y, n_jobs=1)

    together(first, second)
    assert blas_threads() == {2}


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_a_function_may_call_the_package_from_a_worker(n_jobs):
    def nested(inner):
        L, called = under(inner), set()

        def function(w):
            if threading.get_ident() not in called and len(called) < 3:
                called.add(threading.get_ident())
                ota.transport(L, X[:2], Y[:2], n_jobs=2).interpolate(0.5)
            return bowl(w)

        return function

    def solve(function):
        return ota.transport(under(function), X, Y, n_jobs=n_jobs).paths.cost

    assert_allclose(together(partial(solve, nested(nested(bowl))))[0], solve(bowl))


def test_two_functions_that_call_each_other_do_not_lock_two_threads():
    densities = []

    def make(other):
        is_first = [True]

        def function(w):
            if is_first and is_first.pop():
                time.sleep(0.05)  # lets the other thread arrive
                densities[other].log_density(w)
            return bowl(w)

        return ota.Density(function, 2)

    densities += [make(1), make(0)]
    assert_allclose(together(*(partial(rho.log_density, X) for rho in densities)), [bowl(X)] * 2)


GEOMETRIES = {
    "plane": lambda: ota.fit_geometry(np.vstack(CLOUDS)),
    "ridge": lambda: ota.DensityLagrangian(ota.KernelDensity(np.vstack(CLOUDS), 0.2)),
    "space": lambda: ota.DensityLagrangian(ota.KernelDensity(RNG.normal(size=(300, 4)))),
    "function": lambda: under(bowl),
    "metric": lambda: ota.MetricLagrangian(lambda w: (1 + w[..., None] ** 2) * [[9, 0], [0, 1]], 2),
    "general": lambda: ota.Lagrangian(lambda v, w: w[..., 0] - bowl(v), 2),
}


@pytest.mark.parametrize("make", GEOMETRIES.values(), ids=GEOMETRIES)
def test_a_dropped_geometry_is_freed_without_the_collector(make, monkeypatch):
    always_screen(monkeypatch)
    graphs, build = [], Roadmap.__init__
    monkeypatch.setattr(
        Roadmap, "__init__", lambda g, *rest: graphs.append(weakref.ref(g)) or build(g, *rest)
    )
    try:
        for _ in range(2):  # the first call compiles, which may keep its arguments
            gc.collect()
            gc.disable()
            L = make()
            ota.transport(
                L, *(np.resize(cloud, (4, L.dim)) for cloud in (X, Y)), tol=1e-2, n_jobs=1
            )
            alive = weakref.ref(L)
            del L
        assert (alive(), graphs[-1]()) == (None, None)
    finally:
        gc.enable()


@pytest.mark.slow
def test_the_compiler_may_be_switched_off():
    program = """
import numpy as np, ot_action as ota
for dim in (1, 12):
    samples = np.random.default_rng(0).normal(size=(100, dim))
    L = ota.DensityLagrangian(ota.KernelDensity(samples))
    print(ota.geodesic(L, samples[0], samples[1], tol=1e-2).cost)
"""
    plain, compiled = (
        subprocess.check_output(
            [sys.executable, "-c", program], env=os.environ | {"NUMBA_DISABLE_JIT": off}
        )
        for off in "10"
    )
    assert_allclose(*(np.array(text.split(), float) for text in (plain, compiled)), rtol=1e-2)


class Fragile:
    """Its methods share a state, and count the times that two threads met in it."""

    def __init__(self):
        self.busy, self.clashes = False, 0

    def visit(self, result):
        self.clashes += self.busy
        self.busy = True
        time.sleep(1e-4)
        self.busy = False
        return result

    def log_density(self, w):
        return self.visit(bowl(w))

    def gradient(self, w):
        return self.visit(-w)

    def slopes(self, v, w):
        return self.visit((v, 0 * w))


@pytest.mark.parametrize("shared", ["geometry", "method", "partial", "gradient"])
def test_a_function_is_never_in_two_threads(shared):
    model = Fragile()
    whole = under(model.log_density, gradient=model.gradient)
    make = {
        "geometry": lambda: whole,
        "method": lambda: under(model.log_density),
        "partial": lambda: under(partial(model.log_density)),
        "gradient": lambda: ota.Lagrangian(lambda v, w: -bowl(v), 2, gradient=model.slopes),
    }[shared]
    with ThreadPoolExecutor(3) as pool:
        costs = list(pool.map(lambda _: ota.transport(make(), X, Y, n_jobs=2).cost, range(3)))
    assert model.clashes == 0
    assert_allclose(costs, costs[0])


@cache
def on_one_worker():
    L = under(lambda w: -(w**2).sum(-1) / 2)
    return L, {key: call(L, n_jobs=1) for key, call in CALLS.items()}


def check_back_end(name):
    L, expected = on_one_worker()
    with joblib.parallel_config(backend=name):
        for key, call in CALLS.items():
            assert_allclose(call(L, n_jobs=2), expected[key], rtol=1e-6, err_msg=key)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("name", ["threading", "sequential", "loky", "multiprocessing"])
def test_every_back_end_gives_the_same_answers(name):
    check_back_end(name)


@pytest.mark.slow
def test_so_does_dask_and_one_job_stays_at_home(tmp_path):
    with (
        dask_cluster(tmp_path, n_workers=1, threads_per_worker=2) as cluster,
        Client(cluster),
    ):
        check_back_end("dask")
        lock = threading.Lock()  # it cannot be pickled
        with joblib.parallel_config(backend="dask"):
            found = ota.transport(under(lambda w: lock and bowl(w)), X, Y, n_jobs=1)
    assert found.cost == pytest.approx(ota.transport(under(bowl), X, Y).cost)
