"""The families that speed is measured on, grouped into kinds."""

import functools

from benchmarks.problems import poses
from benchmarks.problems.curved import CURVED
from benchmarks.problems.families import FAMILIES
from benchmarks.problems.hard import HARD


def sized(build, size, rng):
    return build(rng, *size)


def from_file(path, rng):
    return poses.pose_graph(poses.read_g2o(path))


def kinds(paths=()):
    """For each kind of problem, the share of the first gradient norm to reach, and its families."""
    small, large = (
        {name: functools.partial(sized, entry[0], entry[index]) for name, entry in FAMILIES.items()}
        for index in (1, 2)
    )
    files = {path.name.split(".")[0]: functools.partial(from_file, path) for path in paths}
    # On a hard problem, 1e-6 can be far from the minimum. On an easy one, 1e-8 is beyond the
    # rounding at which pymanopt's line searches stop.
    return {
        "small": (1e-6, small),
        "large": (1e-6, large),
        "curved": (1e-6, CURVED),
        "hard": (1e-8, HARD),
        "files": (1e-8, files),
    }
