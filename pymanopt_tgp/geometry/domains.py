"""Starts on pymanopt's manifolds that have no nearest-point map."""

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.support.arrays import Point, epsilon, hermitian_part, map_leaves

_POSITIVE_DEFINITE = (
    manifolds.SymmetricPositiveDefinite,
    manifolds.HermitianPositiveDefinite,
    manifolds.SpecialHermitianPositiveDefinite,
)


def settle_in_domain(manifold: Manifold, point: Point, name: str) -> Point:
    """Restore the manifold's equalities; refuse a point that breaks its inequalities."""

    def require(holds: object, condition: str) -> None:
        if not holds:
            raise ValueError(f"{name} is not on {manifold}: it must {condition}")

    kind = type(manifold)
    if kind in _POSITIVE_DEFINITE:
        point = hermitian_part(point)
        values = np.linalg.eigvalsh(point)
        require((values[..., 0] > epsilon(point) * values[..., -1]).all(), "be positive definite")
        if kind is manifolds.SpecialHermitianPositiveDefinite:
            point = point / np.exp(np.log(values).mean(axis=-1))[..., None, None]
    elif kind is manifolds.Positive:
        require((point > 0).all(), "have positive entries")
    elif kind is manifolds.PoincareBall:
        require(((point * point).sum(axis=-1) < 1).all(), "have norm below 1")
    elif kind in (manifolds.PSDFixedRank, manifolds.PSDFixedRankComplex):
        require(np.linalg.matrix_rank(point) == point.shape[1], "have full column rank")
    elif kind is manifolds.FixedRankEmbedded:
        u, s, vt = point
        (left, left_rest), (right, right_rest) = np.linalg.qr(u), np.linalg.qr(vt.T)
        core = (left_rest * s) @ right_rest.T
        require(np.linalg.matrix_rank(core) == len(s), f"have rank {len(s)}")
        departure = np.abs(np.stack([u.T @ u, vt @ vt.T]) - np.eye(len(s))).max()
        if departure > 1e3 * epsilon(point) or (s < 0).any():
            core_u, core_s, core_vt = np.linalg.svd(core)
            factors = (left @ core_u, core_s, core_vt @ right.T)
            point = map_leaves(lambda _, factor: factor, point, factors)
    return point
