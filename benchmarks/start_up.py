"""The wait for the import and for compilation, with an empty cache and then a full one."""

import os
import subprocess
import sys
import tempfile
import time

from booktools.readme import example

SCRIPT = """
import time
last = time.perf_counter()
def lap(name):
    global last
    print(f"{name} {time.perf_counter() - last:.2f} s", end="; ")
    last = time.perf_counter()
import ot_action as ota
lap("import")
ring = ota.Ring(0.1)
ota.geodesic(ota.DensityLagrangian(ring), [1, 0], [0, 1])
lap("first geodesic")
L = ota.DensityLagrangian(ota.KernelDensity(ring.sample(500, 0)))
ota.transport(L, ring.sample(150, 1), ring.sample(150, 2))
lap("then a kernel density and a screened transport")
ota.geodesic(ota.DensityLagrangian(ota.Ring(0.3, dim=4)), [1, 0, 0, 0], [0, 1, 0, 0])
lap("then another dimension")
"""


def report() -> None:
    _run_twice("README example", example())
    _run_twice("step by step", SCRIPT)


def _run_twice(title: str, code: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first run", "second run"):
            print(f"{title}, {name}", end=": ", flush=True)
            environment = os.environ | {"NUMBA_CACHE_DIR": cache}
            start = time.perf_counter()
            subprocess.run([sys.executable, "-c", code], env=environment, check=True)
            print(f"whole process {time.perf_counter() - start:.1f} s")
