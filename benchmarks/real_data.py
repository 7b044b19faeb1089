"""Held-out scores on three real data sets. Lower is better in all."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import ot
import pandas as pd
from scipy.spatial import distance

import ot_action as ota
from benchmarks import methods, problems
from benchmarks.measure import errors


def blood(data: Path) -> None:
    print("Blood cells: W1 to time 1, by arc length (by time)")
    first, middle, last = problems.blood(data)
    _print(_cell_scores(first, middle, last, (400, 1500), 5, (0.1, 1.0)))


def embryoid(data: Path) -> None:
    print("Embryoid body: mean W1 to the time left out, by arc length (by time)")
    cells = problems.embryoid(data)
    folds = [_cell_scores(*cells[t - 1 : t + 2], (500, 550), 3, (0.5, 0.3)) for t in (1, 2, 3)]
    _print({name: np.mean([fold[name] for fold in folds], axis=0) for name in folds[0]})


def _methods(
    points: np.ndarray, weights: np.ndarray | None, tuned: tuple[float, float]
) -> Iterator[tuple[str, methods.Method]]:
    rho = ota.KernelDensity(points, weights=weights)
    automatic = ota.DensityLagrangian(rho, "auto")
    print(
        f"  default bandwidth {rho.bandwidth:.3g}, automatic alpha {automatic.alpha:.2f}",
        flush=True,
    )
    yield "Euclidean", methods.Euclidean()
    yield "default bandwidth, automatic alpha", methods.Action(automatic)
    yield "the same, Euclidean pairs", methods.Action(automatic, pairing="euclidean")
    L = ota.DensityLagrangian(ota.KernelDensity(points, tuned[0], weights), tuned[1])
    yield "bandwidth {:g}, alpha {:g}".format(*tuned), methods.Action(L)
    yield "Fermat distance", methods.OnGraph(points, methods.fermat_distances)
    yield "neighbour graph", methods.OnGraph(points, methods.neighbour_distances)


def icebergs(data: Path) -> None:
    table, cells = pd.read_csv(data / "icebergs.csv"), pd.read_csv(data / "iceberg_background.csv")
    points, weights = cells[["x_km", "y_km"]].to_numpy(float), cells["weight"].to_numpy()
    bergs = [rows.sort_values("day", kind="stable") for _, rows in table.groupby("berg")][::2]
    tracks = [rows[["x_km", "y_km"]].to_numpy() for rows in bergs]
    tracks = [track for track in tracks if np.linalg.norm(track[-1] - track[0]) > 2000]
    X, Y = (np.array([track[end] for track in tracks]) for end in (0, -1))
    print(f"Icebergs: km from the true track to the path, mean ± s.e. of {len(X)} bergs")
    true = [methods.by_arc_length(track, np.linspace(0, 1, 200)) for track in tracks]
    for name, method in _methods(points, weights, (100, 1.0)):
        paths = method.paths(X, Y, np.linspace(0, 1, 2000))
        km = [distance.cdist(*pair).min(axis=1).mean() for pair in zip(true, paths, strict=True)]
        print(
            f"  {name:<36}{np.mean(km):.0f} ± {np.std(km, ddof=1) / len(km) ** 0.5:.0f}", flush=True
        )
    if (file := data.parent / "reference" / "geodesics.json").exists():
        cases = [c for c in json.loads(file.read_text())["cases"] if c["density"] == "icebergs"]
        x, y, cost = (np.array([case[key] for case in cases]) for key in ("x", "y", "cost"))
        L = ota.DensityLagrangian(ota.KernelDensity(points, 100, weights))
        print(f"  {len(cases)} reference geodesics: {errors(ota.geodesic(L, x, y).cost, cost)}")


def _cell_scores(
    first: np.ndarray,
    middle: np.ndarray,
    last: np.ndarray,
    sizes: tuple[int, int],
    seeds: int,
    tuned: tuple[float, float],
) -> dict[str, np.ndarray]:
    """For each method, W1 by seed and by clock."""
    scores = {}
    for name, method in _methods(np.vstack([first, last]), None, tuned):
        rows = []
        for rng in map(np.random.default_rng, range(seeds)):
            X, Y = (rng.permutation(cells)[: sizes[0]] for cells in (first, last))
            held_out = rng.permutation(middle)[: sizes[1]]
            rows.append(
                [
                    ot.emd2(weights, [], distance.cdist(points, held_out), numItermax=10**8)
                    for points, weights in method.halfway(X, Y)
                ]
            )
        scores[name] = np.array(rows)
    return scores


def _print(scores: dict[str, np.ndarray]) -> None:
    for name, values in scores.items():
        gain = 100 * (1 - values / scores["Euclidean"])
        texts = [
            f"{w1.mean():.3f} ± {w1.std(ddof=1):.3f}, gain {g.mean():.1f} ± {g.std(ddof=1):.1f}%"
            for w1, g in zip(values.T, gain.T, strict=True)
        ]
        print(f"  {name:<36}{texts[0]}" + "".join(f" ({text})" for text in texts[1:]), flush=True)
