"""Bundle adjustment, generated or read from a file of "Bundle Adjustment in the Large".

That collection is by Agarwal, Snavely, Seitz and Szeliski, and so is the model of a camera.
"""

import bz2
import gzip
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pymanopt.manifolds import Euclidean, Product, SpecialOrthogonalGroup

from benchmarks.problems.poses import turns
from pymanopt_tgp import Terms, least_squares_problem


class Bundle(NamedTuple):
    """Camera `cameras[k]` saw point `points[k]` at `pixels[k]`.

    The start has the rotations, the translations, the lenses (f, k1, k2) and the points.
    """

    cameras: np.ndarray
    points: np.ndarray
    pixels: np.ndarray
    start: list


def read_text(path):
    opener = {".gz": gzip.open, ".bz2": bz2.open}.get(Path(path).suffix, open)
    with opener(path, "rt") as file:
        return file.read()


def read_bal(path):
    numbers = np.array(read_text(path).split(), float)
    cameras, _, sightings = numbers[:3].astype(int)
    seen, rows, points = np.split(numbers[3:], np.cumsum([4 * sightings, 9 * cameras]))
    seen, rows = seen.reshape(-1, 4), rows.reshape(-1, 9)
    start = [turns(rows[:, :3]), rows[:, 3:6], rows[:, 6:], points.reshape(-1, 3)]
    return Bundle(seen[:, 0].astype(int), seen[:, 1].astype(int), seen[:, 2:].copy(), start)


def project(R, t, lens, X):
    x, y, z = (np.einsum("kij,kj->ki", R, X) + t).T
    x, y = -x / z, -y / z
    square = x * x + y * y
    zoom = lens[:, 0] * (1 + square * (lens[:, 1] + square * lens[:, 2]))
    return np.column_stack([zoom * x, zoom * y])


def problem(bundle):
    i, j, count = bundle.cameras, bundle.points, len(bundle.start[0])
    rows = [Euclidean(*part.shape) for part in bundle.start[1:]]
    terms = Terms(
        lambda *seen: project(*seen) - bundle.pixels,
        lambda R, t, lens, X: (R[i], t[i], lens[i], X[j]),
    )
    return least_squares_problem(Product([SpecialOrthogonalGroup(3, k=count), *rows]), terms)


def sequence(rng, count, new_points=30, views=6):
    """A camera that moves past a scene. Each frame adds points, which the next few also see."""
    R = turns(0.1 * rng.standard_normal((count, 3)))
    centres = np.arange(count)[:, None] * [1.0, 0, 0] + 0.3 * rng.standard_normal((count, 3))
    lenses = np.tile([500.0, 0, 0], (count, 1))
    firsts = np.repeat(np.arange(count - views + 1), new_points)
    X = centres[firsts] + rng.uniform([0, -4, -12], [views, 4, -6], (len(firsts), 3))
    i, j = (firsts[:, None] + np.arange(views)).ravel(), np.arange(len(X)).repeat(views)

    def cameras(R, centres):
        return R, -np.einsum("kij,kj->ki", R, centres), lenses

    pixels = project(*(each[i] for each in cameras(R, centres)), X[j])
    pixels += 0.5 * rng.standard_normal(pixels.shape)
    R = R @ turns(0.005 * rng.standard_normal((count, 3)))
    centres, X = (each + 0.05 * rng.standard_normal(each.shape) for each in (centres, X))
    return Bundle(i, j, pixels, [*cameras(R, centres), X])
