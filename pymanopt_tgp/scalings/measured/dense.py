"""The whole Hessian of a small point."""

import numpy as np

from pymanopt_tgp.evaluation.hessian import DIFFERENCES, Hessians, ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.scalings.given import Scale
from pymanopt_tgp.scalings.measured.prices import PROBE, Prices
from pymanopt_tgp.support.arrays import flatten, unflatten

MOST_ENTRIES = 1500
# Curvature below this share of |grad f| / reach counts as that much. A symmetry's direction has
# none, and would otherwise take over the step.
_DAMPING = 1e-2


class DenseHessian:
    """Attributes are in steps: the `price` of a measurement, the `surcharge` on each use of it,
    and what has been `spent`.
    """

    def __init__(self, objective: Objective, geometry: PlainGeometry, entries: int) -> None:
        self._objective, self._geometry = objective, geometry
        self._hessians = Hessians(objective, DIFFERENCES, may_fail=True)
        prices, dimension = Prices(entries), min(entries, int(geometry.manifold.dim))
        algebra = prices.eigenvectors(entries) / 2 + prices.eigenvectors(dimension)
        self.price = PROBE * dimension + algebra
        self.surcharge = prices.dense_solve(entries)
        self.spent = 0.0
        self.is_proven = False

    def measure(self, current: Iterate) -> Scale:
        """The inverse of the Hessian with its eigenvalues made positive."""
        self.spent += self.price
        self.is_proven = True
        geometry, like = self._geometry, current.gradient
        basis = self._tangent_basis(current)
        product = self._hessians(current)
        images = np.array([flatten(product(unflatten(row, like))) for row in basis])
        hessian = basis @ images.T
        if not np.isfinite(hessian).all():
            raise ProbeFailed
        damping = _DAMPING * current.gradient_norm / geometry.step_scale(current.point)
        # Unknowns in very different units would drown the smaller eigenvalues.
        weights = 1 / np.sqrt(np.abs(hessian.diagonal()) + damping)
        hessian *= np.outer(weights, weights)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        vectors *= weights[:, None]
        error = np.linalg.norm(hessian - hessian.T) / len(hessian)
        values = np.abs(values) + error + damping * (vectors * vectors).sum(axis=0)
        root = (vectors / np.sqrt(values)).T @ basis
        return lambda point, vector: geometry.tangent(
            point, unflatten(root.dot(flatten(vector)).dot(root), like)
        )

    def _tangent_basis(self, current: Iterate) -> np.ndarray:
        """Orthonormal rows. The manifold's `dim` is not always their number."""
        like = current.gradient
        identity = np.eye(flatten(like).size)
        parts = (self._geometry.tangent(current.point, unflatten(row, like)) for row in identity)
        projector = np.array(list(map(flatten, parts)), float)
        if np.array_equal(projector, identity):
            return identity
        values, vectors = np.linalg.eigh(projector)
        return np.ascontiguousarray(vectors[:, values > 0.5].T)
