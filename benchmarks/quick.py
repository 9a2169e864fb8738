"""TGP beside SteepestDescent, on the small size of each family."""

import numpy as np

from benchmarks.families import FAMILIES
from benchmarks.output import geometric_mean, print_table
from benchmarks.race import Race

NAMES = ("SteepestDescent", "TGP_A", "TGP_LBFGS")


def main():
    rows, speedups = [], []
    for family, (build, small, _) in FAMILIES.items():
        race = Race(build(np.random.default_rng(0), *small), seed=0)
        field = race.pymanopt_field()
        runs = race.best_runs({name: field[name] for name in NAMES}).values()
        times = [f"{'' if race.reached(run) else '>'}{run.time * 1e3:.1f}" for run in runs]
        baseline, *ours = (run.time for run in runs)
        speedups.append([baseline / time for time in ours])
        rows.append([family, *times, *(f"{ratio:.1f}" for ratio in speedups[-1])])
    means = (f"{geometric_mean(column):.1f}" for column in zip(*speedups, strict=True))
    print_table(
        "Milliseconds to 1e-6 of the initial gradient norm (>: stopped short of it)",
        ["Problem", *NAMES, *(f"{name} speed-up" for name in NAMES[1:])],
        [*rows, ["Geometric mean", "", "", "", *means]],
    )


if __name__ == "__main__":
    main()
