"""Tracks: how far those that were held out lie from the path between their ends."""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

import ot_action as ota
from benchmarks import methods

FAR = {"bus": 4, "hurricanes": 2000, "icebergs": 2000}  # km between the ends of a track that counts
SAMPLES, TRACKS = 3000, 20  # at most, in one draw
STEPS = np.linspace(0, 1, 600)


def scores(data: Path) -> None:
    print("Mean km from the true track, and seconds for a draw")
    for name, far in FAR.items():
        table = pd.read_csv(data / f"{name}.csv")
        points, owner = table[["x_km", "y_km"]].to_numpy(float), pd.factorize(table.iloc[:, 0])[0]
        misses, seconds = {}, {}
        for rng in map(np.random.default_rng, range(5)):
            seen, unseen = np.array_split(rng.permutation(owner.max() + 1), 2)
            samples = rng.permutation(points[np.isin(owner, seen)])[:SAMPLES]
            tracks = (points[owner == k] for k in unseen)
            tracks = [x for x in tracks if np.linalg.norm(x[-1] - x[0]) > far][:TRACKS]
            for method, make in METHODS.items():
                start = time.perf_counter()
                misses.setdefault(method, []).extend(_misses(make(samples), tracks))
                seconds[method] = seconds.get(method, 0) + (time.perf_counter() - start) / 5
        print(name)
        for method, km in misses.items():
            ratio = np.mean(km) / np.mean(misses["Fermat graph"])
            print(f"  {method:<16}{np.mean(km):8.3g}{ratio:7.3f}{seconds[method]:7.1f}", flush=True)


def _misses(method: methods.Method, tracks: list[np.ndarray]) -> list[float]:
    X, Y = (np.array([track[end] for track in tracks]) for end in (0, -1))
    return [
        KDTree(path).query(methods.by_arc_length(track, STEPS[::3]))[0].mean()
        for path, track in zip(method.paths(X, Y, STEPS), tracks, strict=True)
    ]


METHODS = {
    "straight lines": lambda _: methods.Euclidean(),
    "Fermat graph": methods.fermat_graph,
    "fit_geometry": lambda samples: methods.Action(ota.fit_geometry(samples)),
}
