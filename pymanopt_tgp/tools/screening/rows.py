"""Many points of a manifold as the rows of one real matrix, and the geometry of each row.

A row holds a point's working coordinates in double precision, factor after factor. The like factors
of a product lie side by side, so that one call of their geometry serves them all.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.box import BoxGeometry
from pymanopt_tgp.geometry.registry import geometry_of, is_unchanged
from pymanopt_tgp.manifolds.stacking import like_factors
from pymanopt_tgp.support import seeding
from pymanopt_tgp.support.arrays import Point


class _Columns:
    """The columns that hold one factor, or several like ones.

    Args:
        geometry: That of one such factor.
        template: One such factor of a point.
        indices: Their positions in the product.
        first: The first column.
    """

    def __init__(self, geometry: Any, template: np.ndarray, indices: list[int], first: int) -> None:
        self.indices = indices
        self.template = template
        self.chart = None if geometry.is_ambient else geometry.chart
        self._dtype = np.result_type(template, float)
        self.span = slice(first, first + len(indices) * template.size * self._dtype.itemsize // 8)
        stacked = geometry.for_stacks(template.shape)
        self._takes_stacks = stacked is not None
        self.geometry = stacked.geometry if stacked else geometry
        self._block = stacked.block if stacked else template.shape

    def factors(self, rows: np.ndarray) -> np.ndarray:
        """A view with the axes: start, factor, and those of the factor."""
        shape = len(rows), len(self.indices), *self.template.shape
        return rows[:, self.span].view(self._dtype).reshape(shape)

    def converted(self, rows: np.ndarray, conversion: str) -> np.ndarray:
        """`factors`, after this method of the chart, which acts on the columns of a matrix."""
        if self.chart is None:
            return self.factors(rows)
        columns = np.moveaxis(self.factors(rows), 2, 0)
        converted = getattr(self.chart, conversion)(columns.reshape(len(columns), -1))
        return np.moveaxis(converted.reshape(columns.shape), 0, 2)

    def apply(self, method: Callable, *factors: np.ndarray) -> np.ndarray:
        """These columns of `method(geometry, ...)` for each row. NaN where it gives None."""
        stacks = [np.ascontiguousarray(each).reshape(-1, *self._block) for each in factors]
        result = method(self.geometry, *stacks) if self._takes_stacks else None
        if result is None:
            result = np.empty_like(stacks[0])
            for index in range(len(result)):
                place = slice(index, index + 1) if self._takes_stacks else index
                block = method(self.geometry, *(stack[place] for stack in stacks))
                result[place] = np.nan if block is None else block
        return np.ascontiguousarray(result, self._dtype).reshape(len(factors[0]), -1).view(float)


class Rows:
    """The layout of a row, for points with the shapes and types of `template`.

    Attributes:
        geometry: That of the manifold, which must have a nearest point.
        template: The point, as a list of its factors.
        width: The length of a row.
        manifold_scale: The size of the manifold, to which each linear factor adds 1.
    """

    def __init__(self, manifold: Manifold, template: Point) -> None:
        self.geometry = geometry_of(manifold)
        self.template = self.geometry.split(template)
        self.manifold_scale = self.geometry.manifold_scale(template)
        factors = self.geometry.factors
        self._is_product = factors != [self.geometry]
        traits = [(part.dtype, part.shape) for part in self.template]
        groups = like_factors([factor.manifold for factor in factors], traits)
        others = set(range(len(factors))).difference(*groups)
        self._groups: list[_Columns] = []
        self.width = 0
        for indices in groups + [[index] for index in sorted(others)]:
            group = _Columns(factors[indices[0]], self.template[indices[0]], indices, self.width)
            self._groups.append(group)
            self.width = group.span.stop
        self._boxes = [each for each in self._groups if isinstance(each.geometry, BoxGeometry)]

    def of_points(self, points: Sequence[Point]) -> np.ndarray:
        """The rows of these points of the manifold."""
        rows = np.empty((len(points), self.width))
        views = self.views(rows)
        for index, point in enumerate(points):
            for view, part in zip(views, self.geometry.split(point), strict=True):
                view[index] = np.reshape(part, view.shape[1:])
        for group in self._groups:
            group.factors(rows)[...] = group.converted(rows, "vector")
        return rows

    def random(self, seeds: list[int], count: int) -> np.ndarray:
        """For each seed, `count` rows that are distributed as the manifold's `random_point`."""
        manifold = self.geometry.manifold
        if self._boxes or not _draws_projected_gaussians(manifold):
            drawn = (seeding.random_points(manifold, count, seed) for seed in seeds)
            return self.of_points(list(itertools.chain(*drawn)))
        # On a small manifold, `random_point` can take as long as a whole descent.
        shape = count, self.width
        return self.nearest(np.vstack([np.random.default_rng(s).normal(size=shape) for s in seeds]))

    def views(self, rows: np.ndarray) -> list[np.ndarray]:
        """For each factor, a view of its entries, with a first axis for the rows."""
        return self._by_factor([group.factors(rows) for group in self._groups])

    def stacks(self, rows: np.ndarray) -> list[np.ndarray]:
        """As `views`, but copies in the user's coordinates and types."""
        groups = [(each, each.converted(rows, "users_vector")) for each in self._groups]
        return self._by_factor([np.array(a, each.template.dtype, order="C") for each, a in groups])

    def _by_factor(self, groups: list[np.ndarray]) -> list[np.ndarray]:
        found: list[Any] = [None] * len(self.template)
        for group, factors in zip(self._groups, groups, strict=True):
            for position, index in enumerate(group.indices):
                found[index] = factors[:, position]
        return found

    def joined(self, factors: list) -> Point:
        """A list with an entry for each factor, in the form of a point."""
        return factors if self._is_product else factors[0]

    def points(self, rows: np.ndarray) -> list[Point]:
        """The user's form of each row. The points share no memory with the rows."""
        stacks = [s if s.ndim > 1 else map(np.asarray, s) for s in self.stacks(rows)]
        return list(map(list, zip(*stacks, strict=True)) if self._is_product else stacks[0])

    def nearest(self, ambient: np.ndarray) -> np.ndarray:
        """The nearest point to each row, or NaN if it has none. It may overwrite `ambient`."""
        return _side_by_side([each.apply(_nearest, each.factors(ambient)) for each in self._groups])

    def gradients(self, rows: np.ndarray, given: np.ndarray, is_riemannian: bool) -> np.ndarray:
        """The Riemannian gradients, from what the user's function has returned."""
        method, conversion = (_riemannian, "vector") if is_riemannian else (_gradient, "gradient")
        parts = [
            group.apply(method, group.factors(rows), group.converted(given, conversion))
            for group in self._groups
        ]
        return _side_by_side(parts)

    def blocks(self) -> np.ndarray:
        """A label for each column. Those of a curved factor, or of several like ones, share one."""
        labels = np.arange(self.width)
        for group in self._groups:
            if not group.geometry.has_linear_factor:
                labels[group.span] = group.span.start
        return np.unique(labels, return_inverse=True)[1]

    def zero_held(self, rows: np.ndarray, gradients: np.ndarray, vectors: np.ndarray) -> None:
        """Zero the entries of `vectors` that the gradients hold on the bounds of a box."""
        for box in self._boxes:
            is_free = box.geometry.is_free(box.factors(rows), box.factors(gradients), True)
            box.factors(vectors)[~is_free] = 0


def _draws_projected_gaussians(manifold: Manifold) -> bool:
    """Whether `random_point` is the built-in one, whose law is that of a projected Gaussian."""
    if "random_point" in vars(manifold):
        return False
    if type(manifold) is manifolds.Product:
        return all(map(_draws_projected_gaussians, manifold.manifolds))
    return is_unchanged(manifold)


def _side_by_side(parts: list[np.ndarray]) -> np.ndarray:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)


def _nearest(geometry: Any, ambient: np.ndarray) -> np.ndarray | None:
    return geometry.nearest(ambient)


def _gradient(geometry: Any, point: np.ndarray, euclidean: np.ndarray) -> np.ndarray:
    return geometry.gradient(point, euclidean)


def _riemannian(geometry: Any, point: np.ndarray, native: np.ndarray) -> np.ndarray:
    given = geometry.read_riemannian(point, native, "The Riemannian gradient")
    return geometry.riemannian_gradient(point, given)
