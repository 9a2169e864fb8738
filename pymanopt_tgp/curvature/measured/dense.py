"""The whole Hessian of a small point, as a preconditioner.

The Hessian B is formed from its products with a basis of the tangent space, scaled to a unit
diagonal, and decomposed as V diag(b) V'. The preconditioner is V diag(1 / (|b| + damping)) V',
which is Greenstadt's modification by absolute eigenvalues, with Levenberg-Marquardt damping.
"""

import numpy as np

from pymanopt_tgp.curvature.measured.work import in_steps
from pymanopt_tgp.evaluation.differences import ProbeFailed
from pymanopt_tgp.evaluation.hessians import Hessians
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.base import PlainGeometry
from pymanopt_tgp.step.given_scaling import Preconditioner
from pymanopt_tgp.support.arrays import Point, Vector, flatten, unflatten

# The damping, as a share of |grad f| / step_scale. That ratio is the curvature at which a Newton
# step is `step_scale` long. Without damping, the step would be huge along any direction with no
# curvature, such as that of a symmetry.
_DAMPING = 1e-2
# The square matrices that exist at once, with the workspace of `eigh` and the previous estimate.
_MATRICES = 10


class DenseHessian:
    """Estimates the Hessian with one product for each dimension.

    Attributes:
        work: What the products and the eigendecomposition take, in steps of the run.
        memory: The bytes that they take at their peak.
    """

    def __init__(self, geometry: PlainGeometry, hessians: Hessians, current: Iterate) -> None:
        self._geometry = geometry
        self._hessians = hessians
        entries = flatten(current.gradient).size
        self.work = min(entries, int(geometry.manifold.dim)) + in_steps(entries**3, entries)
        self.memory = _MATRICES * 8.0 * entries**2

    def advance(self, current: Iterate) -> Preconditioner:
        """The preconditioner at this iterate."""
        lengths = self._hessians.objective.lengths
        like = current.gradient
        basis = self._tangent_basis(current)
        product = self._hessians(current)
        images = np.array([flatten(product(unflatten(row, like))) for row in basis])
        hessian = basis @ images.T
        if not np.isfinite(hessian).all():
            raise ProbeFailed
        damping = _DAMPING * current.gradient_norm / lengths.step_scale(current.point)
        # With unknowns in very different units, rounding would hide the smaller eigenvalues. The
        # diagonal is known here, and scales better than the estimate in `Equilibration`.
        weights = 1 / np.sqrt(np.abs(hessian.diagonal()) + damping)
        hessian *= np.outer(weights, weights)
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
        vectors *= weights[:, None]
        # The exact Hessian is symmetric, so the asymmetry measures the error of the products. An
        # eigenvalue below that error is noise, and is raised to it.
        error = np.linalg.norm(hessian - hessian.T) / len(hessian)
        values = np.abs(values) + error + damping * (vectors * vectors).sum(axis=0)
        root = (vectors / np.sqrt(values)).T @ basis
        # The basis leaves out the entries that the gradient presses against a bound. They get the
        # median weight, so that they can move once they are free again.
        spare = np.zeros(basis.shape[1])
        if current.held:
            spare[current.held.flags(like)] = np.median(weights) ** 2

        def scale(point: Point, vector: Vector) -> Vector:
            flat = flatten(vector)
            return unflatten(root.dot(flat).dot(root) + spare * flat, like)

        return scale

    def _tangent_basis(self, current: Iterate) -> np.ndarray:
        """An orthonormal basis of the free tangent directions, in rows.

        Their number is found from the projector, since the manifold's `dim` can differ from it.
        """
        like = current.gradient
        identity = np.eye(flatten(like).size)
        parts = (self._geometry.tangent(current.point, unflatten(row, like)) for row in identity)
        projector = np.array([flatten(current.without_held(part)) for part in parts], float)
        if np.array_equal(projector, identity):
            return identity
        values, vectors = np.linalg.eigh(projector)
        return np.ascontiguousarray(vectors[:, values > 0.5].T)
