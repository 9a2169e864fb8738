"""The Stiefel solvers of pystop and smopt, dressed as pymanopt optimizers for `compare`."""

import pystop.manifold
import pystop.solver
import smopt
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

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

        point, output = self.solve(value_and_gradient, initial_point, **self.settings)
        return OptimizerResult(point, output["fval"], len(output["fvals"]), "", 0.0)
