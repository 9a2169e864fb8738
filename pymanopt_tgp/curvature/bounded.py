"""Keeps a preconditioned direction within the bounds of a box.

H = M grad f minimizes a quadratic model whose inverse Hessian is M. If M couples the entries,
clipping X - H spoils that: the others still move as if the clipped ones did. The line search then
takes ever shorter steps, and an entry may approach its bound without reaching it.

This is the active-set method for that model (Nocedal and Wright, section 16.5), except that it
releases no entry. It follows H to the first bound in the way, fixes that entry i at the value b_i
for which X - H is on the bound, and minimizes again:

    m = M e_i,    H <- H - m (H_i - b_i) / m_i,    M <- M - m m' / m_i.

Each entry takes one product with M, and no evaluation. One that is "held", because the gradient
presses it against a bound, is fixed in the same way, with b_i = 0.
"""

import math
from collections.abc import Callable

import numpy as np

from pymanopt_tgp.curvature.pairs import default_memory
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.geometry.bounds import Bounds
from pymanopt_tgp.support.arrays import Vector, flatten, unflatten

# A share of H or of M that is below this is rounding error.
_NEGLIGIBLE = 1e-10


def within_bounds(
    bounds: Bounds, current: Iterate, H: Vector, M: Callable[[Vector], Vector]
) -> Vector:
    """The corrected H, or the given H if the corrected one is not a direction of descent.

    Either is zero on the held entries. If too many entries cross their bounds, only the first are
    fixed, and the step clips the rest.
    """
    point = current.point
    gradient = current.gradient
    h = flatten(H).copy()
    low, high = (
        flatten(bounds.clipped(point, unflatten(np.full_like(h, end), gradient)))
        for end in (-math.inf, math.inf)
    )
    assert current.held is not None
    is_held = current.held.flags(gradient)
    low[is_held] = high[is_held] = 0
    most = default_memory(h.size)  # Each fixed entry stores a vector.
    # Held entries that H would move are fixed one by one, like those that cross a bound. If there
    # are too many for that, they are set to zero, and the other entries do not make up for it.
    is_fixed = np.zeros_like(is_held)
    if np.count_nonzero(h[is_held]) > most:
        is_fixed = is_held.copy()
    h[is_fixed] = 0
    # `reached` is the step up to the latest bound that was met. `roots` has a row m / sqrt(m_i) for
    # each fixed entry, so that the updated M is M - roots' roots.
    reached = np.zeros_like(h)
    roots = np.zeros((most, h.size))
    for count in range(most):
        inside = np.clip(h, low, high)
        excess = h - inside
        crossing = np.flatnonzero(np.abs(excess) > _NEGLIGIBLE * np.abs(h).max())
        if not crossing.size:
            break
        shares = (inside - reached)[crossing] / (h - reached)[crossing]
        i = crossing[np.lexsort((-np.abs(excess[crossing]), shares))[0]]
        reached += shares.min() * (h - reached)
        axis = np.zeros(h.size)
        axis[i] = 1
        column = flatten(M(unflatten(axis, gradient)))
        m = np.where(is_fixed, 0, column - roots[:count, i].dot(roots[:count]))
        if not m[i] > _NEGLIGIBLE * column[i]:
            break
        h -= m * (excess[i] / m[i])
        h[i] = inside[i]
        is_fixed[i] = True
        roots[count] = m / math.sqrt(m[i])
    h[is_held] = 0
    is_downhill = h.dot(flatten(gradient)) > 0
    return unflatten(h, gradient) if is_downhill else current.without_held(H)
