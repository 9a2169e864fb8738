"""Wrote the pickles in `version_2`. It only makes sense on release 0.2.0 (commit a3d73ba).

It ran as `python -m tests.released.make_version_2` with numpy 1.24 and scipy 1.13, the lowest
supported versions, since they cannot open the pickles of later ones.
"""

import dataclasses
import os
import warnings

import autograd.numpy as anp
import numpy as np
import pymanopt
import scipy.sparse
from pymanopt.manifolds import Euclidean, FixedRankEmbedded, Product, Sphere
from pymanopt.optimizers import ConjugateGradient, TrustRegions

import pymanopt_tgp as tgp
from tests.released import make_version_1
from tests.released.make_version_1 import PROBLEM, START, logged_run, store

B = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 4]])
TARGET = np.diag([3.0, 2, 1, 0])[:, :3]


def _by_autograd(manifold, cost):
    return pymanopt.Problem(manifold, pymanopt.function.autograd(manifold)(cost))


# For each kind of point: a problem, a start and the lowest cost.
CASES = {
    "Sphere": (_by_autograd(Sphere(3), lambda x: anp.sum(x * x * [1, 2, 3])), START, 1),
    "Product": (
        _by_autograd(Product([Sphere(3), Euclidean(2)]), lambda x, y: x[0] + anp.sum((y - 3) ** 2)),
        [START, np.zeros(2)],
        -1,
    ),
    "FixedRankEmbedded": (
        _by_autograd(
            FixedRankEmbedded(4, 3, 1), lambda u, s, vt: anp.sum((u * s @ vt - TARGET) ** 2)
        ),
        (np.full((4, 1), 0.5), np.ones(1), START[None]),
        5,
    ),
}


def optimizers():
    return make_version_1.optimizers() | {
        "Newton": tgp.TGP_Newton(verbosity=0),
        "Newton with keywords": tgp.TGP_Newton(
            kappa=0.3,
            theta=0.8,
            trial_step=0.9,
            sufficient_decrease=0.01,
            contraction_factor=0.6,
            max_backtracks=20,
            explore=True,
            scaling=tgp.MatrixScaling(np.diag([1.0, 0.8, 0.6])),
            gradient="euclidean",
            normal=tgp.Shift(0.1),
            callback=id,
            seed=3,
            max_time=100,
            max_iterations=200,
            min_gradient_norm=1e-8,
            min_step_size=1e-14,
            max_cost_evaluations=4000,
            verbosity=0,
            log_verbosity=1,
        ),
        "LBFGS with a limit": tgp.TGP_LBFGS(max_iterations=300, verbosity=0),
        "A without a limit": tgp.TGP_A(max_iterations=None, max_time=None, verbosity=0),
    }


def _with_tolerance(**options):
    kinds = tgp.TGP_A, tgp.TGP_NA, tgp.TGP_LBFGS, tgp.TGP_Newton, tgp.RiemannianLBFGS
    return [kind(verbosity=0, **options) for kind in kinds] + [
        tgp.TGP_F(0.3e12, verbosity=0, **options)
    ]


def _outcomes(problem, start):
    logged, states = {"verbosity": 0, "log_verbosity": 1}, []
    contenders = [tgp.TGP_LBFGS(**logged), tgp.TGP_Newton(**logged), ConjugateGradient()]
    with_failure = tgp.multistart(contenders[1], problem, [start, "no point"], progress=False)
    [failure] = with_failure.failures
    relative = failure.traceback.replace(os.getcwd() + os.sep, "")
    with_failure.failures[0] = dataclasses.replace(failure, traceback=relative)
    return {
        "result": tgp.TGP_LBFGS(callback=states.append, **logged).run(problem, initial_point=start),
        "states": states,
        "multistart": with_failure,
        "compare": tgp.compare(contenders, problem, [start], verbose=False),
    }


def main():
    warnings.simplefilter("ignore")
    stored = {
        "optimizers": optimizers(),
        "results": {name: logged_run(optimizer) for name, optimizer in optimizers().items()},
        "tolerances": {
            "default": _with_tolerance(),
            "given": _with_tolerance(min_gradient_norm=1e-6),
        },
        "outcomes": {
            name: _outcomes(problem, start) for name, (problem, start, _) in CASES.items()
        },
        "failed_comparison": tgp.compare([TrustRegions()], PROBLEM, [START], verbose=False),
        "grassmann": tgp.TGP_A(scaling=tgp.GrassmannScaling(1, 2), verbosity=0),
        "manifolds": {
            "dense": tgp.GeneralizedStiefel(3, 2, B),
            "sparse": tgp.GeneralizedStiefel(3, 2, scipy.sparse.csr_matrix(B)),
            "ComplexStiefel": tgp.ComplexStiefel(3, 2, k=2),
            "ProjectorGrassmann": tgp.ProjectorGrassmann(3, 1),
        },
    }
    store("version_2", stored)


if __name__ == "__main__":
    main()
