"""Chooses between the dense and the sparse Hessian, and measures when that is affordable."""

import contextlib
import math

import numpy as np

from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.objective import Iterate, Objective
from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.scalings.measured import dense
from pymanopt_tgp.scalings.measured.nodes import nodes_of
from pymanopt_tgp.scalings.measured.probes import as_parts
from pymanopt_tgp.scalings.measured.sparse import SparseHessian
from pymanopt_tgp.support.arrays import flatten

# No sparse measurement takes fewer steps than this, so with less to spend it is not looked into.
_CHEAPEST_SPARSE = 50.0


class Surveyor:
    """One run's measurements. All prices are in steps of the run."""

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._routes: list[dense.DenseHessian | SparseHessian] = []
        self._may_be_dense = objective.geometry.is_plain
        self._may_be_sparse = objective.geometry.is_plain
        self.surcharge = 0.0  # On each use of the latest measurement.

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
        stake = min(stake, worth)
        if self._may_be_dense:
            self._look_at_size(current)
        if self._may_be_sparse and min(stake, self.price) >= _CHEAPEST_SPARSE:
            with contextlib.suppress(ProbeFailed):
                self._look_at_sparsity(current)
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

    def _look_at_size(self, current: Iterate) -> None:
        self._may_be_dense = False
        geometry, entries = self._objective.geometry, flatten(current.gradient).size
        if isinstance(geometry, PlainGeometry) and entries <= dense.MOST_ENTRIES:
            self._routes.append(dense.DenseHessian(self._objective, geometry, entries))

    def _look_at_sparsity(self, current: Iterate) -> None:
        self._may_be_sparse = False
        geometry = self._objective.geometry
        nodes = nodes_of(
            getattr(geometry, "factors", [geometry]), as_parts(geometry, current.point)
        )
        if nodes is not None and isinstance(geometry, PlainGeometry):
            self._routes.append(SparseHessian(self._objective, geometry, nodes, current))
