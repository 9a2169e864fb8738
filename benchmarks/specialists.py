"""TGP_LBFGS against the Stiefel solvers of pystop and smopt, all on one fused function."""

import numpy as np
import pystop.manifold
import pystop.solver
import smopt
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

from benchmarks import output
from benchmarks.families import FAMILIES
from benchmarks.race import Race, speedup
from pymanopt_tgp import TGP_LBFGS, fused_problem

SOLVERS = {
    "pystop SLPG": lambda f, X, **kw: pystop.solver.SLPG_smooth(
        f, pystop.manifold.Stiefel(*X.shape), Xinit=X, **kw
    ),
    "pystop PenCF": lambda f, X, **kw: pystop.solver.PenCF(
        f, pystop.manifold.Stiefel(*X.shape), Xinit=X, **kw
    ),
    "pystop PCAL": lambda f, X, **kw: pystop.solver.PCAL(
        f, pystop.manifold.Stiefel(*X.shape), Xinit=X, **kw
    ),
    "smopt SLPG": lambda f, X, **kw: smopt.slpg_smooth(f, smopt.Stiefel(*X.shape), xinit=X, **kw),
    "smopt PenCF": lambda f, X, **kw: smopt.pencf(X, f, smopt.Stiefel(*X.shape), **kw),
}


class Specialist(Optimizer):
    def __init__(self, name, min_gradient_norm, max_iterations):
        super().__init__()
        self.solve = SOLVERS[name]
        self.settings = {"gtol": min_gradient_norm, "maxit": max_iterations, "verbosity": 0}

    def run(self, problem, *, initial_point=None):
        def value_and_gradient(X):
            # The route that the TGP optimizers take to the fused function, without its cache.
            value, gradient = problem.tgp_evaluator(X)
            return value, gradient()

        point, record = self.solve(value_and_gradient, initial_point, **self.settings)
        return OptimizerResult(point, record["fval"], len(record["fvals"]), "", 0.0)


def speedup_over_both(instance, seed):
    race = Race(instance, seed)
    problem = fused_problem(race.problem.manifold, instance.fused)
    field = {"ours": [(TGP_LBFGS(**race.options), problem)], "pystop": [], "smopt": []}
    for name in SOLVERS:
        field[name.split()[0]].append((Specialist(name, race.tolerance, 3000), problem))
    ours, *theirs = race.outcomes(field).values()
    return speedup(ours, theirs)[0]


def main():
    output.limit_threads(1)
    rows = []
    for family, (build, *sizes) in FAMILIES.items():
        if build(np.random.default_rng(0), *sizes[0]).fused:
            ratios = [
                [
                    speedup_over_both(build(np.random.default_rng(seed), *size), seed)
                    for seed in (0, 1)
                ]
                for size in sizes
            ]
            rows.append([family, *(f"{output.geometric_mean(each):.2f}" for each in ratios)])
    output.print_table("Speed-up over the faster of the two", ["Problem", "Small", "Large"], rows)


if __name__ == "__main__":
    main()
