"""Wrote the pickles in `version_5`. It only makes sense on release 0.5.0 (commit 6f96061).

It ran as `python -m tests.released.make_version_5` with numpy 1.24 and scipy 1.13, the lowest
supported versions, since they cannot open the pickles of later ones.
"""

import warnings

import numpy as np
from pymanopt.manifolds import Euclidean, Product, Sphere

import pymanopt_tgp as tgp
from tests.released import make_version_3
from tests.released.make_version_1 import START, store
from tests.released.make_version_3 import _outcomes

TIMES = np.linspace(0, 1, 12)
DESIGN = np.column_stack([np.ones(12), TIMES])
LINES = np.array([[1.0], [2], [3]]) * TIMES + 0.1 * np.cos(7 * TIMES + [[0], [1], [2]])
FITTED, SQUARES = np.linalg.lstsq(DESIGN, LINES.T, rcond=None)[:2]
TARGET = np.array([2.0, -1, 2])


def line(b):
    return DESIGN @ b - LINES[0]


# For each kind of fit: a problem, a start, and the lowest cost.
CASES = {
    "function": (tgp.least_squares_problem(Euclidean(2), line), np.ones(2), SQUARES[0] / 2),
    "Terms": (
        tgp.least_squares_problem(
            Euclidean(3, 2), tgp.Terms(lambda b: b @ DESIGN.T - LINES, lambda b: (b,))
        ),
        np.ones((3, 2)),
        SQUARES.sum() / 2,
    ),
    "Product": (
        tgp.least_squares_problem(
            Product([tgp.Box(-5, 5, 2), Sphere(3)]), [lambda b, x: line(b), lambda b, x: x - TARGET]
        ),
        [np.ones(2), START],
        SQUARES[0] / 2 + 2,
    ),
}
EVERY_KEYWORD = {
    "callback": print,
    "seed": 3,
    "jit": False,
    "max_time": 50,
    "max_iterations": 300,
    "max_cost_evaluations": 5000,
    "min_gradient_norm": 1e-7,
    "min_step_size": 1e-14,
    "verbosity": 0,
    "log_verbosity": 1,
}


def fitters():
    return [tgp.TGP_LM(), tgp.TGP_LM(**EVERY_KEYWORD)]


def main():
    warnings.simplefilter("ignore")
    stored = {
        "presets": make_version_3.presets(),
        "fitters": fitters(),
        "outcomes": {
            name: _outcomes(problem, start, tgp.TGP_LM)
            for name, (problem, start, _) in CASES.items()
        },
    }
    store("version_5", stored)


if __name__ == "__main__":
    main()
