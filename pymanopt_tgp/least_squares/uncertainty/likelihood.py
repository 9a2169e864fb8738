"""E H^-1 E' for the Riemannian Hessian H of any cost, by central differences of its gradient."""

import numpy as np
from pymanopt import Problem

from pymanopt_tgp.evaluation.differences import ProbeFailed, difference
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.geometry.registry import geometry_of
from pymanopt_tgp.least_squares.algebra.components import MOST_DENSE_UNKNOWNS
from pymanopt_tgp.least_squares.linearization.coordinates import Coordinates
from pymanopt_tgp.least_squares.uncertainty.inverses import Inversion
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point

# An eigenvalue counts if it is this many times the error of H.
_SIGNIFICANT = 4.0
# Beside a minimum, the gradient bends a free direction. That is allowed for up to this eigenvalue.
_MOST_BENDING = 1e-5
# A step that turns out too short or too long changes by this factor, at most this often.
_FACTOR = 1e3
_ATTEMPTS = 16


def invert_hessian(problem: Problem, point: Point, numbers: np.ndarray) -> Inversion:
    """The covariance of the real entries with these numbers."""
    if problem.manifold.dim > MOST_DENSE_UNKNOWNS:
        raise ValueError(
            f"The Hessian of {problem.manifold.dim:,} unknowns is too large: the limit is "
            f"{MOST_DENSE_UNKNOWNS:,}. Only a least-squares problem of Terms can be larger"
        )
    objective = Objective(problem, geometry_of(problem.manifold))
    iterate = objective.first_iterate(point, "the point")
    at = Coordinates(objective.geometry, iterate.point)
    free = np.flatnonzero(at.of(iterate.without_held(at.vector(np.ones(at.count)))))
    hessian = np.zeros((at.count, at.count))
    for index in free.tolist():
        hessian[index] = _column(objective, iterate, at, index)
    scale = np.sqrt(at.pooled(np.abs(hessian.diagonal())))[free]
    scale[scale == 0] = 1.0
    scaled = hessian[np.ix_(free, free)] / scale / scale[:, None]
    bending = arrays.norm(at.of(iterate.gradient)[free] / scale)
    bending = min(bending / max(arrays.norm(at.sizes[free] * scale), 1), _MOST_BENDING)
    error = arrays.norm(scaled - scaled.T) + objective.eps ** (2 / 3) + bending
    values, vectors = np.linalg.eigh((scaled + scaled.T) / 2)
    if (values < -_SIGNIFICANT * error).any():
        raise ValueError("The point is no minimum: the Hessian has a negative eigenvalue there")
    is_kept = values > _SIGNIFICANT * error
    along = at.embedding()[numbers].toarray()[:, free] / scale @ vectors
    solved = along[:, is_kept] / values[is_kept]
    allowed = _SIGNIFICANT * error * np.linalg.norm(solved, axis=1)
    is_undetermined = np.linalg.norm(along[:, ~is_kept], axis=1) > allowed
    return Inversion(solved @ along[:, is_kept].T, is_undetermined)


def _column(objective: Objective, iterate: Iterate, at: Coordinates, index: int) -> np.ndarray:
    """The product of H with one basis vector.

    The step is relative to the coordinate. It is shortened if the quotients on its two sides
    differ, and else lengthened if it is a tiny share of the standard deviation.
    """
    vector = at.vector(1.0 * (np.arange(at.count) == index))
    share = objective.eps ** (1 / 3)
    size = at.sizes[index]
    step = share * (size or 1.0)
    longest = max(size, 1.0) / share if at.is_linear[index] else step
    found = None
    for _ in range(_ATTEMPTS):
        try:
            ahead, behind = (
                at.of(difference(objective, iterate, vector, t)) for t in (step, -step)
            )
        except ProbeFailed:
            step /= _FACTOR
            continue
        found = (ahead + behind) / 2
        curvature = at.pooled(np.abs(found))[index]
        in_deviations = step * np.sqrt(curvature)
        if abs(ahead - behind)[index] > _FACTOR * share * curvature and in_deviations > share:
            step = longest = step / _FACTOR
        elif in_deviations < share / _FACTOR and step < longest:
            step = min(step * _FACTOR, longest)
        else:
            break
    if found is None:
        raise ValueError("The cost or its gradient is not finite next to the point")
    return found
