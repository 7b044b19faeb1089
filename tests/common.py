"""Problems that several test files share."""

import json
import threading
from functools import cache
from pathlib import Path

import numpy as np

import ot_action as ota

REFERENCE = Path(__file__).parent / "reference"
GEODESICS = json.loads((REFERENCE / "geodesics.json").read_text())
RING = ota.DensityLagrangian(ota.Ring(0.1))
FLAT = ota.DensityLagrangian(ota.Ring(0.1), 0)


@cache
def reference_density(name):
    spec = GEODESICS["densities"][name]
    if spec["kind"] == "ring":
        return ota.Ring(spec["sigma"])
    return ota.GaussianMixture(spec["means"], spec["sigma"] ** 2, spec["weights"])


def ring_cloud(angle, n, rng, spread=0.1):
    return np.array([np.cos(angle), np.sin(angle)]) + spread * rng.normal(size=(n, 2))


def central_gradient(function, points, step=1e-6):
    """Differences of `function` in each coordinate of `points`, stacked on a last axis."""
    moves = step * np.eye(points.shape[-1])
    return np.stack([function(points + h) - function(points - h) for h in moves], -1) / (2 * step)


def horseshoe(n, dim, rng, low=0.0, high=4.5):
    """Points along an arc of radius 10, with noise in every column."""
    angle, points = rng.uniform(low, high, n), rng.normal(0, 0.8, (n, dim))
    points[:, :2] += 10 * np.column_stack([np.cos(angle), np.sin(angle)])
    return points


def arc(days, n, dim=2, step=1.8, noise=0.3, seed=0):
    """Clouds that overlap a little as they move round a circle of radius 8, and each row's day."""
    rng = np.random.default_rng(seed)
    day = np.arange(days).repeat(n)
    angle = step * (day + rng.uniform(-0.55, 0.55, len(day)))
    points = rng.normal(0, noise, (len(day), dim))
    points[:, :2] += 8 * np.column_stack([np.cos(angle), np.sin(angle)])
    return points, day


def islands(dim, n, gap):
    """The Lagrangian, then points by island and by side."""
    points = np.random.default_rng(0).uniform(size=(2, 2, n, dim))
    points[1, ..., 0] += 1 + gap
    return ota.DensityLagrangian(ota.KernelDensity(points.reshape(-1, dim), 0.2)), points


def dask_cluster(folder, **sizes):
    """On free ports. Even with no dashboard Dask would take 8787, which another test may hold."""
    from distributed import LocalCluster

    web = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    return LocalCluster(host="127.0.0.1", local_directory=folder, scheduler_kwargs=web, **sizes)


def outlasting(before):
    """The threads begun since `before` that do not end. On a busy machine, ending takes a while."""
    new = set(threading.enumerate()) - before
    for thread in new:
        thread.join(60)
    return [thread for thread in new if thread.is_alive()]


def always_screen(monkeypatch):
    """Screen even a problem so small that all its pairs would be solved."""
    for name in ("few_pairs", "few_quick_pairs"):
        monkeypatch.setattr(f"ot_action.transports._planner.Planner.{name}", 1)
