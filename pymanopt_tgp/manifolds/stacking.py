"""Rewrites a `Product` so that its like factors form one stack, such as `Stiefel(n, p, k=100)`.

It is the same manifold with the same metric. But one numpy call then serves all those factors, and
on small ones the calls are nearly all of a step's time.
"""

import collections
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pymanopt import manifolds
from pymanopt.manifolds.manifold import Manifold

from pymanopt_tgp.geometry.base import read_sequence
from pymanopt_tgp.geometry.registry import built_in, is_unchanged
from pymanopt_tgp.geometry.spheres import ElliptopeGeometry
from pymanopt_tgp.manifolds.base import MatrixSubmanifold
from pymanopt_tgp.manifolds.complex_stiefel import ComplexStiefel
from pymanopt_tgp.support import arrays, bridge
from pymanopt_tgp.support.returned import to_array, to_vector

# k like factors are stacked if k is at least 4 and each has at most 16 k entries. A few large
# factors do better apart, where each gets a finer scaling.
_FEWEST = 4
_ENTRIES_PER_FACTOR = 16


@built_in(ElliptopeGeometry)
class _UnitRows(MatrixSubmanifold):
    """A product of spheres.

    pymanopt's `Elliptope` is its quotient by rotations, which has a lower `dim`, and which cannot
    be built with few long rows.
    """

    def __init__(self, count: int, size: int) -> None:
        name = f"Product of {count} spheres of {size}-vectors"
        super().__init__(name, count * (size - 1), (count, size), float)

    def projection(self, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
        return ElliptopeGeometry(self).tangent(point, vector)

    def retraction(self, point: np.ndarray, tangent_vector: np.ndarray) -> np.ndarray:
        moved = point + tangent_vector
        return moved / np.linalg.norm(moved, axis=1, keepdims=True)

    def random_point(self) -> np.ndarray:
        return self.retraction(self._gaussian(), np.zeros(self._shape))


def _with_k(axes: int, sizes: int) -> Callable:
    """The function that builds a stack of a class with the keyword `k`.

    Args:
        axes: The number of axes of one block.
        sizes: The number of sizes that the constructor takes before `k`.
    """

    def stack(kind: type, count: int, shape: tuple[int, ...]) -> Manifold:
        return kind(*shape[-sizes:], k=count * math.prod(shape[:-axes]))

    return stack


_FRAMES = manifolds.Stiefel, manifolds.Grassmann, manifolds.ComplexGrassmann, ComplexStiefel
_SQUARE = (
    *(manifolds.SpecialOrthogonalGroup, manifolds.UnitaryGroup),
    *(manifolds.Symmetric, manifolds.SkewSymmetric),
    *(manifolds.SymmetricPositiveDefinite, manifolds.HermitianPositiveDefinite),
)
# For each class, the stack of `count` factors whose points have this shape.
_STACKS: dict[type, Callable[[type, int, tuple[int, ...]], Manifold]] = {
    **dict.fromkeys(_FRAMES, _with_k(2, 2)),
    **dict.fromkeys(_SQUARE, _with_k(2, 1)),
    manifolds.PoincareBall: _with_k(1, 1),
    manifolds.Sphere: lambda kind, count, shape: _UnitRows(count, math.prod(shape)),
    manifolds.ComplexCircle: lambda kind, count, shape: kind(count * math.prod(shape)),
    manifolds.Euclidean: lambda kind, count, shape: kind(count, *shape),
    manifolds.ComplexEuclidean: lambda kind, count, shape: kind(count, *shape),
}


def like_factors(factors: Sequence[Manifold], traits: Sequence[Any]) -> list[list[int]]:
    """The indices of each group worth stacking, whose factors agree in class, shape and trait."""
    groups = collections.defaultdict(list)
    for index, (factor, trait) in enumerate(zip(factors, traits, strict=True)):
        if type(factor) in _STACKS and is_unchanged(factor):
            groups[bridge.point_shape(factor), type(factor), trait].append(index)
    return [
        indices
        for (shape, *_), indices in groups.items()
        if len(indices) >= max(_FEWEST, math.prod(shape) / _ENTRIES_PER_FACTOR)
    ]


def has_like_factors(manifold: Manifold) -> bool:
    """Whether this is a product with some factors that are worth stacking."""
    if type(manifold) is not manifolds.Product or any(map(callable, vars(manifold).values())):
        return False  # A subclass, or a method replaced on the object, may expect its own factors.
    factors = manifold.manifolds
    return bool(like_factors(factors, [None] * len(factors)))


class _Group(NamedTuple):
    """Like factors: where they stand in the product, one's array, and the shape of their stack."""

    indices: list[int]
    template: np.ndarray
    shape: tuple[int, ...]

    def stack(self, values: Sequence, name: str) -> np.ndarray:
        """This group's values as one array. It keeps their type, which shows their precision."""
        like = self.template
        given = (to_array(values[index]) for index in self.indices)
        parts = [v if v.shape == like.shape else to_vector(v, like, name) for v in given]
        return np.array(parts).reshape(self.shape)

    def unstack(self, stack: np.ndarray) -> list[np.ndarray]:
        parts = stack.reshape(len(self.indices), *self.template.shape)
        return list(parts) if self.template.ndim else list(map(np.asarray, parts))


class Stacking:
    """Converts points and vectors between a product and its stacked form.

    Args:
        product: The user's manifold.
        point: A point of it. Factors in different precisions stay apart.

    Attributes:
        manifold: The stacks, and then the other factors. If there is only one, it is that stack.
    """

    def __init__(self, product: manifolds.Product, point: list) -> None:
        factors = product.manifolds
        traits = [(getattr(part, "dtype", None), getattr(part, "shape", None)) for part in point]
        self._groups: list[_Group] = []
        stacks = []
        for indices in like_factors(factors, traits):
            first = factors[indices[0]]
            kind = type(first)
            stack = _STACKS[kind](kind, len(indices), bridge.point_shape(first))
            stacks.append(stack)
            self._groups.append(_Group(indices, point[indices[0]], bridge.point_shape(stack)))
        stacked = [index for group in self._groups for index in group.indices]
        self._others = sorted(set(range(len(factors))) - set(stacked))
        self._places = np.argsort(stacked + self._others).tolist()
        parts = stacks + [factors[index] for index in self._others]
        self._is_single = len(parts) == 1
        self.manifold = parts[0] if self._is_single else manifolds.Product(parts)

    def stack(self, values: Any, name: str) -> Any:
        """A copy of a sequence with an entry for each factor. Errors call it `name`."""
        values = read_sequence(values, name, len(self._places))
        stacks = [group.stack(values, name) for group in self._groups]
        others = [arrays.copied(values[index]) for index in self._others]
        return stacks[0] if self._is_single else stacks + others

    def unstack(self, value: Any) -> list:
        """The inverse of `stack`. The arrays are views of the stacks."""
        if self._is_single:
            return self._groups[0].unstack(value)
        stacked = itertools.chain(*map(_Group.unstack, self._groups, value))
        parts = [*stacked, *value[len(self._groups) :]]
        return [parts[place] for place in self._places]
