"""The typical size of each unknown, which a linear space does not give.

On any other manifold the unknowns share one unit, and its size is the manifold's. For an entry x of
a linear factor there are three guesses, from which `scales` chooses.
"""

import contextlib
import math
from typing import Any

import numpy as np

from pymanopt_tgp.evaluation.hessian import ProbeFailed
from pymanopt_tgp.evaluation.iterate import Iterate
from pymanopt_tgp.evaluation.objective import Objective
from pymanopt_tgp.evaluation.scaled_hessian import ScaledHessian
from pymanopt_tgp.geometry.base import Geometry
from pymanopt_tgp.support import arrays
from pymanopt_tgp.support.arrays import Point, Vector
from pymanopt_tgp.support.status import Halt


class Units:
    """Sizes of the unknowns near one point.

    Args:
        geometry: The geometry.
        point: The point.
        sizes: For each linear factor, by its index, those of its entries.
        are_bounds: Whether they only bound the entries, and so overstate the factor's length.

    Attributes:
        length: The size of the whole point.
    """

    def __init__(
        self,
        geometry: Geometry,
        point: Point,
        sizes: dict[int, np.ndarray],
        are_bounds: bool = False,
    ) -> None:
        self._geometry, self._sizes = geometry, sizes
        lengths = [
            arrays.norm(sizes[index])
            if index in sizes and not are_bounds
            else max(factor.manifold_scale(part), factor.rounding_scale(part))
            for index, (factor, part) in enumerate(_pairs(geometry, point))
        ]
        self.length = math.hypot(*lengths)

    def times(self, vector: Vector) -> Vector:
        """The vector, with each entry of a linear factor times the size of its unknown."""
        parts = enumerate(self._geometry.split(vector))
        return self._geometry.join(
            [v * self._sizes[i] if i in self._sizes else v for i, v in parts]
        )

    def of_arrays(self, point: Point) -> Point:
        """For each array of the point, the size of its entries."""

        def size(leaf: np.ndarray) -> np.ndarray:
            return np.maximum(np.abs(leaf), arrays.norm(leaf) / math.sqrt(leaf.size))

        parts = enumerate(self._geometry.split(point))
        known = self._sizes
        sizes = [known[i] if i in known else arrays.map_leaves(size, part) for i, part in parts]
        return sizes if isinstance(point, list) else sizes[0]


def _pairs(geometry: Geometry, value: Point | Vector) -> list[tuple[Geometry, Any]]:
    return list(zip(geometry.factors, geometry.split(value), strict=True))


def _linear(geometry: Geometry, value: Point | Vector) -> dict[int, np.ndarray]:
    pairs = enumerate(_pairs(geometry, value))
    return {i: part for i, (factor, part) in pairs if factor.has_linear_factor and factor.is_plain}


def by_size(geometry: Geometry, point: Point) -> Units:
    """The usual guess: |x|, but at least 1."""
    sizes = {index: np.maximum(np.abs(x), 1) for index, x in _linear(geometry, point).items()}
    return Units(geometry, point, sizes, are_bounds=True)


def by_start(geometry: Geometry, point: Point, start: Point) -> Units | None:
    """For small unknowns, or a large offset: as at the start, but at most as in a unit vector.

    None if the manifold has no linear factor, or if the start is zero and so says nothing.
    """
    now, sizes = _linear(geometry, point), {}
    for index, x in _linear(geometry, start).items():
        if not x.any():
            return None
        norm = min(max(arrays.norm(x), arrays.norm(now[index])), 1.0)
        resolved = math.sqrt(arrays.epsilon(x)) * np.abs(now[index])
        sizes[index] = np.maximum(resolved, norm * x.size**-0.5)
    return Units(geometry, point, sizes) if sizes else None


def by_curvature(objective: Objective, at: Iterate) -> Units | None:
    """If the cost's Hessian shows mixed units, sizes that give all unknowns the same curvature.

    In those units, the point and the Newton step from it are at most of size 1.
    """
    geometry, hessian = objective.geometry, None
    if geometry.has_linear_factor:
        with contextlib.suppress(Halt, ProbeFailed):
            hessian = ScaledHessian(objective, at, np.random.default_rng(0))
    if hessian is None:
        return None
    x, g = _linear(geometry, at.point), _linear(geometry, at.gradient)
    weights = {i: np.broadcast_to(hessian.weights[i], x[i].shape) for i in x}
    flat = np.concatenate([np.ravel(weight) for weight in weights.values()] or [np.ones(1)])
    if flat.max() < 100 * flat.min():
        return None
    scaled = max(
        arrays.norm([x[i] / weights[i] for i in x]), arrays.norm([g[i] * weights[i] for i in x])
    )
    sizes = {i: weights[i] * (scaled / math.sqrt(flat.size)) for i in x}
    return Units(geometry, at.point, sizes) if scaled else None
