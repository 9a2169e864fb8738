"""Least-squares problems that several tests use."""

import numpy as np
import scipy.optimize
from pymanopt import manifolds as m

from pymanopt_tgp import TGP_LM, least_squares_problem

LOSSES = ["linear", "soft_l1", "huber", "cauchy", "arctan"]
TIGHT = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
TIMES = np.linspace(0, 4, 40)
START = np.array([1.0, 1.0, 0.0])


def decay(b, times=TIMES):
    return b[0] * np.exp(-b[1] * times) + b[2]


DATA = decay([2.5, 1.3, 0.5]) + 0.05 * np.random.default_rng(0).standard_normal(40)
OUTLYING = DATA + 3.0 * (np.arange(40) % 9 == 4)


def misfit(b):
    return decay(b) - DATA


def by_scipy(residuals, start, **options):
    return scipy.optimize.least_squares(residuals, start, "3-point", **TIGHT | options)


BEST = by_scipy(misfit, START).x


def solve(problem, start=None, **options):
    return TGP_LM(verbosity=0, **options).run(problem, initial_point=start)


def fit(residuals, start, manifold=None, **options):
    """The result of a run that must converge. The default manifold is Euclidean."""
    manifold = manifold or m.Euclidean(*np.shape(start))
    result = solve(least_squares_problem(manifold, residuals, **options), start)
    assert result.converged, result.stopping_criterion
    return result


def counted(function):
    """The function, and a list that gets a copy of the first argument of each call."""
    calls = []

    def wrapper(*arguments):
        calls.append(np.array(arguments[0]))
        return function(*arguments)

    return wrapper, calls


def ring(rng, count):
    """The ends of the edges of a ring with some chords."""
    i = np.concatenate([np.arange(count), rng.integers(count, size=count // 4)])
    hops = np.concatenate([np.ones(count, int), rng.integers(2, count - 1, count // 4)])
    return i, (i + hops) % count
