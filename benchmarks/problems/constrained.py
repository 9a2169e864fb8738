"""The form of a problem with constraints on top of a manifold."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp import AugmentedLagrangian, fused_problem


def _arguments(point):
    return point if isinstance(point, list | tuple) else [point]


@dataclass
class Constrained:
    """A cost and its constraints in numpy, with hand-written gradients.

    Attributes:
        fused: Returns the cost and the Euclidean gradient.
        equalities: A function and its gradient under given weights, as `AugmentedLagrangian` takes.
        inequalities: The same.
        start: Without it, the start is random.
        minimum: The lowest cost, if it is known.
        data: What a peer needs to state the problem in its own way.
    """

    manifold: Manifold
    fused: Callable
    equalities: tuple | None = None
    inequalities: tuple | None = None
    start: object = None
    minimum: float | None = None
    data: dict = field(default_factory=dict)

    def problem(self):
        return fused_problem(self.manifold, self.fused)

    def cost(self, point):
        return float(self.fused(*_arguments(point))[0])

    def violation(self, point):
        """The largest entry of |h| and of g, or 0."""
        h, g = (
            np.ravel(each[0](*_arguments(point))) if each else []
            for each in (self.equalities, self.inequalities)
        )
        return np.concatenate([np.abs(h), g]).max(initial=0)

    def optimizer(self, inner=None, **options):
        return AugmentedLagrangian(
            inner,
            equalities=self.equalities and self.equalities[:2],
            inequalities=self.inequalities,
            **{"verbosity": 0} | options,
        )

    def initial_point(self, seed):
        np.random.seed(seed)
        return self.manifold.random_point() if self.start is None else self.start

    def solve(self, start=None, inner=None, **options):
        return self.optimizer(inner, **options).run(self.problem(), initial_point=start)
