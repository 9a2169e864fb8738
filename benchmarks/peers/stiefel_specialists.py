"""The Stiefel solvers of pystop and smopt, as pymanopt optimizers."""

import pystop.manifold
import pystop.solver
import smopt
from pymanopt.optimizers.optimizer import Optimizer, OptimizerResult

MAX_ITERATIONS = 3000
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
    """One of `SOLVERS`, which calls `fused` directly. It has no limit on time."""

    def __init__(self, name, fused, min_gradient_norm, **limits):
        super().__init__(**limits)
        self.solve, self.fused = SOLVERS[name], fused
        self.settings = {"gtol": min_gradient_norm, "maxit": MAX_ITERATIONS, "verbosity": 0}

    def run(self, problem, *, initial_point=None):
        point, record = self.solve(self.fused, initial_point, **self.settings)
        return OptimizerResult(point, record["fval"], len(record["fvals"]), "", 0.0)
