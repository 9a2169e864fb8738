"""Estimates the Hessian by whichever method takes less work, dense or sparse, within a budget."""

import math

import numpy as np

from pymanopt_tgp.curvature.measured.dense import DenseHessian
from pymanopt_tgp.curvature.measured.sparse import SparseHessian
from pymanopt_tgp.evaluation.differences import ProbeFailed
from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.step.given_scaling import Preconditioner
from pymanopt_tgp.support import memory

# The share of the process's memory that an estimate may take by default.
_DEFAULT_SHARE = 0.25


class HessianEstimator:
    """One run's estimates. Work is in steps of the run, each of about one gradient.

    A method has the `work` and the peak `memory` of its next estimate, and `advance`, which returns
    that estimate. The sparse one first needs a few calls that return None, and only make the two
    predictions more accurate. A method whose `memory` is over `max_memory` is never advanced.

    Attributes:
        is_rough: Whether the latest estimate is a sparse one on a frame with coupled columns.
        solve_work: What the sparse estimate adds to the work of each step.
    """

    def __init__(self, hessians: Hessians, max_memory: float | None) -> None:
        if max_memory is None:
            max_memory = _DEFAULT_SHARE * memory.usable_bytes()
        self._max_memory = max_memory
        self._objective = hessians.objective
        self._hessians = hessians
        self.is_rough = False
        self.solve_work = 0.0
        self._methods: list[DenseHessian | SparseHessian] | None = None

    def work(self, current: Iterate) -> float:
        """The work that the next estimate would take. It is infinite if there can be none."""
        if self._methods is None:
            self._methods = []
            geometry = self._objective.geometry
            if isinstance(geometry, PlainGeometry):
                dense = DenseHessian(geometry, self._hessians, current)
                self._methods = [dense, SparseHessian(self._objective, geometry, current)]
        return min(map(self._work_of, self._methods), default=math.inf)

    def _work_of(self, method: DenseHessian | SparseHessian) -> float:
        return method.work if method.memory <= self._max_memory else math.inf

    def estimate(self, current: Iterate, budget: float) -> Preconditioner | None:
        """A positive definite approximation of the inverse Hessian; None if it is over budget."""
        while (work := self.work(current)) <= budget and self._objective.has_time_for(work):
            method = min(self._methods or [], key=self._work_of)
            try:
                if inverse := method.advance(current):
                    if isinstance(method, SparseHessian):
                        self.is_rough = method.couples_columns
                        self.solve_work = method.solve_work
                    else:
                        self.is_rough = False
                    return inverse
            except (ProbeFailed, MemoryError, np.linalg.LinAlgError):
                method.work = math.inf
        return None

    @property
    def sparse_work(self) -> float:
        """The work of the next sparse estimate, as far as it is known."""
        return self._work_of(self._methods[-1]) if self._methods else math.inf
