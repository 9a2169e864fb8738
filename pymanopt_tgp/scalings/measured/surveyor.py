"""Chooses between the dense and the sparse Hessian, and measures when that is affordable."""

import contextlib
import math

import numpy as np

from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.scalings.measured import dense, prices
from pymanopt_tgp.scalings.measured.nodes import Nodes, TangentBlocks, factors_of
from pymanopt_tgp.scalings.measured.probes import as_parts
from pymanopt_tgp.scalings.measured.sparse import SparseHessian
from pymanopt_tgp.support.arrays import flatten


class Surveyor:
    """One run's measurements. All prices are in steps of the run.

    Attributes:
        surcharge: That on each use of the latest measurement.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._routes: list[dense.DenseHessian | SparseHessian] = []
        self._has_looked = False
        self._cheapest_sparse = math.inf  # With less to spend, sparsity is not looked into.
        self.surcharge = 0.0

    @property
    def spent(self) -> float:
        return sum(route.spent for route in self._routes)

    @property
    def price(self) -> float:
        """That of the next measurement."""
        return min((route.price for route in self._routes), default=math.inf)

    def measure(self, current: Iterate, worth: float, stake: float) -> Scale | None:
        """The inverse of the Hessian, or None if it is too dear.

        Args:
            current: Where to measure.
            worth: The highest price.
            stake: The highest price if the way there is untried, and may lead to nothing.
        """
        geometry, stake = self._objective.geometry, min(stake, worth)
        if not isinstance(geometry, PlainGeometry) or stake <= 0:
            return None
        if not self._has_looked:
            self._look_at_point(geometry, current)
        if self._cheapest_sparse <= min(stake, self.price):
            self._cheapest_sparse = math.inf
            with contextlib.suppress(ProbeFailed):
                nodes = Nodes(self._factors, as_parts(geometry, current.point))
                self._routes.append(SparseHessian(self._objective, geometry, nodes, current))
        while self.price <= worth:
            route = min(self._routes, key=lambda route: route.price)
            if route.price > stake and not route.is_proven:
                break
            try:
                if isinstance(route, SparseHessian) and not route.is_proven:
                    route.plan(current)
                else:
                    self.surcharge = route.surcharge
                    return route.measure(current)
            except (ProbeFailed, MemoryError, np.linalg.LinAlgError):
                route.price = math.inf
        return None

    def _look_at_point(self, geometry: PlainGeometry, current: Iterate) -> None:
        self._has_looked = True
        entries = flatten(current.gradient).size
        if entries <= dense.MOST_ENTRIES:
            self._routes.append(dense.DenseHessian(self._objective, geometry, entries))
        self._factors = factors_of(geometry.factors, as_parts(geometry, current.point))
        if self._factors:
            blocks = [factor for factor in self._factors if isinstance(factor, TangentBlocks)]
            largest = max((factor.entries.shape[1] for factor in blocks), default=0)
            self._cheapest_sparse = prices.cheapest_sparse(largest)
