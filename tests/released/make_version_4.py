"""Wrote the pickles in `version_4`. It only makes sense on release 0.4.0 (commit ddecbb9).

It ran as `python -m tests.released.make_version_4` with numpy 1.24 and scipy 1.13, the lowest
supported versions, since they cannot open the pickles of later ones.
"""

import warnings

import autograd.numpy as anp
import numpy as np
from pymanopt.manifolds import Product, Sphere

import pymanopt_tgp as tgp
from tests.released import make_version_3
from tests.released.constraints_3 import negative, tie, total, total_gradient
from tests.released.constraints_4 import budget, cap
from tests.released.make_version_1 import START, store
from tests.released.make_version_2 import _by_autograd
from tests.released.make_version_3 import LINEAR, LOGGED, _outcomes

TARGET = np.array([2.0, -1, 0.5])


def _to_target(x):
    return anp.sum((x - TARGET) ** 2)


# For each kind of point with bounds: a problem, a start, the lowest cost, and that under `budget`.
CASES = {
    "Box": (_by_autograd(tgp.Box(0, 1, 3), _to_target), START, 2, 2.09),
    "Product": (
        _by_autograd(Product([tgp.Box(0, 1, 3), Sphere(3)]), lambda x, y: _to_target(x) + y[0]),
        [START, START],
        1,
        1.09,
    ),
}


def boxes():
    """Each with its nearest point to `TARGET`."""
    return {
        "numbers": (tgp.Box(0, 1, shape=3), [1, 0, 0.5]),
        "arrays": (tgp.Box([-np.inf, 0, 1], [np.inf, np.inf, 1]), [2, 0, 1]),
        "broadcast": (tgp.Box([[0], [1]], [1, 2, 3]), [[1, 0, 0.5], [1, 1, 1]]),
    }


def listed():
    """Optimizers with lists of constraints, each with its minimum of `LINEAR` and multipliers."""
    slope = 9 / 7**0.5  # The multiplier of the sphere, times the capped entry.
    return {
        "inequalities": (
            tgp.AugmentedLagrangian(inequalities=[negative, cap], **LOGGED),
            [7**0.5 / 4, 0, 0.75],
            None,
            [[0, 1, 0], [0, 0, 4 - slope]],
        ),
        "both": (
            tgp.AugmentedLagrangian(equalities=[tie], inequalities=[negative], **LOGGED),
            np.array([1, 0, 1]) / 2**0.5,
            [[-0.5]],
            [[0, 1, 0]],
        ),
        "function and pair": (
            tgp.AugmentedLagrangian(
                tgp.TGP_Newton(), equalities=[tie, (total, total_gradient)], **LOGGED
            ),
            np.array([1, -2, 1]) / 6**0.5,
            [[-0.5], [2]],
            None,
        ),
    }


def _with_high_penalty():
    """A run under a cap that no nonnegative vector meets, stopped after three rounds."""
    answers = iter([False, False, True])
    optimizer = tgp.AugmentedLagrangian(
        inequalities=[negative, lambda x: cap(x) + 1],
        callback=lambda state: next(answers),
        **LOGGED,
    )
    return optimizer.run(LINEAR, initial_point=START)


def main():
    warnings.simplefilter("ignore")
    stored = {
        "presets": make_version_3.presets(),
        "boxes": {name: box for name, (box, _) in boxes().items()},
        "listed_optimizers": {name: case[0] for name, case in listed().items()},
        "listed_results": {
            name: case[0].run(LINEAR, initial_point=START) for name, case in listed().items()
        },
        "high_penalty": _with_high_penalty(),
        "outcomes": {
            name: _outcomes(problem, start, tgp.TGP_LBFGS)
            for name, (problem, start, *_) in CASES.items()
        },
        "constrained_outcomes": {
            name: _outcomes(problem, start, tgp.AugmentedLagrangian, inequalities=[budget])
            for name, (problem, start, *_) in CASES.items()
        },
    }
    store("version_4", stored)


if __name__ == "__main__":
    main()
