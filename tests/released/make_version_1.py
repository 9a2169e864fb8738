"""Wrote the pickles in `version_1`. It only makes sense on release 0.1.0 (commit 0999efa)."""

import pickle
import warnings
from pathlib import Path

import numpy as np
from pymanopt.optimizers import SteepestDescent, TrustRegions

import pymanopt_tgp as tgp

PROBLEM = tgp.problems.eigenvalue(np.diag([1.0, 2, 3]))
START = np.array([1.0, 2, 2]) / 3


def optimizers():
    quiet = {"verbosity": 0}
    return {
        "A": tgp.TGP_A(**quiet),
        "A with hooks": tgp.TGP_A(
            normal=tgp.Shift(0.5, [[2.0]]),
            scaling=tgp.DRho(0.3),
            gradient="euclidean",
            trial_step=tgp.GrowShrink(0.8),
            sufficient_decrease=0.3,
            contraction_factor=0.6,
            max_backtracks=20,
            callback=id,
            min_gradient_norm=1e-8,
            **quiet,
        ),
        "NA": tgp.TGP_NA(
            nonmonotonicity=0.4,
            shrink_nonmonotonicity=True,
            trial_step=0.4,
            scaling=tgp.MatrixScaling(np.diag([1.0, 0.8, 0.6])),
            **quiet,
        ),
        "NA with Barzilai-Borwein": tgp.TGP_NA(
            trial_step=tgp.BarzilaiBorwein(), normal=tgp.Shift(0.1), **quiet
        ),
        "F": tgp.TGP_F(0.3, scaling=tgp.StiefelScaling(0.1, F=0.2), max_iterations=500, **quiet),
        "LBFGS": tgp.TGP_LBFGS(**quiet),
        "LBFGS exploring": tgp.TGP_LBFGS(2, explore=True, seed=3, nonmonotonicity=0.1, **quiet),
        "Riemannian": tgp.RiemannianLBFGS(4, **quiet),
        "paper": tgp.paper_variant("TGP-NA-E", a=0.7, eta=0.2, **quiet),
    }


def main():
    warnings.simplefilter("ignore")
    stored = {
        "optimizers": optimizers(),
        "third_costs": {name: third_cost(logged_run(one)) for name, one in optimizers().items()},
        "grassmann": tgp.TGP_A(scaling=tgp.GrassmannScaling(1, 2), verbosity=0),
        "result": tgp.TGP_LBFGS(log_verbosity=1, verbosity=0).run(PROBLEM, initial_point=START),
        "multistart": tgp.multistart(
            tgp.TGP_F(0.3), PROBLEM, [START, np.zeros(3), np.eye(3)[1]], progress=False
        ),
        "compare": tgp.compare(
            [tgp.TGP_A(), SteepestDescent(), TrustRegions()], PROBLEM, [START], verbose=False
        ),
    }
    store("version_1", stored)


def store(folder, values):
    for name, value in values.items():
        path = Path(__file__).parent / folder / f"{name}.pickle"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(pickle.dumps(value, protocol=4))


def logged_run(optimizer):
    optimizer._log_verbosity = 1
    return optimizer.run(PROBLEM, initial_point=START)


def third_cost(result):
    return result.log["iterations"]["cost"][3]


if __name__ == "__main__":
    main()
