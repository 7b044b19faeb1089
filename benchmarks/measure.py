"""Timing a job in a process of its own, so that its peak memory is its own too."""

import resource
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from threadpoolctl import threadpool_limits

import ot_action as ota

CORES = 2
KNOCK = 0.1  # seconds between the signals that stand in for Ctrl-C


class Run(NamedTuple):
    value: Any
    seconds: float
    megabytes: float
    wait: float  # the longest, in seconds, that a signal such as Ctrl-C went unheard


def measure(*jobs: Callable[[], Any]) -> Run:
    """Run `jobs` side by side: their joined values, the longest time and the summed memory.

    Imports and the loading of compiled kernels come first and are not timed. A job builds its
    own density and Lagrangian, so their tables and graphs are timed.
    """
    with ProcessPoolExecutor(len(jobs), get_context("spawn"), max_tasks_per_child=1) as pool:
        runs = list(pool.map(_run, map(cloudpickle.dumps, jobs)))
    values, seconds, megabytes, waits = zip(*runs, strict=True)
    value = values[0] if len(jobs) == 1 else np.concatenate(values)
    return Run(value, max(seconds), sum(megabytes), max(waits))


def typical(job: Callable[[], Any]) -> Run:
    """The median of five runs, for a job so short that one says little."""
    return sorted((measure(job) for _ in range(5)), key=lambda run: run.seconds)[2]


def _run(pickled: bytes) -> Run:
    job = cloudpickle.loads(pickled)
    for dim, tol in ((2, 1e-6), (4, 1e-6), (10, 1e-3)):
        points = np.random.default_rng(0).normal(size=(140, dim)) / 4
        L = ota.DensityLagrangian(ota.KernelDensity(points[:40], 1.0))
        ota.transport(L, points[:70], points[70:], tol=tol).interpolate(0.5)
    ota.geodesic(ota.DensityLagrangian(ota.Ring(0.5)), [1, 0], [0, 1])
    with threadpool_limits(1):
        heard = [time.perf_counter()]
        signal.signal(signal.SIGALRM, lambda *_: heard.append(time.perf_counter()))
        signal.setitimer(signal.ITIMER_REAL, KNOCK, KNOCK)
        value = job()
        signal.setitimer(signal.ITIMER_REAL, 0)
        heard.append(time.perf_counter())
    return Run(value, heard[-1] - heard[0], _peak_megabytes(), float(np.diff(heard).max()))


def _peak_megabytes() -> float:
    if sys.platform == "linux":  # where ru_maxrss would include the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e3
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def show(name: str, run: Run, remark: str = "", against: Run | None = None) -> None:
    ratio = "" if against is None else f"  [{run.seconds / against.seconds:.3g} x our time]"
    print(f"{name:<38}{run.seconds:9.2f} s{run.megabytes:7.0f} MB  {remark}{ratio}", flush=True)


def errors(found: np.ndarray, true: np.ndarray) -> str:
    error = np.nan_to_num(np.abs(found / true - 1), nan=np.inf)
    over = (error > 1e-6).mean()
    return f"error median {np.median(error):.0e}, max {error.max():.0e}, {over:.1%} over 1e-6"
