"""Print every measured figure beside its peer."""

import argparse
import os
import platform
from pathlib import Path

from benchmarks import courses, growth, routes, scale, scores, speed, start_up, tracks

ALONE = {
    "start-up": start_up.report,
    "pairs": speed.pairs,
    "matrix": speed.matrix,
    "ring": scale.ring,
    "all-pairs": scale.against_all_pairs,
    "growth": growth.report,
    "graph-pairs": courses.graph_pairs,
    "course-growth": courses.growth,
    "routes": routes.report,
    "horseshoe-score": scores.horseshoe,
}
WITH_DATA = {
    "blood-speed": scale.blood,
    "embryoid-speed": scale.embryoid,
    "cite-speed": scale.cite,
    "iceberg-score": scores.icebergs,
    "blood-score": scores.blood,
    "embryoid-course": courses.embryoid,
    "course-score": courses.scores,
    "track-score": tracks.scores,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="folder with the real data sets")
    parser.add_argument("--only", nargs="+", choices=[*ALONE, *WITH_DATA], help="parts to run")
    options = parser.parse_args()
    if options.data and not (options.data / "icebergs.csv").exists():
        parser.error(f"{options.data} has no icebergs.csv; the performance page lists the files")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    for name in options.only or [*ALONE, *WITH_DATA]:
        print(f"\n== {name}", flush=True)
        if name in ALONE:
            ALONE[name]()
        elif options.data:
            WITH_DATA[name](options.data)
        else:
            print("skipped: needs the data folder")


if __name__ == "__main__":
    main()
